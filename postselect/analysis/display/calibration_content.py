"""The tables and panels of a calibration."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from postselect.analysis.calibration.likelihood import predicted
from postselect.analysis.calibration.result import Calibration
from postselect.analysis.calibration.trials import Trial
from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.models.devices.base import Device

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "shot_noise": "shot noise (V/√Hz)",
    "efficiency": "efficiency η",
    "homodyne_phase_deg": "homodyne phase (°)",
    "h0_hz": "h0/2π (Hz)",
    "pump_balance": "pump balance g'/g",
    "gamma_hz": "Γ/2π (Hz)",
    "rabi_frequency_hz": "Rabi frequency (Hz)",
    "detuning_hz": "detuning of the drive (Hz)",
    "drive_phase_deg": "phase of the drive (°)",
    "atoms": "atoms",
}
_REMARKS = (
    "Errors are one standard deviation. They assume that each shot starts in the state that the station states.",
    "All numbers come from one fit of the device's model to the covariances of every trial.",
)


def content(result: Calibration) -> Content:
    rows = [(_LABELS[name], str(one), str(result.calibrated[name])) for name, one in result.found.items()]
    groups: dict[str, dict[str, Trial]] = {}
    for name, trial in result._trials.items():
        groups.setdefault("a shot" if name.startswith("a shot") else name.partition(",")[0], {})[name] = trial
    return Content(
        title="Calibration",
        subtitle=f"{len(result._trials)} trials; χ² is {result._fit.misfit:.3f} a degree of freedom",
        tables=[
            Table(
                "The numbers", [*rows, ("readout noise", "", str(result.readout_noise))], ("", "as found", "calibrated")
            ),
            Table("New settings", [(key, f"{value:.12g}") for key, value in result.settings.items()], brief=False),
        ],
        remarks=_REMARKS,
        warnings=result.warnings,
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
