"""The check that a trace's modes and noise stay the same along it.

What the model leaves is whitened and cut into blocks of time. In each block, the spectrum says how far a mode's
frequency, its power or the noise would have to differ from the fit. Those shifts must agree with each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Oscillator, Resonance
from postselect.analysis.inference.spectral.roles import centre_of

_CHANCE = 2e-4
#: A block's shift must rest on so many frequencies to be nearly normal.
_LEAST_FREQUENCIES = 12
#: Changes below these move no result by a percent: as shares of the linewidth, of a mode's power, and of the noise.
_SLIGHT = {"frequency": 0.06, "power": 0.1, "noise": 0.03}


@dataclass(frozen=True, eq=False)
class Wander:
    what: str
    mode: Oscillator | None
    #: The spread of the blocks' shifts beyond their noise: in radians a sample for a frequency, and else as a share.
    size: float
    #: The logarithm of its chance, times the number of tests.
    chance: float


def share_of(fit: TraceFit, mode: Oscillator) -> Array:
    """Of the spectrum that the mode makes up, in each bin."""
    own = fit.power_of(mode)
    return mat.diagonal(mat.sandwich(fit.found.whitening, fit.found.totals.gain * own)).sum(0).clip(-1, 1)


def wanders(fit: TraceFit) -> tuple[list[Wander], bool]:
    """The clearest change of each kind, and whether anything could be tested."""
    shares, tests = {mode: share_of(fit, mode) for mode in fit.modes}, []
    centres = fit.summary.bins.grid.angle
    for angle, ratios, weights, length in _blocks(fit):
        own = {mode: np.interp(angle, centres, one) for mode, one in shares.items()}
        kernels: list[tuple[str, Oscillator | None, Array, float]] = [
            ("power", mode, one, 1.0) for mode, one in own.items()
        ]
        kernels.append(("noise", None, (1 - sum(own.values(), np.zeros(len(angle)))).clip(0), 1.0))
        for mode in (one for one in own if isinstance(one, Resonance) and (centre_of(one) or one.frame.paired)):
            offset, width = angle - mode["frequency"], max(mode["damping"], 20 / length)
            kernels.append(("frequency", mode, own[mode] * 2 * offset / (offset**2 + width**2 / 4), width))
        # A misfit of the spectrum scatters the blocks more, and is no wander.
        usual = np.maximum(ratios.mean(0) ** 2 / (1 + 1 / (len(ratios) * weights * fit.model.frame.detectors)), 0)
        for what, whose, kernel, unit in kernels:
            information = float(weights @ kernel**2)
            if information > 0 and information**2 > _LEAST_FREQUENCIES * float(weights @ kernel**4):
                shifts = fit.model.frame.detectors * ratios @ (weights * kernel) / information
                noise = (
                    fit.model.frame.detectors * max(float(weights @ (kernel**2 * usual)), information) / information**2
                )
                tests.append((what, whose, unit, *_scatter(shifts, noise)))
    found: dict[tuple[str, Oscillator | None], Wander] = {}
    for what, whose, unit, size, chance in sorted(tests, key=lambda one: -one[4]):
        if (chance := chance + math.log(len(tests))) < math.log(_CHANCE) and size > _SLIGHT[what] * unit:
            found[what, whose] = Wander(what, whose, size, chance)
    return list(found.values()), bool(tests)


def _scatter(shifts: Array, noise: float) -> tuple[float, float]:
    """Wilson and Hilferty's cube root makes the chance of the scatter that of a normal variate."""
    freedom, ratio = len(shifts) - 1, float(shifts.var(ddof=1)) / noise
    strength = ((ratio / 1.1) ** (1 / 3) - 1 + 2 / 9 / freedom) / math.sqrt(2 / 9 / freedom)
    return math.sqrt(max(ratio - 1, 0) * noise), float(scipy.special.log_ndtr(-strength))


def _blocks(fit: TraceFit) -> Iterator[tuple[Array, Array, Array, float]]:
    """Frequencies, the whitened power (block, frequency), the variates in each such value, and a block's length."""
    summary, pilot, frame = fit.summary, fit.pilot, fit.model.frame
    ratios = mat.sandwich(fit.found.whitening, summary.groups)
    ratios = np.einsum("gccf->gf", ratios).real / frame.detectors
    for count in {len(ratios), *(one for one in (2, 4, 8) if one < len(ratios))} - {1}:
        parts = np.array_split(np.arange(len(ratios)), count)
        merged = np.array([np.average(ratios[one], 0, summary.sizes[one]) for one in parts])
        variates = 1 / np.mean([1 / summary.sizes[one].sum() for one in parts])
        yield summary.bins.grid.angle, merged, variates * summary.bins.counts, frame.length
    if pilot.left is None:
        return
    index, shots = pilot.segments.index, len(pilot.left)
    white = np.zeros((shots, frame.detectors, len(index)), complex)
    white[..., pilot.kept] = mat.times(pilot.spread(pilot.likelihood.at(pilot.model).whitening), pilot.left)
    series = scipy.fft.ifft(scipy.fft.ifftshift(white, -1)) if frame.paired else scipy.fft.irfft(white, frame.length)
    inside = np.zeros(len(index))
    inside[pilot.kept] = 1
    for count in (3, 8, 24, 96):
        # With many shots the blocks are the same stretch of each. The ends are left out, which the start affects.
        if (length := frame.length // count) < 16 or (shots > 4 and count < 8):
            continue
        blocks = series[..., : count * length].reshape(shots, frame.detectors, count, length)
        power = np.abs(scipy.fft.fft(blocks) if frame.paired else scipy.fft.rfft(blocks)) ** 2
        power = power.mean(1) * frame.length / length
        angle = 2 * math.pi * (scipy.fft.fftfreq(length) if frame.paired else scipy.fft.rfftfreq(length))
        used = (np.interp(angle, index * frame.spacing, inside) > 0.5) & (np.abs(angle) < math.pi) & (angle != 0)
        rows, variates = (power.mean(0)[1:-1], shots) if shots > 4 else (power.reshape(-1, len(angle)), 1)
        yield angle[used], rows[:, used], np.full(used.sum(), float(variates)), length
