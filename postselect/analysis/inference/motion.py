"""Damped modes in coloured noise, fitted to long records by the errors of their steady Kalman filter.

Time is counted in samples, and the noise is an autoregression with kicks of variance 1. The filter forgets its start,
so the modes need not be stationary: an undamped one may heat without end.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
import scipy.signal

from postselect._typing import Array
from postselect.analysis.inference.fitter import Status, least_squares
from postselect.analysis.inference.oscillators import DAMPING, FORCE, FREQUENCY, JITTER, system_of
from postselect.models.statespace.kalman import steady_step
from postselect.models.statespace.system import SampledSystem

_MOST_VALUES = 1_000_000
_NOISE_ORDERS = (0, 2, 4, 8)
#: The filter has forgotten its start after this many memory times.
SETTLING = 6
_FITTED = [FREQUENCY, FORCE, DAMPING, JITTER]


@dataclass(frozen=True, eq=False)
class Motion:
    """`modes` has a row for each, as in `state_space`, and `noise` holds the autoregression's coefficients."""

    modes: Array
    noise: Array

    @cached_property
    def _filter(self) -> tuple[Array, Array, Array, Array, float]:
        """The transition, the readout, the gain, the covariance given the past, and the innovations' variance."""
        sampled, order = system_of(self.modes).sampled(1.0), len(self.noise)
        past = np.eye(order, k=-1) + np.outer(np.eye(1, order), self.noise)
        transition = scipy.linalg.block_diag(sampled.transition, past)
        readout = np.append(sampled.readout, self.noise)[None]
        kicks = scipy.linalg.block_diag(sampled.state_noise, np.outer(np.eye(1, order), np.eye(1, order)))
        cross = np.append(sampled.cross_noise, np.eye(1, order))[:, None]
        step = steady_step(SampledSystem(transition, readout, kicks, sampled.record_noise, cross))
        return transition, readout, step.gain, step.covariance, step.innovation.item()

    @cached_property
    def _poles(self) -> Array:
        transition, readout, gain, _, _ = self._filter
        return np.linalg.eigvals(transition - gain @ readout)

    @cached_property
    def _whitening(self) -> Array:
        return scipy.signal.zpk2sos(np.linalg.eigvals(self._filter[0]), self._poles, 1)

    @property
    def memory(self) -> float:
        return -1 / math.log(np.clip(np.abs(self._poles).max(), 0.1, 1 - 1e-12))

    def innovations(self, traces: Array) -> Array:
        return scipy.signal.sosfilt(self._whitening, traces)

    def _response(self, mode: int, entry: int) -> tuple[Array, Array]:
        """From the innovations to a mode's s (entry 0) or v (entry 1), as a ratio of polynomials."""
        own = slice(2 * mode, 2 * mode + 2)
        top, bottom = scipy.signal.ss2tf(self._filter[0][own, own], self._filter[2][own], np.eye(2)[[entry]], [[0]])
        return top[0], bottom

    def states(self, innovations: Array, entry: int = 0) -> Array:
        """Each mode's s or v at the start of each sample, from the samples before it: (mode, shot, time)."""
        return np.array(
            [scipy.signal.lfilter(*self._response(mode, entry), innovations) for mode in range(len(self.modes))]
        )

    def variances(self) -> Array:
        """Given the past, for each mode's s and last for their sum; in units of the innovations' variance."""
        size = 2 * len(self.modes)
        own = self._filter[3][:size:2, :size:2] / self._filter[4]
        return np.append(own.diagonal(), own.sum())

    def expected_differences(self) -> Array:
        """The variance of prediction − retrodiction, in the same order and units."""
        count = int(np.clip(20 * self.memory, 2**12, 2**21))
        angles = (np.arange(count) + 0.5) * np.pi / count
        whitening = scipy.signal.freqz_sos(self._whitening, angles)[1]
        past = np.array([scipy.signal.freqz(*self._response(mode, 0), angles)[1] for mode in range(len(self.modes))])
        # The future is filtered as the past is, with time turned round.
        differences = past - past.conj() * np.exp(-1j * angles) * whitening.conj() / whitening
        return np.mean(np.abs(np.vstack([differences, differences.sum(0)])) ** 2, axis=1)


