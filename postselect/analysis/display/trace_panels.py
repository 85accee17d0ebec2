"""Panels of a record with no outcomes: its spectrum with the model, and a mode's trajectory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE_COLOURS = {"filtered": style.BLUE, "retrodicted": style.ORANGE, "smoothed": style.GREEN}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Densities in groups of neighbouring frequencies."""

    frequency: Array
    measured: Array
    model: Array
    components: Mapping[str, Array]
    tones: Sequence[float]
    #: What the model leaves, over the model; and the exponential variates in each such value.
    ratio: Array
    variates: Array
    frequency_units: str
    density_units: str


def draw_spectrum(found: Spectrum, span: tuple[float, float] | None, axes: "Axes") -> None:
    """With no `span` it shows all frequencies."""
    shown = _frequency_axis(found, span, axes)
    axes.plot(found.frequency, found.measured, color=style.SKY, linewidth=0.7, label="measured")
    axes.plot(found.frequency, found.model, color="black", linewidth=1.0, label="model")
    colours = (style.RED, style.GREEN, style.PURPLE, style.ORANGE, style.BLUE, style.GREY)
    for index, (name, values) in enumerate(found.components.items()):
        axes.plot(
            found.frequency,
            np.where(values > 0, values, np.nan),
            "--",
            color=colours[index % 6],
            linewidth=0.9,
            label=name,
        )
    if len(found.tones):
        axes.plot(
            found.tones,
            [0.02] * len(found.tones),
            "^",
            color=style.GREY,
            markersize=4,
            transform=axes.get_xaxis_transform(),
            label="tones",
        )
    low, high = np.nanmin(found.model[shown]) / 8, np.nanmax(np.maximum(found.measured, found.model)[shown])
    axes.set(
        yscale="log",
        ylim=(low, high * (high / low) ** 0.4),
        ylabel=style.label("spectral density", found.density_units),
    )
    axes.legend(ncols=3, loc="upper center", fontsize="x-small")


def draw_residual(found: Spectrum, axes: "Axes") -> None:
    _frequency_axis(found, None, axes)
    # The cube root of a mean of exponential variates is nearly normal.
    pulls = (np.cbrt(found.ratio) - 1 + 1 / (9 * found.variates)) * np.sqrt(9 * found.variates)
    reach = float(np.clip(1.1 * np.nanmax(np.abs(pulls)), 4.5, 25))
    axes.axhspan(-2, 2, color=style.ORANGE, alpha=0.2, linewidth=0)
    axes.plot(found.frequency, pulls.clip(-0.98 * reach, 0.98 * reach), ".", color=style.BLUE, markersize=2.5)
    axes.set(ylim=(-reach, reach), ylabel="residual (standard deviations)")


def _frequency_axis(found: Spectrum, span: tuple[float, float] | None, axes: "Axes") -> Array:
    low, high = span or (found.frequency[0], found.frequency[-1])
    if span is None and low > 0 and high > 10 * low:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useOffset=False)
        axes.locator_params(axis="x", nbins=5)
    axes.set(xlim=(low, high), xlabel=style.label("frequency", found.frequency_units))
    shown = (found.frequency >= low) & (found.frequency <= high)
    return shown if shown.any() else ~shown


def turning_with(path: xr.Dataset) -> xr.Dataset:
    """One mode of one shot, in the frame that turns with it. x + ip turns as exp(−iωt), but I + iQ the other way."""
    phase = 2 * np.pi * float(path.frequency) * (path.time - path.time[0]) * (-1 if path.attrs.get("paired") else 1)
    cos, sin = np.cos(phase), np.sin(phase)
    p, pp, xp = (one.fillna(0) for one in (path.p, path.p_variance, path.xp_covariance))
    return path.assign(
        x=(path.x * cos - p * sin).assign_attrs(path.x.attrs),
        x_variance=path.x_variance * cos**2 + pp * sin**2 - 2 * xp * sin * cos,
    )


def draw_estimates(path: xr.Dataset, axes: "Axes") -> None:
    """Of one mode in one shot."""
    slow, times = turning_with(path), (path.time - path.time[0]).values
    factor, units = style.readable_time(times[-1], str(path.time.attrs.get("units", "s")))
    for name, colour in _ESTIMATE_COLOURS.items():
        own = slow.sel(estimate=name)
        axes.plot(times * factor, own.x, color=colour, linewidth=0.8, label=name)
        if name == "smoothed":
            spread = np.sqrt(own.x_variance.clip(0))
            axes.fill_between(times * factor, own.x - spread, own.x + spread, color=colour, alpha=0.2, linewidth=0)
    axes.set(
        xlabel=style.label("time", units),
        ylabel=style.label("slow quadrature" if path.frequency else "x", path.x.attrs["units"]),
    )
    axes.margins(y=0.18)
    axes.legend(ncols=3, loc="upper center", fontsize="small")


def draw_phase_space(path: xr.Dataset, whole: float | None, axes: "Axes") -> None:
    """The filtered path of one mode in one shot. `whole` is its variance without the record."""
    own, turn = path.sel(estimate="filtered"), np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    last = own.isel(time=-1)
    axes.plot(own.x, own.p, color=style.BLUE, linewidth=0.5, alpha=0.6, label="filtered path")
    covariance = np.array([[last.x_variance, last.xp_covariance], [last.xp_covariance, last.p_variance]], float)
    if np.isfinite(covariance).all():
        sizes, vectors = np.linalg.eigh(covariance)
        x, p = vectors * np.sqrt(sizes.clip(0)) @ [turn.real, turn.imag]
        axes.fill(
            float(last.x) + x,
            float(last.p) + p,
            color=style.RED,
            alpha=0.5,
            linewidth=0,
            label="given the past",
            zorder=3,
        )
    if whole is not None:
        axes.plot(
            np.sqrt(whole) * turn.real,
            np.sqrt(whole) * turn.imag,
            "--",
            color=style.GREY,
            linewidth=1,
            label="with no record",
        )
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.set(xlabel=style.label("x", path.x.attrs["units"]), ylabel=style.label("p", path.x.attrs["units"]))
    axes.margins(0.2)
    axes.legend(ncols=3, loc="upper center", fontsize="x-small")
