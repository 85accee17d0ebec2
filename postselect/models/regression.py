"""S and g by quantum regression, and the filter that solves S f = g. No conditional state appears."""

import math

import numpy as np
import scipy.sparse.linalg

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models.master import liouvillian
from postselect.models.quantum import Operators
from postselect.models.statespace.system import LinearSystem

#: Points in each sample at which a master equation's correlators are taken.
_POINTS = 3


def linear_taps(system: LinearSystem, targets: Array, dt: float, samples: int) -> tuple[Array, Array]:
    """For a Gaussian model, exactly. The arguments and results are those of `kalman_taps`."""
    sampled = system.sampled(dt)
    flow, readout = sampled.transition, sampled.readout
    *batch, channels, size = readout.shape
    length = samples * channels
    require_memory(24 * math.prod(batch) * length**2, "S over all samples", "Use the analytic filter.")
    s, level = np.zeros((*batch, length, length)), np.empty((*batch, length, 1))
    # The covariance of the present state with each earlier sample evolves as the mean does.
    g = np.zeros((*batch, size, length))
    mean, covariance = system.mean[..., None], system.covariance
    for index, interval in enumerate(sampled.intervals(samples)):
        now = slice(index * channels, (index + 1) * channels)
        s[..., now, :], level[..., now, :] = readout @ g, readout @ mean
        s[..., now, now] = (readout @ covariance @ readout.mT + interval.record_noise) / 2
        g = flow @ g
        g[..., now] = flow @ covariance @ readout.mT + interval.cross_noise
        mean, covariance = flow @ mean, flow @ covariance @ flow.mT + interval.state_noise
    return _solve(s + s.mT, targets @ g, targets @ mean, level, channels)


def quantum_taps(model: Operators, dt: float, samples: int) -> tuple[Array, Array]:
    """For any master equation, to second order in dt. The targets are all x and then all p.

    A sample at s kicks the state to cρ + ρc†. That evolves as a state does, and its overlap with c + c† at a later
    time is S, and with a target g.
    """
    sites, size, count = model.sites, model.size, samples * _POINTS
    require_memory(
        16 * size**2 * count * 10 * sites + 40 * (count * sites) ** 2, "Quantum regression", "Use a learned filter."
    )
    generator, step = liouvillian(model), dt / _POINTS

    def evolve(operator: object, start: Array, first: float, points: int) -> Array:
        last = first + step * (points - 1)
        return scipy.sparse.linalg.expm_multiply(operator, start, start=first, stop=last, num=points)

    states = evolve(generator, model.initial_density.astype(complex).ravel(), step / 2, count).reshape(
        count, size, size
    )
    seen = [math.sqrt(eta) * one for eta, one in zip(model.efficiency[:sites], model.channels, strict=False)]
    # Only the real part of the overlap with a Hermitian operator is needed, so 2cρ stands for cρ + ρc†.
    kicks = 2 * np.array([[(one @ state).ravel() for one in seen] for state in states]).reshape(count * sites, -1)
    level = kicks[:, :: size + 1].sum(1).real
    signals = np.array([(one + one.conj().T).toarray().T.ravel() for one in seen]).T
    targets = np.array([one.toarray().T.ravel() for one in (*model.x, *(model.p or [0 * x for x in model.x]))]).T
    later = evolve(generator.T, signals, 0, count).transpose(0, 2, 1).reshape(count * sites, -1)
    at_end = evolve(generator.T, targets, step / 2, count)[::-1]

    by_lag = (later @ kicks.T).real.reshape(count, sites, count, sites)
    s = np.zeros((count, sites, count, sites))
    for lag in range(count):
        early = np.arange(count - lag)
        s[early + lag, :, early] = by_lag[lag].transpose(1, 0, 2)[early] / (1 if lag else 2)
    square = s.reshape(count * sites, -1)
    mean = (states[-1].ravel() @ at_end[-1]).real[:, None]
    g = (kicks.reshape(count, sites, -1) @ at_end).real.reshape(count * sites, -1).T - mean * level

    def averaged(values: Array) -> Array:
        return values.reshape(-1, samples, _POINTS, sites).mean(2).reshape(len(values), -1)

    connected = averaged(averaged(square + square.T - np.outer(level, level)).T)
    return _solve(connected + np.eye(samples * sites) / dt, averaged(g), mean, averaged(level[None]).T, sites)


def _solve(s: Array, g: Array, mean: Array, level: Array, channels: int) -> tuple[Array, Array]:
    taps = np.linalg.solve(s, g.mT).mT
    return taps.reshape(*taps.shape[:-1], -1, channels).mT, (mean - taps @ level)[..., 0]
