"""Whether what a predictor leaves is white noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.special

from postselect._typing import Array

_MOST_LAGS = 200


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
