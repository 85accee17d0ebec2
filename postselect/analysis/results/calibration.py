"""The result of a calibration."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from postselect._units import written
from postselect.analysis.core.check import Check, convergence
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.quantities import with_unit
from postselect.analysis.inference.device import DeviceFit, predicted
from postselect.analysis.inference.trials import Trial
from postselect.analysis.results.base import Judged, Presentable
from postselect.models.devices.base import Device
from postselect.models.devices.knobs import Knobs
from postselect.records.readout import ReadoutNoise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Moment(NamedTuple):
    """The knobs at one time, and the fit of the phases that the sources had then."""

    knobs: Knobs
    phases: DeviceFit

    def figures(self, fit: DeviceFit) -> dict[str, Estimate]:
        def of(device: Device) -> dict[str, float]:
            start = {name: getattr(device, name) for name in ("occupation",) if hasattr(device, name)}
            return device.figures(self.knobs) | start

        return fit.estimates(of) | {
            name: one for name, one in self.phases.estimates(of).items() if name.endswith("_deg")
        }


class Calibration(Judged, Presentable):
    """Made by `calibrate`.

    Attributes:
        found: What the knobs amounted to before: `shot_noise` in V/√Hz, `efficiency`, `gamma_hz`, `homodyne_phase_deg`,
            and `h0_hz`, `pump_balance` and `occupation` for a circuit, or `rabi_frequency_hz`, `detuning_hz`,
            `drive_phase_deg` and `atoms` for a cavity.
        calibrated: The same with the new settings.
        readout_noise: The variance that the final measurement adds with the new settings.
        settings: The settings that were changed, by role and name.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: The messages of the checks that failed.

    >>> with ps.open_station("circuit-qed", seed=1) as station:
    ...     "device.efficiency" in ps.calibrate(station, shots=500).settings
    True
    """

    def __init__(
        self,
        fit: DeviceFit,
        trials: Mapping[str, Trial],
        before: Moment,
        after: Moment,
        readout: ReadoutNoise,
        settings: Mapping[str, float],
        clipped: int,
        assumptions: Sequence[str],
        against_clipping: str,
    ) -> None:
        self._fit, self._trials = fit, dict(trials)
        self.found: dict[str, Estimate] = before.figures(fit)
        self.calibrated: dict[str, Estimate] = after.figures(fit)
        self.readout_noise = Estimate(readout.variance, math.sqrt(readout.errors[0, 0]))
        self.settings = dict(settings)
        efficiency = self.found["efficiency"]
        misfit = (
            f"The device's model misses something (χ² is {fit.misfit.ratio:.2f} a degree of freedom), so the "
            "errors are too small. Compare the trials in the report."
        )
        failures = {
            ("model", "The device's model describes the trials."): misfit * (not fit.describes_the_data),
            (
                "clipping",
                "No shot clipped.",
            ): f"{clipped} shot(s) of the trials clipped the digitizer. {against_clipping}." * bool(clipped),
            (
                "physical_bounds",
                "The efficiency is no more than 1.",
            ): "The efficiency comes out above 1, so the state that fixes the scale is hotter than was assumed."
            * (efficiency.value > 1 + 3 * efficiency.error),
        }
        checks = [Check(name, not failure, failure or fine) for (name, fine), failure in failures.items()]
        checks.append(convergence("the device", [fit.status], "Bring the station file's constants nearer the truth."))
        self._judge(checks, assumptions)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: one.to_dict() for name, one in self.found.items()},
            "readout_noise": self.readout_noise.to_dict(),
            "calibrated": {name: one.to_dict() for name, one in self.calibrated.items()},
            "settings": self.settings,
            "misfit": self._fit.misfit.ratio,
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        return xr.Dataset()

    def _content(self) -> Content:
        return _content(self)


_FIGURES = {
    "shot_noise": ("shot noise", "V/√Hz"),
    "efficiency": ("efficiency η", ""),
    "homodyne_phase_deg": ("homodyne phase", "deg"),
    "h0_hz": ("h0/2π", "Hz"),
    "pump_balance": ("pump balance g'/g", ""),
    "gamma_hz": ("Γ/2π", "Hz"),
    "rabi_frequency_hz": ("Rabi frequency", "Hz"),
    "detuning_hz": ("detuning of the drive", "Hz"),
    "drive_phase_deg": ("phase of the drive", "deg"),
    "occupation": ("quanta at the start", ""),
}
_IN_HERTZ = re.compile("frequency|scale|kappa|damping|shift|bandwidth|hopping|kerr|_g$|gamma")
_REMARKS = (
    "Errors are one standard deviation.",
    "All numbers come from one fit of the device's model to the covariances of every trial.",
)


def figure_row(name: str, *found: Estimate) -> tuple[str, ...]:
    title, unit = _FIGURES.get(name, (name.replace("_", " "), ""))
    return title, *(with_unit(one, unit) for one in found)


def headline(found: Mapping[str, Estimate]) -> str:
    return f"As found, Γ/2π is {with_unit(found['gamma_hz'], 'Hz')} and the efficiency is {found['efficiency']}."


def settings_table(settings: Mapping[str, float]) -> Table:
    return Table(
        "New settings",
        [
            (key, written(value, "deg" if key.endswith("offset") else "Hz" if _IN_HERTZ.search(key) else "", 12))
            for key, value in settings.items()
        ],
        brief=False,
    )


def _content(result: Calibration) -> Content:
    rows = [figure_row(name, one, result.calibrated[name]) for name, one in result.found.items()]
    groups: dict[str, dict[str, Trial]] = {}
    for name, trial in result._trials.items():
        groups.setdefault("a shot" if name.startswith("a shot") else name.partition(",")[0], {})[name] = trial
    return Content(
        title="Calibration",
        headline=headline(result.found),
        subtitle=f"{len(result._trials)} trials; χ² is {result._fit.misfit.ratio:.3f} a degree of freedom",
        tables=[
            Table(
                "The numbers", [*rows, ("readout noise", "", str(result.readout_noise))], ("", "as found", "calibrated")
            ),
            settings_table(result.settings),
        ],
        remarks=_REMARKS,
        warnings=result.warnings,
        checks=result.checks,
        assumptions=result.assumptions,
        panels=[
            Panel(
                title[0].upper() + title[1:],
                "Points are measured, and lines are the fit.",
                partial(_draw, result._fit.device, trials),
            )
            for title, trials in groups.items()
        ],
    )


def _draw(device: Device, trials: dict[str, Trial], axes: "Axes") -> None:
    swings = any(one.mean.std() > np.sqrt(one.covariance[0, 0, 0]) for one in trials.values())
    for (name, trial), colour in zip(trials.items(), style.COLOURS, strict=False):
        mean, covariance = predicted(device, trial)
        factor, units = style.readable_time(trial.setup.dt * trial.setup.samples, "s")
        times = factor * trial.setup.dt * (np.arange(trial.setup.samples) + 0.5)
        spreads = (
            np.sqrt(np.average(one.diagonal(0, 1, 2), 0, trial.counts)) for one in (trial.covariance, covariance)
        )
        measured, fitted = (trial.mean, mean) if swings else spreads
        axes.plot(times, 1e3 * measured, ".", color=colour, markersize=4, label=name.rpartition(", ")[2])
        axes.plot(times, 1e3 * fitted, color=colour, linewidth=0.9)
        axes.set(xlabel=style.label("time", units), ylabel=f"{'mean' if swings else 'spread'} over shots (mV)")
    axes.legend(fontsize="small")
