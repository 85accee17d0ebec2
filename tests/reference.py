"""References that share no code with the package: Heisenberg's equations for one oscillator, integrated directly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal


@dataclass(frozen=True)
class Oscillator:
    """x(t) = x₀ cos h₀t + p₀ sin h₀t + √Γ ∫ sin h₀(t − s) dB(s), where B is the measurement's back-action."""

    h0: float = 1.0
    gamma: float = 1.0
    efficiency: float = 1.0
    dt: float = 0.05
    samples: int = 200
    angle: float = 0.0
    substeps: int = 10

    @cached_property
    def covariance(self):
        """Of the samples and, last, the outcome."""
        step = self.dt / self.substeps
        kicks = (np.arange(self.samples * self.substeps) + 0.5) * step
        times = np.append(kicks, self.samples * self.dt)
        phase = self.h0 * times + np.append(np.zeros(len(kicks)), self.angle)
        driven = np.sin(phase[:, None] - self.h0 * kicks) * (times[:, None] > kicks) * np.sqrt(self.gamma * step)
        response = np.column_stack([np.cos(phase) / np.sqrt(2), np.sin(phase) / np.sqrt(2), driven])
        signal = response[:-1].reshape(self.samples, self.substeps, -1).mean(1)
        rows = np.vstack([2 * np.sqrt(self.efficiency * self.gamma) * signal, response[-1]])
        return rows @ rows.T + np.diag(np.append(np.full(self.samples, 1 / self.dt), 0))

    @cached_property
    def taps(self):
        return np.linalg.solve(self.covariance[:-1, :-1], self.covariance[:-1, -1])

    @property
    def conditional_variance(self):
        return self.covariance[-1, -1] - self.taps @ self.covariance[:-1, -1]

    def draw(self, shots, seed):
        """Records (shot, time) and outcomes (shot)."""
        noise = np.random.default_rng(seed).standard_normal((shots, self.samples + 1))
        joint = noise @ np.linalg.cholesky(self.covariance).T
        return joint[:, :-1], joint[:, -1]


def thermal_trace(modes, samples, dt, seed, noise=1.0):
    """White noise plus damped modes, each given as (frequency, full width, variance)."""
    rng = np.random.default_rng(seed)
    trace = noise * rng.standard_normal(samples)
    for frequency, width, variance in modes:
        pole = np.exp((2j * frequency - width) * np.pi * dt)
        kicks = rng.standard_normal(samples) + 1j * rng.standard_normal(samples)
        kicks[0] /= np.sqrt(1 - abs(pole) ** 2)
        trace += np.sqrt(variance * (1 - abs(pole) ** 2)) * scipy.signal.lfilter([1], [1, -pole], kicks).real
    return trace


def within(estimate, truth, errors=4.0):
    """Whether an estimate lies within so many of its own error bars of the truth."""
    return abs(estimate.value - truth) <= errors * estimate.error


def assert_mean(values, truth, errors=4.5, slack=0.0):
    """The mean over the first axis must agree with `truth` within its standard error."""
    values = np.asarray(values)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(0) - truth), errors * error + slack + 1e-12)
