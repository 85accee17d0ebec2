"""The causal filter that predicts a record's next sample, designed from its autocorrelation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.special

from postselect._typing import Array
from postselect.analysis.filters.shrinkage import lower_root

_MOST_TAPS = 1024
_MOST_LAGS = 200


@dataclass(frozen=True)
class Predictor:
    """The next sample is `level` plus the sum of taps[k] times (the sample k + 1 before it, less `level`)."""

    taps: Array
    level: float

    def innovations(self, traces: Array) -> Array:
        """Sample less prediction, for every sample of (shot, time) that has a full past."""
        return scipy.signal.oaconvolve(traces - self.level, np.append(1, -self.taps)[None], "valid", axes=1)


def design_predictor(traces: Array) -> Predictor:
    """Solve the Wiener-Hopf equations, with the number of taps that promises the least error on new data."""
    shots, length = traces.shape
    most = max(1, min(_MOST_TAPS, length // 3, traces.size // 30))
    level = float(traces.mean())
    products = _lag_products(traces - level, most)
    order = np.roll(np.arange(most + 1), -1)  # The past, latest first; then the present.
    root = lower_root(products[np.ix_(order, order)])
    projections = root[-1, :-1]
    left = root[-1, -1] ** 2 + np.append(np.cumsum(projections[::-1] ** 2)[::-1][1:], 0)
    count, sizes = shots * (length - most), np.arange(1, most + 1)
    size = sizes[np.argmin(left * (count + sizes) / (count - sizes))]  # Akaike's final prediction error.
    return Predictor(scipy.linalg.solve_triangular(root[:size, :size].T, projections[:size]), level)


def _lag_products(traces: Array, most: int) -> Array:
    """Σ x(t − i) x(t − j) over shots and over t ≥ `most`, for i and j up to `most`.

    Unlike a Toeplitz matrix, this assumes nothing about samples beyond the ends, so short shots and records
    that heat up cause no bias.
    """
    length = traces.shape[1]
    size = scipy.fft.next_fast_len(length, real=True)
    present = np.where(np.arange(length) >= most, traces, 0)
    cross = (scipy.fft.rfft(present, size) * scipy.fft.rfft(traces, size).conj()).sum(0)
    products = np.empty((most + 1, most + 1))
    products[0] = products[:, 0] = scipy.fft.irfft(cross, size)[: most + 1]
    # Raising both lags by one gains a term at the start and loses one at the end.
    head, tail = traces[:, :most][:, ::-1], traces[:, -most:][:, ::-1]
    change = head.T @ head - tail.T @ tail
    for row in range(most):
        products[row + 1, 1:] = products[row, :-1] + change[row]
    return products


@dataclass(frozen=True, eq=False)
class Whiteness:
    """Whether what the filter leaves is white noise, as it is when nothing linear is left to predict.

    Attributes:
        autocorrelation: Of the held-out innovations, from a lag of one sample.
        error: Its standard deviation at each lag, if they are white.
        p_value: Of the Ljung-Box test. A small one says that they are not white.
    """

    autocorrelation: Array
    error: Array
    p_value: float

    @property
    def white(self) -> bool:
        return self.p_value >= 1e-3

    def to_dict(self) -> dict[str, Any]:
        return {
            "white": self.white,
            "p_value": self.p_value,
            "lags": len(self.error),
            "largest_autocorrelation": float(np.abs(self.autocorrelation).max()),
            "autocorrelation_error": float(self.error.max()),
        }


def whiteness_of(innovations: Array, taps: int, trained_on: float) -> Whiteness:
    """Test held-out innovations. The noise of `taps` taps, learned from `trained_on` samples, is allowed for."""
    shots, length = innovations.shape
    lags = np.arange(1, max(1, min(_MOST_LAGS, length // 4)) + 1)
    size = scipy.fft.next_fast_len(length + len(lags), real=True)
    power = (np.abs(scipy.fft.rfft(innovations - innovations.mean(), size)) ** 2).sum(0)
    sums = scipy.fft.irfft(power, size)
    pairs = shots * (length - lags)
    autocorrelation = sums[lags] / pairs / (sums[0] / innovations.size + np.finfo(float).tiny)
    # Taps too weak to be learned leave as much behind as the learned ones' noise, up to about twice as far.
    error = np.sqrt(1 / pairs + (lags <= 2 * taps) / trained_on)
    p_value = scipy.special.chdtrc(len(lags), np.sum((autocorrelation / error) ** 2))
    return Whiteness(autocorrelation, error, float(p_value))
