"""The result of a calibration."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from postselect.analysis.calibration.likelihood import DeviceFit
from postselect.analysis.calibration.trials import Trial
from postselect.analysis.estimates import Estimate
from postselect.analysis.presentation import Presentable
from postselect.models.devices.knobs import Knobs
from postselect.records.readout import ReadoutNoise

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content


class Calibration(Presentable):
    """Made by `calibrate`.

    Attributes:
        found: What the knobs amounted to before: `shot_noise` in V/√Hz, `efficiency`, `gamma_hz`, `homodyne_phase_deg`,
            and `h0_hz` and `pump_balance` for a circuit, or `rabi_frequency_hz`, `detuning_hz`, `drive_phase_deg`
            and `atoms` for a cavity.
        calibrated: The same with the new settings.
        readout_noise: The variance that the final measurement adds with the new settings.
        settings: The settings that were changed, by role and name.
        warnings: Reasons to doubt the numbers.
    """

    def __init__(
        self,
        fit: DeviceFit,
        trials: Mapping[str, Trial],
        before: Knobs,
        after: Knobs,
        readout: ReadoutNoise,
        settings: Mapping[str, float],
        clipped: int,
    ) -> None:
        self._fit, self._trials = fit, dict(trials)
        self.found: dict[str, Estimate] = fit.estimates(lambda device: device.figures(before))
        self.calibrated: dict[str, Estimate] = fit.estimates(lambda device: device.figures(after))
        self.readout_noise = Estimate(readout.variance, math.sqrt(readout.errors[0, 0]))
        self.settings = dict(settings)
        self.warnings: list[str] = []
        if not fit.describes_the_data:
            self.warnings.append(
                f"The device's model misses something (χ² is {fit.misfit:.2f} a degree of freedom), so the errors are "
                "too small. Compare the trials in the report."
            )
        if clipped:
            self.warnings.append(f"{clipped} shot(s) of the trials clipped the digitizer. Raise input_range.")
        if (efficiency := self.found["efficiency"]).value > 1 + 3 * efficiency.error:
            self.warnings.append(
                "The efficiency comes out above 1, so the system starts hotter than the station states."
            )

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: one.to_dict() for name, one in self.found.items()},
            "readout_noise": self.readout_noise.to_dict(),
            "calibrated": {name: one.to_dict() for name, one in self.calibrated.items()},
            "settings": self.settings,
            "misfit": self._fit.misfit,
            "warnings": self.warnings,
        }

    def _arrays(self) -> xr.Dataset:
        return xr.Dataset()

    def _content(self) -> "Content":
        from postselect.analysis.display.calibration_content import content

        return content(self)
