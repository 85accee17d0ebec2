"""The one estimate of a spectrum: the averaged periodogram, and what a given autocovariance makes of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from postselect._typing import Array

_KNOTS = 1024


@dataclass(frozen=True)
class Periodogram:
    """Power against frequency, with time counted in samples: white noise of variance 1 has power 1."""

    power: Array
    taper: Array
    segments: int
    #: The frequencies lie so many times closer than a segment resolves.
    padding: int = 1

    @classmethod
    def of(cls, traces: Array, length: int | None = None, *, tapered: float = 0.1, padding: int = 1) -> "Periodogram":
        """Average over the rows of `traces`, which has mean 0, cut into segments of about `length` samples.

        `tapered` is the share of a segment that Tukey's window fades: 0 is none, and 1 is Hann's window. A light
        taper stops strong lines from leaking far, yet leaves neighbouring bins nearly independent.
        """
        length = traces.shape[1] // (1 if length is None else max(1, round(traces.shape[1] / length)))
        segments = traces[:, : traces.shape[1] // length * length].reshape(-1, length)
        inward = 1 - np.abs(2 * np.arange(length) / length - 1)
        taper = np.sin(np.pi / 2 * np.minimum(inward / tapered, 1)) ** 2 if tapered and length > 1 else np.ones(length)
        taper /= np.linalg.norm(taper)
        power = (np.abs(scipy.fft.rfft(segments * taper, padding * length)) ** 2).mean(0)
        return cls(power, taper, len(segments), padding)

    @property
    def length(self) -> int:
        return len(self.taper)

    @property
    def frequency(self) -> Array:
        return scipy.fft.rfftfreq(self.padding * self.length)

    @cached_property
    def averages(self) -> float:
        """How many independent exponential variates a bin is worth, in sums over many bins."""
        return self.segments / float(self.length * np.sum(self.taper**4))

    @cached_property
    def _lag_window(self) -> Array:
        return scipy.fft.irfft(np.abs(scipy.fft.rfft(self.taper, 2 * self.length)) ** 2)[: self.length]

    def expected(self, rate: complex, size: complex, bins: Array) -> Array:
        """The mean periodogram in `bins`, for the autocovariance Re `size` exp(−`rate` lag)."""
        if self.length < 32 * _KNOTS or np.ptp(bins) > _KNOTS // 4:
            lags = np.arange(min(self.length, int(30 / rate.real) + 1))
            autocovariance = (size * np.exp(-rate * lags)).real * self._lag_window[: len(lags)]
            return 2 * scipy.fft.rfft(autocovariance, self.length).real[bins] - size.real
        # For a few bins of a long segment, the window is taken as straight between knots, and summed in closed form.
        knots, bends = self._bends
        total = np.zeros(len(bins), complex)
        for own, weight in ((rate, size), (rate.conjugate(), size.conjugate())):
            exponent = -own - 2j * np.pi * bins / self.length
            total += (
                weight * (np.exp(np.outer(exponent, knots + 1)) @ bends / np.expm1(exponent) - 1) / np.expm1(exponent)
            )
        return total.real - size.real

    @cached_property
    def _bends(self) -> tuple[Array, Array]:
        """The knots of the lag window, and its change of slope at each. It is straight between its tapered ends."""
        share = np.linspace(0, 1, _KNOTS + 1)
        knots = np.rint(self.length * share[np.abs(share - 0.5) >= 0.39]).astype(int)
        slopes = np.diff(np.append(self._lag_window, 0)[knots]) / np.diff(knots)
        return knots, np.diff(slopes, prepend=0, append=0)
