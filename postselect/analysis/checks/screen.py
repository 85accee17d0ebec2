"""Telling the shots whose records hold a glitch. It reads no outcome.

Each record is whitened by a short autoregression. Its largest sample, its largest sums of a few samples, and its
power are compared with those of the other shots.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.check import FALSE_ALARM

_ORDER = 4
#: Sums of 1, 4 and 16 samples are judged.
_WIDTH, _WIDTHS = 4, 3
#: A whole record must have this many times the usual power. The rare hot shots of a nonlinear system have less.
_LEAST_BURST = 9
#: The median size of a normal variate of variance 1.
_MEDIAN_SIZE = 0.6745


def tail_limit(values: Array, draws: float, quantiles: tuple[float, float]) -> float:
    """What `draws` such values exceed at the rate of false alarms, if their tail beyond two quantiles is exponential.

    A normal tail falls faster, so the limit is safe for it too. Values beyond the second quantile do not move it.
    """
    low, high = np.quantile(values, quantiles)
    near, far = (-math.log(-math.log(one)) for one in quantiles)
    slope = (high - low) / (far - near) * (1 + 2 / math.sqrt(len(values) * (1 - quantiles[1])))
    return float(high + slope * (math.log(draws / FALSE_ALARM) - far))


@dataclass(frozen=True, eq=False)
class Screen:
    _centre: Array  #: (channel, time)
    #: (channel, 1): it brings any units within the range of single precision.
    _unit: Array
    _recursion: Array  #: (lag, channel, 1)
    #: For each width, the inverse spread of its sums (channel, time).
    _weights: list[Array]
    #: Of each statistic of a shot.
    _limits: Array
    #: (1 or channel, 2): a large glitch leaves this range of the raw record.
    bounds: Array
    #: How far the shots' largest samples lie beyond those of normal noise, as a ratio.
    heaviness: float

    @classmethod
    def learn(cls, pilot: Array, shots: int, *, jumps: bool = False) -> Self:
        """From some records (shot, channel, time) of a run of so many shots.

        With `jumps` the system may change its level at any time, and only what lies beyond all levels is a glitch.
        """
        rough = np.median(_some(pilot), axis=0)
        unit = np.quantile(np.abs(_some(pilot)[:7] - rough), 0.9, axis=(0, 2))[:, None]
        unit = np.where(unit > 0, unit, 1).astype(pilot.dtype)
        usual = _clipped(_scaled(pilot, rough.astype(pilot.dtype), unit))
        centre, usual = (rough + unit * (mean := usual.mean(0))).astype(pilot.dtype), usual - mean
        recursion = _autoregression(usual[: max(8, 300_000 // usual[0].size)])
        white = _clipped(_whitened(usual, recursion))
        weights: list[Array] = []
        while len(weights) < _WIDTHS and white.shape[2]:
            weights.append(1 / _spread(white))
            white = _sums(white)
        blank = cls(centre, unit, recursion, weights, np.zeros(0), np.zeros((1, 2)), 1.0)
        found, tests = blank._statistics(pilot), shots * (len(weights) + 1)
        freedom = (len(pilot) - 1) * (pilot.shape[1] if pilot.shape[1] > 8 else 1)
        normal = [-1.05 * scipy.special.stdtrit(freedom, FALSE_ALARM / tests / 2 / one.size) for one in weights]
        half = pilot.shape[2] / 2
        # Signal that the whitening leaves gives the power a long tail, so its logarithm is judged.
        normal.append(math.log(scipy.special.chdtri(half, FALSE_ALARM / tests / pilot.shape[1]) / half))
        limits = np.maximum(normal, [tail_limit(one, tests, (0.5, 0.75)) for one in found.T[:-1]])
        limits[-1] = max(limits[-1], math.log(_LEAST_BURST))
        # A record that falls silent has under a twentieth of its power, and far less than any usual one.
        silent = max(3.0, tail_limit(found[:, -1], tests, (0.5, 0.75))) if pilot.shape[2] >= 16 else math.inf
        calm = pilot[(found < np.append(limits, silent)).all(1)]
        low, high = (end(calm if len(calm) else pilot, axis=(0, 2)).astype(float) for end in (np.min, np.max))
        if np.ptp([low, high]) < 2 * (high - low).min():
            low, high = low.min(keepdims=True), high.max(keepdims=True)
        bounds = np.column_stack([low - (high - low) / 8, high + (high - low) / 8])
        if jumps:
            levels, noise = (
                np.median(pilot, axis=2),
                unit[:, 0] * np.diff(usual).std((0, 2)) if pilot.shape[2] > 1 else math.inf,
            )
            reach = np.maximum(normal[0] * noise, np.ptp(levels, axis=0))
            bounds = np.column_stack([levels.min(0) - reach, levels.max(0) + reach])
            return cls(centre, unit, recursion, [], np.zeros(0), bounds, 1.0)
        heaviness = float(np.quantile(found[:, 0], 0.9) / normal[0])
        return cls(centre, unit, recursion, weights, np.append(limits, silent), bounds, heaviness)

    def flags(self, record: Array, *, thorough: bool) -> Array:
        """For each shot, whether it holds a glitch. Unless `thorough`, only those that leave `bounds` are judged."""
        suspects = np.ones(len(record), bool) if thorough and self._weights else outside(self.bounds, record)
        if self._weights and suspects.any():
            own = slice(None) if suspects.all() else suspects.copy()
            suspects[own] = (self._statistics(record[own]) > self._limits).any(1)
        return suspects

    def _statistics(self, record: Array) -> Array:
        """For each shot: the largest sum of each width, log of a channel's largest power, and −log of the least."""
        white, found = _whitened(_scaled(record, self._centre, self._unit), self._recursion), []
        for index, weights in enumerate(self._weights):
            scaled = white * weights
            if not index:
                power = np.einsum("sct,sct->sc", scaled, scaled)[:, weights.max(1) > 0] / white.shape[2]
            found.append(np.abs(scaled, out=scaled).reshape(len(white), -1).max(1))
            white = _sums(white)
        return np.column_stack(
            [*found, np.log(power.max(1, initial=0) + 1e-30), -np.log(power.min(1, initial=1e30) + 1e-30)]
        )


