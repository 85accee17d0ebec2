"""The local oscillator of the homodyne detector."""

from collections.abc import Mapping
from typing import Any, ClassVar

from qcodes import validators

from postselect.errors import InputError
from postselect.instruments.dispersive import DispersiveProbe
from postselect.instruments.linked import find_part
from postselect.instruments.probe import Probe
from postselect.instruments.pumps import Pumps
from postselect.instruments.source import Source
from postselect.instruments.tones import ANGLE, SIGNED, Setting, Target, Tones, phase_offset


class LocalOscillator(Tones):
    """A source that stays `lo_detuning` from the signal's frequency.

    Args:
        name: The instrument's name.
        source: A source, or its name.
        follows: The pumps or the probe that set the signal's frequency.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.lo.homodyne_phase()
    0.0
    """

    parts = ("source", "follows")
    settings: ClassVar = {
        "lo_phase_offset": phase_offset("local oscillator"),
        "lo_power": Setting("Power of the local oscillator", "dBm", validators.Numbers(-120, 25)),
        "lo_detuning": Setting("Detuning from the signal: the intermediate frequency", "Hz", SIGNED, 0.0),
        "homodyne_phase": Setting("Angle from the signal's quadrature", "deg", ANGLE, 0.0),
        "lo_gate": Setting("Gate of the local oscillator", "", validators.Enum("on", "off"), "on"),
    }

    def __init__(
        self, name: str, source: Source | str, follows: Pumps | Probe | DispersiveProbe | str, **kwargs: Any
    ) -> None:
        leader = find_part(follows, Tones, f"follows of {name}")
        if not isinstance(leader, Pumps | Probe | DispersiveProbe):
            raise InputError(f"{name} must follow pumps or a probe, and {leader.name} is neither.")
        self._leader = leader
        super().__init__(name, {"lo": source}, **kwargs)
        leader.followers.append(self)

    def close(self) -> None:
        if self in getattr(getattr(self, "_leader", None), "followers", ()):
            self._leader.followers.remove(self)
        super().close()

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        if (carrier := self._leader.carrier) is None:
            return {}
        phase = values["homodyne_phase"] + values["lo_phase_offset"]
        return {"lo": Target(carrier + values["lo_detuning"], values["lo_power"], phase, values["lo_gate"])}
