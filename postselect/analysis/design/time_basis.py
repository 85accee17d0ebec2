"""Functions of time on which records are projected before a filter is learned."""

import numpy as np
import scipy  # Its slow submodules load when they are first used.

from postselect._typing import Array
from postselect.records.spectrum import Periodogram

_FIRST_SEGMENT = 8
_CARRIERS = 4


def octave_basis(pilot: Array, most: int) -> Array:
    """An orthonormal basis (time, component) that is fine near the end of the shot and coarse long before.

    The lags are cut into octaves, each with its own cosines. Records of up to `most` samples keep them all.
    Longer ones keep, in each octave, the cosines in which `pilot` (row, time) shows the most signal, so a
    fast carrier is not lost. No outcome is read. The most important functions come first.
    """
    length = pilot.shape[1]
    edges = [0]
    while edges[-1] < length:
        edges.append(min(length, max(_FIRST_SEGMENT, 2 * edges[-1])))
    sizes = np.diff(edges)
    quota = max(count for count in range(1, most + 1) if count == 1 or np.minimum(sizes, count).sum() <= most)
    columns = []
    for near, size in zip(edges, sizes, strict=False):
        window = slice(length - near - size, length - near)
        for rank, index in enumerate(_by_importance(pilot[:, window])[:quota]):
            column = np.zeros(length)
            column[window] = scipy.fft.idct(np.eye(1, int(size), index)[0], norm="ortho")
            columns.append((rank, near, column))
    basis = np.stack([column for *_, column in sorted(columns, key=lambda entry: entry[:2])], axis=1)
    if length <= most:
        return basis
    carriers = _damped_carriers(pilot)
    missed, sizes, _ = np.linalg.svd(carriers - basis @ (basis.T @ carriers), full_matrices=False)
    return np.hstack([basis, missed[:, sizes > 1e-4]])


def _damped_carriers(pilot: Array) -> Array:
    """Oscillations at the highest peaks of the spectrum, with a ladder of decays.

    A narrow line spreads over many cosines, so a few of those alone would miss a part of it.
    """
    length = pilot.shape[1]
    spectrum = Periodogram.of(pilot - pilot.mean(0), tapered=1, padding=2)
    level = np.log(spectrum.power + np.finfo(float).tiny)
    peaks = 1 + np.flatnonzero((level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:]))
    # Each peak is measured from the higher of the valleys that part it from the nearest higher points.
    peaks = peaks[np.argsort(scipy.ndimage.minimum_filter1d(level, 2 * length // 16 + 1)[peaks] - level[peaks])[:200]]
    prominences = [min(_depth(level[peak::step]) for step in (1, -1)) for peak in peaks]
    lag = np.arange(length)[::-1, None]
    envelopes = np.exp(-lag * np.append(0, 2.0 ** np.arange(int(np.log2(length)) - 2) / length))
    envelopes /= np.linalg.norm(envelopes, axis=0)
    highest = spectrum.frequency[peaks[np.argsort(np.negative(prominences))[:_CARRIERS]]]
    waves = [wave(2 * np.pi * carrier * lag) for carrier in (0, *highest) for wave in (np.cos, np.sin)]
    return np.hstack([envelopes * wave for wave in waves])


def _depth(level: Array) -> float:
    """How far the values fall below the first before they rise above it."""
    higher = np.flatnonzero(level > level[0])
    return float(level[0] - level[: higher[0] if higher.size else None].min())


def _by_importance(segment: Array) -> Array:
    """Cosines by turns the strongest, the slowest, and the highest above their surroundings."""
    power = scipy.fft.dct(segment, norm="ortho").var(0)
    floor = scipy.ndimage.median_filter(power, 65, mode="reflect")
    prominence = np.divide(power, floor, out=np.zeros_like(power), where=floor > 0)
    orders = [
        np.argsort(-power, kind="stable"),
        np.arange(len(power)),
        np.argsort(-prominence, kind="stable"),
    ]
    turns = np.stack(orders, axis=1).ravel()
    return turns[np.sort(np.unique(turns, return_index=True)[1])]
