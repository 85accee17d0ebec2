"""Measuring the phases of a station's sources from its own signal, wherever they have slipped to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qcodes.station import Station
from threadpoolctl import threadpool_limits

from postselect._checks import whole_number
from postselect.analysis.inference.device import DeviceFit, best_of, fit_device, most_likely, predicted
from postselect.analysis.inference.trials import Trial
from postselect.errors import InputError
from postselect.instruments.homodyne import MOST_TRIAL_SHOTS
from postselect.models.devices.base import Device
from postselect.protocols.lab import Lab

#: The angles of the local oscillator in the shots that measure phases. At 0 the signal is flat against a small error.
ANGLES = (60.0, -60.0, 0.0)
#: The fewest shots at each angle, and the shots of a trial that needs next to none.
FEWEST, _FEW = 60, 16
#: How far the constants that could be mistaken for a phase may be off.
_OTHERS = {
    "shot_noise": 0.3,
    "efficiency": 0.5,
    "readout_sum_scale": 0.1,
    "readout_probe_scale": 0.3,
    "rabi_scale": 0.1,
}


def lock_phases(station: Station, *, shots: int = 1000) -> dict[str, float]:
    """Measure the phases of a station's sources, and set its phase offsets to them.

    A source loses its phase whenever its frequency is set. `acquire`, `sweep` and `calibrate` see to that themselves.
    Call this before you read `digitizer.traces` or `digitizer.variance` after a retune.

    Args:
        station: An open station of real knobs.
        shots: About how many to spend. A thousand give about two degrees.

    Returns:
        The new offsets in degrees, by the names of their settings.

    Raises:
        InputError: If the station has no real knobs.
        InstrumentError: If an instrument fails.

    >>> with ps.open_station("circuit-qed", seed=1) as station:
    ...     "lo.lo_phase_offset" in ps.lock_phases(station)
    True
    """
    lab = Lab(station)
    each = max(whole_number("shots", shots, most=MOST_TRIAL_SHOTS) // len(ANGLES), FEWEST)
    lab.digitizer.segments()
    with lab.digitizer.live(), threadpool_limits(1, user_api="blas"):
        lab.measure_channels(each)
        lock(lab, lab.stated_device(), each)
    return lab.phase_offsets()


@dataclass(frozen=True, eq=False)
class Lock:
    """`swings` are the trials that turn a spin across the probe, and `shots` those at each of `ANGLES`."""

    device: Device
    swings: Sequence[Trial]
    shots: Sequence[Trial]

    def refitted(self, device: Device) -> DeviceFit:
        """The phases at the time of these trials, for a device whose other constants are better known."""
        start = replace(device, **{name: getattr(self.device, name) for name in device.phases()})
        start = _found(_with_spin(start, self.swings), self.swings, self.shots)
        means = {"detector_offset": 0.1} if self.swings else {}
        # On a device that is far from its file the spin also swings in the whole shots, which then clip.
        return fit_device(start, self.swings or self.shots, dict.fromkeys(device.phases(), 30.0) | means)


def lock(lab: Lab, device: Device, shots: int, swing_shots: int = _FEW) -> Lock:
    """Inside `digitizer.live`. `shots` are taken at each angle, and `swing_shots` in each swing. Nothing is retuned."""
    device = _with_noise(lab, replace(device, **lab.phase_offsets(as_constants=True)))
    driven = lab.signal == "probe" and lab["drive.rabi_frequency"] and lab["drive.gate"] != "off"
    swings = _swings(lab, swing_shots) if driven else []
    priors = {name: width for name, width in _OTHERS.items() if hasattr(device, name)}
    priors |= dict.fromkeys(device.phases(), 30.0)
    if swings:
        device = fit_device(
            _with_spin(device, swings), swings, priors | {"detector_offset": 0.1}, thorough=False
        ).device
        lab.turn_to(device)  # A full probe would clip on a spin that swings.
    trials = [probe(lab, angle, shots) for angle in ANGLES]
    device = _found(device, swings, trials)
    device = device if swings else fit_device(device, trials, priors, thorough=False).device
    lab.turn_to(device)
    return Lock(device, swings, trials)


def probe(lab: Lab, angle: float, shots: int) -> Trial:
    """Whole shots that end in x, with the local oscillator turned by `angle` from both record and readout."""
    changes: dict[str, Any] = {"lo.homodyne_phase": angle, f"{lab.signal}.readout_phase": 0.0}
    changes |= {"pumps.readout_quadrature": lab["pumps.quadrature"]} if lab.signal == "pumps" else {}
    return lab.trial(shots, changes, **lab.coarsely)


def _with_noise(lab: Lab, device: Device) -> Device:
    dark = lab.trial(_FEW, lab.unmonitored | {f"{lab.signal}.readout_gate": "off"}, **lab.coarsely)
    if not dark.setup.knobs["lo"].windows:
        raise InputError("The local oscillator is off, so nothing can be measured. Set lo_gate to on.")
    measured, expected = (
        np.trace(one, axis1=1, axis2=2) @ dark.counts for one in (dark.covariance, predicted(device, dark)[1])
    )
    factor = float(np.sqrt(measured / expected))
    offset = float(dark.mean.mean()) * (not lab.digitizer.intermediate_frequency())
    levels = {name: factor * getattr(device, name) for name in ("shot_noise", "electronic_noise")}
    return replace(device, **levels, detector_offset=offset)


def weak_probes(lab: Lab) -> dict[str, float]:
    """A drive across the spin swings all of it, which a probe as much weaker as the spin is long can follow."""
    weak = (lab["probe.gamma_prime"] or lab["probe.readout_gamma_prime"] / 20) * min(1, 200 / lab["device.atoms"])
    return {"probe.gamma_prime": weak, "probe.readout_gamma_prime": weak * bool(lab["probe.readout_gamma_prime"])}


def _swings(lab: Lab, shots: int) -> list[Trial]:
    """A quarter of a Rabi cycle, which brings the spin's part across the drive onto the measured axis."""
    duration = min(lab.whole(0.25 / lab["drive.rabi_frequency"]), lab["timing.duration"])
    shared: Mapping[str, Any] = weak_probes(lab) | {"timing.duration": duration, "timing.readout_delay": 0.0}
    shared = {**shared, "probe.gate": "timed", "drive.gate": "timed", "probe.readout_phase": 0.0}
    changes = [{"drive.phase": axis, "lo.homodyne_phase": angle} for axis in (0.0, 90.0) for angle in (0.0, 90.0)]
    merged = max(1, lab.digitizer.samples(min(duration, lab["timing.readout_duration"])) // 4)
    return [lab.trial(shots, {**shared, **one}, merged=merged, most=40) for one in changes]


def _with_spin(device: Device, swings: Sequence[Trial]) -> Device:
    if not swings:
        return device
    grid = {"drive_phase_offset": range(0, 360, 60), "lo_phase_offset": range(-60, 61, 60)}
    device = best_of(device, [one.of_the_record() for one in swings], grid, means=True)
    return best_of(device, swings, {"readout_probe_phase_offset": range(0, 360, 60)}, means=True)


def _found(device: Device, swings: Sequence[Trial], shots: Sequence[Trial]) -> Device:
    """Near enough for a fit to go on from."""
    if swings:
        # A spin that points against the drive swings with the other sign, and only the probe's back-action tells.
        return most_likely(
            [device, device.moved({"drive_phase_offset": 180, "lo_phase_offset": 180})], shots, means=False
        )
    records = [one.of_the_record() for one in shots]
    device = best_of(device, records, {"lo_phase_offset": (0, 30, -30, 60, -60, 90)}, means=False)
    readouts = {name: range(0, 360, 72) for name in device.phases() if name.startswith("readout")}
    return best_of(device, shots, readouts, means=False)
