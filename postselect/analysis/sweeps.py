"""The result of stepping one setting."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from postselect.analysis.presentation import Presentable

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content

QUANTITIES = ("conditional_variance", "unconditional_variance")


class Sweep(Presentable):
    """Made by `sweep`.

    Attributes:
        key: The setting that was stepped.
        unit: Its unit.
        values: Its values.
        points: For each value, the `to_dict` of that run's result.
        warnings: Those of all the runs, each with its value.
    """

    def __init__(self, key: str, unit: str, values: Sequence[Any], points: Sequence[dict[str, Any]]) -> None:
        self.key, self.unit, self.values, self.points = key, unit, list(values[: len(points)]), list(points)
        pairs = zip(self.values, self.points, strict=True)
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
            "warnings": self.warnings,
        }

    def _arrays(self) -> xr.Dataset:
        return self.table

    def _content(self) -> "Content":
        from postselect.analysis.display.sweep_content import content

        return content(self)
