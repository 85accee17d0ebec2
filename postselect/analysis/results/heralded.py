"""The result of shots that were postselected as they were taken."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect.analysis.checks.station import stored_checks
from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.quantities import origin
from postselect.analysis.estimators.selection import LEAST_KEPT, Selection, selection_of
from postselect.analysis.filters.base import Filter
from postselect.analysis.results.base import Judged, Presentable
from postselect.records import station_report
from postselect.records.readout import readout_noises

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = ("acceptance", "mean", "variance", "conditional_variance")


class Heralded(Judged, Presentable):
    """Made by `herald`. The stated variances are less the readout's noise, and NaN if too few shots were accepted.

    Attributes:
        shots: For each shot its `estimator`, whether it was `accepted`, its `outcome`, and perhaps its `record`. A shot
            that the instrument rejected was not read out, so its outcome is NaN.
        filter: The filter that was used.
        on_instrument: Whether the instrument computed the estimators and made the decisions.
        acceptance: The share of the shots in the window.
        mean: The mean of their outcomes.
        variance: The variance of their outcomes, to which the window's width adds.
        conditional_variance: The mean square of their outcome − estimator, to which it does not.
        predicted: The `Selection` of that window on the run that the filter was learned from, if that was given.
        loss: The share by which the instrument's limits on weights raise the conditional variance, if that run was
            given.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: The messages of the checks that failed.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> with ps.open_station("oscillator", seed=2) as station:
    ...     ps.herald(station, result, (0, 100), shots=500).shots.accepted.shape
    (500,)
    """

    def __init__(
        self,
        shots: xr.Dataset,
        filter: Filter,
        window: tuple[float, float] | None,
        predicted: Selection | None,
        loss: float | None,
        notes: Sequence[str],
    ) -> None:
        self.shots, self.filter, self.predicted, self.loss = shots, filter, predicted, loss
        self._window, self._notes, self.on_instrument = window, list(notes), bool(shots.attrs["on_instrument"])
        noise = next(iter(readout_noises(shots)), None)
        found = selection_of(
            shots,
            shots.outcome.values,
            shots.estimator.values[:, None],
            shots.accepted.values > 0,
            [0],
            lambda one, _: (
                one if noise is None else Estimate(*noise.taken_off(one.value, one.error, noise.noise[0, 0]))
            ),
        )
        self.acceptance, self.mean, self.variance, self.conditional_variance = _figures(found).values()
        shots.attrs["acceptance"] = self.acceptance.value
        self._judge([*stored_checks(shots), self._check()], station_report.of(shots).get("assumptions", ()))

    def _check(self) -> Check:
        if (count := int(self.shots.accepted.sum())) < LEAST_KEPT:
            return Check("prediction", False, f"Only {count} shot(s) were accepted. Widen the window, or take more.")
        if self.predicted is None:
            return Check("prediction", None, "With a filter alone, there is no earlier run to compare with.")
        for name, expected in _figures(self.predicted).items():
            found = getattr(self, name)
            if abs(found.value - expected.value) > 4 * math.hypot(found.error, expected.error):
                return Check(
                    "prediction",
                    False,
                    f"The {name.replace('_', ' ')} is {found}, and the filter's own run predicts {expected}. The "
                    "station has changed since, so learn the filter anew.",
                )
        return Check("prediction", True, "The accepted shots are as the filter's own run predicts.")

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots.sizes["shot"],
            "on_instrument": self.on_instrument,
            "window": self._window and [one if math.isfinite(one) else None for one in self._window],
            **{name: getattr(self, name).to_dict() for name in _FIGURES},
            "predicted": self.predicted and {name: one.to_dict() for name, one in _figures(self.predicted).items()},
            "taps": self.filter.samples,
            "loss": self.loss,
            "notes": self._notes,
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        return self.shots

    def _content(self) -> Content:
        expected = {} if self.predicted is None else _figures(self.predicted)
        rows = [(name.replace("_", " "), str(getattr(self, name)), str(expected.get(name, ""))) for name in _FIGURES]
        low, high = self._window or (-math.inf, math.inf)
        caption = "The outcomes of the accepted shots as they were read, with the readout's noise."
        return Content(
            title="Heralded shots",
            headline=f"{self.acceptance.value:.1%} were accepted, with outcomes whose variance is {self.variance}.",
            origin=origin(self.shots),
            subtitle=f"{self.shots.sizes['shot']} shots, accepted if the estimator is from {low:g} to below {high:g}",
            tables=[Table("The numbers", rows, ("accepted shots", "measured", "predicted" * bool(expected)))],
            remarks=[
                "Errors are one standard deviation. The variances are less the readout's noise, if that is known."
            ],
            warnings=self.warnings,
            notes=self._notes,
            checks=self.checks,
            assumptions=self.assumptions,
            panels=[Panel("Estimators and outcomes", caption, partial(_draw, self.shots))],
        )


def _figures(selection: Selection) -> dict[str, Estimate]:
    return {
        name: getattr(selection, name) if name == "acceptance" else getattr(selection, name)[0] for name in _FIGURES
    }


def _draw(shots: xr.Dataset, axes: "Axes") -> None:
    series = {
        "all estimators": shots.estimator.values,
        "accepted outcomes": shots.outcome.values[shots.accepted.values > 0, 0],
    }
    edges = np.histogram_bin_edges(np.concatenate(list(series.values())), 60).tolist()
    for (name, values), colour in zip(series.items(), style.COLOURS, strict=False):
        if len(values):
            axes.hist(values, edges, density=True, histtype="step", color=colour, label=name)
    axes.set(xlabel="value", ylabel="probability density")
    axes.legend(fontsize="small")
