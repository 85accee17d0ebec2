"""Linear systems driven by white noise, and their exact discretisation.

Every matrix may carry leading axes, which hold independent systems (the normal modes of a lattice, say).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from postselect._typing import Array


@dataclass(frozen=True)
class SampledSystem:
    """r' = transition r + drive u + w and y = readout r + feedthrough u + v, for one interval.

    y is the mean of dI/dt over the interval, and the inputs u are held during it.
    """

    transition: Array
    readout: Array
    state_noise: Array  #: cov(w)
    record_noise: Array  #: cov(v)
    cross_noise: Array  #: cov(w, v)
    #: Further joint covariances of (w, v) in the first interval, each with the factor that it shrinks by a step.
    fading: tuple[tuple[float, Array], ...] = ()
    drive: Array | None = None
    feedthrough: Array | None = None

    def intervals(self, samples: int | None = None) -> Iterator[Self]:
        """The system in each interval, by default without end. Once no noise fades any more, it is one object."""
        size, steady = self.transition.shape[-1], replace(self, fading=())
        for index in itertools.islice(itertools.count(), samples):
            if all(factor**index < 1e-16 for factor, _ in self.fading):
                yield steady
                continue
            more = np.sum([factor**index * joint for factor, joint in self.fading], axis=0)
            yield replace(
                steady,
                state_noise=self.state_noise + more[..., :size, :size],
                record_noise=self.record_noise + more[..., size:, size:],
                cross_noise=self.cross_noise + more[..., :size, size:],
            )


@dataclass(frozen=True)
class LinearSystem:
    """dr = (drift r + drive u) dt + dw and dI = readout r dt + dv, from a Gaussian with `mean` and `covariance`.

    I has any number of channels, and u holds the logged inputs. Per unit time, cov(dw) = diffusion,
    cov(dw, dv) = cross and cov(dv) = record_noise, by default 1. A quadratic quantum model gives its record and one
    final set of commuting quadratures the same joint distribution as such a system does.
    """

    drift: Array
    diffusion: Array
    readout: Array
    cross: Array
    mean: Array
    covariance: Array
    #: Pairs (rate, D), each of which adds D exp(−rate t) to the diffusion.
    fading: tuple[tuple[float, Array], ...] = ()
    drive: Array | None = None
    record_noise: Array | None = None

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def imprecision(self) -> Array:
        return np.eye(self.readout.shape[-2]) if self.record_noise is None else self.record_noise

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
        noise[..., size:, size:] = self.imprecision
        flow, spread = propagate(drift, noise, dt)
        unit = np.append(np.ones(size), np.full(channels, 1 / dt))
        fading = [
            (math.exp(-rate * dt), np.outer(unit, unit) * _fading_spread(drift, np.pad(one, (0, channels)), rate, dt))
            for rate, one in self.fading
        ]
        held = None if self.drive is None else _held(drift, self.drive, dt)
        return SampledSystem(
            drive=None if held is None else held[..., :size, :],
            feedthrough=None if held is None else held[..., size:, :] / dt,
            fading=tuple(fading),
            transition=flow[..., :size, :size],
            readout=flow[..., size:, :size] / dt,
            state_noise=spread[..., :size, :size],
            record_noise=spread[..., size:, size:] / dt**2,
            cross_noise=spread[..., :size, size:] / dt,
        )

    def unconditional(self, time: float) -> tuple[Array, Array]:
        """Mean and covariance at `time`, averaged over all records."""
        flow, spread = propagate(self.drift, self.diffusion, time)
        spread = spread + sum(_fading_spread(self.drift, one, rate, time) for rate, one in self.fading)
        return (flow @ self.mean[..., None])[..., 0], flow @ self.covariance @ flow.mT + spread


def _held(drift: Array, drive: Array, time: float) -> Array:
    """How far each input, held at 1, has moved the state by `time`. `drive` acts on the state's first entries."""
    size, (rows, inputs) = drift.shape[-1], drive.shape[-2:]
    block = np.zeros((*drift.shape[:-2], size + inputs, size + inputs))
    block[..., :size, :size], block[..., :rows, size:] = drift, drive
    return scipy.linalg.expm(block * time)[..., :size, size:]


def _fading_spread(drift: Array, noise: Array, rate: float, time: float) -> Array:
    """The covariance that the noise D exp(−rate t) has built up by `time`."""
    pieces = max(1, math.ceil(rate * time / 100))
    flow, spread = propagate(drift + rate / 2 * np.eye(drift.shape[-1]), noise, time / pieces)
    shrink = math.exp(-rate * time / pieces)
    total = np.zeros_like(spread)
    for piece in range(1, pieces + 1):
        total = shrink * flow @ total @ flow.mT + shrink**piece * spread
    return total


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
