"""The one fitter: Gauss and Newton's steps in a trust region, and then a test that their end is a minimum.

It minimises a deviance, which is −2 log(likelihood) up to a constant, so that one standard deviation raises it by 1.
It needs only the normal equations. It therefore serves likelihoods that are no sum of squares, and sums of millions
of squares, neither of which `scipy.optimize.least_squares` does well.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import numpy.typing as npt

from postselect._typing import Array

Deviance = Callable[[Array], float]
#: From the parameters to (pull, information). A change d adds about d·information·d − 2 pull·d to the deviance.
Linearise = Callable[[Array], tuple[Array, Array]]
Status = Literal["converged", "not converged", "saddle"]
Bounds = tuple[npt.ArrayLike, npt.ArrayLike]

#: A point is no minimum if another that is about one standard deviation away is lower by this much, which is the
#: case once the minimum is over half a standard deviation off.
_LOWER = 0.25
#: The most directions of doubtful curvature that are also probed in pairs.
_MOST_DOUBTFUL = 5


@dataclass(frozen=True, eq=False)
class Optimum:
    values: Array
    deviance: float
    #: The inverse of the parameters' covariance.
    information: Array
    status: Status

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def minimise(
    deviance: Deviance,
    linearise: Linearise,
    start: npt.ArrayLike,
    *,
    scales: npt.ArrayLike = 1.0,
    bounds: Bounds = (-math.inf, math.inf),
    tolerance: float = 0.02,
    rounds: int = 60,
    restarts: int | None = 4,
) -> Optimum:
    """Find the nearest minimum. A deviance that is not finite marks parameters that are not allowed.

    Args:
        deviance: The function to minimise.
        linearise: Its local quadratic form.
        start: The first guess.
        scales: For each parameter, the largest change that is safe as a first step.
        bounds: The lowest and the highest values.
        tolerance: The steps end when they gain less deviance than this.
        rounds: The most steps.
        restarts: How often to go on from a lower point that the final test finds. None skips that test, for a
            search whose result is judged in another way.
    """
    values = np.array(start, float)
    unit, lower, upper = (np.broadcast_to(np.asarray(one, float), values.shape) for one in (scales, *bounds))
    search = _Search(deviance, linearise, unit, lower, upper, np.clip(values, lower, upper))
    for left in range(restarts or 0, -1, -1):
        status: Status = "converged" if search.descend(tolerance, rounds) else "not converged"
        if restarts is None or not math.isfinite(search.here):
            break
        # Steps that creep along a flat valley have arrived all the same, if nothing near them is lower.
        if (found := search.lower_point()) is None:
            status = "converged"
            break
        status = "saddle" if found[2] and status == "converged" else "not converged"
        if left:
            search.values, search.here = found[:2]
    return Optimum(search.values, search.here, search.information / np.outer(unit, unit), status)


def least_squares(
    residuals: Callable[[Array], Array],
    start: npt.ArrayLike,
    *,
    count: float | None = None,
    scales: npt.ArrayLike = 1.0,
    bounds: Bounds = (-math.inf, math.inf),
    tolerance: float = 0.02,
    rounds: int = 60,
    restarts: int | None = 4,
) -> Optimum:
    """Minimise a sum of squares. They have variance 1, or else stand for `count` values of one unknown variance."""
    latest: dict[bytes, Array] = {}
    steps = 1e-6 * np.broadcast_to(np.asarray(scales, float), np.shape(start))

    def left(values: Array) -> Array:
        if (key := values.tobytes()) not in latest:
            latest.clear()
            latest[key] = residuals(values)
        return latest[key]

    def deviance(values: Array) -> float:
        total = float(left(values) @ left(values))
        return total if count is None or not math.isfinite(total) else count * math.log(total + 1e-300)

    def linearise(values: Array) -> tuple[Array, Array]:
        here, inward = left(values), np.where(values + steps > bounds[1], -steps, steps)
        slopes = np.empty((len(values), len(here)))
        for row, step in zip(slopes, np.diag(inward), strict=True):
            np.subtract(residuals(values + step), here, out=row)
        weight = 1.0 if count is None else count / (here @ here + 1e-300)
        return -weight * (slopes @ here) / inward, weight * (slopes @ slopes.T) / np.outer(inward, inward)

    return minimise(
        deviance, linearise, start, scales=scales, bounds=bounds, tolerance=tolerance, rounds=rounds, restarts=restarts
    )


def measured_axes(deviance: Deviance, values: Array, scales: Array) -> Array:
    """Independent changes of the parameters, one standard deviation each, as rows.

    They come from the deviance itself. Unlike the information, that also sees a parameter which enters as its square
    and lies near 0.
    """
    here = deviance(values)

    def rise(change: Array) -> float:
        return (deviance(values + change) + deviance(values - change)) / 2 - here

    steps = np.diag(0.01 * scales)
    for _ in range(3):
        steps = np.array([step / np.clip(abs(rise(step)) / 0.3, 0.01, 1e4) ** 0.5 for step in steps])
    sizes, vectors = np.linalg.eigh(_curvature(rise, steps))
    return (vectors / np.sqrt(np.maximum(np.abs(sizes), 1e-4))).T @ steps


def _curvature(rise: Callable[[Array], float], steps: Array) -> Array:
    """The quadratic form whose values are `rise`, in the basis of `steps`."""
    curvature = np.diag([rise(step) for step in steps])
    for i, j in itertools.combinations(range(len(steps)), 2):
        curvature[i, j] = curvature[j, i] = (rise(steps[i] + steps[j]) - curvature[i, i] - curvature[j, j]) / 2
    return curvature


class _Search:
    """Changes, pulls and the information are in units of the scales."""

    def __init__(
        self, deviance: Deviance, linearise: Linearise, unit: Array, lower: Array, upper: Array, values: Array
    ) -> None:
        self._deviance, self._linearise, self._unit, self._lower, self._upper = deviance, linearise, unit, lower, upper
        self.values, self.information = values, np.zeros((len(values),) * 2)
        self.here = self._at(np.zeros(len(values)))[1]

    def _at(self, change: Array) -> tuple[Array, float]:
        values = np.clip(self.values + change * self._unit, self._lower, self._upper)
        found = self._deviance(values)
        return values, found if math.isfinite(found) else math.inf

    def descend(self, tolerance: float, rounds: int) -> bool:
        """Step until nothing more is gained, and say whether that happened in time."""
        radius, small = 1.0, 0
        for _ in range(rounds if math.isfinite(self.here) else 0):
            pull, information = self._linearise(self.values)
            if not (np.isfinite(pull).all() and np.isfinite(information).all()):
                return False
            pull, self.information = pull * self._unit, information * np.outer(self._unit, self._unit)
            free = ~np.where(pull > 0, self.values >= self._upper, self.values <= self._lower)
            sizes, vectors = np.linalg.eigh(self.information[np.ix_(free, free)])
            while True:
                change = np.zeros(len(pull))
                change[free] = vectors @ _within(radius, np.maximum(sizes, 0), vectors.T @ pull[free])
                promised, length = 2 * pull @ change - change @ self.information @ change, np.linalg.norm(change)
                if promised < tolerance / 10:
                    return True
                values, there = self._at(change)
                gained = self.here - there
                if gained < promised / 4:
                    radius = float(length) / 3
                elif gained > promised / 2:
                    radius = max(radius, 2.5 * float(length))
                if gained > 0:
                    break
            self.values, self.here = values, there
            small = small + 1 if gained < tolerance else 0
            if small > 1 or promised < tolerance:
                return True
        return False

    def lower_point(self) -> tuple[Array, float, bool] | None:
        """A lower point nearby, its deviance, and whether the deviance curves down towards it; or None."""
        inside = (self.values > self._lower) & (self.values < self._upper)
        sizes, vectors = np.linalg.eigh(self.information[np.ix_(inside, inside)])
        # One standard deviation, or a third of a scale where the information has none to give.
        axes = np.zeros((len(sizes), len(inside)))
        axes[:, inside] = (vectors / np.sqrt(np.maximum(sizes, 9))).T
        points: list[tuple[Array, float, bool]] = []

        def rise(axis: Array) -> float:
            (ahead, up), (behind, down) = self._at(axis), self._at(-axis)
            curvature = (up + down) / 2 - self.here
            points.extend([(ahead, up, curvature < 0), (behind, down, curvature < 0)])
            if 0 < curvature < math.inf and (down - up) ** 2 > 16 * _LOWER * curvature:
                points.append((*self._at(axis * np.clip((down - up) / (4 * curvature), -3, 3)), False))
            return min(curvature, 1e12)

        rises = np.array([rise(axis) for axis in axes])
        if len(doubtful := axes[np.argsort(rises)[: min(_MOST_DOUBTFUL, int(np.sum(rises < 0.5)))]]) > 1:
            rise(np.linalg.eigh(_curvature(rise, doubtful))[1][:, 0] @ doubtful)
        best = min(points, key=lambda point: point[1], default=None)
        return best if best is not None and best[1] < self.here - _LOWER else None


def _within(radius: float, sizes: Array, pulls: Array) -> Array:
    """The best step that is no longer than about `radius`, along the information's own axes."""
    damping = 1e-9 + 1e-14 * sizes.max(initial=0)
    for _ in range(30):  # Hebden's iteration: the inverse length is nearly linear in the damping.
        step = pulls / (sizes + damping)
        if (length := float(np.linalg.norm(step))) < 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(step**2 / (sizes + damping))
    return step
