"""What the lab believes about its device, beyond what the drivers need to set their knobs."""

from typing import Any

from qcodes.validators import Numbers

from postselect.errors import InputError
from postselect.instruments.assembly import Assembly
from postselect.instruments.tones import AT_LEAST_0, POSITIVE, SIGNED, Setting

_SHARED = {
    "kappa": Setting("Linewidth κ/2π of the readout resonator or cavity", "Hz", POSITIVE),
    "bandwidth": Setting("Bandwidth of the detector", "Hz", POSITIVE),
    "efficiency": Setting("Detection efficiency η, with all noises", "", Numbers(1e-4, 1)),
}
_CIRCUIT = {
    "damping": Setting("Linewidth of the system's resonator", "Hz", POSITIVE),
    "occupation": Setting("Thermal quanta in the system at the start of a shot", "", AT_LEAST_0, 0.0),
    "stark_shift": Setting("Fall of the system's frequency under one pump of 100 kHz; 0 if unknown", "Hz", SIGNED, 0.0),
    "calibration_g": Setting(
        "g and g' under which system_frequency holds; 0 for the present ones", "Hz", AT_LEAST_0, 0.0
    ),
    "kerr": Setting("Kerr constant K/2π of the system; 0 if unknown", "Hz", Numbers(-1e4, 1e4), 0.0),
    "heating": Setting("Quanta a second that one pump of 100 kHz adds; 0 if unknown", "1/s", AT_LEAST_0, 0.0),
}
_KINDS = {
    "circuit": _CIRCUIT,
    "lattice": {**_CIRCUIT, "hopping": Setting("Hopping J/2π", "Hz", POSITIVE)},
    "cavity": {
        "atoms": Setting("Number of atoms N", "", Numbers(1, 1e12)),
        "cooperativity": Setting("Γ' over one atom's scattering rate", "", POSITIVE),
        "leakage": Setting("Share of the scattering that leaves the two levels", "", Numbers(0, 1), 0.0),
        "light_shift": Setting("Rise of the transition's frequency over Γ'/2π; 0 if unknown", "", SIGNED, 0.0),
        "calibration_gamma_prime": Setting(
            "Γ'/2π under which transition_frequency holds; 0 for the present", "Hz", AT_LEAST_0, 0.0
        ),
        "transverse_noise": Setting("Variance of p beyond ½ at the start of a shot", "", AT_LEAST_0, 0.0),
    },
}


class DeviceNotes(Assembly):
    """Numbers that change nothing in the lab. Calibrations start from them, and `calibrate` rewrites them.

    Args:
        name: The instrument's name.
        kind: "circuit", "lattice" or "cavity".

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.device.kappa()
    4000000.0
    """

    def __init__(self, name: str, kind: str, **kwargs: Any) -> None:
        if kind not in _KINDS:
            raise InputError(f"kind must be one of {', '.join(_KINDS)}; got {kind!r}.")
        super().__init__(name, **kwargs)
        for key, one in {**_SHARED, **_KINDS[kind]}.items():
            self.add_parameter(
                key, label=one.label, unit=one.unit, vals=one.vals, set_cmd=None, initial_value=one.default
            )
