"""The result of calibrating a qubit behind a resonator."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.results.base import Judged, Presentable
from postselect.analysis.results.calibration import figure_row, headline, settings_table


class QubitCalibration(Judged, Presentable):
    """Made by `calibrate` on a station such as "transmon".

    Attributes:
        found: What the knobs amounted to before: `rabi_frequency_hz`, `detuning_hz`, `gamma_hz` and `efficiency`. With
            the new settings: `thermal_population`, `ground_read_as_excited` and `excited_read_as_ground`.
        settings: The settings that were changed, by role and name.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: The messages of the checks that failed.

    >>> with ps.open_station("transmon", seed=1) as station:
    ...     round(ps.calibrate(station, shots=1000).found["rabi_frequency_hz"].value, -4)
    160000.0
    """

    def __init__(
        self,
        found: Mapping[str, Estimate],
        settings: Mapping[str, float],
        checks: Sequence[Check],
        assumptions: Sequence[str],
        panels: Sequence[Panel],
    ) -> None:
        self.found, self.settings, self._panels = dict(found), dict(settings), panels
        self._judge(checks, assumptions)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: one.to_dict() for name, one in self.found.items()},
            "settings": self.settings,
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        return xr.Dataset()

    def _content(self) -> Content:
        rows = [figure_row(name, one) for name, one in self.found.items()]
        return Content(
            title="Calibration",
            headline=headline(self.found),
            subtitle="A qubit's master equation at two strengths of the probe, and repeated readouts",
            tables=[Table("The numbers", rows), settings_table(self.settings)],
            remarks=["Errors are one standard deviation.", "The plots are those of the stronger probe."],
            warnings=self.warnings,
            checks=self.checks,
            assumptions=self.assumptions,
            panels=self._panels,
        )
