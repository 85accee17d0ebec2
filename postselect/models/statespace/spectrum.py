"""The spectrum of a sampled system of one or two states. Larger systems are sums of these.

Frequencies run along the last axis. They are given as z − 1 with z = exp(iω), which keeps its digits at small ω.
"""

import numpy as np

from postselect._typing import Array
from postselect.models.statespace.system import SampledSystem


def resolvent(system: SampledSystem, shifted: Array) -> Array:
    """readout (z − transition)⁻¹, shaped (..., channel, state, frequency): how a kick of each state is recorded."""
    size = system.transition.shape[-1]
    change, readout = (system.transition - np.eye(size))[..., None, :, :, None], system.readout[..., None]
    if size == 1:
        return readout / (shifted - change[..., 0, :, :])
    first, second = shifted - change[..., 0, 0, :], shifted - change[..., 1, 1, :]
    up, down, x, p = change[..., 0, 1, :], change[..., 1, 0, :], readout[..., 0, :], readout[..., 1, :]
    inverse = 1 / (first * second - up * down)
    return np.stack([(x * second + p * down) * inverse, (x * up + p * first) * inverse], axis=-2)


def density(system: SampledSystem, response: Array) -> Array:
    """The cross-spectral matrix (..., channel, channel, frequency), from the system's `resolvent`.

    White noise of variance 1 has the density 1.
    """
    pushed = system.state_noise[..., None, :, :] / 2 @ response + system.cross_noise.mT.conj()[..., None]
    half = (response[..., :, None, :, :] * pushed.conj()[..., None, :, :, :]).sum(-2)
    if half.shape[-2] == 1:
        return 2 * half.real + system.record_noise.real[..., None]
    return half + half.swapaxes(-2, -3).conj() + system.record_noise[..., None]
