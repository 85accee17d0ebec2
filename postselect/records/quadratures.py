"""Names for the quadrature x cos θ + p sin θ that ends a shot."""

import math
from numbers import Real

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError

_CYCLES = {"x": (0.0,), "p": (math.pi / 2,), "all": (0.0, math.pi / 2, math.pi / 4)}


def angle_cycle(measure: str | float) -> tuple[float, ...]:
    """The angles, in radians, that successive shots take in turn."""
    if isinstance(measure, str) and measure in _CYCLES:
        return _CYCLES[measure]
    if isinstance(measure, Real) and math.isfinite(measure):
        return (float(measure),)
    raise InputError(f"measure must be 'x', 'p', 'all' or an angle in radians, got {measure!r}.")


def shot_angles(measure: str | float, start: int, stop: int) -> Array:
    """The angle of each shot from `start` up to `stop`."""
    cycle = np.array(angle_cycle(measure))
    return cycle[np.arange(start, stop) % len(cycle)]


def quadrature_name(angle: float) -> str:
    """A label for plots and summaries. NaN stands for an angle that the data do not state.

    >>> [quadrature_name(angle) for angle in (0, math.pi / 2, math.pi / 4, math.nan)]
    ['x', 'p', 'x(45°)', 'outcome']
    """
    if math.isnan(angle):
        return "outcome"
    degrees = round(math.degrees(angle), 3)
    return {0.0: "x", 90.0: "p"}.get(degrees, f"x({degrees:g}°)")
