"""Where a spectrum has peaks, of any width, that noise does not explain."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its slow submodules load when they are first used.

from postselect._typing import Array
from postselect.records.spectrum import Periodogram

_FALSE_ALARM = 1e-3
_FLANK = 32


@dataclass(frozen=True)
class Peak:
    """Centre and full width at half maximum, in cycles a sample."""

    frequency: float
    width: float


def find_peaks(spectrum: Periodogram, most: int) -> list[Peak]:
    """Search the spectrum at ever coarser resolutions. The strongest `most` peaks are kept."""
    found: list[tuple[Peak, float]] = []
    group = 1
    while (bins := len(spectrum.power) // group) >= 8:
        power = spectrum.power[: bins * group].reshape(bins, group).mean(1) + np.finfo(float).tiny
        averages = spectrum.averages * group
        search = _prominent if averages >= 12 else _spikes
        step = group / spectrum.length
        for index, width in zip(*search(power, averages), strict=True):
            peak = Peak(index * step + (group - 1) / 2 / spectrum.length, width * step)
            strength = float(power[index] * peak.width)
            same = [i for i, (old, _) in enumerate(found) if _overlap(peak, old)]
            if not same:
                found.append((peak, strength))
            elif averages < 200:
                # Noise splits a broad peak into spikes. A view that is smoother, yet resolves it, replaces them.
                spikes = [i for i in same if found[i][0].width < peak.width / 3]
                if width > 2.1 and len(spikes) == len(same):
                    found = [entry for i, entry in enumerate(found) if i not in same] + [(peak, strength)]
        group *= 2
    return [peak for peak, _ in sorted(found, key=lambda entry: -entry[1])[:most]]


def _overlap(one: Peak, other: Peak) -> bool:
    return abs(one.frequency - other.frequency) < max(one.width, other.width)


def _quantile(averages: float, tail: float) -> float:
    """The value that a mean of exponential variates, each of mean 1, exceeds with probability `tail`."""
    return float(scipy.special.gammainccinv(averages, tail)) / averages


def _prominent(power: Array, averages: float) -> tuple[Array, Array]:
    """Peaks that rise above the valleys on both sides by more than the highest noise over the lowest."""
    tail = _FALSE_ALARM / len(power)
    ratio = max(1.5, _quantile(averages, tail) / _quantile(averages, 1 - tail))
    peaks, _ = scipy.signal.find_peaks(np.log(power), prominence=np.log(ratio))
    return peaks, np.maximum(scipy.signal.peak_widths(power, peaks)[0], 1)


def _spikes(power: Array, averages: float) -> tuple[Array, Array]:
    """Narrow lines in a rough spectrum: bins far above the median on either side."""
    median = scipy.ndimage.median_filter(power, _FLANK + 1, mode="mirror")
    padded = np.pad(median, _FLANK // 2 + 2, mode="edge")
    floor = np.maximum(padded[: len(power)], padded[-len(power) :]) / _quantile(averages, 0.5)
    # The factor allows for the scatter of the medians.
    height = 1.7 * _quantile(averages, _FALSE_ALARM / len(power))
    peaks, _ = scipy.signal.find_peaks(power / floor, height=height, distance=_FLANK // 2)
    peaks = peaks[peaks >= _FLANK // 4]
    return peaks, np.ones(len(peaks))
