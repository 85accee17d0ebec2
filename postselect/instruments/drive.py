"""The drive of an atomic transition."""

from collections.abc import Mapping
from typing import Any, ClassVar

from postselect.instruments.source import Source
from postselect.instruments.tones import (
    ANGLE,
    AT_LEAST_0,
    GATE,
    POSITIVE,
    SIGNED,
    Setting,
    Target,
    Tones,
    dbm,
    phase_offset,
)


class Drive(Tones):
    """A microwave source, or a Raman pair whose difference in frequency drives the transition.

    Args:
        name: The instrument's name.
        source: A source, or its name.
        second_source: For a Raman pair, the source that stays at `second_frequency`. Both get the same power.

    >>> with ps.open_station("transmon") as station:
    ...     station.drive.rabi_frequency()
    160000.0
    """

    parts = ("source", "second_source")
    settings: ClassVar = {
        "transition_frequency": Setting("Frequency of the transition", "Hz", POSITIVE),
        "rabi_scale": Setting("Rabi frequency for sources of 0 dBm", "Hz", POSITIVE),
        "drive_phase_offset": phase_offset("drive"),
        "second_frequency": Setting("Frequency of a Raman pair's second source", "Hz", POSITIVE, 80e6),
        "rabi_frequency": Setting("Rabi frequency Ω/2π", "Hz", AT_LEAST_0),
        "detuning": Setting("Detuning from the transition", "Hz", SIGNED, 0.0),
        "phase": Setting("Angle from the prepared spin to the drive's axis", "deg", ANGLE, 0.0),
        "gate": Setting("Gate of the drive", "", GATE, "timed"),
    }

    def __init__(
        self, name: str, source: Source | str, second_source: Source | str | None = None, **kwargs: Any
    ) -> None:
        pair = {} if second_source is None else {"second_drive": second_source}
        super().__init__(name, {"drive": source, **pair}, **kwargs)
        if not pair:
            self.remove_parameter("second_frequency")

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        frequency, phase = (
            values["transition_frequency"] + values["detuning"],
            values["phase"] + values["drive_phase_offset"],
        )
        # A Raman pair's Rabi frequency goes with the product of its two amplitudes.
        power, gate = dbm(values["rabi_frequency"], values["rabi_scale"], 20 / len(self.lines)), values["gate"]
        if len(self.lines) == 1:
            return {"drive": Target(frequency, power, phase, gate)}
        second = values["second_frequency"]
        return {"drive": Target(frequency + second, power, phase, gate), "second_drive": Target(second, power, 0, gate)}
