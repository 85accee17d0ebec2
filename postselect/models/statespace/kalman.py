"""The Kalman filter and smoother. `kalman_steps` is the only recursion for the covariance; all else is built on it.

A state's index counts the samples before it: state 0 starts the shot, and state k + 1 ends sample k.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.statespace.system import LinearSystem, SampledSystem


@dataclass(frozen=True)
class KalmanStep:
    """One sample y updates the conditional mean as m' = transition m + gain (y − readout m)."""

    system: SampledSystem
    gain: Array
    innovation: Array  #: cov(y − readout m)
    covariance: Array  #: The conditional covariance after the sample.

    def advance(self, mean: Array, sample: Array, inputs: Array | None = None) -> tuple[Array, Array]:
        """The next mean, and the sample less its prediction. All are columns, one for each shot."""
        error, moved = sample - self.system.readout @ mean, self.system.transition @ mean
        if self.system.drive is not None and self.system.feedthrough is not None:
            if inputs is None:
                raise InputError("The model has inputs, and their values were not given.")
            error, moved = error - self.system.feedthrough @ inputs, moved + self.system.drive @ inputs
        return moved + self.gain @ error, error


def kalman_steps(intervals: Iterable[SampledSystem], covariance: Array) -> Iterator[KalmanStep]:
    """Follow the covariance from its start. While it stays settled, the same step object is yielded again."""
    settled = None
    for system in intervals:
        if system is not settled:
            carried = system.transition @ covariance
            innovation = system.readout @ covariance @ system.readout.mT + system.record_noise
            overlap = carried @ system.readout.mT + system.cross_noise
            if innovation.shape[-1] == 1:
                # A twin's detector may have no noise, and then a sample that is known already tells nothing.
                innovation = np.maximum(innovation, 0)
                gain = overlap / np.where(innovation > 0, innovation, np.inf)
            else:
                gain = np.linalg.solve(innovation, overlap.mT).mT
            updated = carried @ system.transition.mT + system.state_noise - gain @ overlap.mT
            updated = (updated + updated.mT) / 2
            settled = system if np.abs(updated - covariance).max() <= 1e-14 * np.abs(updated).max() else None
            covariance = updated
            step = KalmanStep(system, gain, innovation, covariance)
        yield step


@dataclass(frozen=True)
class States:
    """The state at every edge of the samples. The covariances are the same for all shots."""

    means: Array  #: (shot, state, edge)
    covariances: Array  #: (edge, state, state)


@dataclass(frozen=True)
class Filtered(States):
    """Each state given the samples before it."""

    innovations: Array  #: (shot, channel, time): each sample less its prediction
    log_likelihood: Array  #: (shot)
    steps: list[KalmanStep]


def kalman_filter(system: LinearSystem, dt: float, records: Array, inputs: Array | None = None) -> Filtered:
    """Filter records (shot, channel, time), under inputs (shot, input, time) that are held over each sample."""
    shots, channels, samples = records.shape
    steps = list(kalman_steps(system.sampled(dt).intervals(samples), system.covariance))
    means, errors = np.empty((samples + 1, len(system.mean), shots)), np.empty((samples, channels, shots))
    means[0] = system.mean[:, None]
    for index, step in enumerate(steps):
        held = None if inputs is None else inputs[..., index].T
        means[index + 1], errors[index] = step.advance(means[index], records[..., index].T, held)
    spreads = np.array([step.innovation for step in steps])
    squares = np.einsum("tcs,tcs->s", errors, np.linalg.inv(spreads) @ errors)
    log_likelihood = -(squares + np.linalg.slogdet(2 * math.pi * spreads)[1].sum()) / 2
    covariances = np.array([system.covariance, *(step.covariance for step in steps)])
    return Filtered(means.T, covariances, errors.T, log_likelihood, steps)


def kalman_smoother(filtered: Filtered) -> States:
    """Each state given the whole shot, by de Jong's backward recursion, which inverts no covariance of the state."""
    means, covariances = filtered.means.T.copy(), filtered.covariances.copy()
    pull, information = np.zeros_like(means[0]), np.zeros_like(covariances[0])
    for index, step in reversed(list(enumerate(filtered.steps))):
        closed = step.system.transition - step.gain @ step.system.readout
        seen = np.linalg.solve(step.innovation, step.system.readout).T
        pull = seen @ filtered.innovations[..., index].T + closed.T @ pull
        information = seen @ step.system.readout + closed.T @ information @ closed
        means[index] += covariances[index] @ pull
        covariances[index] -= covariances[index] @ information @ covariances[index]
    return States(means.T, covariances)


def kalman_taps(system: LinearSystem, targets: Array, dt: float, samples: int) -> tuple[Array, Array]:
    """The exact filter for `targets` @ r at the end of a shot, with the transient from its start.

    Returns:
        Taps shaped (..., target, channel, time) and constants shaped (..., target). The conditional mean is
        the constant plus the sum of taps times samples. Any inputs follow the channels.
    """
    sampled = system.sampled(dt)
    gains = [step.gain for step in kalman_steps(sampled.intervals(samples), system.covariance)]
    carried = np.broadcast_to(targets, (*system.drift.shape[:-2], *targets.shape[-2:]))
    taps = []
    for gain in reversed(gains):
        own = carried @ gain
        driven = [] if sampled.drive is None else [carried @ sampled.drive - own @ sampled.feedthrough]
        taps.append(np.concatenate([own, *driven], axis=-1))
        carried = carried @ sampled.transition - own @ sampled.readout
    return np.stack(taps[::-1], axis=-1), (carried @ system.mean[..., None])[..., 0]


def steady_step(system: SampledSystem) -> KalmanStep:
    """The step that the filter settles to. It raises `LinAlgError` or `ValueError` if there is none."""
    noise = (system.state_noise + system.state_noise.T) / 2
    covariance = scipy.linalg.solve_discrete_are(
        system.transition.T, system.readout.T, noise, system.record_noise, s=system.cross_noise
    )
    return next(kalman_steps([system], covariance))


def steady_state(system: LinearSystem, dt: float | None = None) -> Array:
    """The covariance that every trajectory reaches, for a continuous record or for samples `dt` apart."""
    try:
        if dt is not None:
            return steady_step(system.sampled(dt)).covariance
        solve = scipy.linalg.solve_continuous_are
        return solve(system.drift.T, system.readout.T, system.diffusion, system.imprecision, s=system.cross)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "The model has no steady state: some quadrature is neither seen in the record nor damped."
        ) from error
