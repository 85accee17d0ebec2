"""A hidden Markov model of levels, and its likelihood.

Noise with a memory of p samples makes a sample depend on the level at each of them. A hidden state is therefore a
level, and for p samples after a jump also the level before it and the jump's age. That is exact unless two jumps fall
within p samples.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.fitter import Optimum, minimise
from postselect.models.markov import backward, forward

_BLOCKS, _SHOTS_FOR_A_START = 1000, 30
#: After a jump, so many samples have a mean of their own, which lets the signal rise in any way.
_FREE_RISE = 4


@dataclass(frozen=True, eq=False)
class Chain(ABC):
    """The parameters are the log odds of each jump, those of the first level, and the emission's own."""

    #: (shot, channel, time)
    record: Array
    levels: int
    order: int = 0
    #: So many first samples of each shot serve only as the past of the others.
    skipped: int = 0

    @cached_property
    def states(self) -> Array:
        """(state, 3): the level, the one before, and the age. The first states are the levels, long after a jump."""
        recent = [(*pair, age) for pair in itertools.permutations(range(self.levels), 2) for age in range(self.order)]
        return np.array([(level, level, self.order) for level in range(self.levels)] + recent)

    @cached_property
    def target(self) -> Array:
        index = {tuple(one): place for place, one in enumerate(self.states.tolist())}
        return np.array(
            [
                [
                    index.get((new, before, age + 1) if new == level else (new, level, 0), new)
                    for new in range(self.levels)
                ]
                for level, before, age in self.states.tolist()
            ]
        )

    @property
    def of_jumps(self) -> int:
        return self.levels * (self.levels - 1)

    @property
    def own_from(self) -> int:
        """Where the emission's parameters begin. Few shots cannot tell the chances of the first level."""
        return self.of_jumps + (self.levels - 1) * (len(self.record) >= _SHOTS_FOR_A_START)

    def transitions(self, values: Array) -> Array:
        odds = np.zeros((self.levels, self.levels))
        odds[~np.eye(self.levels, dtype=bool)] = values[: self.of_jumps]
        return scipy.special.softmax(odds, 1)

    def first(self, values: Array) -> Array:
        odds = values[self.of_jumps : self.own_from]
        return scipy.special.softmax(np.pad(odds, (self.levels - len(odds), 0)))

    @abstractmethod
    def parts(self, own: Array) -> list[Array]:
        """The arrays on which the emission depends."""

    @abstractmethod
    def emission(self, parts: list[Array]) -> tuple[Array, float]:
        """Its values (shot, time, state), and the logarithm of the factors that they leave out."""

    @abstractmethod
    def slopes(self, parts: list[Array], smoothed: Array, edges: Array) -> list[Array]:
        """For each block of samples, the derivatives of the log likelihood by the entries of `parts`."""

    def _moves(self, values: Array) -> tuple[Array, Array, Array]:
        return (
            self.target,
            self.transitions(values)[self.states[:, 0]],
            np.pad(self.first(values), (0, len(self.states) - self.levels)),
        )

    def filtered(self, values: Array, emission: Array) -> tuple[Array, float]:
        found = np.empty(emission.shape, np.float32)
        return found, forward(emission, *self._moves(values), found)

    def smooth(self, values: Array, emission: Array, held: Array, block: int) -> Array:
        """In place. Return the expected jumps (block, from, to), with staying on the diagonal."""
        moves = np.zeros((-(-held[..., 0].size // block), *self.target.shape))
        backward(emission, *self._moves(values)[:2], held, block, moves)
        return np.eye(self.levels)[self.states[:, 0]].T @ moves

    def _prior(self, values: Array) -> tuple[Array, Array]:
        """Wide enough to matter only for what never happens."""
        return values + 4 * (np.arange(len(values)) < self.of_jumps), np.full(len(values), 8.0**-2)

    def deviance(self, values: Array) -> float:
        with np.errstate(all="ignore"):
            emission, rest = self.emission(self.parts(values[self.own_from :]))
        offsets, weights = self._prior(values)
        finite = np.isfinite(rest) and np.isfinite(emission.sum())
        return -2 * (self.filtered(values, emission)[1] + rest) + float(weights @ offsets**2) if finite else np.inf

    def scores(self, values: Array) -> Array:
        """(block, parameter): the derivatives of the log likelihood, in the order of the samples."""
        (shots, _, samples), parts = self.record.shape, self.parts(values[self.own_from :])
        size = max(1, shots * samples // _BLOCKS)
        size = samples * max(1, round(size / samples)) if shots >= _BLOCKS // 4 else max(size, 8)
        edges, emission = np.arange(0, shots * samples, size), self.emission(parts)[0]
        held = self.filtered(values, emission)[0]
        moves, firsts = self.smooth(values, emission, held, size), np.zeros((len(edges), self.levels))
        np.add.at(firsts, np.arange(shots) * samples // size, held[:, 0, : self.levels])
        held[:, : self.skipped] = 0
        slopes = np.hstack([one.reshape(len(edges), -1) for one in (moves, firsts, *self.slopes(parts, held, edges))])

        def flat(at: Array) -> Array:
            listed = np.log(self.transitions(at)), np.log(self.first(at)), *self.parts(at[self.own_from :])
            return np.concatenate([one.ravel() for one in listed])

        return slopes @ (
            np.array([flat(values + step) - flat(values - step) for step in 1e-6 * np.eye(len(values))]).T / 2e-6
        )

    def linearise(self, values: Array) -> tuple[Array, Array]:
        scores, (offsets, weights) = self.scores(values), self._prior(values)
        centred = scores - scores.mean(0)
        return scores.sum(0) - weights * offsets, centred.T @ centred + np.diag(weights)

    def refined(self, values: Array, rounds: int = 40, tolerance: float = 0.05) -> Optimum:
        scales = np.where(np.arange(len(values)) < self.own_from, 1.0, self.scale)
        return minimise(
            self.deviance, self.linearise, values, scales=scales, rounds=rounds, tolerance=tolerance, restarts=None
        )

    @property
    def scale(self) -> float:
        """A safe first step of the emission's parameters."""
        return 1.0


@dataclass(frozen=True, eq=False)
class Counted(Chain):
    """Its record holds the numbers 0, 1, … of a few values. Each level has its own chance of each."""

    @cached_property
    def values(self) -> int:
        return int(self.record.max()) + 1

    def parts(self, own: Array) -> list[Array]:
        return [scipy.special.log_softmax(np.pad(own.reshape(self.levels, -1), ((0, 0), (1, 0))), 1)]

    def emission(self, parts: list[Array]) -> tuple[Array, float]:
        return np.exp(parts[0].T).astype(np.float32)[self.record[:, 0]], 0.0

    def slopes(self, parts: list[Array], smoothed: Array, edges: Array) -> list[Array]:
        flat, seen = smoothed.reshape(-1, self.levels), self.record.reshape(-1, 1)
        return [np.stack([np.add.reduceat(flat * (seen == one), edges, dtype=float) for one in range(self.values)], 2)]


@dataclass(frozen=True)
class Noise:
    """The parameters of an analogue emission."""

    means: Array  #: (level, channel)
    #: (level): the logarithm of each level's noise, over the first level's.
    spreads: Array
    mixing: Array  #: (channel, channel): it makes the fresh noise white, and holds logarithms on its diagonal
    lags: Array  #: (channel, lag)
    #: How far a jump is as sharp as the noise is coloured, and what the first samples after it add to that.
    rise: Array

    def packed(self) -> Array:
        lower = self.mixing[np.tril_indices(len(self.mixing))]
        return np.concatenate([self.means.ravel(), self.spreads[1:], lower, self.lags.ravel(), self.rise])

    @property
    def whitening(self) -> Array:
        return np.tril(self.mixing, -1) + np.diag(np.exp(self.mixing.diagonal()))

    @property
    def covariance(self) -> Array:
        """Of a single sample's noise, in the first level."""
        circle = np.exp(-2j * np.pi * np.outer(np.arange(4096) / 4096, 1 + np.arange(self.lags.shape[1])))
        response, fresh = 1 / (1 - circle @ self.lags.T), np.linalg.inv(self.whitening)
        return (fresh @ fresh.T) * (response.conj().T @ response).real / len(response)


@dataclass(frozen=True, eq=False)
class Analogue(Chain):
    """Each channel is its level's mean plus autoregressive noise. The record has a spread of about 1."""

    @property
    def scale(self) -> float:
        return 0.1

    @property
    def rises(self) -> int:
        return (min(self.order, _FREE_RISE) + (self.order > _FREE_RISE)) * (self.levels > 1)

    def noise(self, own: Array) -> Noise:
        levels, channels = self.levels, self.record.shape[1]
        sizes = [levels * channels, levels - 1, channels * (channels + 1) // 2, channels * self.order]
        means, spreads, lower, lags, rise = np.split(own, np.cumsum(sizes))
        mixing = np.zeros((channels, channels))
        mixing[np.tril_indices(channels)] = lower
        return Noise(means.reshape(levels, -1), np.append(0, spreads), mixing, lags.reshape(channels, -1), rise)

    def parts(self, own: Array) -> list[Array]:
        """The weights (lag, channel, channel) that whiten, each state's mean and log spread, and the Jacobian."""
        noise, (level, before, age) = self.noise(own), self.states.T
        taps = np.column_stack([np.ones(len(noise.lags)), -noise.lags])
        older = np.pad(np.cumsum(noise.lags[:, ::-1], 1)[:, ::-1], ((0, 0), (0, 1))).T
        older *= 1 + noise.rise[_FREE_RISE:].sum()
        older[: min(len(noise.rise), _FREE_RISE)] += noise.rise[:_FREE_RISE, None]
        means = noise.means[level] * taps.sum(1) + (noise.means[level] - noise.means[before]) * older[age]
        return [
            noise.whitening * taps.T[:, None],
            means @ noise.whitening.T,
            noise.spreads[level],
            np.trace(noise.mixing)[None],
        ]

    def white(self, weights: Array) -> Array:
        """(shot, time, channel)."""
        found = np.zeros(self.record.shape, np.float32)
        for lag, matrix in enumerate(weights.astype(np.float32)):
            earlier = self.record[..., : self.record.shape[2] - lag]
            found[..., lag:] += earlier * matrix[0, 0] if len(matrix) == 1 else matrix @ earlier
        return found.mT

    def emission(self, parts: list[Array]) -> tuple[Array, float]:
        white, (means, spreads) = self.white(parts[0]), (one.astype(np.float32) for one in parts[1:3])
        # The states come first here, since long rows are far quicker than short ones.
        logs = np.zeros((len(means), *white.shape[:2]), np.float32)
        for row, mean, spread in zip(logs, means, spreads, strict=True):
            for channel, centre in enumerate(mean):
                row -= np.square(white[..., channel] - centre) * (np.exp(-2 * spread) / 2) + spread
        logs[..., : self.skipped] = 0
        top = logs.max(0)
        rest = top.sum(dtype=float) + parts[3][0] * top[:, self.skipped :].size
        logs -= top
        return np.ascontiguousarray(np.moveaxis(np.exp(np.maximum(logs, -40, out=logs), out=logs), 0, -1)), float(rest)

    def slopes(self, parts: list[Array], smoothed: Array, edges: Array) -> list[Array]:
        white, (_, channels, samples) = self.white(parts[0]), self.record.shape
        means, weights = parts[1].astype(np.float32), np.exp(-2 * parts[2]).astype(np.float32)

        def summed(values: Array) -> Array:
            return np.add.reduceat(values.ravel(), edges).astype(float)

        by_white = np.zeros((channels, *white.shape[:2]), np.float32)
        by_means, by_spreads = np.empty((len(edges), *means.shape)), np.zeros((len(edges), len(means)))
        counts = np.zeros(len(edges))
        for state, share in enumerate(np.ascontiguousarray(np.moveaxis(smoothed, -1, 0))):
            counts += (count := summed(share))
            for channel in range(channels):
                pull = share * (left := white[..., channel] - means[state, channel]) * weights[state]
                by_white[channel] -= pull
                by_means[:, state, channel] = summed(pull)
                by_spreads[:, state] += summed(pull * left) - count
        by_weights = np.empty((len(edges), *parts[0].shape))
        for lag, channel, other in np.ndindex(parts[0].shape):
            products = by_white[channel].copy()
            products[:, lag:] *= self.record[:, other, : samples - lag]
            by_weights[:, lag, channel, other] = summed(products)
        return [by_weights, by_means, by_spreads, counts]
