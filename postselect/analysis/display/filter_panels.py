"""Drawing a filter's weights."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style
from postselect.records.quadratures import quadrature_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":")


def draw_taps(filters: Mapping[str, xr.DataArray], axes: "Axes") -> None:
    """Each filter's taps (angle, source, lag) of one site. The coordinate `source` names the sources."""
    for place, ((name, taps), dashes) in enumerate(zip(filters.items(), _DASHES, strict=False)):
        factor, units = style.readable_time(float(taps.lag.max()), taps.lag.units)
        if taps.sizes["source"] > 1:  # Channels may be in any units, so each is drawn to its own scale.
            rows = [(str(one.source.item()), one / (abs(one).max() or 1)) for one in taps[0]]
        else:
            rows = [(quadrature_name(float(one.angle)), one) for one in taps[:3, 0]]
        for index, ((text, row), _) in enumerate(zip(rows, style.COLOURS, strict=False)):
            label, colour = (f"{text}, {name}", index) if len(rows) > 1 else (name, place)
            axes.plot(taps.lag * factor, row, dashes, color=style.COLOURS[colour], linewidth=1.4, label=label)
        weight = "weight of a sample" + ", over the largest" * (taps.sizes["source"] > 1)
        axes.set(xlabel=style.label("time before the end", units), ylabel=weight)
    axes.axhline(0, color=style.GREY, linewidth=0.5)
    if filters:
        axes.legend()
    else:
        axes.text(0.5, 0.6, "a nonlinear filter has no taps", ha="center", transform=axes.transAxes)
        axes.set(xlabel="time before the end", ylabel="weight of a sample")


def draw_kernel(kernel: Array, dt: float, time_units: str, axes: "Axes") -> None:
    """K(r, T), shaped (r, lag), with r = 0 in the middle."""
    from matplotlib import colors

    top, reach, samples = np.abs(kernel).max() or 1, len(kernel) // 2, kernel.shape[1]
    factor, units = style.readable_time(samples * dt, time_units)
    times, places = np.arange(samples + 1) * dt * factor, np.arange(-reach, reach + 2) - 0.5
    scale = colors.AsinhNorm(top / 30, -top, top)
    mesh = axes.pcolormesh(places, times, kernel.T, cmap="RdBu_r", norm=scale, rasterized=True)
    ticks = [float(f"{top * share:.1g}") for share in (-0.7, -0.1, 0, 0.1, 0.7)]
    axes.figure.colorbar(mesh, ax=axes, label="weight of a sample", ticks=ticks, format="%g")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="r (sites)", ylabel=style.label("T", units))
