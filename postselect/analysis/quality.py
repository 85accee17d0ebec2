"""Signs that the records themselves are flawed. They are judged on a bounded sample of the run."""

import numpy as np
import scipy.special
import xarray as xr

from postselect._typing import Array
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.records.screening import at_rails

_MOST_SAMPLES, _MOST_SITES, _STRETCHES = 1_000_000, 4, 10
_FALSE_ALARM = 1e-6


def record_doubts(run: xr.Dataset) -> list[str]:
    if "record" not in run:
        return []
    shots, sites, samples = run.record.shape
    chosen = np.unique(np.linspace(0, shots - 1, max(50, _MOST_SAMPLES // (sites * samples))).astype(int))
    sample = run.record.variable[chosen, :_MOST_SITES, : max(1000, _MOST_SAMPLES // len(chosen))].values.astype(float)
    channels = [sample[:, site] for site in range(sample.shape[1]) if np.isfinite(sample[:, site]).all()]
    checks = (_drift, _coarse, *[_clipping] * ("clipped" not in run))
    return [note for check in checks if (note := next(filter(None, map(check, channels)), ""))]


def _clipping(channel: Array) -> str:
    if not (share := float(at_rails(channel).mean())):
        return ""
    return f"The record clips: {100 * share:.2g} % of its samples sit at an end of its range. See --drop-bad."


def _coarse(channel: Array) -> str:
    levels = np.unique(channel[: max(1, 200_000 // channel.shape[1]), :200_000])
    if not 2 < len(levels) <= channel.size / 20 or channel.shape[1] < 3:
        return ""
    step = float(np.median(np.diff(levels)))
    noise = min(channel.std(), np.diff(channel).std() / np.sqrt(2))
    if len(levels) >= 32 and step < noise:
        return ""
    return (
        f"The ADC's steps are coarse: the record uses {len(levels)} levels, {step:.2g} apart, and rounding makes up "
        "about "
        f"{min(100, 100 * step**2 / 12 / noise**2):.0f} % of its noise. A smaller input range would help."
    )


def _drift(channel: Array) -> str:
    """Stretches of shots that differ in their level or their noise more than chance allows."""
    if len(channel) < 3 * _STRETCHES or channel.shape[1] < 2:
        return ""
    noise = np.abs(np.diff(channel)).mean(1)
    for name, values, size in (
        ("offset", channel.mean(1), channel.mean(1).std()),
        ("noise level", noise, 0.2 * noise.mean()),
    ):
        parts = np.array_split(values, _STRETCHES)
        means, within = np.array([part.mean() for part in parts]), np.mean([part.var(ddof=1) for part in parts])
        if within > 0 and means.std() > 0.1 * size:
            ratio = means.var(ddof=1) * len(values) / _STRETCHES / within
            if scipy.special.fdtrc(_STRETCHES - 1, len(values) - _STRETCHES, ratio) < _FALSE_ALARM:
                remedy = " --detrend drift takes it off." * (name == "offset")
                return f"The record's {name} drifts between shots, by {np.ptp(means):.2g}.{remedy}"
    return ""


def timing_doubts(one: Filter, memory: Estimate | None) -> list[str]:
    """What the filter of an outcome says about the sampling."""
    if not isinstance(one, LinearFilter) or one.samples < 4:
        return []
    taps = one.taps(sources=[0]).values[0, 0]
    if not (energy := taps**2).any():
        return []
    if taps[1:] @ taps[:-1] < 0.3 * energy.sum() or (memory is not None and memory.value < 1.5 * one.dt):
        return [
            "The sampling is too slow for the dynamics: the filter changes much from one sample to the next. Faster "
            "samples would lower the conditional variance."
        ]
    oldest = energy[-len(energy) // 2 :].sum() / energy.sum()
    if oldest > 0.15 if memory is None else 2 * memory.value > one.samples * one.dt:
        return ["The record is shorter than about two memory times, so the result is not that of the steady state."]
    return []
