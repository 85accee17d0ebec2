"""The pumps of a three-wave mixer."""

from collections.abc import Mapping
from typing import Any, ClassVar

from qcodes import validators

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

_LIKE_G = validators.MultiType(AT_LEAST_0, validators.Enum("g"))


class Pumps(Tones):
    """A difference and a sum tone that make the record, and a stronger pair that makes the final measurement.

    The pairs share their frequencies, so the angle between their quadratures is the same in every shot. Each argument
    is a source, or its name.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.pumps.h0()
    20000.0
    """

    parts = ("difference", "sum", "readout_difference", "readout_sum")
    settings: ClassVar = {
        "system_frequency": Setting("Frequency of the system's resonator", "Hz", POSITIVE),
        "readout_frequency": Setting("Frequency of the readout resonator", "Hz", POSITIVE),
        **{f"{line}_scale": Setting(f"Coupling over 2π for 0 dBm of {line}", "Hz", POSITIVE) for line in parts},
        **{f"{line}_phase_offset": phase_offset(line) for line in parts},
        "h0": Setting("h0/2π, the system's frequency in the pumps' frame", "Hz", SIGNED),
        "detuning": Setting("Both pumps' detuning from the readout resonator", "Hz", SIGNED, 0.0),
        "g": Setting("Swapping rate g/2π", "Hz", AT_LEAST_0),
        "g_sum": Setting("Squeezing rate g'/2π, or g for the same as g", "Hz", _LIKE_G, "g"),
        "quadrature": Setting("Quadrature that the record measures", "deg", ANGLE, 0.0),
        "gate": Setting("Gate of the record's pumps", "", GATE, "timed"),
        "readout_g": Setting("g/2π of the readout", "Hz", AT_LEAST_0),
        "readout_g_sum": Setting("g'/2π of the readout, or g for the same as its g", "Hz", _LIKE_G, "g"),
        "readout_quadrature": Setting("Quadrature that the readout measures", "deg", ANGLE, 0.0),
        "readout_phase": Setting("Common phase of the readout's pumps, from the record's", "deg", ANGLE, 0.0),
        "readout_gate": Setting("Gate of the readout's pumps", "", GATE, "timed"),
    }

    def __init__(
        self,
        name: str,
        difference: Source | str,
        sum: Source | str,
        readout_difference: Source | str,
        readout_sum: Source | str,
        **kwargs: Any,
    ) -> None:
        sources = (difference, sum, readout_difference, readout_sum)
        super().__init__(name, dict(zip(self.parts, sources, strict=True)), **kwargs)

    @property
    def carrier(self) -> float | None:
        """The frequency that the signal leaves at."""
        resonance = self._values["readout_frequency"]
        return resonance and resonance + self._values["detuning"]

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        carrier, gap = values["readout_frequency"] + values["detuning"], values["system_frequency"] - values["h0"]
        # The two frequencies are sent to 0.01 Hz, and their mean must be the local oscillator's exactly.
        carrier, gap = round(carrier, 2), round(gap, 2)
        targets = {}
        for pair in ("", "readout_"):
            swap, squeeze = values[f"{pair}g"], values[f"{pair}g_sum"]
            for kind, sign, rate in (("difference", -1, swap), ("sum", 1, swap if squeeze == "g" else squeeze)):
                line = pair + kind
                phase = (
                    values[f"{line}_phase_offset"] - sign * values[f"{pair}quadrature"] + values.get(f"{pair}phase", 0)
                )
                power = dbm(rate, values[f"{line}_scale"], 20)
                targets[line] = Target(carrier + sign * gap, power, phase, values[f"{pair}gate"])
        return targets
