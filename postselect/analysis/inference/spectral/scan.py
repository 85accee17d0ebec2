"""Where the ratio of a spectrum to its model is not 1: in bands of any width, and in peaks.

Each ratio is a mean of exponential variates, one from each segment.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from postselect._typing import Array

_FLANK = 24


def directions(detectors: int) -> Array:
    """Unit vectors whose powers together fix a cross-spectral matrix."""
    unit, pairs = np.eye(detectors, dtype=complex), zip(*np.triu_indices(detectors, 1), strict=True)
    return np.array(
        [*unit, *((unit[j] + turn * unit[k]) / math.sqrt(2) for j, k in pairs for turn in (1, -1, 1j, -1j))]
    )


def along(direction: Array, matrices: Array) -> Array:
    if len(direction) == 1:
        return matrices[..., 0, 0, :].real
    return np.einsum("a,...abf,b->...f", direction.conj(), matrices, direction).real


@dataclass(frozen=True)
class Window:
    """Some neighbouring frequencies, by their indices."""

    start: int
    stop: int
    ratio: float
    #: In standard deviations of a normal variate with the same chance.
    strength: float

    def overlaps(self, other: "Window") -> bool:
        return self.start < other.stop and other.start < self.stop


def _windows(count: int) -> Iterator[tuple[int, Array]]:
    """Widths that double, each with starts half a width apart."""
    for width in (2**power for power in range(math.ceil(math.log2(count)))):
        starts = np.arange(0, count - width + 1, max(1, width // 2))
        yield width, starts if starts[-1] == count - width else np.append(starts, count - width)


def limit(variates: float, width: int, count: int, chance: float) -> tuple[float, float]:
    """The ratios that no window of this width passes, but with this `chance` shared among all widths."""
    tail = chance / (2 * math.ceil(math.log2(count))) / (count / max(1, width // 2))
    return scipy.special.gammaincinv(variates, tail) / variates, scipy.special.gammainccinv(variates, tail) / variates


def misfits(ratio: Array, segments: int, chance: float, tolerance: float) -> list[Window]:
    """The windows whose mean is off by more than chance and `tolerance` together, strongest first, none overlapping."""
    sums, found = np.append(0, np.cumsum(ratio)), []
    for width, starts in _windows(len(ratio)):
        means, variates = (sums[starts + width] - sums[starts]) / width, width * segments
        low, high = limit(variates, width, len(ratio), chance)
        beyond = np.flatnonzero(
            (means > 1 + math.hypot(high - 1, tolerance)) | (means < 1 - math.hypot(1 - low, tolerance * low))
        )
        off = np.maximum(means[beyond], 1e-30)
        strength = np.sqrt(2 * (off - 1 - np.log(off)) / (1 / variates + (tolerance / 4) ** 2))
        best = np.argsort(-strength)[:50]
        found += [
            Window(int(starts[k]), int(starts[k]) + width, float(means[k]), float(z))
            for k, z in zip(beyond[best], strength[best], strict=True)
        ]
    chosen: list[Window] = []
    for one in sorted(found, key=lambda one: -one.strength):
        if not any(map(one.overlaps, chosen)):
            chosen.append(one)
    return chosen


def peaks(ratio: Array, segments: int, chance: float, tolerance: float) -> list[Window]:
    """The windows that stand above the model, and above both their flanks. The narrowest come first.

    A flank's level is a geometric mean, which other lines hardly raise.
    """
    count, found = len(ratio), []
    sums = np.append(0, np.cumsum(ratio))
    offset = scipy.special.digamma(segments) - math.log(segments)
    logs = np.append(0, np.cumsum(np.log(np.maximum(ratio, 1e-30)) - offset))
    for width, starts in _windows(count):
        if width > count / 6:
            break
        means, variates = (sums[starts + width] - sums[starts]) / width, width * segments
        high = limit(variates, width, count, chance)[1] + tolerance
        starts, means = starts[means > high], means[means > high]
        reach = max(2 * width, math.ceil(_FLANK / segments), 3)
        sides = np.clip(
            [[starts - width - reach, starts - width], [starts + 2 * width, starts + 2 * width + reach]], 0, count
        )
        sizes = sides[:, 1] - sides[:, 0]
        levels = np.exp((logs[sides[:, 1]] - logs[sides[:, 0]]) / np.maximum(sizes, 1))
        levels = np.where(sizes > 0, levels, np.inf).max(0)
        contrast = means / levels
        for k in sorted(np.flatnonzero(contrast > 1 + 1.3 * (high - 1)), key=lambda k: -contrast[k])[:400]:
            strength = math.sqrt(2 * variates * (contrast[k] - 1 - math.log(contrast[k])))
            found.append(Window(int(starts[k]), int(starts[k]) + width, float(contrast[k]), strength))
    return found
