"""Panels for qubits, and for other discrete outcomes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style
from postselect.records.sampling import Sampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def timed(axes: "Axes", times: Array, time_units: str, name: str = "time") -> Array:
    """The times in a readable unit, which the axis then names."""
    factor, units = style.readable_time(float(np.abs(times).max()), time_units)
    axes.set_xlabel(style.label(name, units))
    return times * factor


def draw_weights(weights: Array, sampling: Sampling, axes: "Axes") -> None:
    """`weights` are shaped (source, time)."""
    times = timed(axes, sampling.dt * np.arange(-weights.shape[1], 0), sampling.time_units, "time from the readout")
    for source, (one, colour) in enumerate(zip(weights, style.COLOURS, strict=False)):
        name = f"channel {source}" if source < sampling.channels else f"input {source - sampling.channels}"
        axes.step(times, one, where="post", color=colour, label=name)
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    axes.set_ylabel("weight")
    if len(weights) > 1:
        axes.legend()


def liveliest(components: Array, most: int = 3) -> Array:
    """Of values (..., component), the few that are largest, in their order."""
    return np.sort(np.argsort(-np.nanmean(components.reshape(-1, components.shape[-1]) ** 2, 0), kind="stable")[:most])


def draw_average(states: Array, names: Sequence[str], sampling: Sampling, axes: "Axes") -> None:
    """`states` are shaped (time, component), with the trace first."""
    times = timed(axes, sampling.dt * np.arange(len(states)), sampling.time_units)
    for index, colour in zip(liveliest(states[:, 1:], 5), style.COLOURS, strict=False):
        axes.plot(times, states[:, 1 + index], color=colour, label=names[index])
    _bloch_axes(axes)


def draw_trajectory(bloch: xr.DataArray, shown: Array, axes: "Axes") -> None:
    """`bloch` is one shot's, over estimate, time and component."""
    times = timed(axes, bloch.time.values, bloch.time.units)
    for index, colour in zip(shown, style.COLOURS, strict=False):
        filtered, smoothed = bloch.values[..., index]
        axes.plot(times, filtered, color=colour, linewidth=1.2, label=str(bloch.component.values[index]))
        axes.plot(times, smoothed, color=colour, linewidth=0.9, linestyle=":")
    _bloch_axes(axes)


def _bloch_axes(axes: "Axes") -> None:
    reach = max(1.05, *np.abs(axes.get_ylim()))
    axes.set(ylabel="Bloch component", ylim=(-reach, 1.35 * reach))
    axes.legend(ncols=5, loc="upper center", columnspacing=0.8, handlelength=1.2)


def draw_histogram(values: xr.DataArray, axes: "Axes") -> None:
    """`values` are one component's, over shot and time."""
    values = values.isel(time=slice(None, None, -(-values.sizes["time"] // 200)))
    reach = max(1.0, float(np.nanmax(np.abs(values))))
    times, edges = timed(axes, values.time.values, values.time.units), np.linspace(-reach, reach, 41)
    counts = np.array([np.histogram(one[~np.isnan(one)], edges)[0] for one in values.values.T]).T
    shares = counts / np.maximum(counts.sum(0), 1)
    mesh = axes.pcolormesh(
        times, (edges[1:] + edges[:-1]) / 2, shares, cmap="viridis", vmax=np.quantile(shares, 0.985), rasterized=True
    )
    axes.plot(times, values.mean("shot"), color="white", linewidth=1.2)
    axes.figure.colorbar(mesh, ax=axes, label="share of the shots", extend="max")
    axes.set_ylabel(str(values.component.values))
    axes.grid(False)


def draw_calibration(tables: Mapping[str, xr.Dataset], axes: "Axes") -> None:
    axes.axline((0.5, 0.5), slope=1, color=style.GREY, linewidth=0.8)
    widest = sorted(tables, key=lambda name: -float(np.ptp(tables[name].predicted.values)))[:4]
    for name, colour, marker in zip(sorted(widest), style.COLOURS, "osv^", strict=False):
        table = tables[name].isel(bin=tables[name].shots >= 10)
        axes.errorbar(
            table.predicted, table.observed, table.error, fmt=marker, color=colour, markersize=3.5, label=name
        )
    axes.set(xlabel="predicted chance", ylabel="observed frequency", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    axes.legend(loc="upper left")


def draw_confusion(confusion: xr.DataArray, axes: "Axes") -> None:
    axes.imshow(confusion.values, cmap="Blues", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(confusion.values):
        axes.text(column, row, f"{value:.3f}", ha="center", va="center", color="white" if value > 0.6 else "black")
    names = [f"{one:.3g}" for one in confusion.outcome.values]
    axes.set(xticks=range(len(names)), yticks=range(len(names)), xticklabels=names, yticklabels=names)
    axes.set(xlabel="assigned from the record", ylabel="outcome")
    axes.grid(False)
