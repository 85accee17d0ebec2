"""The light that measures the atoms."""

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


class Probe(Tones):
    """Two sources on the probe's modulator: `probe` makes the record, and `readout_probe` the final measurement.

    The optical power is taken to follow the RF power, so Γ' does too. Each argument is a source, or its name.

    >>> with ps.open_station("cavity-qed") as station:
    ...     station.probe.gate()
    'timed'
    """

    parts = ("probe", "readout_probe")
    settings: ClassVar = {
        "cavity_frequency": Setting("Modulator frequency that puts the probe on resonance", "Hz", POSITIVE),
        **{f"{line}_scale": Setting(f"Γ'/2π for 0 dBm of {line}", "Hz", POSITIVE) for line in parts},
        **{f"{line}_phase_offset": phase_offset(line) for line in parts},
        "probe_detuning": Setting("Detuning from the cavity", "Hz", SIGNED, 0.0),
        "gamma_prime": Setting("Rate Γ'/2π at which the record measures S_z", "Hz", AT_LEAST_0),
        "gate": Setting("Gate of the record's probe", "", GATE, "timed"),
        "readout_gamma_prime": Setting("Γ'/2π of the readout", "Hz", AT_LEAST_0),
        "readout_phase": Setting("Phase of the readout's probe, from the record's", "deg", ANGLE, 0.0),
        "readout_gate": Setting("Gate of the readout's probe", "", GATE, "timed"),
    }

    def __init__(self, name: str, probe: Source | str, readout_probe: Source | str, **kwargs: Any) -> None:
        super().__init__(name, {"probe": probe, "readout_probe": readout_probe}, **kwargs)

    @property
    def carrier(self) -> float | None:
        """The frequency that the signal leaves at."""
        resonance = self._values["cavity_frequency"]
        return resonance and resonance + self._values["probe_detuning"]

    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        return {
            f"{pair}probe": Target(
                values["cavity_frequency"] + values["probe_detuning"],
                dbm(values[f"{pair}gamma_prime"], values[f"{pair}probe_scale"], 10),
                values[f"{pair}probe_phase_offset"] + values.get(f"{pair}phase", 0),
                values[f"{pair}gate"],
            )
            for pair in ("", "readout_")
        }
