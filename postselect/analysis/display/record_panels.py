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
    """The one-sided power spectral density of the first shots and sites, in bins of equal relative width."""
    traces = first_records(run.isel(site=slice(1000)), 4_000_000).reshape(-1, run.sizes["time"])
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
        taps = one.taps(sources=[0])[:, 0]
        factor, units = style.readable_time(float(taps.lag.max()), one._sampling.time_units)
        for index, row in enumerate(taps[:3]):
            text = name if len(taps) == 1 else f"{quadrature_name(float(row.angle))}, {name}"
            colour = style.COLOURS[index if len(taps) > 1 else ("-", "--", ":").index(dashes)]
            axes.plot(taps.lag * factor, row, dashes, color=colour, linewidth=1.4, label=text)
        axes.set(xlabel=style.label("time before the end", units), ylabel="weight of a sample")
    axes.axhline(0, color=style.GREY, linewidth=0.5)
    if linear:
        axes.legend()
    else:
        axes.text(0.5, 0.6, "a nonlinear filter has no taps", ha="center", transform=axes.transAxes)
        axes.set(xlabel="time before the end", ylabel="weight of a sample")


def draw_kernel(one: LinearFilter, axes: "Axes") -> None:
    """K(r, T) for the first quadrature, along the last axis through the middle site."""
    from matplotlib import colors

    geometry = one._sampling.geometry
    length, middle = geometry.shape[-1], int(np.ravel_multi_index([n // 2 for n in geometry.shape], geometry.shape))
    sources, weights = one._weights_of(middle)
    in_line = sources // length == middle // length
    offsets, weights = sources[in_line] - middle, one._scale[0] * weights[0, in_line]
    size = np.linalg.norm(weights, axis=1)
    reach = max(2, int(np.abs(offsets[size >= 0.01 * size.max()]).max()) + 1)
    near = np.abs(offsets) <= reach
    kernel = np.zeros((2 * reach + 1, one.samples))
    kernel[offsets[near] + reach] = weights[near] @ one._basis[::-1].T
    top = np.abs(kernel).max() or 1
    factor, units = style.readable_time(one.samples * one.dt, one._sampling.time_units)
    times, places = np.arange(one.samples + 1) * one.dt * factor, np.arange(-reach, reach + 2) - 0.5
    scale = colors.AsinhNorm(top / 30, -top, top)
    mesh = axes.pcolormesh(places, times, kernel.T, cmap="RdBu_r", norm=scale, rasterized=True)
    ticks = [float(f"{top * share:.1g}") for share in (-0.7, -0.1, 0, 0.1, 0.7)]
    axes.figure.colorbar(mesh, ax=axes, label="weight of a sample", ticks=ticks, format="%g")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="r (sites)", ylabel=style.label("T", units))
