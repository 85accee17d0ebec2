"""The most likely constants of a device, given trials. The samples are Gaussian, so the likelihood is exact."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.calibration.trials import Trial
from postselect.analysis.estimates import Estimate
from postselect.errors import InputError
from postselect.models.devices.base import Device

#: The step of a derivative, in widths of the prior.
_STEP = 1e-5
_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class DeviceFit:
    device: Device
    #: Changes of the constants that are independent, and one standard deviation each.
    doubts: list[dict[str, float]]
    #: How far each constant moved, in widths of its prior.
    pulls: dict[str, float]
    #: χ² over its degrees of freedom, and by how many standard deviations that exceeds 1.
    misfit: float
    significance: float
    #: Minus the logarithm of the posterior.
    cost: float

    @property
    def describes_the_data(self) -> bool:
        return self.significance < 6 or self.misfit < 1.05

    def changes(self, function: Callable[[Device], Any]) -> Array:
        """How each doubt moves a function of the device."""
        centre = np.asarray(function(self.device))
        nearby = [function(self.device.moved({name: by / 100 for name, by in one.items()})) for one in self.doubts]
        return 100 * (np.array(nearby) - centre)

    def estimates(self, function: Callable[[Device], Mapping[str, float]]) -> dict[str, Estimate]:
        errors = np.linalg.norm(self.changes(lambda device: list(function(device).values())), axis=0)
        found = function(self.device).items()
        return {name: Estimate(float(value), float(error)) for (name, value), error in zip(found, errors, strict=True)}


def fit_device(
    start: Device, trials: Sequence[Trial], priors: Mapping[str, float], *, centre: Device | None = None
) -> DeviceFit:
    """Fisher scoring from `start`, for the constants that `priors` gives a width: of the logarithm, where relative.

    The priors are centred on `centre`, by default `start`. The means of the samples count only if `detector_offset` is
    among those constants.
    """
    names, widths, means = list(priors), np.array(list(priors.values())), "detector_offset" in priors
    known = start.constants()
    place = (
        np.array([known[name].distance(getattr(centre or start, name), getattr(start, name)) for name in names])
        / widths
    )

    def moved(device: Device, step: Array) -> Device:
        return device.moved(dict(zip(names, step * widths, strict=True)))

    device, cost = start, _cost(start, trials, means) + place @ place / 2
    if not math.isfinite(cost):
        raise InputError("The traces cannot come from the device that the station describes. Check its settings.")
    for _ in range(_ROUNDS):
        nearby = [moved(device, step) for step in _STEP * np.eye(len(names))]
        slopes, residual = (
            np.hstack(one) for one in zip(*(_linear(device, nearby, t, means) for t in trials), strict=True)
        )
        information, pull = slopes @ slopes.T + np.eye(len(names)), slopes @ residual - place
        full = np.linalg.solve(information, pull)
        if full @ pull < 0.01:
            break
        for share in min(1, 1 / np.abs(full).max()) / 3.0 ** np.arange(8):
            step = share * full
            if (lower := _cost(moved(device, step), trials, means) + np.sum((place + step) ** 2) / 2) < cost:
                device, cost, place = moved(device, step), lower, place + step
                break
        else:
            break
    freedom = sum(len(t.counts) * len(t.mean) * (len(t.mean) + 1) / 2 + means * len(t.mean) for t in trials)
    misfit = float(residual @ residual / freedom)
    spread = np.linalg.cholesky(np.linalg.inv(information) * max(1.0, misfit)).T * widths
    doubts = [dict(zip(names, row.tolist(), strict=True)) for row in spread]
    pulls = dict(zip(names, place.tolist(), strict=True))
    return DeviceFit(device, doubts, pulls, misfit, (misfit - 1) * math.sqrt(freedom / 2), float(cost))


def best_of(start: Device, trials: Sequence[Trial], grid: Mapping[str, Iterable[float]], *, means: bool) -> Device:
    """The most likely device among all combinations of these changes."""
    devices = (start.moved(dict(zip(grid, changes, strict=True))) for changes in itertools.product(*grid.values()))
    return min(devices, key=lambda device: _cost(device, trials, means))


def predicted(device: Device, trial: Trial) -> tuple[Array, Array]:
    """The mean of one site's samples, and the covariance of each mode's."""
    mean, covariance = trial.setup.chain(device).moments()
    offset = device.detector_offset * trial.setup.weights.sum()
    return mean[0] + offset, covariance + trial.setup.rounding * np.eye(len(trial.mean))


def _cost(device: Device, trials: Sequence[Trial], means: bool) -> float:
    total = 0.0
    for trial in trials:
        with np.errstate(all="ignore"):
            mean, covariance = predicted(device, trial)
            try:
                root = np.linalg.cholesky(covariance)
            except np.linalg.LinAlgError:
                return math.inf
            moments = trial.covariance + means * np.outer(trial.mean - mean, trial.mean - mean)
            terms = np.trace(np.linalg.solve(covariance, moments), axis1=1, axis2=2) / 2
            total += trial.counts @ (terms + np.log(root.diagonal(axis1=1, axis2=2)).sum(1))
    return total if math.isfinite(total) else math.inf


def _linear(device: Device, nearby: list[Device], trial: Trial, means: bool) -> tuple[Array, Array]:
    """The slopes of the predicted moments and their residuals, scaled so that the residuals are unit noise."""
    mean, covariance = predicted(device, trial)
    whiten, weight = np.linalg.inv(np.linalg.cholesky(covariance)), np.sqrt(trial.counts)

    def scaled(other_mean: Array, other_covariance: Array) -> Array:
        second = whiten @ (other_covariance - covariance) @ whiten.mT * weight[:, None, None] / math.sqrt(2)
        return np.append(second, whiten[0] @ (other_mean - mean) * weight[0] * means)

    return np.array([scaled(*predicted(one, trial)) for one in nearby]) / _STEP, scaled(trial.mean, trial.covariance)
