"""The one estimate of a spectrum: the averaged periodogram."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from postselect._typing import Array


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
