"""Linear systems driven by white noise, and their exact discretisation.

Every matrix may carry leading axes, which hold independent systems (the normal modes of a lattice, say).
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from postselect._typing import Array


@dataclass(frozen=True)
class SampledSystem:
    """r' = transition r + w and y = readout r + v, where y is the mean of dI/dt over one interval."""

    transition: Array
    readout: Array
    state_noise: Array  #: cov(w)
    record_noise: Array  #: cov(v)
    cross_noise: Array  #: cov(w, v)


@dataclass(frozen=True)
class LinearSystem:
    """dr = drift r dt + dw and dI = readout r dt + dv, from a Gaussian with `mean` and `covariance`.

    Per unit time, cov(dw) = diffusion, cov(dw, dv) = cross and cov(dv) = 1. A quadratic quantum model gives
    its record and one final set of commuting quadratures the same joint distribution as such a system does.
    """

    drift: Array
    diffusion: Array
    readout: Array
    cross: Array
    mean: Array
    covariance: Array

    def sampled(self, dt: float) -> SampledSystem:
        """Discretise the state and the integrated record together, with no error from the step."""
        *batch, channels, size = self.readout.shape
        drift = np.zeros((*batch, size + channels, size + channels))
        noise = np.zeros_like(drift)
        drift[..., :size, :size] = self.drift
        drift[..., size:, :size] = self.readout
        noise[..., :size, :size] = self.diffusion
        noise[..., :size, size:] = self.cross
        noise[..., size:, :size] = self.cross.mT
        noise[..., size:, size:] = np.eye(channels)
        flow, spread = propagate(drift, noise, dt)
        return SampledSystem(
            transition=flow[..., :size, :size],
            readout=flow[..., size:, :size] / dt,
            state_noise=spread[..., :size, :size],
            record_noise=spread[..., size:, size:] / dt**2,
            cross_noise=spread[..., :size, size:] / dt,
        )

    def unconditional(self, time: float) -> tuple[Array, Array]:
        """Mean and covariance at `time`, averaged over all records."""
        flow, spread = propagate(self.drift, self.diffusion, time)
        return (flow @ self.mean[..., None])[..., 0], flow @ self.covariance @ flow.mT + spread


def propagate(drift: Array, noise: Array, time: float) -> tuple[Array, Array]:
    """Return exp(A t) and ∫₀ᵗ exp(A s) D exp(Aᵀ s) ds for the drift A and the noise D.

    Van Loan's block exponential holds exp(−A t), which overflows when the decay is fast. It is therefore
    taken over a short time, which is then doubled.
    """
    size = drift.shape[-1]
    rate = float(np.abs(drift).sum(-1).max())
    doublings = math.ceil(math.log2(max(rate * time, 1.0)))
    block = np.zeros((*drift.shape[:-2], 2 * size, 2 * size))
    block[..., :size, :size] = -drift
    block[..., :size, size:] = noise
    block[..., size:, size:] = drift.mT
    exponential = scipy.linalg.expm(block * (time / 2**doublings))
    flow = exponential[..., size:, size:].mT
    spread = flow @ exponential[..., :size, size:]
    for _ in range(doublings):
        spread = spread + flow @ spread @ flow.mT
        flow = flow @ flow
    return flow, (spread + spread.mT) / 2


def matrix_root(covariance: Array) -> Array:
    """The symmetric square root, which exists for singular covariances too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.clip(values, 0, None))[..., None, :]) @ vectors.mT
