"""Panels that any run can have: its records and its spectrum."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style
from postselect.records.chunks import first_records
from postselect.records.sampling import Sampling
from postselect.records.spectrum import Periodogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 600


def draw_records(run: xr.Dataset, axes: "Axes") -> None:
    records = run.record[:3, 0, :_MOST_POINTS]
    factor, units = style.readable_time(float(np.abs(records.time).max()), Sampling.of(run).time_units)
    for shot, (record, colour) in enumerate(zip(records.values, style.COLOURS, strict=False)):
        axes.plot(records.time * factor, record, color=colour, linewidth=0.7, label=f"shot {shot}")
    axes.set(xlabel=style.label("time", units), ylabel=style.label("record", style.record_units(run.record)))
    if len(records) > 1:
        axes.margins(y=0.18)
        axes.legend(ncols=3, loc="upper center")


def draw_spectrum(run: xr.Dataset, axes: "Axes") -> None:
    """The one-sided power spectral density of the first shots and sites, in bins of equal relative width."""
    traces = first_records(run[["record"]].isel(site=slice(1000 if Sampling.of(run).plain else 1)), 4_000_000)
    traces = (traces - traces.mean((0, 2), keepdims=True) * (len(traces) > 1)).reshape(-1, run.sizes["time"])
    sampling = Sampling.of(run)
    if traces.shape[1] < 8:
        axes.text(0.5, 0.5, "too few samples for a spectrum", ha="center", transform=axes.transAxes)
        return
    spectrum = Periodogram.of(traces - traces.mean(), max(min(traces.shape[1], 512), traces.size // 16))
    frequency, power = _thin(spectrum.frequency[1:], spectrum.power[1:])
    axes.loglog(frequency / sampling.dt, 2 * sampling.dt * power, color=style.BLUE, linewidth=0.9, label="measured")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    units = style.frequency_units(sampling.time_units)
    density = f"{style.record_units(run.record)}² / Hz" if units == "Hz" else "detector units"
    axes.set(xlabel=style.label("frequency", units), ylabel=style.label("power spectral density", density))


def _thin(frequency: Array, power: Array) -> tuple[Array, Array]:
    group = np.unique((np.log(frequency) * 400).astype(int), return_inverse=True)[1]
    count = np.bincount(group)
    return np.bincount(group, frequency) / count, np.bincount(group, power) / count
