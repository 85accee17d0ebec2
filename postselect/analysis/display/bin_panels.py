"""Drawing the tables of bins."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_bin_variances(table: xr.Dataset, name: str, axes: "Axes") -> None:
    table = table.where(table.shots >= 10)
    axes.errorbar(
        table.centre,
        table.variance,
        table.variance_error,
        fmt="o",
        color=style.BLUE,
        markersize=4,
        label="in a bin",
    )
    axes.set(xlabel=f"estimator of {name}", ylabel="variance of the outcome", ylim=(0, None))


def draw_bin_counts(table: xr.Dataset, name: str, axes: "Axes") -> None:
    axes.stairs(table.shots, np.append(table.lower, table.upper[-1]), fill=True, color=style.BLUE)
    axes.set(xlabel=f"estimator of {name}", ylabel="shots")


def draw_cells(table: xr.Dataset, edges: Sequence[Array], names: Sequence[str], column: str, axes: "Axes") -> None:
    values = table[column].where(table.shots >= (1 if column == "shots" else 10)).values.T
    reach = np.abs(np.nan_to_num(values)).max() or 1
    scale = {"cmap": "viridis"} if column == "shots" else {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    axes.figure.colorbar(axes.pcolormesh(*edges, values, **scale), ax=axes, label=column)
    axes.set(xlabel=names[0], ylabel=names[1])
