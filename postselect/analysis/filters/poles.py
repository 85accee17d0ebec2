"""Finding the few damped oscillations that make up a filter.

The filter of a linear system is a sum of terms exp(−a·lag) cos(ω·lag + φ), one for each mode. Fitting those
takes four numbers a mode, where free taps would take one a sample. Lags and rates here are in samples.
"""

import math

import numpy as np
import scipy.fft
import scipy.optimize

from postselect._typing import Array
from postselect.analysis.filters.shrinkage import lower_root

#: A new pole must explain this many times the variance that one useless parameter would. The best of all
#: poles fitted to pure noise seldom gets so far.
_SIGNIFICANCE = 18.0
#: Slight growth with lag is allowed: it is how a shot remembers its start.
_MOST_GROWTH = 4.0
_FASTEST_DECAY = 4.0


def pole_functions(poles: Array, length: int) -> Array:
    """Two functions (time, 2·pole) for each row (decay, frequency), with the latest sample last."""
    lag = np.arange(length)[::-1, None]
    decay, frequency = poles.T
    envelope = np.exp(-decay * lag)
    # sin(ω·lag)/ω stays a useful function as ω goes to 0.
    sine = lag * np.sinc(frequency * lag / np.pi) * np.hypot(np.abs(decay) + 1 / length, frequency)
    return np.stack([envelope * np.cos(frequency * lag), envelope * sine], axis=2).reshape(length, poles.size)


def find_poles(covariance: Array, count: int, basis: Array, *, most: int = 8) -> Array:
    """Add poles one at a time, refitting them all, while each explains more of the outcome than chance.

    Args:
        covariance: Of the record's projections on `basis` and, last, the outcome.
        count: The number of shots behind it.
        basis: Orthonormal functions, shaped (time, component).
    """
    search = _Search(covariance, basis)
    poles = np.empty((0, 2))
    left = float(covariance[-1, -1])
    while len(poles) < min(most, basis.shape[1] // 2, count // 12):
        trial = search.refine(np.vstack([poles, search.best_addition(poles)]))
        trial_left = float(np.sum(search.residual(trial) ** 2))
        if (left - trial_left) * (count - 4 * len(trial) - 1) <= _SIGNIFICANCE * trial_left:
            break
        poles, left = trial, trial_left
    return poles


class _Search:
    """The cost of a filter f is |target − design f|², because [design, target] is a root of the covariance."""

    def __init__(self, covariance: Array, basis: Array) -> None:
        root = lower_root(covariance).T
        self.design, self.target = root[:, :-1] @ basis.T, root[:, -1]
        self.length = len(basis)

    def columns(self, poles: Array) -> Array:
        return self.design @ pole_functions(poles, self.length)

    def residual(self, poles: Array) -> Array:
        return _without(self.columns(poles), self.target)

    def best_addition(self, poles: Array) -> Array:
        """Try a ladder of decays, each at the frequencies where the unexplained part of g is strongest."""
        residual = self.residual(poles)
        unexplained = (residual @ self.design)[::-1]
        size = scipy.fft.next_fast_len(4 * self.length)
        candidates = []
        for decay in np.geomspace(0.5 / self.length, 2, math.ceil(math.log2(4 * self.length)) + 1):
            spectrum = np.abs(scipy.fft.rfft(unexplained * np.exp(-decay * np.arange(self.length)), size))
            padded = np.pad(spectrum, 1)
            peaks = np.flatnonzero((spectrum >= padded[:-2]) & (spectrum >= padded[2:]))
            strongest = 2 * np.pi / size * peaks[np.argsort(-spectrum[peaks])[:3]]
            candidates += [(decay, frequency) for frequency in (decay, *strongest)]
        added = _without(self.columns(poles), self.columns(np.array(candidates)))
        pairs = added.T.reshape(len(candidates), 2, -1)
        overlap = pairs @ residual
        gains = np.einsum("ci,cij,cj->c", overlap, np.linalg.pinv(pairs @ pairs.mT, rtol=1e-10), overlap)
        return np.array(candidates[np.argmax(gains)])

    def refine(self, poles: Array) -> Array:
        """Move all poles to the least cost; their amplitudes are solved for at every step."""
        unit = np.abs(poles[:, :1]) + 1 / self.length
        lower = np.array([-_MOST_GROWTH / self.length, -np.pi]) / unit
        upper = np.array([_FASTEST_DECAY, 2 * np.pi]) / unit
        size = np.linalg.norm(self.residual(poles))
        fit = scipy.optimize.least_squares(
            lambda scaled: self.residual(scaled.reshape(-1, 2) * unit) / size,
            np.clip(poles / unit, lower, upper).ravel(),
            bounds=(lower.ravel(), upper.ravel()),
            ftol=1e-5,
            max_nfev=25,
        )
        decay, frequency = (fit.x.reshape(-1, 2) * unit).T
        return np.column_stack([decay, np.abs((frequency + np.pi) % (2 * np.pi) - np.pi)])


def _without(columns: Array, values: Array) -> Array:
    """The part of `values` that `columns` cannot fit."""
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-9)[0] if columns.size else values