@dataclass(frozen=True, eq=False)
class MotionFit:
    motion: Motion
    #: Models that lie one standard deviation away, in independent directions.
    neighbours: list[Motion]
    deviance: float
    status: Status

    @classmethod
    def of(cls, traces: Array, lines: list[tuple[float, float]]) -> Self | None:
        """Start from angular frequencies and damping rates. None if the filter cannot settle within a shot."""
        kept = traces[: max(1, _MOST_VALUES // traces.shape[1]), :_MOST_VALUES]
        start = _first_guess(kept[:, : _MOST_VALUES // 8], lines)
        if 3 * SETTLING * start.memory > kept.shape[1]:
            return None
        skip = math.ceil(SETTLING * start.memory)
        short = kept[: max(1, len(kept) // 4), : max(_MOST_VALUES // 4, 10 * skip)]
        best = cls._refined(start, short, skip)
        for order in _NOISE_ORDERS[1:]:
            added = order - len(best.motion.noise)
            if _noise_gain(best.motion.innovations(short)[:, skip:], order) < added * math.log(short.size):
                continue
            larger = cls._refined(Motion(best.motion.modes, np.pad(best.motion.noise, (0, added))), short, skip)
            best = larger if best.deviance - larger.deviance > added * math.log(short.size) else best
        return best if short.shape == kept.shape else cls._refined(best.motion, kept, skip)

    @classmethod
    def _refined(cls, start: Motion, traces: Array, skip: int) -> Self:
        rate = np.maximum(1 / start.memory, start.modes[:, DAMPING] ** 2)
        size = np.hypot(start.modes[:, FORCE] / (start.modes[:, FREQUENCY] + rate), start.modes[:, JITTER])
        own = np.column_stack([rate, size * (start.modes[:, FREQUENCY] + rate), np.sqrt(rate), size])
        scales, first = np.append(own, np.full(len(start.noise), 0.3)), np.append(start.modes[:, _FITTED], start.noise)
        count = traces[:, skip:].size

        def motion(values: Array) -> Motion:
            modes = start.modes.copy()
            modes[:, _FITTED] = values[: own.size].reshape(own.shape)
            return Motion(modes, values[own.size :])

        def errors(values: Array) -> Array:
            try:
                return motion(values).innovations(traces)[:, skip:].ravel()
            except (np.linalg.LinAlgError, ValueError):
                return np.full(count, 1e6)

        found = least_squares(errors, first, count=count, scales=scales, tolerance=0.1, rounds=30)
        # A square root near 0 has no slope, so a weak prior keeps its error finite.
        sizes, vectors = np.linalg.eigh(found.information * np.outer(scales, scales) + 25 * np.eye(len(first)))
        neighbours = [motion(found.values + one * scales) for one in (vectors / np.sqrt(sizes)).T]
        return cls(motion(found.values), neighbours, found.deviance, found.status)


def _first_guess(traces: Array, lines: list[tuple[float, float]]) -> Motion:
    """The strength of each mode in turn, from a coarse ladder."""
    modes = np.zeros((len(lines), 6))
    modes[:, FREQUENCY], modes[:, DAMPING] = np.array(lines).T[0], np.sqrt(np.array(lines).T[1])
    sizes = np.maximum(modes[:, DAMPING] ** 2, 1e-4)

    def motion(sizes: Array) -> Motion:
        chosen = modes.copy()
        chosen[:, FORCE], chosen[:, JITTER] = sizes * (modes[:, FREQUENCY] + np.minimum(sizes, 1)), 0.1 * sizes
        return Motion(chosen, np.empty(0))

    def cost(sizes: Array) -> float:
        try:
            return float(motion(sizes).innovations(traces)[:, traces.shape[1] // 4 :].var())
        except (np.linalg.LinAlgError, ValueError):
            return math.inf

    for index in [*range(len(lines))] * min(2, len(lines)):
        sizes = min(
            (np.where(np.arange(len(lines)) == index, size, sizes) for size in np.geomspace(1e-5, 30, 20)), key=cost
        )
    return motion(sizes)


def _noise_gain(innovations: Array, order: int) -> float:
    """About how much of the deviance an autoregression of this order could still remove."""
    flat = innovations.ravel()
    return float(len(flat) * sum((flat[lag:] @ flat[:-lag] / (flat @ flat)) ** 2 for lag in range(1, order + 1)))
