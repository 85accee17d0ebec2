"""What comes before a run: locking the phases, and reference shots that read out a known state."""

import math
from dataclasses import replace
from typing import Any

from postselect.analysis.inference.device import DeviceFit, fit_device
from postselect.models.devices.base import TURN, Device
from postselect.protocols import phases
from postselect.protocols.lab import Lab

#: The samples of plain noise in a reference shot, and the most in which the system is then emptied.
DARK_SAMPLES, _MOST_COOLING = 40, 32
#: The system is emptied for so many of the times in which its energy falls by e.
_COOLING = 8
#: How far a calibrated station's constants may have drifted. Those that a device lacks are passed over.
_TOLERANCES = {
    "bandwidth": 0.3,
    "efficiency": 0.15,
    "kappa": 0.08,
    "damping": 0.7,
    "heating": 300.0,
    **dict.fromkeys(["difference_scale", "sum_scale", "readout_difference_scale", "readout_sum_scale"], 0.03),
    **dict.fromkeys(["probe_scale", "readout_probe_scale"], 0.1),
    "rabi_scale": 0.02,
    "atoms": 0.15,
    "cooperativity": 0.3,
    "transverse_noise": 0.2,
}
#: The tolerance of a side effect that the station states, and that of one which it does not.
_SIDE_EFFECTS = {"stark_shift": (50.0, 300.0), "kerr": (30.0, 100.0), "light_shift": (20.0, 100.0)}
#: What each run measures anew, and holds against no stated value.
MEASURED = {"shot_noise": 2.0, "occupation": 0.5, "detector_offset": 0.1}


def measure(lab: Lab, settings: dict[str, Any], references: int, each: int) -> DeviceFit:
    """Fit the device to `references` shots with these settings, and to `each` at every angle that locks the phases."""
    locked = phases.lock(lab, stated := lab.stated_device(), each)
    trial = lab.trial(references, settings | _reference_shot(lab))
    taken = {name: getattr(locked.device, name) for name in (*stated.phases(), "shot_noise", "detector_offset")}
    fit = fit_device(
        replace(stated, **taken), [trial, *locked.swings, *locked.shots], _priors(lab, stated), thorough=False
    )
    lab.turn_to(fit.device)
    return fit


def _reference_shot(lab: Lab) -> dict[str, Any]:
    """In a circuit the difference pump alone first swaps the system's quanta out.

    They are counted on their way, and the readout then sees the vacuum however warm the start was.
    """
    dt, cooling = lab.digitizer.dt, 0.0
    if lab.signal == "pumps" and (g := lab["pumps.readout_g"]):
        rate = TURN * min(4 * g**2 / lab["device.kappa"], lab["device.kappa"] / 2)
        cooling = dt * min(math.ceil(_COOLING / rate / dt), _MOST_COOLING)
    duration = lab.whole(DARK_SAMPLES * dt + cooling)
    longer = max(0.0, duration - lab.digitizer.timing.readout_start)
    timing = {"duration": duration, "readout_delay": 0.0, "cooling_duration": cooling, "drive_overhang": 0.0}
    timing |= {"burst_period": lab["timing.burst_period"] + 1.1 * longer} if longer else {}
    return {f"timing.{key}": value for key, value in timing.items()} | lab.unmonitored


def _priors(lab: Lab, stated: Device) -> dict[str, float]:
    priors = _TOLERANCES | MEASURED | dict.fromkeys(stated.phases(), 10.0)
    priors |= {name: pair[not getattr(stated, name, 0)] for name, pair in _SIDE_EFFECTS.items()}
    if lab.signal == "pumps":
        rate = max(8 * lab["pumps.g"] ** 2 / stated.kappa, 1 / (TURN * lab["timing.duration"]))
        priors |= {"system_frequency": 0.04 * rate, "readout_frequency": 0.02 * stated.kappa}
        priors |= {"hopping": 0.03} if lab.geometry.sites > 1 else {}
        del priors["detector_offset"]
    else:
        rate = max(lab["drive.rabi_frequency"], 1 / (TURN * lab["timing.duration"]))
        priors |= {"transition_frequency": 0.01 * rate, "cavity_frequency": 0.02 * stated.kappa}
    return {name: width for name, width in priors.items() if hasattr(stated, name)}
