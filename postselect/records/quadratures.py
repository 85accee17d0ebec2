"""Names for the quadrature x cos θ + p sin θ that ends a shot."""

import math
from numbers import Real

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError

_CYCLES = {"x": (0.0,), "p": (math.pi / 2,), "all": (0.0, math.pi / 2, math.pi / 4)}
#: Angles that differ by less than this many radians are one. A variance then differs by about 1 part in 10,000.
_RESOLUTION = 1e-4


def same_angle(one: npt.ArrayLike, other: npt.ArrayLike) -> Array:
    """Whether two angles may have been merged. An angle that is not stated is the same as any."""
    return ~(np.abs(np.subtract(one, other)) > 2 * _RESOLUTION)


def merged_angles(angles: Array) -> Array:
    """Each angle as the commonest one of those that it cannot be told from."""
    values, index, counts = np.unique(angles, return_inverse=True, return_counts=True)
    start = 0
    while start < len(values):
        # A group reaches to both sides of its first common angle, so that rounding errors never split it.
        near = np.searchsorted(values, values[start] + _RESOLUTION, side="right")
        centre = values[start + np.argmax(counts[start:near])]
        stop = int(np.searchsorted(values, centre + _RESOLUTION, side="right"))
        values[start:stop], start = centre, stop
    return values[index].reshape(angles.shape)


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
    return {0.0: "x", 90.0: "p"}.get(degrees, f"x({degrees:.12g}°)")
