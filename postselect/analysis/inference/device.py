"""The most likely constants of a device, given trials. The samples are Gaussian, so the likelihood is exact."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.fitter import Status, minimise
from postselect.analysis.inference.trials import Trial
from postselect.errors import InputError
from postselect.models.devices.base import Device

#: The step of a derivative, in widths of the prior.
_STEP = 1e-5
#: The degrees by which a phase may drift from trial to trial. Only a large mean signal feels so little.
_WANDER = 1.0


@dataclass(frozen=True)
class Misfit:
    """How far some trials' moments lie from a device's."""

    chi_square: float
    freedom: float
    #: The variance of χ², and the number of shots times sites.
    variance: float
    count: float

    @classmethod
    def of(cls, chi_square: float, trials: Sequence[Trial], means: bool) -> Self:
        freedom = variance = 0.0
        for one in trials:
            size = len(one.mean)
            freedom += len(one.counts) * size * (size + 1) / 2 + means * size
            variance += float(np.sum(size * (size + 1) * (1 + (2 * size + 3) / one.counts))) + 2 * means * size
        return cls(chi_square, freedom, variance, sum(float(one.counts.sum()) for one in trials))

    @property
    def ratio(self) -> float:
        return self.chi_square / self.freedom

    @property
    def significance(self) -> float:
        """By how many standard deviations χ² exceeds its mean."""
        return (self.chi_square - self.freedom) / math.sqrt(self.variance)

    @property
    def excess(self) -> float:
        """What one shot adds to χ² beyond chance. One variance that is 10 % off adds 0.005."""
        return (self.chi_square - self.freedom) / self.count


@dataclass(frozen=True, eq=False)
class DeviceFit:
    device: Device
    #: The widths of the priors. The arrays here count in those, and in their order.
    priors: Mapping[str, float]
    #: How far each constant moved, and the covariance of that.
    pulls: Array
    covariance: Array
    misfit: Misfit
    status: Status

    @property
    def describes_the_data(self) -> bool:
        return self.misfit.significance < 6 or self.misfit.ratio < 1.05

    def slopes(self, function: Callable[[Device], Any]) -> Array:
        """How a function of the device follows each constant."""
        nearby = [function(one) for one in neighbours(self.device, self.priors, 100 * _STEP)]
        return (np.array(nearby) - np.asarray(function(self.device))) / (100 * _STEP)

    def estimates(self, function: Callable[[Device], Mapping[str, float]]) -> dict[str, Estimate]:
        slopes = self.slopes(lambda device: list(function(device).values()))
        errors = np.sqrt(np.einsum("ik,ij,jk->k", slopes, self.covariance, slopes))
        found = function(self.device).items()
        return {name: Estimate(float(value), float(error)) for (name, value), error in zip(found, errors, strict=True)}


def neighbours(device: Device, priors: Mapping[str, float], step: float) -> list[Device]:
    return [device.moved({name: step * width}) for name, width in priors.items()]


def uses_means(priors: Mapping[str, float]) -> bool:
    """The means of the samples count only if the detector's offset is free."""
    return "detector_offset" in priors


class Tangent:
    """The moments that a device predicts for a kind of trial, and how they follow the constants in `priors`."""

    def __init__(self, device: Device, priors: Mapping[str, float], trial: Trial, *, slopes: bool = True) -> None:
        self._means = uses_means(priors)
        self._mean, self._covariance = predicted(device, trial)
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance))
        nearby = [predicted(one, trial) for one in neighbours(device, priors if slopes else {}, _STEP)]
        self._mean_slopes = np.reshape([(mean - self._mean) / _STEP for mean, _ in nearby], (-1, len(self._mean)))
        self._slopes = np.reshape(
            [self._scaled(one) / _STEP for _, one in nearby], (-1, *self._scaled(self._covariance).shape)
        )

    def _scaled(self, covariance: Array) -> Array:
        return (self._whiten @ (covariance - self._covariance) @ self._whiten.mT).reshape(
            len(covariance), -1
        ) / math.sqrt(2)

    def normal_equations(self, trial: Trial, wander: Array | None = None) -> tuple[Array, Array, float]:
        """The pull, the information and χ². A change d of the constants leaves χ² − 2 pull·d + d·information·d."""
        residual = self._scaled(trial.covariance)
        weighted = (self._slopes * trial.counts[:, None]).reshape(len(self._slopes), residual.size)
        pull, information = weighted @ residual.ravel(), weighted @ self._slopes.reshape(weighted.shape).T
        chi_square = float(trial.counts @ np.sum(residual**2, axis=1))
        if not self._means:
            return pull, information, chi_square
        whiten = _mean_whitener(self._covariance[0], trial, wander)
        slopes, left = self._mean_slopes @ whiten.T, whiten @ (trial.mean - self._mean)
        return pull + slopes @ left, information + slopes @ slopes.T, chi_square + float(left @ left)


