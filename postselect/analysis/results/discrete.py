"""The result of a run with discrete outcomes, with its tables and panels."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect.analysis.display import discrete_panels, record_panels
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.quantities import filter_tables, origin, provenance
from postselect.analysis.results import outcome_content
from postselect.analysis.results.discrete_findings import DiscreteFindings
from postselect.analysis.results.shots import Result
from postselect.records.chunks import spread_shots
from postselect.records.sampling import describe_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMARKS = (
    "Errors are one standard deviation. Every prediction comes from a filter that never saw that shot.",
    "The log loss is the mean of −ln(the chance predicted for what was read). The conditional variance is the mean "
    "square of outcome − predicted mean. A better filter could only lower them.",
    "The assignment fidelity is the chance that the record alone names an outcome rightly, averaged over its values.",
)
_OF_BOUNDS = (
    "The bounds are on means over the trajectories' final states, and hold however wrong the filter is. They meet the "
    "filter's own values if it is right and the readout perfect. A negativity above 0 shows entanglement. The average "
    "state is what one sees without the records."
)
_MOST_DRAWN = 400_000


class DiscreteResult(DiscreteFindings, Result):
    """A `Result` for outcomes that take a few values, such as those of qubits. Made by `analyze`.

    It adds the outcomes' chances and, where a master equation was learned, its rates and each shot's state over time.
    With a basis, a `quadrature` is a pattern of axes such as "z" or "xz".

    >>> run = ps.simulate(ps.Qubit(), shots=500, duration=2, seed=1).run
    >>> ps.analyze(run, method="logistic").log_loss.value < 0.69
    True
    """

    def _content(self) -> Content:
        return Content(
            title="Trajectories" if self._has_states else "Discrete outcomes",
            headline=self._in_a_line(),
            origin=origin(self.run),
            subtitle=f"{describe_run(self.run, as_channels=True)}; {self.filter.method} filter",
            tables=[
                self._numbers(),
                *self._of_the_states(),
                *outcome_content.parts(self),
                *filter_tables(self.filter.info, self.run),
                *outcome_content.comparison(self),
                *(self.jumps._tables() if self.jumps else ()),
                *provenance(self.run),
            ],
            remarks=[*_REMARKS, *[_OF_BOUNDS] * (self._figures is not None)],
            checks=self.checks,
            assumptions=self.assumptions,
            notes=[self.reason, *self.filter.info.get("unidentified", ())],
            warnings=self.warnings,
            panels=self._panels(),
        )

    def _in_a_line(self) -> str:
        if self._figures is None:
            return f"The record tells the outcome with an assignment fidelity of {self.assignment().fidelity}."
        purities = self._figures.bounds["purity"], self._figures.average["purity"]
        return f"The trajectories end with a purity of at least {purities[0]}, and their average with {purities[1]}."

    def _numbers(self) -> Table:
        name = next(iter(self.quadratures))
        of = f" of {name}" * (len(self.quadratures) > 1)
        rows = [
            ("log loss (nats)", str(self.log_loss)),
            ("  without the record", str(self._losses[1])),
            (f"conditional variance{of}", str(self.conditional_variance)),
            (f"unconditional variance{of}", str(self.unconditional_variance)),
            ("unexplained fraction", str(self.unexplained_fraction)),
            (
                "assignment fidelity" + ", first outcome" * (self._data.outcome.shape[1] > 1),
                str(self.assignment().fidelity),
            ),
        ]
        return Table(
            "The numbers", rows + [("shots left out for glitches", str(len(self.left_out)))] * bool(len(self.left_out))
        )

    def _of_the_states(self) -> list[Table]:
        if (found := self._figures) is None:
            return []
        entropy = "entropy" + " of qubit 0" * ("negativity" in found.bounds) + " (nats)"
        listed = [("purity", "purity", "at least"), (entropy, "entropy_upper", "at most")]
        listed += [(entropy, "entropy_lower", "at least"), ("negativity", "negativity", "at least")] * (
            "negativity" in found.bounds
        )
        rows = [
            (title, f"{side} {bound}", f"{own:.4f}", f"{abs(bound.value - own):.4f}", str(found.average[key]))
            for title, name, side in listed
            for key in [name.partition("_")[0]]
            for bound, own in [(found.bounds[name], found.model[key])]
        ]
        return [
            Table("The final states", rows, ("mean over trajectories", "bound", "filter's own", "gap", "average state"))
        ]

    def _panels(self) -> list[Panel]:
        panels = [
            Panel(
                "Calibration" if self._data.axes is None else "Tomography",
                "Shots are binned by the chance that their record predicts. The points should lie on the diagonal.",
                lambda axes: discrete_panels.draw_calibration(self.calibration(), axes),
            ),
            Panel(
                "Confusion matrix",
                "For each outcome, how often the record alone is assigned each value.",
                lambda axes: discrete_panels.draw_confusion(self.assignment().confusion.value, axes),
            ),
        ]
        if self._has_states:
            one = "Solid: filtered, from the record so far. Dotted: smoothed, with the rest of the shot too."
            many = "The filtered states of many shots. The white line is their mean."
            panels[:0] = [
                *(Panel(f"Trajectory {index + 1}", one, partial(self._draw_trajectory, index)) for index in range(2)),
                *(
                    Panel(f"Histogram of trajectories {index + 1}", many, partial(self._draw_histogram, index))
                    for index in range(2)
                ),
            ]
        records = [Panel("Sample records", "The first shots.", partial(record_panels.draw_records, self.run))] * (
            "record" in self.run
        )
        return [*panels, *records, *self.filter._panels(), *(self.jumps._panels() if self.jumps else ())]

    @cached_property
    def _drawn(self) -> xr.DataArray:
        from postselect.analysis.estimators.qubit_paths import paths_of

        shots = spread_shots(self.shots, int(np.clip(_MOST_DRAWN // self._data.samples, 100, 3000)))
        return paths_of(self._data, self._fit, shots, smoothed=False).bloch[0]

    def _draw_trajectory(self, index: int, axes: "Axes") -> None:
        shot = index if self._basis.kept is None else int(self._basis.kept[index])
        discrete_panels.draw_trajectory(
            self.trajectory(shot).bloch[:, 0], discrete_panels.liveliest(self._drawn.values), axes
        )

    def _draw_histogram(self, index: int, axes: "Axes") -> None:
        order = np.argsort(-np.nanmean(np.nanvar(self._drawn.values[:, -1:], axis=0), 0))
        discrete_panels.draw_histogram(self._drawn[..., order[index]], axes)
