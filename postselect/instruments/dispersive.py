"""The tones that watch a qubit through a resonator, and that turn it before its readout."""

from collections.abc import Mapping
from typing import Any, ClassVar

from qcodes import validators

from postselect.errors import InputError
from postselect.instruments.drive import Drive
from postselect.instruments.linked import find_part
from postselect.instruments.source import Source
from postselect.instruments.tones import ANGLE, AT_LEAST_0, GATE, POSITIVE, Setting, Target, Tones, dbm


class DispersiveProbe(Tones):
    """A weak tone at the resonator's frequency that makes the record, and a strong one that makes the final readout.

    Each argument is a source, or its name.

    >>> with ps.open_station("transmon") as station:
    ...     station.probe.gamma()
    30000.0
    """

    parts = ("probe", "readout_probe")
    settings: ClassVar = {
        "resonator_frequency": Setting("Mean of the resonator's two frequencies", "Hz", POSITIVE),
        "probe_scale": Setting("Measurement rate Γ/2π for 0 dBm", "Hz", POSITIVE),
        "gamma": Setting("Measurement rate Γ/2π of the record", "Hz", AT_LEAST_0),
        "readout_gamma": Setting("Measurement rate Γ/2π of the readout", "Hz", AT_LEAST_0),
        "gate": Setting("Gate of the record's probe", "", GATE, "timed"),
    }

    def __init__(self, name: str, probe: Source | str, readout_probe: Source | str, **kwargs: Any) -> None:
        super().__init__(name, {"probe": probe, "readout_probe": readout_probe}, **kwargs)

    @property
    def carrier(self) -> float | None:
        """The frequency that the signal leaves at."""
        return self._values["resonator_frequency"]

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        frequency, scale = values["resonator_frequency"], values["probe_scale"]
        return {
            "probe": Target(frequency, dbm(values["gamma"], scale, 10), 0.0, values["gate"]),
            "readout_probe": Target(frequency, dbm(values["readout_gamma"], scale, 10), 0.0, "timed"),
        }


class Tomography(Tones):
    """A pulse on the drive's own line, just before the readout, which turns the wanted axis onto z.

    Args:
        name: The instrument's name.
        source: A source, or its name.
        follows: The `Drive`, whose frequency and strength it shares.

    >>> with ps.open_station("transmon") as station:
    ...     station.pulse.pulse_duration()
    4e-08
    """

    parts = ("source", "follows")
    settings: ClassVar = {
        "pulse_duration": Setting("Length of the pulse", "s", validators.Numbers(4e-9, 1e-3)),
        "pulse_angle": Setting("Angle that the pulse turns the qubit by", "deg", validators.Numbers(0, 720), 0.0),
        "pulse_axis": Setting("Its axis, from x", "deg", ANGLE, 0.0),
    }

    def __init__(self, name: str, source: Source | str, follows: Drive | str, **kwargs: Any) -> None:
        self._leader = find_part(follows, Drive, f"follows of {name}")
        if len(self._leader.lines) > 1:
            raise InputError(f"{name} must follow a drive with one source.")
        super().__init__(name, {"pulse": source}, **kwargs)
        self._leader.followers.append(self)

    def close(self) -> None:
        if self in getattr(getattr(self, "_leader", None), "followers", ()):
            self._leader.followers.remove(self)
        super().close()

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        drive = self._leader._values
        if drive["transition_frequency"] is None or drive["rabi_scale"] is None:
            return {}
        power = dbm(values["pulse_angle"] / 360 / values["pulse_duration"], drive["rabi_scale"], 20)
        # The ground state is z = +1, so the qubit precesses backwards about z, and so does a tone's axis with its
        # phase.
        phase = drive["drive_phase_offset"] - values["pulse_axis"]
        return {"pulse": Target(drive["transition_frequency"] + drive["detuning"], power, phase, "timed")}
