"""Many two-level atoms in an optical cavity, under a microwave or Raman drive and a probe."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.models.devices.base import TURN, Device, constant, phase, rotation, shifted
from postselect.models.devices.chain import Chain, runs_of
from postselect.models.devices.knobs import Clock, Knobs, Tone
from postselect.records.geometry import Geometry

_PROBES = ("probe", "readout_probe")


@dataclass(frozen=True)
class CavityDevice(Device):
    """The state holds S/√(N/2), to first order about the mean spin. Each shot starts with that along +x.

    The mean spin may point anywhere, so a detuned drive or one of the wrong phase gives Rabi oscillations. Two colours
    probe the two levels, so no carrier is reflected, and only their imbalance leaves a light shift.
    """

    wiring: ClassVar = {"probe": "AB", "readout_probe": "CD", "drive": "GH", "second_drive": "GH", "lo": None}
    monitor_lines: ClassVar = ("probe", "drive")
    locked_lines: ClassVar = ("lo", "readout_probe", "drive")
    quadratures: ClassVar = np.array([[0.0, 0, 1], [0, -1, 0]])

    kappa: float = constant(1e6, "Linewidth κ/2π of the cavity", "Hz", 0.1, limits=(1, math.inf))
    efficiency: float = constant(0.55, "Transmission and quantum efficiency of the detection", "", 0.3, limits=(0, 1))
    amplifier_noise: float = constant(0.02, "Excess noise of the local oscillator, in quanta", "", 0.4)
    shot_noise: float = constant(2e-5, "Vacuum noise at the digitizer, for an LO of 0 dBm", "V/√Hz", 0.2)
    electronic_noise: float = constant(6e-6, "Noise at the digitizer with no LO", "V/√Hz", 0.2)
    bandwidth: float = constant(100e3, "Corner of the detector's single pole", "Hz", 0.2, limits=(1e-3, math.inf))
    atoms: float = constant(20_000, "Number of atoms N", "", 0.25, limits=(1, math.inf))
    transition_frequency: float = shifted(6_834_682_900.0, "Frequency of the clock transition", "Hz", 300)
    cavity_frequency: float = shifted(80e6, "Modulator frequency that puts the probe on resonance", "Hz", 0)
    rabi_scale: float = constant(2.6e3, "Rabi frequency Ω/2π for sources of 0 dBm", "Hz", 0.2)
    probe_scale: float = constant(2.1, "Γ'/2π for a probe of 0 dBm", "Hz", 0.25)
    readout_probe_scale: float = constant(1.8, "Γ'/2π for a readout probe of 0 dBm", "Hz", 0.25)
    cooperativity: float = constant(0.05, "Γ' over one atom's scattering rate", "", 0.3, limits=(1e-9, math.inf))
    leakage: float = constant(0.3, "Share of the scattering that leaves the two levels", "", 0, limits=(0, 1))
    drive_phase_offset: float = phase(24.0, "drive")
    probe_phase_offset: float = phase(0.0, "probe")
    readout_probe_phase_offset: float = phase(-71.0, "readout probe")
    light_shift: float = shifted(50.0, "Rise of the transition's frequency over Γ'/2π", "", 20)
    calibration_gamma_prime: float = constant(0.2, "Γ'/2π under which transition_frequency holds", "Hz", 0)
    #: The drive's jitter against the pulse that prepares the spin has this same effect.
    transverse_noise: float = constant(0.0, "Variance of p beyond ½ at the start of a shot", "", 0, relative=False)

    def chain(self, knobs: Knobs, clock: Clock, hops: Array, *, pieces: int | None = None) -> Chain:
        drive, frame = self._drive(knobs), self.carrier(knobs)
        spin_frame = drive.frequency if drive.windows else self.transition_frequency
        rabi = TURN * drive.phasor(self.rabi_scale, self.drive_phase_offset) * drive.envelope(clock.edges, spin_frame)
        coupling = sum(self._coupling(knobs, line) * knobs[line].envelope(clock.edges, frame) for line in _PROBES)
        piece = np.arange(clock.samples) * (pieces or clock.samples) // clock.samples
        firsts, kinds = runs_of(np.column_stack([rabi, coupling, piece]))
        lengths = clock.dt * np.bincount(kinds)
        drift, noise = self._system(rabi[firsts], np.asarray(coupling)[firsts], spin_frame, lengths)
        drift[:, 3:, 3:] = rotation(TURN * (self.cavity_frequency - frame))
        flows, noises = self._steps(knobs, (drift[:, None], noise[:, None]), frame, np.array(clock.dt))
        mean, spread = (
            math.sqrt(self.atoms / 2) * np.eye(1, 7),
            np.diag([0.0, 0.5 + self.transverse_noise, *[0.5] * 5])[None],
        )
        return Chain(flows, noises, kinds, self._rows(knobs, clock, frame, 7), mean, spread)

    def carrier(self, knobs: Knobs) -> float:
        return knobs.frame(*_PROBES, default=knobs["probe"].frequency or self.cavity_frequency)

    def figures(self, knobs: Knobs) -> dict[str, float]:
        drive, coupling = self._drive(knobs), self._coupling(knobs, "probe")
        detuning = self.cavity_frequency - knobs["probe"].frequency
        return {
            **self._detection_figures(knobs, cmath.phase(coupling), detuning),
            "rabi_frequency_hz": abs(drive.phasor(self.rabi_scale)),
            "detuning_hz": drive.frequency - float(self._transition(coupling)),
            "drive_phase_deg": (drive.phase - self.drive_phase_offset + 180) % 360 - 180,
            "atoms": self.atoms,
            "gamma_hz": 2 * abs(coupling / TURN) ** 2 * self.kappa / (self.kappa**2 / 4 + detuning**2),
        }

    def simplified(self, knobs: Knobs, geometry: Geometry) -> dict[str, Any]:
        found = self.figures(knobs)
        scattering = 2 * TURN * found["gamma_hz"] / self.atoms / self.cooperativity
        rates = {"rabi": TURN * found["rabi_frequency_hz"], "gamma": TURN * found["gamma_hz"]}
        rates |= {"loss": self.leakage * scattering, "dephasing": (1 - self.leakage) * scattering}
        return {"name": "large-spin", "efficiency": found["efficiency"], **rates}

    @staticmethod
    def _drive(knobs: Knobs) -> Tone:
        """A Raman pair acts as one tone, while both are on."""
        one = knobs["drive"]
        if "second_drive" not in knobs.tones:
            return one
        other = knobs["second_drive"]
        overlaps = [(max(a, c), min(b, d)) for a, b in one.windows for c, d in other.windows]
        both = tuple((start, stop) for start, stop in overlaps if start < stop)
        return Tone(one.frequency - other.frequency, one.power + other.power, one.phase - other.phase, both)

    def _coupling(self, knobs: Knobs, line: str) -> complex:
        """The g for which 8g²/κ is Γ = Γ'N/2. A detuned probe fills the cavity less."""
        at_0_dbm = TURN * math.sqrt(getattr(self, f"{line}_scale") * self.atoms * self.kappa) / 4
        filling = 1 + 2j * (self.cavity_frequency - knobs[line].frequency) / self.kappa
        return knobs[line].phasor(at_0_dbm, getattr(self, f"{line}_phase_offset")) / filling

    def _gamma_prime(self, coupling: Array | complex) -> Array:
        return 16 * np.abs(coupling) ** 2 / (TURN * self.kappa * self.atoms)

    def _transition(self, coupling: Array | complex) -> Array:
        """Its frequency under a probe of this strength."""
        return self.transition_frequency + self.light_shift * (
            self._gamma_prime(coupling) / TURN - self.calibration_gamma_prime
        )

    def _system(self, rabi: Array, coupling: Array, frame: float, lengths: Array) -> tuple[Array, Array]:
        """Drift and diffusion of the spin and the cavity in successive pieces of the shot."""
        scattering = self._gamma_prime(coupling) / self.cooperativity
        loss = self.leakage * scattering
        axis = np.column_stack([rabi.real, rabi.imag, TURN * (self._transition(coupling) - frame)])
        decay = np.column_stack([scattering, scattering, loss])
        drift, noise = np.zeros((2, len(rabi), 5, 5))
        drift[:, :3, :3] = np.cross(axis[:, None], np.eye(3)).mT - decay[:, :, None] * np.eye(3)
        spin, halfway = np.eye(3)[0], []
        for half in scipy.linalg.expm(drift[:, :3, :3] * lengths[:, None, None] / 2):
            halfway.append(half @ spin)
            spin = half @ halfway[-1]
        # The light turns the mean spin about z, and S_z shifts the light's phase.
        light = 2 * np.column_stack([coupling.real, coupling.imag])
        drift[:, :3, 3:] = np.cross([0, 0, 1], halfway)[:, :, None] * light[:, None]
        drift[:, 3:, 2] = light @ rotation(1.0).T
        atoms_left = np.exp(loss * lengths / 2 - np.cumsum(loss * lengths))
        noise[:, :3, :3] = (atoms_left[:, None] * (decay - loss[:, None] / 2))[:, :, None] * np.eye(3)
        return drift, noise
