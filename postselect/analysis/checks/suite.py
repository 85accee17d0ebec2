"""All the checks of one analysis, in the order in which they are shown."""

from collections.abc import Iterator, Mapping

import numpy as np

from postselect._typing import Array
from postselect.analysis.checks import glitches, leakage
from postselect.analysis.checks.digitizer import clipped_outcomes, digitizer_checks, flagged_clipping
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.checks.pairing import pairing, repeats
from postselect.analysis.checks.stationarity import stationarity
from postselect.analysis.checks.timing import timing_checks
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Data
from postselect.analysis.core.estimates import Estimate, mean_of
from postselect.analysis.estimators import bounds
from postselect.analysis.estimators.residuals import SIGNAL_CHANCE, Residuals
from postselect.analysis.estimators.variances import Variances

#: The checks that need the records, which a run that keeps only estimators carries over from its design.
OF_RECORDS = ("leakage", "adc_steps", "sampling", "memory_time")


def record_checks(data: Data, excerpt: Excerpt | None, screened: bool) -> list[Check]:
    """Those that shots and traces share."""
    checks = flagged_clipping(data)
    if excerpt is not None:
        checks += digitizer_checks(excerpt)
        if not screened:
            checks.append(glitches.in_pieces(excerpt.record, excerpt.channels, excerpt.data.run.time.values))
    return checks


def outcome_checks(
    settings: list[Residuals],
    found: Mapping[str, Variances],
    excerpt: Excerpt | None,
    flags: Array,
    memory: Estimate | None,
) -> Iterator[Check]:
    for residuals in settings:
        yield _signal(residuals)
        yield bounds.variance_bounds(residuals.name, variances := found[residuals.name])
        if variances.unexplained_fraction.value < 1e-8:
            message = f"The record fixes {residuals.name} exactly: the outcome seems to be a part of the record."
            yield Check(leakage.NAME, False, f"{message} Cut it away with --until, or use --outcome last.")
    if excerpt is None:
        yield Check(leakage.NAME, None, "The records are gone, so they cannot be searched for the readout.")
    else:
        yield leakage.leakage(excerpt)
        yield from repeats(excerpt)
        yield from timing_checks(excerpt, settings[0], memory)
    yield from clipped_outcomes(settings[0].data)
    yield (paired := pairing(settings))
    # Outcomes of other shots would look like glitches and like drift too, and the advice would mislead.
    trusted = [] if paired.passed is False else settings
    yield from (check for residuals in trusted for check in glitches.in_outcomes(residuals))
    yield from stationarity(settings[0].data, excerpt, trusted, flags)
    yield from (check for residuals in settings for check in _error_bar(residuals))


def _signal(residuals: Residuals) -> Check:
    if residuals.follows_the_record:
        return Check("signal", True, "The record predicts the outcome.", false_alarm_rate=SIGNAL_CHANCE)
    name = "the outcome" if residuals.name == "outcome" else residuals.name
    result = "the variance within a label" if residuals.predicts else "the unconditional variance"
    message = (
        f"The record predicts nothing about {name}, so the result is {result}. Check that records and outcomes are "
        "in the same order, and that the detector sees the system."
    )
    return Check("signal", False, message, false_alarm_rate=SIGNAL_CHANCE)


def _error_bar(residuals: Residuals) -> Iterator[Check]:
    if not residuals.predicts:
        return
    scatter, blocks = mean_of(residuals.variance.rows).error, residuals.blocks
    if not blocks.whole_shots:
        finer = blocks.finer(4 if len(blocks.cuts) == 1 else 2).means(residuals.held_out**2)
        # An error from 100 blocks is itself known to 7 %, so chance stays four of those below the limit.
        growth, limit = scatter / (finer.std(ddof=1) / np.sqrt(len(finer))), 1.3
        message = (
            f"The error of the variance of {residuals.name} still grows with the size of the blocks, so it is too "
            "small: the lattice is not much larger than its correlations, or is not uniform. Take more shots."
        )
        yield Check(
            "blocks", growth < limit, "The blocks are independent." if growth < limit else message, growth, limit
        )
    if (systematic := abs(float(residuals.variance.systematic))) > scatter:
        message = (
            f"The filter's own error, about {systematic:.2g}, makes up most of the error bar of the variance of "
            f"{residuals.name}. More shots would lower it."
        )
        yield caveat("filter_noise", message)