def outside(bounds: Array, record: Array) -> Array:
    """For each shot, whether a sample leaves the bounds (1 or channel, 2)."""
    if len(bounds) == 1 and bounds[0, 0] <= record.min() and record.max() <= bounds[0, 1]:
        return np.zeros(len(record), bool)
    return ((record.min(2) < bounds[:, 0]) | (record.max(2) > bounds[:, 1])).any(1)


def _scaled(record: Array, centre: Array, unit: Array) -> Array:
    """An overload mark is held to a size whose square is still finite."""
    values = record - centre
    reach = 1e9 * unit.max()
    return np.divide(np.clip(values, -reach, reach, out=values), unit, out=values).astype(np.float32, copy=False)


def _some(values: Array) -> Array:
    """Enough shots for a rough median, which is slow to find."""
    return values[:: max(1, len(values) // (50 if values[0].size < 10_000 else 7))]


def _clipped(values: Array) -> Array:
    """Held within six robust standard deviations, so that glitches do not set the measure that they are judged by."""
    sizes = np.abs(_some(values))
    typical = np.median(sizes, axis=0) / _MEDIAN_SIZE
    # Where most samples are equal, as with two levels, there is no such measure.
    typical = np.maximum(typical, np.where((usual := np.median(typical, 1, keepdims=True)) > 0, usual, np.inf))
    return np.clip(values, -6 * typical, 6 * typical)


def _autoregression(values: Array) -> Array:
    if (order := min(_ORDER, values.shape[2] // 4)) == 0:
        return np.zeros((0, values.shape[1], 1), np.float32)
    lagged = [values[..., order - lag : values.shape[2] - lag] for lag in range(order + 1)]
    products = np.array([[np.einsum("sct,sct->c", one, other, dtype=float) for one in lagged] for other in lagged]).T
    return (np.linalg.pinv(products[:, 1:, 1:], 1e-6, True) @ products[:, 1:, :1]).swapaxes(0, 1).astype(np.float32)


def _whitened(values: Array, recursion: Array) -> Array:
    white = values.copy()
    for lag, weight in enumerate(recursion, 1):
        white[..., lag:] -= weight * values[..., :-lag]
    return white


def _sums(white: Array) -> Array:
    """Of each `_WIDTH` samples, counted from the end."""
    start = white.shape[2] % _WIDTH
    return sum((white[..., start + k :: _WIDTH] for k in range(1, _WIDTH)), white[..., start::_WIDTH])


def _spread(white: Array) -> Array:
    """For each channel and time. It is never below the channel's usual one, so that no moment is judged too finely."""
    variance = np.einsum("sct,sct->ct", white, white) / (len(white) - 1)
    usual = np.median(variance, 1, keepdims=True)
    if len(variance) > 8:  # Many channels share one course in time.
        variance = usual * np.mean(variance / np.where(usual > 0, usual, 1), axis=0)
    return np.sqrt(np.where(usual > 0, np.maximum(variance, usual), np.inf)).astype(np.float32)
