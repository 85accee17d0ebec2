"""Two superconducting resonators and a three-wave mixer, alone or on every site of a lattice."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from postselect._typing import Array
from postselect.models.devices.base import TURN, Device, constant, phase, rotation, shifted
from postselect.models.devices.chain import Chain, runs_of
from postselect.models.devices.knobs import Clock, Knobs
from postselect.records.geometry import Geometry

#: A mode that nothing resets is taken to saturate at this variance.
_HOTTEST = 1e6
#: The coupling in Hz that the pumps' side effects are stated for.
_UNIT_PUMP = 100e3


@dataclass(frozen=True)
class CircuitDevice(Device):
    """H = h a†a + Δ r†r + (r†(g a + g' a†) + h.c.), where each difference pump adds to g and each sum pump to g'.

    The pumps also lower h and heat the system, both in proportion to |g|² + |g'|². The Kerr term −K a†²a²/2 acts
    through the mean field of all shots, which is right while K is far below the other rates.
    """

    wiring: ClassVar = {"difference": "AB", "sum": "AB", "readout_sum": "CD", "readout_difference": "EF", "lo": None}
    monitor_lines: ClassVar = ("difference", "sum")
    locked_lines: ClassVar = ("lo", "readout_difference", "readout_sum")
    quadratures: ClassVar = np.eye(2)

    system_frequency: float = shifted(6.1034e9, "Frequency of the system's resonator", "Hz", 30e3)
    readout_frequency: float = shifted(8.4172e9, "Frequency of the readout resonator", "Hz", 300e3)
    damping: float = constant(160.0, "Linewidth of the system's resonator", "Hz", 0.5)
    occupation: float = constant(0.0, "Thermal quanta in the system at the start of a shot", "", 0, relative=False)
    hopping: float = constant(20e3, "Hopping J/2π between neighbouring sites", "Hz", 0.1)
    difference_scale: float = constant(182e3, "g/2π for a difference pump of 0 dBm", "Hz", 0.15)
    sum_scale: float = constant(164e3, "g'/2π for a sum pump of 0 dBm", "Hz", 0.15)
    readout_difference_scale: float = constant(205e3, "g/2π for a readout difference pump of 0 dBm", "Hz", 0.15)
    readout_sum_scale: float = constant(191e3, "g'/2π for a readout sum pump of 0 dBm", "Hz", 0.15)
    difference_phase_offset: float = phase(0.0, "difference pump")
    sum_phase_offset: float = phase(0.0, "sum pump")
    readout_difference_phase_offset: float = phase(112.0, "readout difference pump")
    readout_sum_phase_offset: float = phase(-58.0, "readout sum pump")
    stark_shift: float = shifted(150.0, "Fall of the system's frequency under one pump of 100 kHz", "Hz", 50)
    calibration_g: float = constant(100e3, "g and g' under which system_frequency holds", "Hz", 0)
    kerr: float = constant(30.0, "Kerr constant K/2π of the system", "Hz", 15, relative=False, limits=(-500, 500))
    heating: float = constant(200.0, "Quanta a second that one pump of 100 kHz adds", "1/s", 100, relative=False)

    def chain(self, knobs: Knobs, clock: Clock, hops: Array, *, pieces: int | None = None) -> Chain:
        couplings = self._couplings(knobs, clock.edges)
        firsts, kinds = runs_of(couplings)
        start, energy = self._start(knobs, clock.edges[0], hops), None
        if self.kerr:
            cuts = min((pieces or 64) // 3, max(1, 256 // len(firsts)))
            piece = (np.arange(clock.samples) - firsts[kinds]) * cuts // np.bincount(kinds)[kinds]
            firsts, kinds = runs_of(np.column_stack([kinds, piece]))
            energy = self._mean_field(knobs, couplings[firsts], hops, clock.dt * np.bincount(kinds), start)
        flows, noises = self._intervals(knobs, couplings[firsts], hops, np.array(clock.dt), energy)
        rows = self._rows(knobs, clock, self.carrier(knobs), 6)
        return Chain(flows, noises, kinds, rows, np.zeros((len(hops), 6)), start)

    def carrier(self, knobs: Knobs) -> float:
        return sum(self._frames(knobs)) / 2

    def first_occupation(self, knobs: Knobs, hops: Array) -> float:
        """The quanta in the system as a shot starts, with those that the shot before has left."""
        return float(self._start(knobs, 0.0, hops)[:, 0, 0].mean() - 0.5)

    def figures(self, knobs: Knobs) -> dict[str, float]:
        difference, total = self._frames(knobs)
        swap, squeeze = self._phasor(knobs, "difference"), self._phasor(knobs, "sum")
        detuning = self.readout_frequency - (total + difference) / 2
        return {
            **self._detection_figures(knobs, cmath.phase(swap * squeeze) / 2, detuning),
            "h0_hz": float(self._frequency(abs(swap) ** 2 + abs(squeeze) ** 2)) - (total - difference) / 2,
            "pump_balance": abs(squeeze) / abs(swap),
            "gamma_hz": (abs(swap) + abs(squeeze)) ** 2 * self.kappa / 2 / (self.kappa**2 / 4 + detuning**2),
        }

    def simplified(self, knobs: Knobs, geometry: Geometry) -> dict[str, Any]:
        found = self.figures(knobs)
        shared = {"gamma": TURN * found["gamma_hz"], "efficiency": found["efficiency"], "damping": TURN * self.damping}
        if geometry.sites == 1:
            return {"name": "oscillator", "h0": TURN * found["h0_hz"], **shared}
        lattice = {"sites": geometry.shape, "periodic": geometry.periodic, "j": TURN * self.hopping}
        return {"name": "lattice", "j0": TURN * found["h0_hz"], **lattice, **shared}

    def monitored_angle(self, knobs: Knobs) -> float:
        return cmath.phase(self._phasor(knobs, "sum") * self._phasor(knobs, "difference").conjugate()) / 2

    def _frames(self, knobs: Knobs) -> tuple[float, float]:
        """The frequencies at which a difference and a sum pump stand still."""
        return (
            knobs.frame("difference", "readout_difference", default=self._idle(knobs, "difference", -1)),
            knobs.frame("sum", "readout_sum", default=self._idle(knobs, "sum", 1)),
        )

    def _idle(self, knobs: Knobs, line: str, sign: int) -> float:
        """With no pump of one kind any frame would do. This one keeps the matrices from changing along the shot."""
        resonance = self.readout_frequency + sign * self.system_frequency
        return knobs[line].frequency if abs(knobs[line].frequency - resonance) < 10 * self.kappa else resonance

    def _phasor(self, knobs: Knobs, line: str) -> complex:
        return knobs[line].phasor(getattr(self, f"{line}_scale"), getattr(self, f"{line}_phase_offset"))

    def _couplings(self, knobs: Knobs, edges: Array) -> Array:
        """g and g' between successive edges, shaped (interval, 2)."""
        return TURN * np.column_stack(
            [
                sum(
                    self._phasor(knobs, line) * knobs[line].envelope(edges, frame) for line in (kind, f"readout_{kind}")
                )
                for kind, frame in zip(("difference", "sum"), self._frames(knobs), strict=True)
            ]
        )

    def _frequency(self, pumping: Array | float) -> Array | float:
        """That of the system, where |g|² + |g'|² is `pumping` in Hz²."""
        return self.system_frequency - self.stark_shift * (pumping - 2 * self.calibration_g**2) / _UNIT_PUMP**2

    def _mean_field(self, knobs: Knobs, couplings: Array, hops: Array, lengths: Array, start: Array) -> Array:
        """The mean curvature of the Kerr energy in (x, p), for successive intervals."""
        spreads = [start]
        with np.errstate(all="ignore"):
            for flow, noise in zip(*self._intervals(knobs, couplings, hops, lengths), strict=True):
                spreads.append(flow @ spreads[-1] @ flow.mT + noise)
        ends = np.clip(np.nan_to_num(np.array(spreads)[..., :2, :2].mean(1)), -_HOTTEST, _HOTTEST)
        middle = (ends[1:] + ends[:-1]) / 2
        total = np.trace(middle, axis1=1, axis2=2)[:, None, None]
        return -TURN * self.kerr * (middle + (total / 2 - 1) * np.eye(2))

    def _intervals(
        self, knobs: Knobs, couplings: Array, hops: Array, lengths: Array, own_energy: Array | None = None
    ) -> tuple[Array, Array]:
        difference, total = self._frames(knobs)
        frame, damping = (total + difference) / 2, TURN * self.damping
        drift = np.zeros((len(couplings), len(hops), 4, 4))
        pumping = np.sum(np.abs(couplings / TURN) ** 2, axis=1, keepdims=True)
        frequencies = self._frequency(pumping) - (total - difference) / 2 - self.hopping * hops
        drift[..., :2, :2] = rotation(TURN * frequencies) - damping / 2 * np.eye(2)
        if own_energy is not None:
            drift[..., :2, :2] += rotation(1.0) @ own_energy[:, None]
        drift[..., 2:, 2:] = rotation(TURN * (self.readout_frequency - frame))
        # The coupling is (r_x, r_p)·energy·(x, p).
        plus, minus = couplings[:, 0] + couplings[:, 1], couplings[:, 0] - couplings[:, 1]
        energy = np.array([[plus.real, -minus.imag], [plus.imag, minus.real]]).transpose(2, 0, 1)[:, None]
        drift[..., 2:, :2], drift[..., :2, 2:] = rotation(1.0) @ energy, rotation(1.0) @ energy.mT
        noise = np.zeros_like(drift)
        noise[..., :2, :2] = np.multiply.outer(damping / 2 + self.heating * pumping / _UNIT_PUMP**2, np.eye(2))
        return self._steps(knobs, (drift, noise), frame, lengths)

    def _start(self, knobs: Knobs, time: float, hops: Array) -> Array:
        """The covariance that a long train of shots leaves at `time`, plus the thermal quanta that no reset removes."""
        gates = [edge for tone in knobs.tones.values() for window in tone.windows for edge in window]
        edges = np.unique(np.clip([time, time + knobs.period, *gates], time, time + knobs.period))
        flow, spread = np.eye(6), np.zeros((len(hops), 6, 6))
        with np.errstate(all="ignore"):
            steps = self._intervals(knobs, self._couplings(knobs, edges), hops, np.diff(edges))
            for step, noise in zip(*steps, strict=True):
                flow, spread = step @ flow, step @ spread @ step.mT + noise
            for _ in range(12):
                flow, spread = flow @ flow, flow @ spread @ flow.mT + spread
            spread = spread + flow @ flow.mT / 2
        variance = np.nan_to_num(np.trace(spread[:, :2, :2], axis1=1, axis2=2) / 2, nan=math.inf)
        start = np.tile(np.eye(6) / 2, (len(hops), 1, 1))
        start[:, :2, :2] = (np.clip(variance, 0.5, _HOTTEST) + self.occupation)[:, None, None] * np.eye(2)
        return start
