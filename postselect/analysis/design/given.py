"""Using a filter that was designed earlier."""

from dataclasses import replace
from typing import Any

import numpy as np

from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import OUTCOME, Shots
from postselect.analysis.design.fitting import Fit, fit_scale
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.records.chunks import first_records

NAME = "given_filter"
#: Among more channels, a single one hardly moves the mean variance.
_MOST_COMPARED = 64


def fit(data: Shots, given: Filter) -> Fit:
    """Keep the filter's shape. The detector may have changed, so its gain and offset are cross-fitted anew."""
    result, slopes = fit_scale(data, given)
    (slope, error), checks = slopes[0], [Check(NAME, True, "The filter suits these records.")]
    if given.target != OUTCOME:
        checks.append(Check(NAME, False, "The filter was designed to predict the next sample, not an outcome."))
    elif abs(slope - 1) > 0.05 + 5 * error:
        message = (
            f"The filter had to be scaled by {slope:.3g} to fit these outcomes: the detector's gain or the "
            "system has changed since it was designed."
        )
        checks.append(caveat(NAME, message))
    checks += detector_changes(data, given)
    if given.target == OUTCOME and given.samples != data.samples:
        message = (
            f"The filter was designed for shots of {given.samples} samples, and these have {data.samples}. "
            "It was aligned with their end; a filter designed on these shots may leave less variance."
        )
        checks.append(caveat(NAME, message))
    return replace(result, checks=checks, assumptions=["The filter was designed on other shots than these."])


def detector_of(data: Shots) -> dict[str, float]:
    """The record's level and spread. A filter that is not linear keeps them, since it cannot follow a change."""
    pilot = first_records(data.run, 1_000_000, least=30)
    doubt = max(pilot.mean((1, 2)).std(), pilot.std((1, 2)).std()) / np.sqrt(len(pilot))
    return {"record_mean": float(pilot.mean()), "record_spread": float(pilot.std()), "record_error": float(doubt)}


def noise_of(data: Shots) -> dict[str, Any]:
    """Each channel's step from sample to sample. One new scale cannot follow a change in their ratios."""
    lattice = data.sampling.plain and (data.sampling.channels > _MOST_COMPARED or data.shots < LEAST_SHOTS)
    if data.sampling.channels == 1 or lattice or data.samples < 2:
        return {}
    pilot = first_records(data.run, 1_000_000, least=30)[:, : data.sampling.channels]
    steps = np.abs(np.diff(pilot - pilot.mean(0))).mean(2)
    return {"channel_noise": steps.mean(0).tolist(), "channel_noise_error": (steps.std(0) / len(steps) ** 0.5).tolist()}


def detector_changes(data: Shots, whole: Filter) -> list[Check]:
    then, member = whole.info, whole._plain_filters()[0]
    if "channel_noise" in then and (now := noise_of(data)):
        noises, errors = (np.array([one[key] for one in (now, then)]) + 1e-300 for key in now)
        changes = np.log(noises[0] / noises[1])
        ends = [np.argmin(changes), np.argmax(changes)]
        if np.ptp(changes) > 0.03 + 5 * np.linalg.norm((errors / noises)[:, ends]):
            message = "The channels' gains or noises have changed against each other since the design."
            return [Check(NAME, False, f"{message} One scale cannot follow that; design the filter anew.")]
    if isinstance(member, LinearFilter) or "record_mean" not in then:
        return []
    now = detector_of(data)
    allowed = 5 * np.hypot(now["record_error"], then["record_error"]) + 0.01 * now["record_spread"]
    if all(abs(now[key] - then[key]) < allowed for key in ("record_mean", "record_spread")):
        return []
    message = (
        "The record's level or spread differs from the design's. A nonlinear filter cannot follow; design it anew."
    )
    return [Check(NAME, False, message)]
