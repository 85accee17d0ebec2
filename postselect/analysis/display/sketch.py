"""Small line plots for the live page. Matplotlib takes a tenth of a second for each, which a run would feel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from postselect._typing import Array

#: The left, right, bottom and top of the axes, in a picture of 480 by 300.
_BOX = (64, 466, 256, 12)


@dataclass(frozen=True, eq=False)
class Sketch:
    title: str
    xlabel: str
    x: Array
    y: Array
    error: Array | float = 0.0
    #: Horizontal lines, by name. Those far from the curve are left out.
    levels: Mapping[str, float] = field(default_factory=dict)

    def drawn(self) -> dict[str, Any]:
        """Everything in the picture's own coordinates."""
        low, high = self.y - self.error, self.y + self.error
        reach = max(float(np.ptp([low, high])), 0.3 * abs(float(self.y[-1])))
        levels = {name: one for name, one in self.levels.items() if low.min() - reach < one < high.max() + reach}
        across, up = _Axis(self.x, *_BOX[:2]), _Axis(np.array([*low, *high, *levels.values()]), *_BOX[2:])

        def points(x: Array, y: Array) -> str:
            return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across(x), up(y), strict=True))

        return {
            "box": _BOX,
            "line": points(self.x, self.y),
            "band": points(np.append(self.x, self.x[::-1]), np.append(low, high[::-1])),
            "levels": {name: round(float(up(one)), 1) for name, one in levels.items()},
            "xticks": across.ticks(),
            "yticks": up.ticks(),
        }


class _Axis:
    def __init__(self, values: Array, start: float, stop: float) -> None:
        margin = 0.05 * float(np.ptp(values) or np.abs(values).max() or 1)
        self._span, self._ends = (values.min() - margin, values.max() + margin), (start, stop)

    def __call__(self, values: Any) -> Array:
        return np.interp(values, self._span, self._ends)

    def ticks(self) -> dict[str, float]:
        low, high = self._span
        decade = 10 ** math.floor(math.log10((high - low) / 5))
        step = next(decade * one for one in (1, 2, 5, 10) if (high - low) / (decade * one) <= 5.5)
        places = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return {f"{one:z,.10g}": round(float(self(one)), 1) for one in places}
