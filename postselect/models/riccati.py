"""The conditional covariance of a linear system, and the Kalman filter that goes with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.linear import LinearSystem, SampledSystem


@dataclass(frozen=True)
class KalmanStep:
    """One sample y updates the conditional mean as m' = transition m + gain (y − readout m)."""

    gain: Array
    innovation: Array  #: cov(y − readout m)
    covariance: Array  #: The conditional covariance after the sample.


def kalman_steps(sampled: SampledSystem, covariance: Array, samples: int) -> Iterator[KalmanStep]:
    """Follow the covariance from its start. Once it has settled, the same step object is yielded again."""
    flow, readout = sampled.transition, sampled.readout
    settled = False
    for index in range(samples):
        if not settled:
            state_noise, record_noise, cross_noise = sampled.noise(index)
            carried = flow @ covariance
            innovation = readout @ covariance @ readout.mT + record_noise
            overlap = carried @ readout.mT + cross_noise
            gain = overlap / innovation if innovation.shape[-1] == 1 else np.linalg.solve(innovation, overlap.mT).mT
            updated = carried @ flow.mT + state_noise - gain @ overlap.mT
            updated = (updated + updated.mT) / 2
            settled = np.abs(updated - covariance).max() <= 1e-14 * np.abs(updated).max()
            covariance = updated
            step = KalmanStep(gain, innovation, covariance)
        yield step


def kalman_taps(system: LinearSystem, targets: Array, dt: float, samples: int) -> tuple[Array, Array]:
    """The exact filter for `targets` @ r at the end of a shot, with the transient from its start.

    Returns:
        Taps shaped (..., target, channel, time) and constants shaped (..., target). The conditional mean is
        the constant plus the sum of taps times samples.
    """
    sampled = system.sampled(dt)
    gains = [step.gain for step in kalman_steps(sampled, system.covariance, samples)]
    carried = np.broadcast_to(targets, (*system.drift.shape[:-2], *targets.shape[-2:]))
    taps = []
    for gain in reversed(gains):
        taps.append(carried @ gain)
        carried = carried @ sampled.transition - taps[-1] @ sampled.readout
    return np.stack(taps[::-1], axis=-1), (carried @ system.mean[..., None])[..., 0]


def steady_state(system: LinearSystem, dt: float | None = None) -> Array:
    """The covariance that every trajectory reaches, for a continuous record or for samples `dt` apart."""
    try:
        if dt is None:
            unit = np.eye(len(system.readout))
            solve = scipy.linalg.solve_continuous_are
            return solve(system.drift.T, system.readout.T, system.diffusion, unit, s=system.cross)
        step = system.sampled(dt)
        solve = scipy.linalg.solve_discrete_are
        return solve(step.transition.T, step.readout.T, step.state_noise, step.record_noise, s=step.cross_noise)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "The model has no steady state: some quadrature is neither seen in the record nor damped."
        ) from error
