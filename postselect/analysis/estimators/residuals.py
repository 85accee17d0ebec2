"""Outcome − estimator, from which every conditional variance and correlation comes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS, Blocks
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate, drift_factor, mean_of, spread, stratified
from postselect.analysis.design.fitting import Fit
from postselect.records.readout import ReadoutNoise, noise_at, readout_noises

#: Standard deviations by which estimator and outcome must be correlated. Two folds each train on the other, so every
#: product of their noises counts twice, which widens the spread under chance by up to √2. Four of the plain standard
#: deviations are then 2.8 true ones, which chance exceeds at this rate:
_LEAST_SIGNIFICANCE, SIGNAL_CHANCE = 4.0, 2.4e-3
#: On a lattice the filter's noise is taken off. These shares of it stay in the errors of the variance and of each
#: correlation, since shrinkage also leaves out some signal, at neighbouring sites alike. `benchmarks/error_bars.py`
#: measures what is left against the exact filter on the same shots.
_LEFT_IN_THE_VARIANCE, _LEFT_IN_A_CORRELATION = 0.5, 0.2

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

    @cached_property
    def value(self) -> Array:
        return self.rows.mean(0)

    @cached_property
    def error(self) -> Array:
        widening = drift_factor(self.rows.reshape(len(self.rows), -1)[:, 0])
        scatter = widening * spread(self.rows) / np.sqrt(len(self.rows))
        return np.hypot(np.hypot(scatter, np.hypot(*self.calibration)), np.maximum(np.abs(self.systematic), self.floor))

    @property
    def estimate(self) -> Estimate:
        return Estimate(float(self.value), float(self.error))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The shots of one setting, and perhaps only of one level of the label."""

    data: Shots
    fit: Fit
    setting: int
    level: int | None = None

    @cached_property
    def shots(self) -> Array:
        shots = self.data.shots_of(self.setting)
        return shots if self.level is None else shots[self.data.level[shots] == self.level]

    @property
    def name(self) -> str:
        return self.data.name_of(self.setting)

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

    def within_labels(self, sites: slice, shots: Array | None = None) -> tuple[Array, Array]:
        """Outcomes and estimators, each less the mean of its label."""
        rows = self.shots if shots is None else self.shots[shots]
        own = slice(None) if len(rows) == self.data.shots else rows
        outcome, estimator, levels = self.data.outcome[own, sites], self.fit.held_out[own, sites], self.data.levels
        if levels is None:
            return self.centred(outcome), self.centred(estimator)
        return levels.centred(self.data.places[own], outcome), levels.centred(self.data.places[own], estimator)

    def squares(self, values: Array) -> Array:
        if self.blocks.whole_shots and values.shape[1] > 1:
            return self._stratified(np.einsum("si,si->s", values, values) / values.shape[1])
        return self._stratified(self.blocks.means(values**2))

    def _stratified(self, rows: Array) -> Array:
        """The experimenter chose how many shots each label has, so that the labels differ is no scatter."""
        each_shot = self.data.levels is not None and self.level is None and len(rows) == len(self.shots)
        return stratified(rows, self.own(self.data.level)) if each_shot else rows

    @cached_property
    def predicts(self) -> bool:
        """Whether the estimator, which also knows the label, is worth more than none."""
        if self.level is not None:
            return True
        return self._go_together(self.deviation, self.centred(self.own(self.fit.held_out)))

    @cached_property
    def follows_the_record(self) -> bool:
        return self.predicts and (self.data.levels is None or self._go_together(*self.within_labels(slice(None))))

    def _go_together(self, deviation: Array, estimator: Array) -> bool:
        """Whether they do so more than they would after shuffling the shots."""
        overlap, spread = np.vdot(deviation, estimator), np.vdot(estimator, estimator)
        if deviation.shape[1] == 1:
            chance = np.sqrt(spread * np.vdot(deviation, deviation)) / len(deviation) ** 1.5
        elif self.blocks.whole_shots:
            chance = mean_of(np.einsum("si,si->s", deviation, estimator) / deviation.shape[1]).error
        else:
            chance = mean_of(self.blocks.means(deviation * estimator)).error
        return bool(overlap / deviation.size > _LEAST_SIGNIFICANCE * chance and 2 * overlap > spread)

    def learning(self, statistic: Statistic) -> Array:
        """What the filter's own noise adds to held-out shots.

        With p parameters from n shots, it takes p/n of the variance from its training shots. One of k folds is
        predicted from n (k − 1)/k shots, which adds p/n × k/(k − 1). That is k/(2k − 1) of the gap between the two.
        """
        residuals = self.fit.training_residuals(self.data, self.setting, self.level)
        held_out, in_sample = (statistic(one).mean(0) for one in residuals)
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
            return self.denoised(Sample(rows, learning), statistic)
        floor = _LEFT_IN_A_CORRELATION * abs(self._learning_of_variance)
        systematic = np.hypot(learning * _LEFT_IN_THE_VARIANCE, self.fit.shortfall * rows.mean(0))
        return self.denoised(Sample(rows - learning, systematic, floor), statistic)

    @cached_property
    def variance(self) -> Sample:
        """The conditional variance, averaged over the sites."""
        return self.conditional(self.squares)

    def unconditional(self, statistic: Statistic) -> Sample:
        return self.denoised(Sample(statistic(self.deviation)), statistic)

    @cached_property
    def _learning_of_variance(self) -> float:
        return float(self.learning(self.squares))

    def from_estimators(self, statistic: Statistic) -> Sample:
        """The same as products of outcomes less products of estimators. A filter's errors enter at first order."""
        estimator = self.centred(self.own(self.fit.held_out))
        return self.denoised(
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
        if self.readout is None:
            return measured
        noise = self.noise_between(first, second)
        return Estimate(*self.readout.taken_off(measured.value, measured.error, noise))

    def denoised(self, sample: Sample, statistic: Statistic) -> Sample:
        if self.readout is None:
            return sample
        # A statistic is a quadratic form, so any values with the noise's covariance give its expected share.
        levels, modes = np.linalg.eigh(self.readout.matrix(self.data.sampling.geometry))
        # Their number is a multiple of the 100 groups that some statistics cut them into.
        rows = 100 * -(-len(levels) // 100)
        values = np.pad((modes * np.sqrt(np.maximum(levels, 0) * rows)).T, ((0, rows - len(levels)), (0, 0)))
        noise = statistic(values).mean(0)
        floor = float(np.hypot(sample.floor, self.readout.crosstalk_error * np.abs(sample.value).max()))
        return Sample(
            sample.rows - noise, sample.systematic, floor, self.readout.errors_of(sample.value - noise, noise)
        )
