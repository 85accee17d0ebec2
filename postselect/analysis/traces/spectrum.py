"""Averaged periodograms, and what a given autocovariance makes of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.signal

from postselect._typing import Array


@dataclass(frozen=True)
class Periodogram:
    """Power against frequency, with time counted in samples: white noise of variance 1 has power 1."""

    power: Array
    taper: Array
    segments: int

    @classmethod
    def of(cls, traces: Array, length: int) -> "Periodogram":
        """Average over the rows of `traces`, which has mean 0, cut into segments of about `length` samples."""
        length = traces.shape[1] // max(1, round(traces.shape[1] / length))
        segments = traces[:, : traces.shape[1] // length * length].reshape(-1, length)
        # A light taper stops strong lines from leaking far, yet leaves neighbouring bins nearly independent.
        taper = scipy.signal.windows.tukey(length, 0.1, sym=False)
        taper /= np.linalg.norm(taper)
        return cls((np.abs(scipy.fft.rfft(segments * taper)) ** 2).mean(0), taper, len(segments))

    @property
    def length(self) -> int:
        return len(self.taper)

    @property
    def frequency(self) -> Array:
        return scipy.fft.rfftfreq(self.length)

    @property
    def averages(self) -> float:
        """How many independent exponential variates a bin is worth, in sums over many bins."""
        return self.segments / float(self.length * np.sum(self.taper**4))

    @cached_property
    def _lag_window(self) -> Array:
        return scipy.signal.correlate(self.taper, self.taper)[self.length - 1 :]

    def expected(self, autocovariance: Array) -> Array:
        """The mean periodogram of a process with this autocovariance, blurred by the segment's length."""
        return 2 * scipy.fft.rfft(autocovariance * self._lag_window).real - autocovariance[0]
