"""The numbers that a run with discrete outcomes adds."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from postselect._checks import whole_number
from postselect.analysis.checks import discrete
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Chosen, chosen_shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.design.fitting import Chances, Options
from postselect.analysis.design.plan import Request, linear_fit
from postselect.analysis.estimators import shadows
from postselect.analysis.estimators.chances import Assignment, assignment_of, calibration_of, log_losses
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.chances import ChanceFilter, levels_of
from postselect.analysis.results.findings import Findings
from postselect.errors import InputError
from postselect.models.qubits import algebra
from postselect.records.discrete import readout_errors
from postselect.records.outcomes import outcome_axis

_BINS = 20
#: A stored result holds the filtered states of as many first shots as have so many components in all.
_MOST_STORED = 2**22


class DiscreteFindings(Findings):
    """The numbers of a `DiscreteResult`, apart from how they are shown."""

    @property
    def _chances(self) -> Chances:
        assert self._fit.chances is not None
        return self._fit.chances

    @property
    def values(self) -> list[float]:
        """The values that the outcomes take, rising."""
        assert self._data.values is not None
        return self._data.values.tolist()

    @cached_property
    def _losses(self) -> tuple[Estimate, Estimate, Estimate]:
        return log_losses(self._data, self._chances.loss)

    @property
    def log_loss(self) -> Estimate:
        """An `Estimate` of the mean of −ln(the chance predicted for a shot's outcomes), on held-out shots."""
        return self._losses[0]

    @property
    def probabilities(self) -> xr.DataArray:
        """Each shot's held-out chances (shot, site, value); NaN if it was left out."""
        each = np.full((self.run.sizes["shot"], *self._chances.each.shape[1:]), np.nan)
        each[slice(None) if self._basis.kept is None else self._basis.kept] = self._chances.each
        return xr.DataArray(each, {"value": self.values}, ("shot", outcome_axis(self.run), "value"), "probability")

    def assignment(self, *, site: int = 0, quadrature: str | None = None) -> Assignment:
        """How well the record alone names one outcome. Stated readout errors are taken out.

        Args:
            site: Which of a shot's outcomes, counted from 0.
            quadrature: A key of `quadratures`, such as "z". The default is the first.

        Returns:
            An `Assignment`, with the confusion matrix and the assignment fidelity.

        Raises:
            InputError: If the site or the quadrature does not exist.
        """
        return assignment_of(self._residuals(quadrature), self._site(site))

    def calibration(self, bins: int = _BINS) -> dict[str, xr.Dataset]:
        """How often an outcome occurs, against the chance that was predicted for it.

        Args:
            bins: The number of equal bins of the predicted chance.

        Returns:
            A dictionary of datasets, each with `predicted`, `observed`, `error` and `shots`. There is one for each
            value of each outcome. With a basis there is one for each Bloch component, which counts how often the
            product of its outcomes is +1.

        Raises:
            InputError: If `bins` is no whole number above 0.
        """
        data, chances, bins = self._data, self._chances, whole_number("bins", bins)
        if data.axes is not None and chances.seeming is not None and self._has_states:
            products, measured = shadows.readings(data)
            names = algebra.names(2 ** data.outcome.shape[1])
            columns = zip(
                names, np.clip((1 + chances.seeming.T[1:]) / 2, 0, 1), products.T[1:], measured.T[1:], strict=True
            )
            return {
                name: calibration_of(chance[own], seen[own] > 0, bins)
                for name, chance, seen, own in columns
                if own.any()
            }
        sites, found = data.outcome.shape[1], {}
        for one, site, value in (
            (a, b, c)
            for a in self._settings
            for b in range(sites)
            for c in range(len(self.values) == 2, len(self.values))
        ):
            name = f"{one.name}{f' {site}' * (sites > 1)} = {self.values[value]:.3g}"
            found[name] = calibration_of(
                one.own(chances.each)[:, site, value], one.own(data.classes)[:, site] == value, bins
            )
        return found

    @property
    def _has_states(self) -> bool:
        return self.filter._form == "sme"

    @cached_property
    def _figures(self) -> shadows.Figures | None:
        states, seeming = self._chances.states, self._chances.seeming
        if states is None or seeming is None or not shadows.covers_all_axes(self._data):
            return None
        return shadows.figures_of(self._data, states if readout_errors(self.run) else seeming, states)

    @property
    def bounds(self) -> dict[str, Estimate] | None:
        """Bounds on means over the trajectories' final states, which hold however wrong the filter is.

        `purity` and, for two qubits, `negativity` are lower bounds. `entropy_lower` and `entropy_upper` enclose the
        first qubit's entropy, in nats. It is None unless the run has a basis with every pattern of axes.
        """
        return self._figures.bounds if self._figures else None

    @property
    def average_state(self) -> dict[str, Estimate] | None:
        """The `purity`, `entropy` and `negativity` of the mean of all final states. It is None if `bounds` is."""
        return self._figures.average if self._figures else None

    @property
    def rates(self) -> dict[str, Estimate]:
        """An `Estimate` of each parameter of a learned master equation that the data identify, by name.

        Rates are angular, in the inverse of the run's unit of time.
        """
        return {name: Estimate(**one) for name, one in self.filter.info.get("parameters", {}).items()}

    def trajectory(self, shots: Chosen = None) -> xr.Dataset:
        """The states of some shots, at the start of each sample and at the end of the last.

        Args:
            shots: One shot's number, a list of them or a slice. The default is all.

        Returns:
            `bloch` (estimate, shot, time, component) and `density` (estimate, shot, time, level, level2). The
            "filtered" estimate ρ knows the record so far. The "smoothed" one, √ρ E √ρ, also knows the rest of it and
            the final outcome, whose `effect` is E. Before a short shot's start they are NaN.

        Raises:
            InputError: If a shot does not exist, or the filter's method is not "sme".
        """
        from postselect.analysis.estimators.qubit_paths import paths_of  # Its loops are slow to load.

        if not self._has_states:
            raise InputError(f"The {self.filter.method} filter has no states. Use the method sme.")
        numbers = self._data.numbers(np.arange(self.shots))
        wanted = chosen_shots(shots, self.run.sizes["shot"])
        kept = np.arange(len(numbers)) if self._basis.kept is None else self._basis.kept
        return paths_of(self._data, self._fit, np.flatnonzero(np.isin(kept, wanted)))

    @cached_property
    def _exported(self) -> Filter:
        """A filter of chances is not linear, so the best linear one is exported."""
        if not isinstance(self.filter, ChanceFilter):
            return self.filter
        if "length" in self.run:
            raise InputError("A filter for shots of different lengths cannot be exported.")
        return linear_fit(self._data, Request("wiener", None, Options())).filter

    def _outcome_checks(self) -> Iterator[Check]:
        data, basis, chances = self._data, self._basis, self._chances
        yield from discrete.of_the_shots(self._settings, self._losses[2], basis.excerpt, basis.flags)
        yield discrete.calibration("tomography" if data.axes is not None else "calibration", self.calibration(10))
        yield from discrete.of_the_variances(self.quadratures)
        if self._figures is None:
            if data.axes is not None and len(data.axes) > 1:
                needs = (
                    "every pattern of axes for each label, one or two qubits, and the method sme, logistic or quantum"
                )
                yield caveat("bounds", f"There are no bounds, since those need {needs}.")
            return
        assert chances.states is not None
        yield discrete.random_axes(data, chances.states)
        undo = None if readout_errors(self.run) else self.filter._undoing_errors()
        corrected = None if undo is None else shadows.figures_of(data, chances.states, chances.states, undo)
        yield from discrete.of_the_bounds(self._figures, corrected)

    def _assumptions(self) -> Iterator[str]:
        stated = bool(readout_errors(self.run))
        yield from (one for one in super()._assumptions() if not one.startswith("The final measurement adds no noise"))
        yield (
            "The stated readout errors are right, and independent of the record and of each other. They were taken out "
            "of all but the log loss, the unexplained fraction, the chances and the bins, which are those of the "
            "outcomes as read."
            if stated
            else "The final readout makes no errors. Any that it does make raise the variance and lower the purity."
        )
        if self._has_states and len(self.values) == 2:
            assert self._data.values is not None
            plus = self.values[np.argmin(levels_of(self._data.values, 2))]
            yield f"The outcome {plus:g} stands for a Bloch component of +1."
        if self._figures is not None:
            yield "For the bounds: the readout's axes are at right angles, and each qubit stays within its two levels."

    def to_dict(self) -> dict[str, Any]:
        def listed(found: dict[str, Estimate]) -> dict[str, Any]:
            return {name: one.to_dict() for name, one in found.items()}

        assigned, figures = self.assignment(), self._figures
        return super().to_dict() | {
            "values": self.values,
            "log_loss": self.log_loss.to_dict(),
            "log_loss_without_record": self._losses[1].to_dict(),
            "assignment_fidelity": assigned.fidelity.to_dict(),
            "confusion": {name: one.values.tolist() for name, one in assigned.confusion.items()},
            "calibration": {
                name: {key: one.values.tolist() for key, one in table.items()}
                for name, table in self.calibration().items()
            },
            **(
                {}
                if figures is None
                else {
                    "bounds": listed(figures.bounds),
                    "model_values": figures.model,
                    "average_state": listed(figures.average),
                }
            ),
        }

    def _arrays(self) -> xr.Dataset:
        arrays = super()._arrays().assign(probability=self.probabilities)
        arrays = arrays.assign({name: self.run[name].variable for name in ("basis", "length") if name in self.run})
        if not self._has_states:
            return arrays
        count = max(1, _MOST_STORED // (32 * (self._data.samples + 1)))
        return arrays.assign(bloch=self.trajectory(slice(count)).bloch.rename(shot="first_shot"))
