"""A driven qubit that is read through a resonator.

The resonator holds one coherent field for each state of the qubit. Their difference sets the rate of the measurement,
and their product the qubit's shift. That is right while the drive is slow against κ.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.signal
from scipy.spatial.transform import Rotation

from postselect._compiled import compiled
from postselect._typing import Array
from postselect.models.devices.base import TURN, Constants, constant, phase, shifted
from postselect.models.devices.knobs import Tone
from postselect.simulators.twins.qblox.bench import STEP, Bench, Burst, intervals

#: The shots from which the truth's purity is taken.
_SHOTS = 20_000


@dataclass(frozen=True)
class Transmon(Constants):
    """Frequencies and rates are in Hz: the angular ones over 2π. z = +1 is the ground state."""

    kappa: float = constant(3e6, "Linewidth κ/2π of the resonator", "Hz", 0.15, limits=(1e3, math.inf))
    chi: float = constant(0.6e6, "Half the resonator's shift between the qubit's states", "Hz", 0.1)
    resonator_frequency: float = shifted(7.2104e9, "Mean of the resonator's two frequencies", "Hz", 100e3)
    transition_frequency: float = shifted(4.81235e9, "Frequency of the qubit, with no photons", "Hz", 15e3)
    rabi_scale: float = constant(5e6, "Rabi frequency for 0 dBm", "Hz", 0.1)
    photon_scale: float = constant(8.0, "Photons that 0 dBm would give on resonance", "", 0.15)
    t1: float = constant(60e-6, "Decay time T₁", "s", 0.3, limits=(1e-8, math.inf))
    t2: float = constant(50e-6, "Coherence time T₂ with no probe; at most 2 T₁", "s", 0.3, limits=(1e-8, math.inf))
    thermal_population: float = constant(0.03, "Chance of the excited state at rest", "", 0.5, limits=(0, 0.5))
    efficiency: float = constant(0.8, "Transmission from the resonator to the amplifier", "", 0.1, limits=(0, 1))
    amplifier_noise: float = constant(0.2, "Quanta that the amplifier adds beyond the least", "", 0.4)
    shot_noise: float = constant(2e-6, "Noise at the digitizer, at a gain of 0 dB", "V/√Hz", 0.2)
    detector_offset: float = shifted(1e-3, "Offset of the detector", "V", 2e-3)
    lo_phase_offset: float = phase(37.0, "signal")

    @property
    def seen(self) -> float:
        """The share of the signal that I and Q get together."""
        return self.efficiency / (1 + self.amplifier_noise)

    def fields(self, frequency: float) -> tuple[complex, complex]:
        """The rates at which the field decays and turns, for z = +1 and −1."""
        detuning = self.resonator_frequency - frequency
        return TURN * (self.kappa / 2 + 1j * (detuning + self.chi)), TURN * (
            self.kappa / 2 + 1j * (detuning - self.chi)
        )

    def pumping(self, tone: Tone) -> complex:
        return tone.phasor(math.sqrt(self.photon_scale) * TURN * self.kappa / 2)


class TransmonBench(Bench):
    wiring: ClassVar = {(2, 0): "drive", (6, 0): "probe"}
    relative: ClassVar = {"lo": {"probe": 1.0}}

    def volts(
        self, device: Transmon, burst: Burst, degrees: Mapping[str, float], count: int, seed: int, first: int
    ) -> Array:
        return self._shots(device, burst, degrees["lo"], count, np.random.default_rng([seed, first]), intervals(burst))[
            0
        ]

    def _shots(
        self, device: Transmon, burst: Burst, degrees: float, count: int, rng: np.random.Generator, steps: int
    ) -> tuple[Array, Array]:
        """The volts, and each shot's last Bloch vector given them."""
        edges = burst.first + STEP * np.arange(steps + 1)
        drives, probes = ([one.tone for one in burst.lines.get(line, ())] for line in ("drive", "probe"))
        lo = burst.lines["lo"][0].tone
        frame = drives[0].frequency if drives else device.transition_frequency
        rabi = sum(
            (TURN * one.phasor(device.rabi_scale) * one.envelope(edges, frame) for one in drives), np.zeros(steps)
        )
        pumping = sum((device.pumping(one) * one.envelope(edges, lo.frequency) for one in probes), np.zeros(steps))
        ground, excited = (_field(rate, pumping) for rate in device.fields(lo.frequency))
        shift = 2 * TURN * device.chi * (ground * excited.conj()).real
        # The ground state is z = +1, so a qubit that is faster than the frame turns backwards about z.
        axes = np.column_stack([rabi.real, rabi.imag, shift - TURN * (device.transition_frequency - frame)])
        turning = Rotation.from_rotvec(axes * STEP / 2).as_matrix()
        mixing = cmath.exp(1j * math.radians(lo.phase + degrees - device.lo_phase_offset)) * math.sqrt(
            TURN * device.kappa * STEP
        )
        seen, common = (mixing * one / 2 for one in (ground - excited, ground + excited))
        lost = 2 * (1 - device.seen) * np.abs(seen) ** 2 + STEP / min(device.t2, 2 * device.t1)
        rest, kept = 1 - 2 * device.thermal_population, math.exp(-STEP / device.t1)
        # The shot before is taken to have left either state with the same chance.
        bloch = np.tile([0, 0, rest * -math.expm1(-(burst.period - burst.last + burst.first) / device.t1)], (count, 1))
        values, uniform = rng.standard_normal((count, 2, steps), np.float32), rng.random((count, steps), np.float32)
        _evolve(turning, math.sqrt(device.seen / 2) * seen, np.exp(-lost), kept, rest, uniform, values, bloch)
        values += (math.sqrt(2 * device.seen) * np.array([common.real, common.imag])).astype(np.float32)
        gain = abs(lo.phasor(device.shot_noise)) * bool(lo.windows) / math.sqrt(2 * STEP)
        return values * np.float32(gain) + np.float32(device.detector_offset), bloch

    def truth(self, device: Transmon, burst: Burst, record: float, dt: float, measure: str | float) -> dict[str, Any]:
        """The states are those at the start of the tomography pulse, given the whole signal that was detected."""
        drive, probe = (
            min((one.tone for one in burst.lines.get(line, ())), key=lambda one: one.windows, default=Tone())
            for line in ("drive", "probe")
        )
        ground, excited = (device.pumping(probe) / rate for rate in device.fields(probe.frequency))
        later = [
            one.tone.windows[0][0]
            for line in ("drive", "probe")
            for one in burst.lines[line]
            if one.tone.windows[0][0] > burst.first + record - STEP
        ]
        steps = int((min(later) - burst.first) / STEP + 1e-6)
        bloch = self._shots(
            device, replace(burst, starts=burst.starts[:1]), 0.0, _SHOTS, np.random.default_rng(0), steps
        )[1]
        stark = 2 * device.chi * (ground * excited.conjugate()).real
        return {
            "rabi_frequency_hz": abs(drive.phasor(device.rabi_scale)),
            "detuning_hz": drive.frequency - (device.transition_frequency - stark),
            "gamma_hz": device.kappa * abs(ground - excited) ** 2 / 4,
            "efficiency": device.seen,
            "thermal_population": device.thermal_population,
            "purity": float(1 + np.mean(np.sum(bloch**2, 1))) / 2,
            "conditional_variance": float(
                1 - np.mean(bloch[:, "xyz".index(measure if measure in ("x", "y") else "z")] ** 2)
            ),
        }


