"""Checks of the converter: its range, and its steps."""

import numpy as np

from postselect._typing import Array
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.check import Check
from postselect.analysis.core.data import Data, Shots
from postselect.records import station_report
from postselect.records.screening import at_rails

_MOST_SAMPLES, _MOST_CHANNELS = 1_000_000, 8
#: Rounding may make up this share of the noise. It is what steps as large as the noise itself add.
_MOST_ROUNDING = 1 / 12


def flagged_clipping(data: Data) -> list[Check]:
    """From the digitizer's own marks, where the run has them."""
    if "clipped" not in data.run:
        return []
    if not (count := int(np.count_nonzero(data.run.clipped.values))):
        return [Check("clipping", True, "No shot reached the end of the digitizer's range.", 0, 1, 0.0)]
    remedy = station_report.of(data.run).get("against_clipping", "Raise its input range")
    message = f"{count} of {data.shots} shots clipped the digitizer, which distorts the variances. {remedy}."
    return [Check("clipping", False, message, count, 1, 0.0)]


def clipped_outcomes(data: Shots) -> list[Check]:
    """Outcomes of few levels, such as counts, pile up at their ends by nature."""
    part = data.outcome[:: max(1, data.shots // 20_000), :8]
    shares = [float(at_rails(one).mean()) for one in part.T if len(np.unique(one)) > min(64, len(one) / 2)]
    if not (share := max(shares, default=0.0)):
        return []
    message = (
        f"The final measurement clips: {100 * share:.2g} % of the outcomes sit at an end of its range, which distorts "
        "both variances. Raise its range; to leave those shots out would bias them too."
    )
    return [Check("clipping", False, message, share)]


def digitizer_checks(excerpt: Excerpt) -> list[Check]:
    record = excerpt.record[:, :_MOST_CHANNELS]
    step = max(1, min(len(record) // 50, record.size // _MOST_SAMPLES))
    channels = list(record[::step, :, -_MOST_SAMPLES:].swapaxes(0, 1))
    tests = [_steps] if "clipped" in excerpt.data.run else [_clipping, _steps]
    return [min(map(test, channels), key=lambda one: one.passed is not False) for test in tests]


def _clipping(channel: Array) -> Check:
    # Only a pile of equal values at an end can be a rail, and to count those needs no sorting.
    piled = any(np.count_nonzero(channel == end) >= 3 for end in (channel.min(), channel.max()))
    if not (share := float(at_rails(channel).mean()) if piled else 0.0):
        return Check("clipping", True, "No samples pile up at an end of the record's range.", 0.0)
    message = (
        f"The record clips: {100 * share:.2g} % of its samples sit at an end of its range. Weaken the signal or "
        "widen the range, or see --drop-bad."
    )
    return Check("clipping", False, message, share)


def _steps(channel: Array) -> Check:
    part = channel[: max(1, 100_000 // channel.shape[1]), :100_000].astype(float)
    if not 2 < len(levels := np.unique(part)) <= channel.size / 20 or channel.shape[1] < 3:
        return Check("adc_steps", True, "The record shows no steps of a converter.", 0.0, _MOST_ROUNDING)
    step = float(np.median(np.diff(levels)))
    share = min(1.0, step**2 / 12 / (min(part.var(), np.diff(part).var() / 2) + 1e-300))
    found = (
        f"the record uses {len(levels)} levels, {step:.2g} apart, and rounding makes up about {share:.0%} of its noise."
    )
    if share < _MOST_ROUNDING:
        return Check("adc_steps", True, f"The ADC's steps are fine enough: {found}", share, _MOST_ROUNDING)
    message = f"The ADC's steps are coarse: {found} More gain, or a smaller input range, would help."
    return Check("adc_steps", False, message, share, _MOST_ROUNDING)
