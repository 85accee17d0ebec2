"""The most likely constants of a device, given trials. The samples are Gaussian, so the likelihood is exact."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.fitter import Status, minimise
from postselect.analysis.inference.trials import Trial
from postselect.errors import InputError
from postselect.models.devices.base import Device

#: The step of a derivative, in widths of the prior.
_STEP = 1e-5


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
    status: Status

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

    def device_at(values: Array) -> Device:
        return start.moved(dict(zip(names, (values - place) * widths, strict=True)))

    def linearise(values: Array) -> tuple[Array, Array]:
        device, *nearby = (device_at(values + step) for step in _STEP * np.eye(len(names) + 1, len(names), -1))
        parts = [_linear(device, nearby, one, means) for one in trials]
        slopes, residual = (np.hstack(one) for one in zip(*parts, strict=True))
        return slopes @ residual - values, slopes @ slopes.T + np.eye(len(names))

    found = minimise(
        lambda values: 2 * _cost(device_at(values), trials, means) + values @ values, linearise, place, rounds=25
    )
    if not math.isfinite(found.deviance):
        raise InputError("The traces cannot come from the device that the station describes. Check its settings.")
    device = device_at(found.values)
    residual = np.concatenate([_linear(device, [], one, means)[1] for one in trials])
    freedom = sum(len(t.counts) * len(t.mean) * (len(t.mean) + 1) / 2 + means * len(t.mean) for t in trials)
    misfit = float(residual @ residual / freedom)
    spread = np.linalg.cholesky(np.linalg.inv(found.information) * max(1.0, misfit)).T * widths
    doubts = [dict(zip(names, row.tolist(), strict=True)) for row in spread]
    pulls = dict(zip(names, found.values.tolist(), strict=True))
    return DeviceFit(
        device, doubts, pulls, misfit, (misfit - 1) * math.sqrt(freedom / 2), found.deviance / 2, found.status
    )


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
