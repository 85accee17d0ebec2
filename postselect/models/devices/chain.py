"""A sampled linear process whose matrices change along the shot."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.models.devices import chain_loops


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
        """The process whose samples are weighted sums of successive ones, as a last state entry.

        The first weight is for the sample before each sum's own, which the sum before has too.
        """
        size, length = self.rows.shape[1], len(weights) - 1
        kinds = self.kinds[: (count := len(self.kinds) // length) * length].reshape(count, -1)
        own = self.rows[: kinds.size].reshape(count, -1, size)
        rows = np.concatenate([own[np.maximum(np.arange(count) - 1, 0), -1:], own], axis=1) * weights[:, None]
        firsts, runs = runs_of(np.hstack([kinds, np.round(rows / (np.abs(rows).max() or 1), 9).reshape(count, -1)]))
        flow, noise = chain_loops.combine(*_plain(self.flows, self.noises, kinds[firsts], rows[firsts]))
        last = np.broadcast_to(np.eye(size + 1)[size], (count, size + 1))
        start = np.pad(self.mean, ((0, 0), (0, 1))), np.pad(self.covariance, ((0, 0), (0, 1), (0, 1)))
        return type(self)(flow, noise, runs, last, *start)

    def moments(self, skipped: int = 0) -> tuple[Array, Array]:
        """The mean (mode, sample) and the covariance (mode, sample, sample) of all but the first `skipped` samples."""
        flows, noises, kinds, rows, mean, spread = _plain(
            self.flows, self.noises, self.kinds, self.rows, self.mean, self.covariance
        )
        seen = chain_loops.sample_moments(flows, noises, kinds, rows, mean, spread, skipped)
        return seen[..., 0], seen[..., 1:] + np.tril(seen[..., 1:], -1).mT

    def response(self) -> Array:
        """How the samples follow the state at the start, shaped (mode, sample, n)."""
        carried, found = np.eye(self.mean.shape[1]), []
        for kind, row in zip(self.kinds, self.rows, strict=True):
            carried = self.flows[kind] @ carried
            found.append(row @ carried)
        return np.stack(found, axis=1)

    def conditioned(self) -> tuple[Array, Array]:
        """How each unit innovation moves the state's mean (sample, mode, n), and its covariance given all samples."""
        return chain_loops.condition(*_plain(self.flows, self.noises, self.kinds, self.rows, self.covariance))

    def part(self, steps: slice) -> Self:
        return replace(self, kinds=self.kinds[steps], rows=self.rows[steps])

    def unobserved(self) -> Self:
        return replace(self, rows=np.zeros_like(self.rows))


def _plain(*arrays: Array) -> list[Array]:
    """One layout for all, so that each loop is compiled once."""
    return [np.require(one, requirements=("C", "W")) for one in arrays]


def runs_of(table: Array) -> tuple[Array, Array]:
    """Where each run of equal rows starts, and the run that each row is in.

    >>> runs_of(np.array([[1], [1], [2], [1]]))
    (array([0, 2, 3]), array([0, 0, 1, 2]))
    """
    changes = np.append(True, np.any(table[1:] != table[:-1], axis=1))
    return np.flatnonzero(changes), np.cumsum(changes) - 1
