"""The conditional variance while a run is still being taken."""

import math

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.api import analyze
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.results.shots import Result
from postselect.records.quadratures import same_angle
from postselect.records.readout import ReadoutNoise, noise_at, readout_noises

#: The final analysis adds a little to the error, so a run aims this much lower.
_MARGIN = 0.98


class RunningEstimate:
    """Follows the quadrature at `angle`, with a filter that is designed on the first `design_shots` shots."""

    def __init__(self, angle: float, design_shots: int) -> None:
        self._angle, self.design_shots = angle, design_shots
        self._waiting: list[xr.Dataset] = []
        self._filter: Filter | None = None
        self._noise: ReadoutNoise | None = None
        #: For each shot, the mean square of outcome − estimator; NaN for another quadrature.
        self._squares = np.empty(0)

    def add(self, batch: xr.Dataset) -> None:
        """Take the next shots, with their records or their estimators."""
        self._noise = noise_at(readout_noises(batch), self._angle)
        if "estimator" in batch:
            self._note(batch, batch.estimator.values)
        elif self._filter is not None:
            self._note(batch, self._filter.apply(batch).values)
        else:
            self._waiting.append(batch)
            if sum(one.sizes["shot"] for one in self._waiting) >= self.design_shots:
                self._design(xr.concat(self._waiting, "shot"))

    def _design(self, run: xr.Dataset) -> None:
        first, self._waiting = run.isel(shot=slice(self.design_shots)), []
        result = analyze(first.assign_attrs(nominal_model="null"), method="wiener")
        assert isinstance(result, Result)
        self._filter = result.filter
        self._note(first, result.estimator.values)
        if run.sizes["shot"] > self.design_shots:
            self.add(run.isel(shot=slice(self.design_shots, None)))

    def _note(self, batch: xr.Dataset, estimator: Array) -> None:
        squares = np.mean((batch.outcome.values - estimator) ** 2, axis=1)
        patterns = batch.basis.values @ 3 ** np.arange(batch.basis.shape[1])[::-1] if "basis" in batch else None
        own = same_angle(batch.angle.values if patterns is None else patterns, self._angle) & ~np.asarray(
            batch.get("glitch", False), bool
        )
        self._squares = np.append(self._squares, np.where(own, squares, np.nan))

    def estimate(self, shots: int | None = None) -> Estimate | None:
        """From the first `shots` shots, by default all."""
        found = self._parts(shots)
        return found and Estimate(found[0], math.hypot(*found[1:]))

    def _parts(self, shots: int | None) -> tuple[float, float, float] | None:
        """The value, the error that more shots lower, and the error of the readout's calibration."""
        own = self._squares[:shots][~np.isnan(self._squares[:shots])]
        if len(own) < 2:
            return None
        value, scatter = float(own.mean()), float(own.std(ddof=1) / math.sqrt(len(own)))
        if self._noise is None:
            return value, scatter, 0.0
        slope = np.array([1, 2 * (value := value - self._noise.variance)])
        return value, scatter, math.sqrt(slope @ self._noise.errors @ slope)

    def shots_needed(self, error: float) -> int:
        """The shot at which to look next, or at which the error was reached.

        The looks depend on the shots alone, so a resumed run stops where an unbroken one does.
        """
        shots = self.design_shots
        while shots <= len(self._squares) and (found := self._parts(shots)):
            _, scatter, floor = found
            # Below half the floor, more shots no longer help.
            wanted = (_MARGIN * error) ** 2 - floor**2 if floor < _MARGIN * error else floor**2 / 4
            if scatter**2 <= wanted:
                break
            shots = math.ceil(shots * np.clip(scatter**2 / wanted, 1.02, 4))
        return shots