def _field(rate: complex, pumping: Array) -> Array:
    """Its mean over each step, from an empty resonator."""
    kept = cmath.exp(-rate * STEP)
    ends = scipy.signal.lfilter([1 - kept], [1, -kept], pumping / rate)
    return pumping / rate - np.diff(ends, prepend=0) / (rate * STEP)


@compiled
def _evolve(
    turning: Array, seen: Array, coherence: Array, kept: float, rest: float, uniform: Array, values: Array, bloch: Array
) -> None:
    """Add the signal to the noise in `values` (shot, quadrature, step), and follow each Bloch vector given them."""
    for shot in range(len(bloch)):
        x, y, z = bloch[shot, 0], bloch[shot, 1], bloch[shot, 2]
        for step in range(len(seen)):
            for half in range(2):
                m = turning[step]
                x, y, z = (
                    m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
                    m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
                    m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
                )
                if half:
                    break
                signal = 2 * seen[step] * (1 if 2 * uniform[shot, step] < 1 + z else -1)
                values[shot, 0, step] += signal.real
                values[shot, 1, step] += signal.imag
                # Its real part tells about z, and its imaginary part turns the state about z.
                kick = 2 * seen[step] * complex(values[shot, 0, step], -values[shot, 1, step])
                odds = math.tanh(kick.real)
                turned = complex(x, y) * cmath.rect(
                    coherence[step] * math.sqrt(1 - odds**2) / (1 + z * odds), -kick.imag
                )
                x, y, z = turned.real, turned.imag, rest + kept * ((z + odds) / (1 + z * odds) - rest)
        bloch[shot, 0], bloch[shot, 1], bloch[shot, 2] = x, y, z
