"""The conditional variance while a run is still being taken. No step costs more as the run grows."""

import math
import time

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.api import analyze
from postselect.analysis.checks.station import stored_checks
from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import quantities, style
from postselect.analysis.display.content import Table
from postselect.analysis.display.live import Stage
from postselect.analysis.display.sketch import Sketch
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.results.shots import Result
from postselect.errors import InputError
from postselect.records import station_report
from postselect.records.quadratures import same_angle
from postselect.records.readout import ReadoutNoise, noise_at, readout_noises

#: The final analysis adds a little to the error, so a run aims this much lower.
_MARGIN = 0.98
#: Until the filter is designed, a slow run is analysed for its watchers whenever it has doubled, and so many seconds
#: have passed.
_PREVIEW_SECONDS, _FEWEST_PREVIEWED = 5.0, 100
_POINTS = 60


def settings_of(batch: xr.Dataset) -> Array:
    """Each shot's angle, or the number of its qubits' axes."""
    if "basis" in batch:
        return batch.basis.values @ 3 ** np.arange(batch.basis.shape[1])[::-1]
    return batch.angle.values if "angle" in batch else np.full(batch.sizes["shot"], math.nan)


def first_setting(batch: xr.Dataset) -> float:
    """The one that a run's headline is about, as far as these shots show it."""
    return float(settings_of(batch).max() if "basis" in batch else settings_of(batch).flat[0])


