"""The levels, rates and readout errors of a fitted chain, in the record's own units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.jumps.chain import Analogue, Chain
from postselect.analysis.inference.jumps.fit import Fitted, Scaling

#: Samples times hidden states times parameters.
_MOST_WORK = 3e8


@dataclass(frozen=True)
class Level:
    """One level of a record that jumps.

    Attributes:
        signal: Its mean in each channel.
        noise: The standard deviation of a single sample around that.
        occupation: The share of the samples that are spent in it.
        readout_error: The chance that a single sample alone points to another level.
    """

    signal: list[Estimate]
    noise: list[Estimate]
    occupation: float
    readout_error: Estimate

    def to_dict(self) -> dict[str, Any]:
        lists = {"signal": [one.to_dict() for one in self.signal], "noise": [one.to_dict() for one in self.noise]}
        return lists | {"occupation": self.occupation, "readout_error": self.readout_error.to_dict()}


@dataclass(frozen=True)
class Jump:
    """The jumps from the level `start` to the level `end`.

    Attributes:
        rate: Their rate while in `start`, in the inverse unit of time. None if the sample interval is unknown, or if
            no steady rates give the chances.
        probability: The chance to be in `end` one sample after being in `start`.
        count: How many of them the record is expected to hold.
    """

    start: int
    end: int
    rate: Estimate | None
    probability: Estimate
    count: float

    def to_dict(self) -> dict[str, Any]:
        numbers = {"rate_hz": self.rate and self.rate.to_dict(), "probability": self.probability.to_dict()}
        return {"from": self.start, "to": self.end, **numbers, "count": self.count}


@dataclass(frozen=True, eq=False)
class Summary:
    fitted: Fitted
    scaling: Scaling
    #: None if it is not known.
    dt: float | None

    def _signals(self, values: Array) -> Array:
        """(level, 2 × channel + 1): the means, the noises, and the readout error."""
        chain, scaling = self.fitted.chain, self.scaling
        if not isinstance(chain, Analogue):
            assert scaling.values is not None
            chances = np.exp(chain.parts(values[chain.own_from :])[0])
            means, right = chances @ scaling.values, self._likeliest == np.arange(chain.levels)[:, None]
            return np.column_stack(
                [means, np.sqrt(np.maximum(chances @ scaling.values**2 - means**2, 0)), 1 - np.sum(chances * right, 1)]
            )
        noise = chain.noise(values[chain.own_from :])
        covariance, factors = noise.covariance, np.exp(noise.spreads)
        white = noise.means @ np.linalg.inv(np.linalg.cholesky(covariance)).T
        gaps = np.linalg.norm(white[:, None] - white, axis=2) + 1e3 * np.eye(chain.levels)
        # Along a line only the two neighbours can take a sample. The farther ones add next to nothing.
        errors = np.minimum(scipy.special.ndtr(-gaps / (factors[:, None] + factors)).sum(1), 1)
        spreads = factors[:, None] * np.sqrt(covariance.diagonal()) * scaling.spread
        return np.column_stack([scaling.level + scaling.spread * noise.means, spreads, errors])

    @cached_property
    def _likeliest(self) -> Array:
        chain = self.fitted.chain
        return np.argmax(chain.parts(self.fitted.values[chain.own_from :])[0], 0)

    def _rates(self, values: Array) -> Array:
        """The logarithm of the chances for one sample. It also counts jumps that are undone within a sample."""
        sizes, vectors = np.linalg.eig(self.fitted.chain.transitions(values))
        if self.dt is None or sizes.real.min() <= 0:
            return np.full(vectors.shape, np.nan)
        return (vectors * np.log(sizes) @ np.linalg.inv(vectors)).real / self.dt

    def _with_errors(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        values = self.fitted.values
        slopes = (
            np.array([function(values + step) - function(values - step) for step in 1e-5 * np.eye(len(values))]) / 2e-5
        )
        spreads = [np.einsum("i...,ij,j...->...", slopes, one, slopes) for one in self._covariances]
        return function(values), np.sqrt(np.max(spreads, axis=0))

    @cached_property
    def _covariances(self) -> list[Array]:
        """The usual one, and Huber's sandwich, which stays right if shots or stretches differ more than they should."""
        chain, values, information = self.fitted.chain, self.fitted.values, self.fitted.optimum.information
        usual = np.linalg.pinv(information, hermitian=True)
        if chain.record.size * len(chain.states) * len(values) > _MOST_WORK:
            return [usual]
        steps = np.minimum(0.3 / np.sqrt(information.diagonal()), 0.05)
        pulls = np.array([chain.linearise(values + step)[0] for step in np.diag(steps)]) - chain.linearise(values)[0]
        curvature = -(pulls / steps[:, None] + pulls.T / steps) / 2
        # Along a direction with hardly any curvature, the sandwich would only magnify rounding.
        sizes, axes = scipy.linalg.eigh(curvature, information)
        return [usual, (axes / np.maximum(sizes, 0.2) ** 2) @ axes.T]

    @cached_property
    def order(self) -> Array:
        """The chain's levels by rising signal, in the channel that parts them best."""
        found = self._signals(self.fitted.values)
        means, noises = np.split(found[:, :-1], 2, axis=1)
        return np.argsort(means[:, np.argmax(np.ptp(means, axis=0) / (noises.mean(0) + 1e-300))], kind="stable")

    @cached_property
    def moves(self) -> Array:
        """(from, to): the expected number of steps, in the chain's own order."""
        chain, values = self.fitted.chain, self.fitted.values
        emission = chain.emission(chain.parts(values[chain.own_from :]))[0]
        return chain.smooth(values, emission, chain.filtered(values, emission)[0], 2**40)[0]

    @cached_property
    def levels(self) -> list[Level]:
        (values, errors), steps = self._with_errors(self._signals), self.moves.sum(1)
        if self.scaling.values is not None:  # What was never seen may still happen once in as many samples.
            errors[:, -1] = np.maximum(errors[:, -1], 1 / (steps + 1))
        found = []
        for index in self.order:
            *each, error = map(Estimate, values[index].tolist(), errors[index].tolist())
            found.append(
                Level(each[: len(each) // 2], each[len(each) // 2 :], float(steps[index] / steps.sum()), error)
            )
        return found

    @cached_property
    def jumps(self) -> list[Jump]:
        chances, rates, found = self._with_errors(self.fitted.chain.transitions), self._with_errors(self._rates), []
        for start, end in np.argwhere(~np.eye(len(self.order), dtype=bool)).tolist():
            at, least = (self.order[start], self.order[end]), 1 / (self.moves[self.order[start]].sum() + 1)
            rate = Estimate(max(float(rates[0][at]), 0), max(float(rates[1][at]), least / (self.dt or 1)))
            chance = Estimate(float(chances[0][at]), max(float(chances[1][at]), least))
            found.append(
                Jump(
                    start, end, rate if math.isfinite(rate.value + rate.error) else None, chance, float(self.moves[at])
                )
            )
        return found

    def path(self, record: Array) -> Array:
        """(estimate, shot, time, level): the filtered and the smoothed chances for records in the run's units."""
        fitted, values = self.fitted, self.fitted.values
        chain: Chain = replace(fitted.chain, record=self.scaling(record))
        emission = chain.emission(fitted.chain.parts(values[fitted.chain.own_from :]))[0]
        if chain.skipped:  # With no past, a sample is judged alone.
            noise = fitted.noise
            left = np.moveaxis(chain.record[:, :, : chain.skipped, None] - noise.means.T[:, None], 1, -1)
            squares = np.einsum("...i,ij,...j->...", left, np.linalg.inv(noise.covariance), left)
            logs = -squares * np.exp(-2 * noise.spreads) / 2 - left.shape[-1] * noise.spreads
            # Neighbouring samples share their noise, so each counts only in part.
            logs *= (
                np.min((1 - noise.lags.sum(1)) / (1 + np.abs(noise.lags.sum(1))))
                ** (np.arange(logs.shape[1]) > 0)[:, None]
            )
            emission[:, : chain.skipped] = scipy.special.softmax(logs, -1)[..., chain.states[:, 0]]
        held, merging = (
            fitted.chain.filtered(values, emission)[0],
            np.eye(chain.levels, dtype=np.float32)[chain.states[:, 0]],
        )
        filtered = held @ merging[:, self.order]
        fitted.chain.smooth(values, emission, held, 2**40)
        return np.stack([filtered, held @ merging[:, self.order]])
