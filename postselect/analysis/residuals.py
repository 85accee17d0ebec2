"""Outcome − estimator, from which every conditional variance and correlation comes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postselect._typing import Array
from postselect.analysis.blocks import LEAST_SHOTS, Blocks
from postselect.analysis.estimates import Estimate, drift_factor, mean_of
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.observations import Observations
from postselect.records.readout import ReadoutNoise, noise_at, readout_noises

#: Standard deviations by which estimator and outcome must be correlated. Cross-fitting widens the spread of
#: that correlation under chance by up to √2.
_LEAST_SIGNIFICANCE = 4.0

#: Takes values (shot, site) to second moments, one row for each independent part.
Statistic = Callable[[Array], Array]


@dataclass(frozen=True)
class Sample:
    """Independent rows whose mean is the estimate, and the doubt that their scatter does not show."""

    rows: Array
    #: It moves all entries together.
    systematic: Array | float = 0.0
    #: Each entry may be off by this much on its own.
    floor: float = 0.0
    #: Two independent errors of the readout's calibration, which all settings share.
    calibration: tuple[Array | float, Array | float] = (0.0, 0.0)

    @property
    def value(self) -> Array:
        return self.rows.mean(0)

    @property
    def error(self) -> Array:
        widening = drift_factor(self.rows.reshape(len(self.rows), -1)[:, 0])
        scatter = widening * self.rows.std(0, ddof=1) / np.sqrt(len(self.rows))
        return np.hypot(np.hypot(scatter, np.hypot(*self.calibration)), np.maximum(np.abs(self.systematic), self.floor))

    @property
    def estimate(self) -> Estimate:
        return Estimate(float(self.value), float(self.error))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The shots of one setting."""

    data: Observations
    fit: Fit
    setting: int

    @cached_property
    def shots(self) -> Array:
        return self.data.shots_of(self.setting)

    @property
    def blocks(self) -> Blocks:
        return Blocks.of(self.data.sampling.geometry, len(self.shots))

    def own(self, values: Array) -> Array:
        return values if len(values) == len(self.shots) else values[self.shots]

    def centred(self, values: Array) -> Array:
        """Less the mean of each site, or of all sites if the shots are few; scaled so that squares are unbiased."""
        axis, count = (0, len(values)) if len(values) >= LEAST_SHOTS else (None, values.size)
        centred = values - values.mean(axis)
        centred *= np.sqrt(count / (count - 1))
        return centred

    @property
    def deviation(self) -> Array:
        return self.centred(self.own(self.data.outcome))

    @property
    def held_out(self) -> Array:
        return self.own(self.data.outcome) - self.own(self.fit.held_out)

    def squares(self, values: Array) -> Array:
        if self.blocks.whole_shots and values.shape[1] > 1:
            return np.einsum("si,si->s", values, values) / values.shape[1]
        return self.blocks.means(values**2)

    @cached_property
    def predicts(self) -> bool:
        """Whether outcome and estimator go together more than they would after shuffling the shots."""
        deviation, estimator = self.deviation, self.centred(self.own(self.fit.held_out))
        if deviation.shape[1] == 1:
            chance = np.sqrt(np.vdot(estimator, estimator) * np.vdot(deviation, deviation)) / len(deviation) ** 1.5
        else:
            chance = mean_of(self.blocks.means(deviation * estimator)).error
        together = np.vdot(deviation, estimator) / deviation.size > _LEAST_SIGNIFICANCE * chance
        return bool(together and self.squares(self.held_out).mean() < self.squares(deviation).mean())

    def learning(self, statistic: Statistic) -> Array:
        """What the filter's own noise adds to held-out shots: about as much as it takes from its training shots."""
        held_out, in_sample = (statistic(one).mean(0) for one in self.fit.training_residuals(self.data, self.setting))
        return (held_out - in_sample) * self.fit.folds / (2 * self.fit.folds - 1)

    def conditional(self, statistic: Statistic) -> Sample:
        """Second moments within a trajectory.

        On one site they are those of the held-out residuals, an upper bound. A lattice averages over so many sites
        that the filter's own noise would stand out of the error bar, so it is taken off.
        """
        if not self.predicts:
            return self.unconditional(statistic)
        rows, learning = statistic(self.held_out), self.learning(statistic)
        if self.data.sampling.geometry.sites == 1:
            return self._denoised(Sample(rows, learning), statistic)
        # What shrinkage leaves out of one site's filter it leaves out of its neighbours' too, which correlates them.
        floor = 0.2 * abs(self._learning_of_variance)
        systematic = np.hypot(learning / 2, self.fit.shortfall * rows.mean(0))
        return self._denoised(Sample(rows - learning, systematic, floor), statistic)

    def unconditional(self, statistic: Statistic) -> Sample:
        return self._denoised(Sample(statistic(self.deviation)), statistic)

    @cached_property
    def _learning_of_variance(self) -> float:
        return float(self.learning(self.squares))

    def from_estimators(self, statistic: Statistic) -> Sample:
        """The same as products of outcomes less products of estimators. A filter's errors enter at first order."""
        estimator = self.centred(self.own(self.fit.held_out))
        return self._denoised(
            Sample(statistic(self.deviation) - statistic(estimator), self.learning(statistic)), statistic
        )

    @cached_property
    def readout(self) -> ReadoutNoise | None:
        return noise_at(readout_noises(self.data.run), float(self.data.angles[self.setting, 0]))

    def noise_between(self, first: int, second: int) -> float:
        """The covariance that the readout adds between two sites."""
        return float(self.readout.matrix(self.data.sampling.geometry)[first, second]) if self.readout else 0.0

    def less_noise(self, measured: Estimate, first: int, second: int) -> Estimate:
        """A measured covariance of two sites' outcomes, less the readout's noise."""
        noise = self.noise_between(first, second)
        errors = self._calibration_errors(measured.value - noise, noise)
        return Estimate(measured.value - noise, float(np.hypot(measured.error, np.hypot(*errors))))

    def _denoised(self, sample: Sample, statistic: Statistic) -> Sample:
        if self.readout is None:
            return sample
        # A statistic is a quadratic form, so any values with the noise's covariance give its expected share.
        levels, modes = np.linalg.eigh(self.readout.matrix(self.data.sampling.geometry))
        rows = 100 * -(-len(levels) // 100)
        values = np.pad((modes * np.sqrt(np.maximum(levels, 0) * rows)).T, ((0, rows - len(levels)), (0, 0)))
        noise = statistic(values).mean(0)
        floor = float(np.hypot(sample.floor, self.readout.crosstalk_error * np.abs(sample.value).max()))
        return Sample(
            sample.rows - noise, sample.systematic, floor, self._calibration_errors(sample.value - noise, noise)
        )

    def _calibration_errors(self, value: Array | float, noise: Array | float) -> tuple[Array | float, Array | float]:
        if self.readout is None:
            return 0.0, 0.0
        errors = self.readout.errors
        (of_noise, _), of_gain = np.linalg.cholesky(errors + np.diag(1e-9 * errors.diagonal() + 1e-300))
        share = of_noise / self.readout.variance if self.readout.variance else 0.0
        return noise * share + 2 * value * of_gain[0], 2 * value * of_gain[1]