class RunningEstimate:
    """Follows the quadrature at `angle`, with a filter that is designed on the first `design_shots` shots."""

    def __init__(self, angle: float, design_shots: int) -> None:
        self._angle, self.design_shots = angle, design_shots
        self._waiting: list[xr.Dataset] = []
        self.filter: Filter | None = None
        self._noise: ReadoutNoise | None = None
        #: Up to each shot: how many had this quadrature, and their sums of (outcome − estimator)² and of its square.
        self._sums, self._shots = np.zeros((1, 3)), 0
        #: The latest analysis of the first shots, when it was made, and why none could be.
        self._first: Result | None = None
        self._previewed, self._refusal = time.monotonic(), ""
        self._made, self._spent = time.monotonic(), 0.0
        self._taps: tuple[Filter | None, list[Sketch]] = None, []

    def add(self, batch: xr.Dataset) -> None:
        """Take the next shots, with their records or their estimators."""
        self._noise = noise_at(readout_noises(batch), self._angle)
        if "estimator" in batch:
            self._note(batch, batch.estimator.values)
        elif self.filter is not None:
            self._note(batch, self.filter.apply(batch).values)
        else:
            self._waiting.append(batch)
            if sum(one.sizes["shot"] for one in self._waiting) >= self.design_shots:
                self._design(xr.concat(self._waiting, "shot"))

    def watch(self, batch: xr.Dataset, *, share: float = 1.0) -> None:
        """As `add`, for a run that does not depend on the estimate, and goes on if there is none.

        Batches are passed over while filtering them has taken more than this share of the time.
        """
        began = time.monotonic()
        if self.filter is not None and self._spent > share * (began - self._made):
            self._extend(np.zeros((batch.sizes["shot"], 3)))
            return
        filtering = self.filter is not None
        try:
            if not self._refusal:
                self.add(batch)
            due = max(_FEWEST_PREVIEWED, 2 * self._first.shots if self._first else 0)
            if (
                sum(one.sizes["shot"] for one in self._waiting) >= due
                and time.monotonic() - self._previewed > _PREVIEW_SECONDS
            ):
                self._previewed, self._first = time.monotonic(), _analysed(xr.concat(self._waiting, "shot"))
        except InputError as error:
            self._refusal = "" if self._waiting else f"There is no running variance. {error}"
        self._spent += filtering * (time.monotonic() - began)

    def _design(self, run: xr.Dataset) -> None:
        first, self._waiting = run.isel(shot=slice(self.design_shots)), []
        self._first = _analysed(first)
        self.filter = self._first.filter
        self._note(first, self._first.estimator.values)
        if run.sizes["shot"] > self.design_shots:
            self.add(run.isel(shot=slice(self.design_shots, None)))

    def _note(self, batch: xr.Dataset, estimator: Array) -> None:
        squares = np.mean((batch.outcome.values - estimator) ** 2, axis=1)
        own = (
            same_angle(settings_of(batch), self._angle)
            & ~np.asarray(batch.get("glitch", False), bool)
            & np.isfinite(squares)
        )
        self._extend(np.where(own[:, None], np.column_stack([np.ones(len(own)), squares, squares**2]), 0))

    def _extend(self, rows: Array) -> None:
        start, self._shots = self._shots, self._shots + len(rows)
        if self._shots >= len(self._sums):
            self._sums = np.concatenate([self._sums, np.empty((self._shots, 3))])
        self._sums[start + 1 : self._shots + 1] = self._sums[start] + np.cumsum(rows, 0)

    def estimate(self, shots: int | None = None, first: int = 0) -> Estimate | None:
        """From the shot `first` up to `shots`, by default all."""
        found = self._parts(shots, first)
        return found and Estimate(found[0], math.hypot(*found[1:]))

    def _parts(self, shots: int | None, first: int = 0) -> tuple[float, float, float] | None:
        """The value, the error that more shots lower, and the error of the readout's calibration."""
        count, total, squares = (
            self._sums[self._shots if shots is None else min(shots, self._shots)] - self._sums[first]
        ).tolist()
        if count < 2:
            return None
        value = total / count
        scatter = math.sqrt(max(squares / count - value**2, 0) / (count - 1))
        if self._noise is None:
            return value, scatter, 0.0
        slope = np.array([1, 2 * (value := value - self._noise.variance)])
        return value, scatter, math.sqrt(slope @ self._noise.errors @ slope)

    def shots_needed(self, error: float) -> int:
        """The shot at which to look next, or at which the error was reached.

        The looks depend on the shots alone, so a resumed run stops where an unbroken one does.
        """
        shots = self.design_shots
        while shots <= self._shots and (found := self._parts(shots)):
            _, scatter, floor = found
            # Below half the floor, more shots no longer help.
            wanted = (_MARGIN * error) ** 2 - floor**2 if floor < _MARGIN * error else floor**2 / 4
            if scatter**2 <= wanted:
                break
            shots = math.ceil(shots * np.clip(scatter**2 / wanted, 1.02, 4))
        return shots

    def stage(self, done: int, total: int, rate: float, batch: xr.Dataset) -> Stage:
        """What a live page shows after this batch."""
        now = self.estimate() or (self._first and self._first.conditional_variance)
        latest = self.estimate(first=self._shots - min(self._shots // 4, max(2000, int(10 * rate))))
        rows = [
            (name, str(one)) for name, one in (("conditional variance", now), ("  in the latest shots", latest)) if one
        ]
        own = stored_checks(batch)
        checks: list[Check] = [
            *own,
            *(
                one
                for one in (self._first.checks if self._first else ())
                if one.name not in {each.name for each in own}
            ),
        ]
        note = self._first and f"The linear filter and most checks rest on the first {self._first.shots} shots."
        return Stage(
            "shots",
            done,
            total,
            rate,
            quantities.origin(batch),
            [Table("The numbers so far", rows)] * bool(rows),
            [*self._history(batch), *self._filter_sketch()],
            checks,
            [one for one in (self._refusal, note) if one],
        )

    def _history(self, batch: xr.Dataset) -> list[Sketch]:
        places = np.linspace(0, self._shots, _POINTS + 1, dtype=int)[2:].tolist()
        if len(points := [(shots, one.value, one.error) for shots in places if (one := self.estimate(shots))]) < 2:
            return []
        levels = {"vacuum": 0.5} if style.in_quantum_units(batch) else {}
        for one in station_report.of(batch).get("expected", ()):
            levels |= (
                {"the station's model": one["conditional_variance"]} if same_angle(one["angle"], self._angle) else {}
            )
        shots, values, errors = np.array(points).T
        return [
            Sketch(
                "The conditional variance and its error, as shots are added.", "shots", shots, values, errors, levels
            )
        ]

    def _filter_sketch(self) -> list[Sketch]:
        one = self.filter or (self._first and self._first.filter)
        if one is not self._taps[0] and isinstance(one, LinearFilter):
            taps = one.taps(0, sources=[0])[0, 0, :: -(-one.samples // 300)]
            factor, units = style.readable_time(float(taps.lag[-1]), one._sampling.time_units)
            title = "The filter: the weight of each sample in the estimator."
            self._taps = (
                one,
                [Sketch(title, f"time before the shot's end ({units})", factor * taps.lag.values, taps.values)],
            )
        return self._taps[1]


def _analysed(run: xr.Dataset) -> Result:
    result = analyze(run.assign_attrs(nominal_model="null", complete=1), method="wiener")
    assert isinstance(result, Result)
    return result