def _mean_whitener(covariance: Array, trial: Trial, wander: Array | None) -> Array:
    spread = covariance / trial.shots + (0 if wander is None else wander.T @ wander)
    return np.linalg.inv(np.linalg.cholesky(spread))


def wander_of(device: Device, trial: Trial) -> Array:
    """How the drift of each phase may have moved a trial's mean."""
    mean = predicted(device, trial)[0]
    return np.array(
        [predicted(one, trial)[0] - mean for one in neighbours(device, dict.fromkeys(device.phases(), _WANDER), 1)]
    )


def fit_device(
    start: Device,
    trials: Sequence[Trial],
    priors: Mapping[str, float],
    *,
    centre: Device | None = None,
    thorough: bool = True,
) -> DeviceFit:
    """Fisher scoring from `start`, for the constants that `priors` gives a width: of the logarithm, where relative.

    The priors are centred on `centre`, by default `start`. A `thorough` fit also tests that it ends at a minimum.
    """
    names, widths, means = list(priors), np.array(list(priors.values())), uses_means(priors)
    known, origin = start.constants(), centre or start
    place = np.array([known[name].distance(getattr(origin, name), getattr(start, name)) for name in names]) / widths
    wanders = [wander_of(start, one) if means else None for one in trials]

    def device_at(values: Array) -> Device:
        return start.moved(dict(zip(names, (values - place) * widths, strict=True)))

    def equations(values: Array, slopes: bool) -> list[Any]:
        device, pairs = device_at(values), zip(trials, wanders, strict=True)
        parts = [Tangent(device, priors, one, slopes=slopes).normal_equations(one, wander) for one, wander in pairs]
        return [sum(part) for part in zip(*parts, strict=True)]

    def linearise(values: Array) -> tuple[Array, Array]:
        pull, information, _ = equations(values, True)
        return pull - values, information + np.eye(len(names))

    def deviance(values: Array) -> float:
        return 2 * _cost(device_at(values), trials, means, wanders) + values @ values

    options: dict[str, Any] = {} if thorough else {"restarts": None, "tolerance": 0.5}
    found = minimise(deviance, linearise, place, rounds=25 if thorough else 12, **options)
    if not math.isfinite(found.deviance):
        raise InputError("The traces cannot come from the device that the station describes. Check its settings.")
    misfit = Misfit.of(equations(found.values, False)[2], trials, means)
    covariance = np.linalg.inv(found.information) * max(1.0, misfit.ratio)
    return DeviceFit(device_at(found.values), dict(priors), found.values, covariance, misfit, found.status)


def best_of(start: Device, trials: Sequence[Trial], grid: Mapping[str, Iterable[float]], *, means: bool) -> Device:
    """The most likely device among all combinations of these changes."""
    changes = itertools.product(*grid.values())
    return most_likely([start.moved(dict(zip(grid, one, strict=True))) for one in changes], trials, means=means)


def most_likely(devices: Sequence[Device], trials: Sequence[Trial], *, means: bool) -> Device:
    return min(devices, key=lambda device: _cost(device, trials, means, [None] * len(trials)))


def predicted(device: Device, trial: Trial) -> tuple[Array, Array]:
    """The mean of one site's samples, and the covariance of each mode's."""
    mean, covariance = trial.setup.chain(device).moments(trial.setup.samples - len(trial.mean))
    offset = device.detector_offset * trial.setup.weights.sum()
    return mean[0] + offset, covariance + trial.setup.rounding * np.eye(len(trial.mean))


def _cost(device: Device, trials: Sequence[Trial], means: bool, wanders: Sequence[Array | None]) -> float:
    total = 0.0
    for trial, wander in zip(trials, wanders, strict=True):
        with np.errstate(all="ignore"):
            mean, covariance = predicted(device, trial)
            try:
                root = np.linalg.cholesky(covariance)
                total += means and np.sum((_mean_whitener(covariance[0], trial, wander) @ (trial.mean - mean)) ** 2) / 2
            except np.linalg.LinAlgError:
                return math.inf
            terms = np.trace(np.linalg.solve(covariance, trial.covariance), axis1=1, axis2=2) / 2
            total += trial.counts @ (terms + np.log(root.diagonal(axis1=1, axis2=2)).sum(1))
    return total if math.isfinite(total) else math.inf
