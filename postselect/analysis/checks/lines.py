"""Checks of a record with no outcomes: of its predictor, and of the lines in its spectrum."""

from collections.abc import Iterator

import numpy as np

from postselect.analysis.core.check import Check, caveat, convergence
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.whiteness import Whiteness
from postselect.analysis.inference.modes import Lines


def trace_checks(fraction: Estimate, whiteness: Whiteness, lines: Lines, dt: float) -> Iterator[Check]:
    yield from (caveat("resolution", note) for note in lines.limits)
    if lines.statuses:
        yield convergence("the lines", lines.statuses, "Notch or demodulate the record down to the lines that matter.")
    highest = max((dt * (mode.frequency.value + 2 * mode.linewidth.value) for mode in lines.modes), default=0.0)
    slow = "The sampling is too slow for the dynamics: a mode lies near half the sample rate, and may be an alias."
    yield Check(
        "sampling", highest < 0.42, "No mode is near half the sample rate." if highest < 0.42 else slow, highest, 0.42
    )
    if fraction.value > 1 - 2 * fraction.error:
        yield Check("signal", False, "The record's past predicts nothing about its next sample. Check the detector.")
    elif not lines.modes:
        message = "No resonance stands out, so signal cannot be told from noise, and there is no conditional variance."
        yield caveat("signal", message)
    else:
        yield Check("signal", True, "The record's past predicts its next sample.")
    message = (
        f"What the filter leaves is not white (p = {whiteness.p_value:.1g}; the largest autocorrelation is "
        f"{np.abs(whiteness.autocorrelation).max():.3f}): the record drifts, or has a longer memory."
    )
    yield Check(
        "whiteness",
        whiteness.white,
        "What the filter leaves is white." if whiteness.white else message,
        whiteness.p_value,
        1e-3,
    )
