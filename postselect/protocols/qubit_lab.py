"""A station with a qubit behind a resonator, as a protocol sees it."""

import numpy as np
from qcodes.instrument import Instrument
from qcodes.station import Station

from postselect._typing import Array
from postselect.analysis.inference.assignment import Assignment
from postselect.errors import InputError
from postselect.instruments.dispersive import DispersiveProbe, Tomography
from postselect.instruments.drive import Drive
from postselect.instruments.homodyne import HomodyneDigitizer
from postselect.instruments.local_oscillator import LocalOscillator
from postselect.protocols.controls import Controls
from postselect.stations.roles import digitizer_of

_ROLES: dict[str, type] = {"drive": Drive, "pulse": Tomography, "probe": DispersiveProbe, "lo": LocalOscillator}


def holds_a_qubit(station: Station) -> bool:
    return any(isinstance(one, DispersiveProbe) for one in getattr(digitizer_of(station), "tones", ()))


def pulse(degrees: float, axis: float) -> dict[str, float]:
    return {"pulse.pulse_angle": degrees, "pulse.pulse_axis": axis}


class QubitLab(Controls):
    def __init__(self, station: Station) -> None:
        digitizer = digitizer_of(station)
        assert isinstance(digitizer, HomodyneDigitizer)
        roles: dict[str, Instrument] = {
            role: one for one in digitizer.tones for role, kind in _ROLES.items() if isinstance(one, kind)
        }
        if not len(roles) == len(digitizer.tones) == len(_ROLES) or digitizer.geometry.sites != 2:
            raise InputError(
                f"For a qubit, {digitizer.name} needs iq, and as tones a drive, a pulse, a probe and a local "
                "oscillator."
            )
        super().__init__(digitizer, roles)

    def shots(self, count: int, degrees: float, axis: float = 0.0) -> tuple[Array, Array]:
        """The records and the readouts (shot, channel, time), with a pulse between them."""
        digitizer, timing = self.digitizer, self.digitizer.timing
        with self.changed(pulse(degrees, axis)):
            volts = np.concatenate([one.volts for one in digitizer.batches(count)])
        return volts[..., : digitizer.samples(timing.duration())], volts[..., digitizer.samples(timing.readout_start) :]

    def assignment(self, shots: int) -> Assignment:
        """From so many shots for each of three pulses. The record's place is taken by a first readout."""
        settings = {"drive.gate": "off", "probe.gate": "timed", "probe.gamma": self["probe.readout_gamma"]}
        with self.changed(settings | {"timing.duration": self["timing.readout_duration"]}):
            first, second = zip(*(self.shots(shots, degrees) for degrees in (0.0, 90.0, 180.0)), strict=True)
        return Assignment.of(np.array(first), np.array(second))
