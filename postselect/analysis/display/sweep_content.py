"""The table and panels of a sweep."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.estimates import Estimate
from postselect.analysis.sweeps import QUANTITIES, Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def content(sweep: Sweep) -> Content:
    names = [name.replace("_", " ") for name in QUANTITIES]
    rows = [
        (str(value), *(str(Estimate(**point[name])) for name in QUANTITIES))
        for value, point in zip(sweep.values, sweep.points, strict=True)
    ]
    return Content(
        title="Sweep",
        subtitle=f"{len(rows)} values of {sweep.key}, {sweep.points[0]['shots']} shots each",
        tables=[Table("The numbers", rows, (f"{sweep.key} ({sweep.unit})" if sweep.unit else sweep.key, *names))],
        remarks=["Errors are one standard deviation. Each value has its own shots and its own filter."],
        warnings=sweep.warnings,
        panels=[
            Panel(name.capitalize(), caption, partial(_draw, sweep, key))
            for name, key, caption in zip(names, QUANTITIES, ("Within a trajectory.", "Over all shots."), strict=True)
        ],
    )


def _draw(sweep: Sweep, name: str, axes: "Axes") -> None:
    table = sweep.table
    places = table.value.values if sweep.numeric else np.arange(len(sweep.values))
    axes.errorbar(places, table[name], table[f"{name}_error"], fmt="o", color=style.BLUE, markersize=4, capsize=2)
    if not sweep.numeric:
        axes.set_xticks(places, [style.label("", value)[2:-1] for value in sweep.values])
    elif places.min() > 0 and places.max() > 20 * places.min():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5)
    quadratures = {point["quadrature"] for point in sweep.points}
    axes.set(
        xlabel=style.label(sweep.key, sweep.unit),
        ylabel=f"variance of {quadratures.pop() if len(quadratures) == 1 else 'the outcome'}",
    )
