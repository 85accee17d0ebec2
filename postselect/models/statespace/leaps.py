"""Many steps of the Kalman filter's covariance at once, by doubling. It needs no damping and no steady state."""

from collections.abc import Iterator

import numpy as np

from postselect._typing import Array
from postselect.models.statespace.system import SampledSystem


class Leaps:
    """Any number of samples take a covariance P to H + A P (1 + G P)⁻¹ Aᵀ. It keeps A, G and H for each power of 2."""

    def __init__(self, system: SampledSystem) -> None:
        seen = np.linalg.solve(system.record_noise, system.readout)
        known = system.cross_noise @ np.linalg.solve(system.record_noise, system.cross_noise.T)
        self._powers = [
            (system.transition - system.cross_noise @ seen, system.readout.T @ seen, system.state_noise - known)
        ]

    def after(self, covariance: Array, samples: int) -> Array:
        for power in _powers_in(samples):
            flow, seen, noise = self._power(power)
            covariance = noise + flow @ np.linalg.solve(np.eye(len(flow)) + covariance @ seen, covariance) @ flow.T
            covariance = (covariance + covariance.T) / 2
        return covariance

    def _power(self, power: int) -> tuple[Array, Array, Array]:
        while len(self._powers) <= power:
            flow, seen, noise = self._powers[-1]
            inverse = np.linalg.inv(np.eye(len(flow)) + noise @ seen)
            self._powers.append(
                (flow @ inverse @ flow, seen + flow.T @ seen @ inverse @ flow, noise + flow @ inverse @ noise @ flow.T)
            )
        return self._powers[power]


def accumulated(flow: Array, source: Array, steps: int, start: Array | None = None) -> Array:
    """X after so many steps of X ← flow X flowᵀ + source, from `start` or 0. `source` may have leading axes."""
    total, wanted = np.zeros_like(source) if start is None else start, set(_powers_in(steps))
    for power in range(steps.bit_length()):
        if power in wanted:
            total = source + flow @ total @ flow.T
        source, flow = source + flow @ source @ flow.T, flow @ flow
    return total


def _powers_in(number: int) -> Iterator[int]:
    return (power for power in range(number.bit_length()) if number >> power & 1)
