"""A sampled linear process whose matrices change along the shot."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.models.statespace.kalman import KalmanStep, kalman_steps
from postselect.models.statespace.system import SampledSystem


@dataclass(frozen=True, eq=False)
class Chain:
    """Step k takes the state s to `flows[kinds[k]]` s plus noise, and then gives the sample `rows[k]`·s.

    Each normal mode of a lattice is a process of its own.
    """

    flows: Array  #: (kind, mode, n, n)
    noises: Array  #: (kind, mode, n, n)
    kinds: Array  #: (sample)
    rows: Array  #: (sample, n)
    mean: Array  #: (mode, n), before the first step
    covariance: Array  #: (mode, n, n)

    def combined(self, weights: Array) -> Self:
        """The process whose samples are the weighted sums of `len(weights)` successive ones, as a last state entry."""
        size, count = self.rows.shape[1], len(self.kinds) // len(weights)
        kinds = self.kinds[: count * len(weights)].reshape(count, -1)
        rows = self.rows[: kinds.size].reshape(count, -1, size) * weights[:, None]
        firsts, runs = runs_of(np.hstack([kinds, np.round(rows / (np.abs(rows).max() or 1), 9).reshape(count, -1)]))
        flow = np.zeros((len(firsts), len(self.mean), size + 1, size + 1))
        flow[..., :size, :size] = np.eye(size)
        noise = np.zeros_like(flow)
        for kind, row in zip(kinds[firsts].T, rows[firsts].swapaxes(0, 1), strict=True):
            lift = np.concatenate([np.broadcast_to(np.eye(size), (len(row), size, size)), row[:, None]], axis=1)[
                :, None
            ]
            step = np.zeros_like(flow)
            step[..., :size], step[..., size, size] = lift @ self.flows[kind], 1
            flow, noise = step @ flow, step @ noise @ step.mT + lift @ self.noises[kind] @ lift.mT
        last = np.broadcast_to(np.eye(size + 1)[size], (count, size + 1))
        start = np.pad(self.mean, ((0, 0), (0, 1))), np.pad(self.covariance, ((0, 0), (0, 1), (0, 1)))
        return type(self)(flow, noise, runs, last, *start)

    def moments(self) -> tuple[Array, Array]:
        """The mean (mode, sample) and the covariance (mode, sample, sample) of the samples."""
        count, (modes, size) = len(self.kinds), self.mean.shape
        # Column 0 carries the state's mean, and column j + 1 its covariance with sample j.
        carried, spread = np.zeros((modes, size, count + 1)), self.covariance
        carried[..., 0] = self.mean
        seen = np.empty((modes, count, count + 1))
        for index, (kind, row) in enumerate(zip(self.kinds, self.rows, strict=True)):
            flow = self.flows[kind]
            carried, spread = flow @ carried, flow @ spread @ flow.mT + self.noises[kind]
            carried[..., index + 1] = spread @ row
            seen[:, index] = row @ carried
        return seen[..., 0], seen[..., 1:] + np.tril(seen[..., 1:], -1).mT

    def response(self) -> Array:
        """How the samples follow the state at the start, shaped (mode, sample, n)."""
        carried, found = np.eye(self.mean.shape[1]), []
        for kind, row in zip(self.kinds, self.rows, strict=True):
            carried = self.flows[kind] @ carried
            found.append(row @ carried)
        return np.stack(found, axis=1)

    def kalman(self) -> Iterator[KalmanStep]:
        """The filter's step at each sample."""
        return kalman_steps(self._intervals(), self.covariance)

    def _intervals(self) -> Iterator[SampledSystem]:
        """A sample is read after its step, so its noise is that step's own."""
        firsts, runs = runs_of(np.column_stack([self.kinds, self.rows]))
        flows, noises, rows = self.flows[self.kinds[firsts]], self.noises[self.kinds[firsts]], self.rows[firsts]
        rows = rows[:, None, None]
        cross = noises @ rows.mT
        systems = list(map(SampledSystem, flows, rows @ flows, noises, rows @ cross, cross))
        return (systems[run] for run in runs)


def runs_of(table: Array) -> tuple[Array, Array]:
    """Where each run of equal rows starts, and the run that each row is in.

    >>> runs_of(np.array([[1], [1], [2], [1]]))
    (array([0, 2, 3]), array([0, 0, 1, 2]))
    """
    changes = np.append(True, np.any(table[1:] != table[:-1], axis=1))
    return np.flatnonzero(changes), np.cumsum(changes) - 1
