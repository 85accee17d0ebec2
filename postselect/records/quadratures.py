"""What ends a shot: the quadrature x cos θ + p sin θ of an oscillator, or an axis of each qubit."""

import itertools
import math
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError

_CYCLES = {"x": (0.0,), "p": (math.pi / 2,), "all": (0.0, math.pi / 2, math.pi / 4)}
#: Angles that differ by less than this many radians are one. A variance then differs by about 1 part in 10,000.
_RESOLUTION = 1e-4
AXES = "xyz"
#: Wherever a final measurement is given by its angle, this number and the next two stand for a qubit's x, y and z.
FIRST_AXIS = 1e6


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


def angle_cycle(measure: str | float, qubits: int = 0) -> tuple[float, ...]:
    """The angles, in radians, that shots take in turn; or for qubits the numbers of their `axis_patterns`."""
    if qubits:
        names = ["".join(AXES[axis] for axis in row) for row in axis_patterns(qubits)]
        if measure == "all":
            return tuple(range(len(names)))
        if isinstance(measure, str) and (spelt := measure * qubits if len(measure) == 1 else measure) in names:
            return (names.index(spelt),)
        raise InputError(
            f"For {qubits} qubit(s), measure must be 'x', 'y', 'z', one of those each, or 'all'; got {measure!r}."
        )
    if isinstance(measure, str) and measure in _CYCLES:
        return _CYCLES[measure]
    if isinstance(measure, Real) and math.isfinite(measure):
        return (float(measure),)
    raise InputError(f"measure must be 'x', 'p', 'all' or an angle in radians, got {measure!r}.")


def axis_patterns(qubits: int) -> Array:
    """(pattern, qubit): every choice of 0, 1 or 2 for x, y or z."""
    return np.array(list(itertools.product(range(3), repeat=qubits)), np.int8)


def shot_angles(measure: str | float, start: int, stop: int, qubits: int = 0) -> Array:
    """The angle of each shot from `start` up to `stop`. Qubits take their patterns in a new random order each round."""
    cycle, shots = np.array(angle_cycle(measure, qubits)), np.arange(start, stop)
    if not qubits or len(cycle) == 1:
        return cycle[shots % len(cycle)]
    # A counting generator can start at any round, so a shot's axes depend on its number alone.
    first, last = start // len(cycle), (stop - 1) // len(cycle) + 1
    width = -(-len(cycle) // 4)
    draws = np.random.Philox(0, counter=first * width).random_raw(4 * width * (last - first)).reshape(last - first, -1)
    return np.argsort(draws[:, : len(cycle)], axis=1).ravel()[shots - first * len(cycle)]


def as_stated(angles: Array, qubits: int) -> dict[str, Any]:
    """The argument of `make_run` for what `shot_angles` gave."""
    return {"basis": axis_patterns(qubits)[angles.astype(int)]} if qubits else {"angle": angles}


def setting_name(angles: Array) -> str | None:
    """Of one angle for each site: the qubits' axes, or the quadrature if all sites share it."""
    if angles[0] >= FIRST_AXIS:
        return "".join(map(quadrature_name, angles))
    return names.pop() if len(names := {quadrature_name(one) for one in np.unique(angles)}) == 1 else None


def quadrature_name(angle: float) -> str:
    """A label for plots and summaries. NaN stands for an angle that the data do not state.

    >>> [quadrature_name(angle) for angle in (0, math.pi / 2, math.pi / 4, math.nan)]
    ['x', 'p', 'x(45°)', 'outcome']
    """
    if math.isnan(angle):
        return "outcome"
    if 0 <= angle - FIRST_AXIS < len(AXES):
        return AXES[int(angle - FIRST_AXIS)]
    degrees = round(math.degrees(angle), 3)
    return {0.0: "x", 90.0: "p"}.get(degrees, f"x({degrees:.12g}°)")
