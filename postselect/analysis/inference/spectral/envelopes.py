"""Telling a tone from a mode by its complex amplitude.

Noise kicks a mode's amplitude and its phase alike. A tone wanders in one of them, and keeps its amplitude roughly.
"""

import math

import numpy as np
import scipy.fft
import scipy.special

from postselect._typing import Array

_CHANCE = 1e-5
#: The scatter of a steady amplitude over its mean. That of a mode is 0.52.
_STEADY, _SLIGHT = 0.3, 0.1


def wandering_reach(transforms: Array, index: Array, centre: float, width: float) -> float:
    """How far, in steps of the transforms (segment, frequency), a tone's wandering spreads it; else 0.

    `index` numbers the frequencies, and `centre` and `width` describe the peak in the same steps.
    """
    reach, sigma = 0.0, max(4.0, width)
    while 8 * sigma < max(abs(centre), 64) and 20 * sigma < len(index):
        near = slice(*np.searchsorted(index, [centre - 6 * sigma, centre + 6 * sigma]))
        offset, size = index[near] - round(centre), scipy.fft.next_fast_len(int(16 * sigma))
        band = np.zeros((2, min(len(transforms), 8), size), complex)
        band[:, :, offset] = transforms[:8, near] * np.exp(-((offset / sigma) ** 2) / 2)
        band[1][:, offset] *= 1j * offset
        # A Gaussian band is Gaussian in time too, so the jump between the segment's ends reaches only this far.
        spoiled = math.ceil(size * 6 / (2 * math.pi * sigma))
        amplitude, slope = scipy.fft.ifft(band)[..., spoiled:-spoiled]
        sizes = np.abs(amplitude)
        if sizes.std() < _STEADY * sizes.mean():
            slope -= amplitude * (slope * amplitude.conj()).sum(1, keepdims=True) / (sizes**2).sum(1, keepdims=True)
            along = slope * amplitude.conj() / sizes
            freedom = max(1.0, 2 * sigma - 5) * len(amplitude)
            turning, swelling = np.sum(along.imag**2), np.sum(along.real**2)
            limit = max(3, scipy.special.fdtri(freedom, freedom, 1 - _CHANCE))
            # Two tones beat, so only a slight change of the amplitude counts as one tone's.
            if turning > limit * swelling or (swelling > limit * turning and sizes.std() < _SLIGHT * sizes.mean()):
                reach = 3 * sigma
        elif reach or sigma > 30 * width:
            break
        sigma *= 2
    return reach


def differ_between_shots(power: Array, noise: float) -> bool:
    """Whether the power at a line scatters between shots as a mode's does. A tone's scatters only with the `noise`."""
    signal = max(power.mean() - noise, 0)
    excess = power.var() - 1.3 * (noise**2 + 2 * noise * signal)
    return len(power) >= 8 and bool(excess > max(0.35 * signal**2, 8 * noise**2 / math.sqrt(len(power))))
