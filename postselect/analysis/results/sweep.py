"""The result of stepping one setting."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect._units import prefixed, written
from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.results.base import Judged, Presentable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = ("conditional_variance", "unconditional_variance")


class Sweep(Judged, Presentable):
    """Made by `sweep`.

    Attributes:
        key: The setting that was stepped.
        unit: Its unit.
        values: Its values.
        points: For each value, the `to_dict` of that run's result.
        checks: Those of all the runs, with the worst verdict of each.
        assumptions: Those of all the runs.
        warnings: Those of all the runs, each with its value.

    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     ps.sweep(station, "gamma", [1, 2], shots=200, method="wiener").table.conditional_variance.shape
    (2,)
    """

    def __init__(self, key: str, unit: str, values: Sequence[Any], points: Sequence[dict[str, Any]]) -> None:
        self.key, self.unit, self.values, self.points = key, unit, list(values[: len(points)]), list(points)
        pairs = list(zip(self.values, self.points, strict=True))
        checks = (
            Check._from_dict(one | {"message": f"At {key}={value}: {one['message']}"})
            for value, point in pairs
            for one in point.get("checks", ())
        )
        self._judge(checks, dict.fromkeys(sentence for point in points for sentence in point.get("assumptions", ())))
        self.warnings = [f"At {key}={value}: {note}" for value, point in pairs for note in point["warnings"]]
        if len(points) < len(values):
            self.warnings.append(f"The sweep is incomplete: it stopped after {len(points)} of {len(values)} values.")

    @property
    def table(self) -> xr.Dataset:
        """Both variances and their errors against the setting's `value`."""
        columns = {
            name + ending: ("value", [point[name][part] for point in self.points])
            for name in QUANTITIES
            for ending, part in (("", "value"), ("_error", "error"))
        }
        values = self.values if self.numeric else list(map(str, self.values))
        return xr.Dataset(columns, coords={"value": ("value", values, {"long_name": self.key, "units": self.unit})})

    @property
    def numeric(self) -> bool:
        return all(isinstance(value, int | float) for value in self.values)

    def to_dict(self) -> dict[str, Any]:
        curves = {
            name: {part: [one[name][part] for one in self.points] for part in ("value", "error")} for name in QUANTITIES
        }
        return {
            "key": self.key,
            "unit": self.unit,
            "values": self.values,
            **curves,
            "points": self.points,
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        return self.table

    def _content(self) -> Content:
        return _content(self)


def _content(sweep: Sweep) -> Content:
    names = [name.replace("_", " ") for name in QUANTITIES]
    rows = [
        (
            written(value, sweep.unit, 10) if sweep.numeric else str(value),
            *(str(Estimate(**point[name])) for name in QUANTITIES),
        )
        for value, point in zip(sweep.values, sweep.points, strict=True)
    ]
    return Content(
        title="Sweep",
        subtitle=f"{len(rows)} values of {sweep.key}, {sweep.points[0]['shots']} shots each",
        tables=[Table("The numbers", rows, (sweep.key, *names))],
        remarks=["Errors are one standard deviation. Each value has its own shots and its own filter."],
        warnings=sweep.warnings,
        checks=sweep.checks,
        assumptions=sweep.assumptions,
        panels=[
            Panel(name.capitalize(), caption, partial(_draw, sweep, key))
            for name, key, caption in zip(names, QUANTITIES, ("Within a trajectory.", "Over all shots."), strict=True)
        ],
    )


def _draw(sweep: Sweep, name: str, axes: "Axes") -> None:
    table = sweep.table
    factor, unit = prefixed(float(np.abs(table.value.values).max()), sweep.unit) if sweep.numeric else (1, sweep.unit)
    places = factor * table.value.values if sweep.numeric else np.arange(len(sweep.values))
    if all(expected := [(point.get("expected") or {}).get(name) for point in sweep.points]):
        order = np.argsort(places)
        axes.plot(places[order], np.array(expected)[order], "--", color=style.GREY, label="the station's model")
        style.draw_level(axes, 0.5, "vacuum")
        axes.legend()
    axes.errorbar(places, table[name], table[f"{name}_error"], fmt="o", color=style.BLUE, markersize=4, capsize=2)
    if not sweep.numeric:
        axes.set_xticks(places, [style.label("", value)[2:-1] for value in sweep.values])
    elif places.min() > 0 and places.max() > 20 * places.min():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5)
    quadratures = {point["quadrature"] for point in sweep.points}
    axes.set(
        xlabel=style.label(sweep.key, unit),
        ylabel=f"variance of {quadratures.pop() if len(quadratures) == 1 else 'the outcome'}",
    )
