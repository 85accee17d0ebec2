"""The Kalman filter and smoother for long records.

The gain changes ever more slowly after the start, so it is held over blocks that grow with the time since then. The
first 64 samples are exact, and so is all from where the covariance has settled.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.models.statespace.kalman import KalmanStep, kalman_steps
from postselect.models.statespace.leaps import Leaps, accumulated
from postselect.models.statespace.system import SampledSystem

#: A block is this share of the time since the start, or until the end.
_GROWTH = 1 / 32


@dataclass(frozen=True, eq=False)
class Path:
    """Some linear functions of the state, the targets, at every edge of the samples."""

    means: Array  #: (shot, target, edge)
    #: Some of the edges, and the targets' covariance (edge, target, target) at those.
    edges: Array
    covariances: Array

    def covariance(self, first: int, second: int) -> Array:
        """Of two targets, at every edge."""
        return np.interp(np.arange(self.means.shape[2]), self.edges, self.covariances[:, first, second])


@dataclass(frozen=True, eq=False)
class Schedule:
    """The filter of a record of some length, from a state of mean 0."""

    system: SampledSystem
    edges: Array
    covariances: list[Array]
    steps: list[KalmanStep]

    @classmethod
    def of(cls, system: SampledSystem, covariance: Array, samples: int) -> Self:
        near = np.unique(np.geomspace(1, samples / 2 + 1, math.ceil(math.log(samples + 2) / _GROWTH)).astype(int))
        near = np.union1d(near, np.arange(64)).clip(max=samples)
        edges, leaps = np.union1d(near, samples - near), Leaps(system)
        covariances, steps, settled = [covariance], [], False
        for start, stop in itertools.pairwise(edges.tolist()):
            if not settled:
                step, later = next(kalman_steps([system], covariance)), leaps.after(covariance, stop - start)
                settled = _alike(later, covariance, 1e-9 * (stop - start) / stop)
                covariance = later
            steps.append(step)
            covariances.append(covariance)
        return cls(system, edges, covariances, steps)

    def filtered(self, records: Array, targets: Array) -> Path:
        """Given the samples before each edge. `records` is shaped (shot, channel, time)."""
        return self._forward(records, targets)[0]

    def whitened(self, records: Array) -> Array:
        """The innovations, scaled to independent values of variance 1."""
        errors = self._forward(records, np.zeros((0, len(self.system.transition))))[1]
        roots = np.linalg.inv(np.linalg.cholesky([step.innovation for step in self.steps]))
        return np.einsum("tab,sbt->sat", np.repeat(roots, np.diff(self.edges), axis=0), errors)

    def filtered_and_smoothed(self, records: Array, targets: Array) -> tuple[Path, Path]:
        """The second is given all samples."""
        from postselect.models.statespace.compiled import backward  # Numba is slow to load.

        (filtered, errors), system = self._forward(records, targets), self.system
        closed = system.transition - np.array([step.gain for step in self.steps]) @ system.readout
        seen = np.linalg.solve([step.innovation for step in self.steps], system.readout).mT
        spreads, means = targets @ np.array(self.covariances), filtered.means.copy()
        backward(closed, np.ascontiguousarray(seen), spreads, self.edges, errors, means)
        information, covariances, settled = np.zeros_like(closed[0]), filtered.covariances.copy(), None
        for block in reversed(range(len(self.steps))):
            if self.steps[block] is not settled:
                count, before = int(self.edges[block + 1] - self.edges[block]), information
                information = accumulated(closed[block].T, seen[block] @ system.readout, count, information)
                since = self.edges[-1] - self.edges[block]
                settled = self.steps[block] if _alike(information, before, 1e-9 * count / since) else None
            covariances[block] -= spreads[block] @ information @ spreads[block].T
        return filtered, replace(filtered, means=means, covariances=covariances)

    def _forward(self, records: Array, targets: Array) -> tuple[Path, Array]:
        gains = np.array([step.gain for step in self.steps])
        means, errors = _run(self.system.transition, self.system.readout, gains, self.edges, targets, records)
        return Path(means, self.edges, targets @ np.array(self.covariances) @ targets.T), errors


def driven(system: SampledSystem, inputs: Array, targets: Array) -> tuple[Array, Array]:
    """What the inputs (shot, input, time) alone add to the targets at every edge, and to the record."""
    assert system.drive is not None
    assert system.feedthrough is not None
    rows, edges = np.vstack([targets, system.readout]), np.array([0, inputs.shape[2]])
    found = _run(system.transition, np.zeros_like(system.drive.T), system.drive[None], edges, rows, inputs)[0]
    return found[:, : len(targets)], found[:, len(targets) :, :-1] + system.feedthrough @ inputs


def reversed_in_time(system: SampledSystem, steady: Array) -> SampledSystem:
    """The system that makes the same states and samples from last to first, if `steady` is its state's covariance."""
    flow = np.linalg.solve(steady, system.transition @ steady).T
    readout = np.linalg.solve(steady, system.transition @ steady @ system.readout.T + system.cross_noise).T
    record = system.readout @ steady @ system.readout.T + system.record_noise - readout @ steady @ readout.T
    cross = steady @ system.readout.T - flow @ steady @ readout.T
    return SampledSystem(flow, readout, steady - flow @ steady @ flow.T, record, cross)


def _alike(one: Array, other: Array, tolerance: float) -> bool:
    size = np.sqrt(np.abs(one.diagonal()))
    return bool(np.all(np.abs(one - other) <= max(tolerance, 1e-13) * size * size[:, None]))


def _run(
    flow: Array, readout: Array, gains: Array, edges: Array, targets: Array, records: Array
) -> tuple[Array, Array]:
    from postselect.models.statespace.compiled import forward  # Numba is slow to load.

    flow, readout, gains, targets, records = (
        np.require(one, float, ["C", "W"]) for one in (flow, readout, gains, targets, records)
    )
    return forward(flow, readout, gains, edges, targets, records)
