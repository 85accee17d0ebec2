"""Finding the few damped oscillations that make up a filter.

The filter of a linear system is a sum of terms exp(−a·lag) cos(ω·lag + φ), one for each mode. All channels share a
and ω, and each has its own size and φ. Fitting those takes a few numbers a mode, where free taps would take one a
sample. Lags and rates here are in samples.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.fitter import least_squares
from postselect.analysis.inference.shrinkage import lower_root

#: The chance that a new pole is kept though it explains only noise, if its parameters acted linearly. For one
#: channel, it must then explain 18 times the variance that one useless parameter would.
_CHANCE = 1.234e-3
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


def pole_weights(poles: Array, bases: Sequence[Array]) -> Array:
    """Those functions on each channel, as columns of weights on all the channels' bases."""
    functions = pole_functions(poles, len(bases[0]))
    return scipy.linalg.block_diag(*(basis.T @ functions for basis in bases))


def find_poles(covariance: Array, count: int, bases: Sequence[Array], *, most: int = 8) -> Array:
    """Add poles one at a time, refitting them all, while each explains more of the target than chance.

    Args:
        covariance: Of each channel's projections on its basis and, last, the target.
        count: The number of shots behind it.
        bases: For each channel, orthonormal functions shaped (time, component).
        most: The most poles.
    """
    search, numbers = _Search(covariance, count, bases), 2 + 2 * len(bases)
    poles, left = np.empty((0, 2)), float(covariance[-1, -1])
    while len(poles) < min(most, bases[0].shape[1] // 2, count // (3 * numbers)):
        trial = search.refine(np.vstack([poles, search.best_addition(poles)]))
        trial_left = float(np.sum(search.residual(trial) ** 2))
        explained = (left - trial_left) * (count - numbers * len(trial) - 1)
        if explained <= scipy.special.chdtri(numbers, _CHANCE) * trial_left:
            break
        poles, left = trial, trial_left
    return poles


class _Search:
    """The cost of a filter f is |target − design f|², because [design, target] is a root of the covariance."""

    def __init__(self, covariance: Array, count: int, bases: Sequence[Array]) -> None:
        root = lower_root(covariance).T
        parts = np.split(root, np.cumsum([basis.shape[1] for basis in bases]), axis=1)
        #: (channel, row, time)
        self.design = np.array([part @ basis.T for part, basis in zip(parts, bases, strict=False)])
        self.target, self.count, self.length = root[:, -1], count, len(bases[0])

    def columns(self, poles: Array) -> Array:
        """Each pole's columns stand together."""
        return (self.design @ pole_functions(poles, self.length)).transpose(1, 2, 0).reshape(len(self.target), -1)

    def residual(self, poles: Array) -> Array:
        return _without(self.columns(poles), self.target)

    def best_addition(self, poles: Array) -> Array:
        """Try a ladder of decays, each at the frequencies where the unexplained part of g is strongest."""
        residual = self.residual(poles)
        unexplained = (residual @ self.design)[:, ::-1]
        size = scipy.fft.next_fast_len(4 * self.length)
        candidates = []
        for decay in np.geomspace(0.5 / self.length, 2, math.ceil(math.log2(4 * self.length)) + 1):
            overlaps = scipy.fft.rfft(unexplained * np.exp(-decay * np.arange(self.length)), size)
            padded = np.pad(strength := np.linalg.norm(overlaps, axis=0), 1)
            peaks = np.flatnonzero((strength >= padded[:-2]) & (strength >= padded[2:]))
            strongest = 2 * np.pi / size * peaks[np.argsort(-strength[peaks])[:3]]
            candidates += [(decay, frequency) for frequency in (decay, *strongest)]
        added = _without(self.columns(poles), self.columns(np.array(candidates)))
        groups = added.T.reshape(len(candidates), -1, len(residual))
        overlap = groups @ residual
        gains = np.einsum("ci,cij,cj->c", overlap, np.linalg.pinv(groups @ groups.mT, rtol=1e-10), overlap)
        return np.array(candidates[np.argmax(gains)])

    def refine(self, poles: Array) -> Array:
        """Move all poles to the least cost; their amplitudes are solved for at every step."""
        fit = least_squares(
            lambda values: self.residual(values.reshape(-1, 2)),
            poles.ravel(),
            count=self.count,
            scales=np.repeat(np.abs(poles[:, 0]) + 1 / self.length, 2),
            bounds=([-_MOST_GROWTH / self.length, -np.pi] * len(poles), [_FASTEST_DECAY, 2 * np.pi] * len(poles)),
            tolerance=0.1,
            rounds=20,
            restarts=None,  # Held-out shots judge the filter.
        )
        decay, frequency = fit.values.reshape(-1, 2).T
        return np.column_stack([decay, np.abs((frequency + np.pi) % (2 * np.pi) - np.pi)])


def _without(columns: Array, values: Array) -> Array:
    """The part of `values` that `columns` cannot fit."""
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-9)[0] if columns.size else values
