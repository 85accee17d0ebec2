"""Panels that any run can have: its records, its spectrum and its filter."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.observations import Sampling
from postselect.analysis.traces.spectrum import Periodogram
from postselect.records.chunks import first_records
from postselect.records.quadratures import quadrature_name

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
    """The one-sided power spectral density of site 0, averaged in bins of equal relative width."""
    traces = first_records(run.isel(site=[0]), 4_000_000)[:, 0]
    sampling = Sampling.of(run)
    if traces.shape[1] < 8:
        axes.text(0.5, 0.5, "too few samples for a spectrum", ha="center", transform=axes.transAxes)
        return
    spectrum = Periodogram.of(traces - traces.mean(), max(min(traces.shape[1], 512), traces.size // 16))
    frequency, power = _thin(spectrum.frequency[1:], spectrum.power[1:])
    axes.loglog(frequency / sampling.dt, 2 * sampling.dt * power, color=style.BLUE, linewidth=0.9, label="measured")
    units = style.frequency_units(sampling.time_units)
    density = f"{style.record_units(run.record)}² / Hz" if units == "Hz" else "detector units"
    axes.set(xlabel=style.label("frequency", units), ylabel=style.label("power spectral density", density))


def _thin(frequency: Array, power: Array) -> tuple[Array, Array]:
    group = np.unique((np.log(frequency) * 400).astype(int), return_inverse=True)[1]
    count = np.bincount(group)
    return np.bincount(group, frequency) / count, np.bincount(group, power) / count


def draw_filters(filters: dict[str, Filter], axes: "Axes") -> None:
    """The weight of site 0's own record in its estimator, for each linear filter."""
    linear = {name: one for name, one in filters.items() if isinstance(one, LinearFilter)}
    for (name, one), dashes in zip(linear.items(), ("-", "--", ":"), strict=False):
        taps = one.taps().sel(source=0)
        factor, units = style.readable_time(float(taps.lag.max()), one._sampling.time_units)
        for index, row in enumerate(taps[:3]):
            text = name if len(taps) == 1 else f"{quadrature_name(float(row.angle))}, {name}"
            colour = style.COLOURS[index if len(taps) > 1 else ("-", "--", ":").index(dashes)]
            axes.plot(taps.lag * factor, row, dashes, color=colour, linewidth=1.4, label=text)
        axes.set(xlabel=style.label("time before the end", units), ylabel="weight of a sample")
    axes.axhline(0, color=style.GREY, linewidth=0.5)
    if linear:
        axes.legend()
