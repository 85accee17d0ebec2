"""From a converter's codes to a trace: averaging, and mixing down with the phase of a reference."""

import numpy as np

from postselect._typing import Array
from postselect.instruments.recorder import Waveform

#: The share of a reference's power that must lie at the intermediate frequency.
_PURITY = 0.6


def _wave(count: int, cycles: int) -> Array:
    return (1 + bool(cycles)) / count * np.exp(2j * np.pi * cycles * np.arange(1, count + 1) / count)


def kernel_of(count: int, cycles: int, pole: float) -> Array:
    """The weights of the raw sample before a block, and of its own `count`, which hold so many cycles.

    Their real part mixes with a reference of phase 0. The detector's noise is correlated by `pole` from one raw sample
    to the next. A beat is mixed down with that undone, since the noise would otherwise depend on the beat's phase.
    """
    wave, pole = _wave(count, cycles), pole * bool(cycles)
    return (np.append(0, wave) - pole * np.append(wave, 0)) / (1 - pole * np.exp(2j * np.pi * cycles / count))


def reference_phasors(reference: Waveform, kept: slice, count: int, cycles: int) -> Array | None:
    """exp(iφ) of the tone in each shot; None unless every shot has a clean one."""
    codes = reference.codes[:, kept].astype(np.float32)
    tone = codes.reshape(len(codes), -1, count).mean(1) @ _wave(count, cycles).conj()
    clean = np.abs(tone) ** 2 / 2 > np.maximum(_PURITY * codes.var(1), (reference.step / reference.scale) ** 2)
    return tone / np.abs(tone) if clean.all() else None


def trace_of(waveform: Waveform, kept: slice, kernel: Array, phasors: Array | None) -> Array:
    """Volts, shaped (shot, time)."""
    codes, count = waveform.codes, len(kernel) - 1
    blocks = codes[:, kept].astype(np.float32).reshape(len(codes), -1, count)
    if phasors is None:
        sums = (blocks.reshape(-1, count) @ kernel[1:].real.astype(np.float32)).reshape(blocks.shape[:2])
        return sums * waveform.scale + waveform.zero
    weights = np.outer(phasors, kernel).real.astype(np.float32)
    before = codes[:, kept.start - 1 : kept.stop - 1 : count] * weights[:, :1]
    return ((blocks @ weights[:, 1:, None])[..., 0] + before) * waveform.scale
