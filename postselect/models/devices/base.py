"""What every device shares: a readout resonator, a lossy line, a mixer and a detector of finite bandwidth.

The state is the system's entries, then the resonator's (x, p), then two entries for the detector's filter. All
operators that are recorded commute, so classical noises of the vacuum's size give the right joint distribution.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from postselect._typing import Array
from postselect.models.devices.chain import Chain
from postselect.models.devices.chain_loops import discretise
from postselect.models.devices.knobs import Clock, Knobs
from postselect.records.geometry import Geometry

TURN = 2 * math.pi
#: The resonator's and the filter's places in the state.
RESONATOR, FILTER = slice(-4, -2), slice(-2, None)


@dataclass(frozen=True)
class Constant:
    """How a device's constant is described, and how far it differs between devices."""

    label: str
    unit: str
    #: The largest difference from the default: a logarithm if `relative`.
    scatter: float
    relative: bool = True
    limits: tuple[float, float] = (0.0, math.inf)

    def moved(self, value: float, change: float) -> float:
        return value * math.exp(change) if self.relative else value + change

    def distance(self, origin: float, value: float) -> float:
        return math.log(value / origin) if self.relative else value - origin


def constant(default: float, label: str, unit: str, scatter: float, **options: Any) -> Any:
    return field(default=default, metadata={"constant": Constant(label, unit, scatter, **options)})


def shifted(default: float, label: str, unit: str, scatter: float) -> Any:
    """A constant that may have any sign, or that differs between devices by a small part of itself."""
    return constant(default, label, unit, scatter, relative=False, limits=(-math.inf, math.inf))


def phase(default: float, line: str) -> Any:
    return shifted(default, f"Source phase at which the {line} arrives with phase 0", "deg", 180)


@dataclass(frozen=True)
class Constants:
    """Its fields are made by `constant`."""

    @classmethod
    def constants(cls) -> dict[str, Constant]:
        return {one.name: one.metadata["constant"] for one in fields(cls)}

    def moved(self, changes: Mapping[str, float]) -> Self:
        known = self.constants()
        return replace(self, **{name: known[name].moved(getattr(self, name), by) for name, by in changes.items()})

    def drawn(self, rng: np.random.Generator) -> Self:
        """Another device of the same design."""
        known = self.constants()
        moved = self.moved({name: one.scatter * rng.uniform(-1, 1) for name, one in known.items()})
        return replace(self, **{name: float(np.clip(getattr(moved, name), *one.limits)) for name, one in known.items()})


@dataclass(frozen=True)
class Device(Constants, ABC):
    """Frequencies and rates are in Hz: the angular ones over 2π."""

    #: The output of the delay generator that gates each line; None if it has no gate.
    wiring: ClassVar[Mapping[str, str | None]]
    #: The lines that must be off during the final measurement.
    monitor_lines: ClassVar[tuple[str, ...]]
    #: The lines whose phases matter. Those of the record's own sources define the phase 0.
    locked_lines: ClassVar[tuple[str, ...]]
    #: The rows that take the system's entries to x and to p.
    quadratures: ClassVar[Array]

    kappa: float = constant(4e6, "Linewidth κ/2π of the readout resonator", "Hz", 0.15, limits=(1, math.inf))
    efficiency: float = constant(0.75, "Transmission from the resonator to the amplifier", "", 0.2, limits=(0, 1))
    amplifier_noise: float = constant(0.2, "Quanta that the amplifier adds", "", 0.4)
    shot_noise: float = constant(4e-6, "Vacuum noise at the digitizer, for an LO of 0 dBm", "V/√Hz", 0.2)
    electronic_noise: float = constant(1.2e-6, "Noise at the digitizer with no LO", "V/√Hz", 0.2)
    bandwidth: float = constant(2e6, "Corner of the detector's single pole", "Hz", 0.2, limits=(1e-3, math.inf))
    detector_offset: float = shifted(3e-3, "Offset of the detector", "V", 5e-3)
    lo_phase_offset: float = phase(37.0, "local oscillator")

    @classmethod
    def phases(cls) -> list[str]:
        """The constants that hold the phases which matter."""
        return [f"{line}_phase_offset" for line in cls.locked_lines]

    def is_plain(self, knobs: Knobs) -> bool:
        """Whether these knobs make the measurement that `simplified` describes."""
        if not all(knobs[line].windows for line in self.monitor_lines):
            return False
        found = self.figures(knobs)
        turned = abs(found["homodyne_phase_deg"]) + abs(found.get("drive_phase_deg", 0))
        detuned = abs(found.get("detuning_hz", 0)) > 0.02 * found.get("rabi_frequency_hz", 1)
        slow = min(self.kappa, self.bandwidth) < 20 * max(
            found["gamma_hz"], abs(found.get("h0_hz", 0)), found.get("rabi_frequency_hz", 0)
        )
        return turned < 3 and abs(found.get("pump_balance", 1) - 1) < 0.02 and not detuned and not slow

    def detection(self, knobs: Knobs) -> tuple[float, float]:
        """The whole noise at the digitizer in V/√Hz, and the efficiency η that all noises and losses leave."""
        vacuum = abs(knobs["lo"].phasor(self.shot_noise)) ** 2 * bool(knobs["lo"].windows)
        total = vacuum * (1 + 2 * self.amplifier_noise) + self.electronic_noise**2
        return math.sqrt(total), self.efficiency * vacuum / total if total else 0.0

    @abstractmethod
    def chain(self, knobs: Knobs, clock: Clock, hops: Array, *, pieces: int | None = None) -> Chain:
        """The detector's voltage less its offset, for each normal mode.

        Args:
            knobs: What the sources emit.
            clock: When the voltage is sampled.
            hops: For each mode, its eigenvalue of the lattice's matrix of bonds.
            pieces: Into about how many pieces what changes slowly is cut. The default is many.
        """

    @abstractmethod
    def figures(self, knobs: Knobs) -> dict[str, float]:
        """What the knobs amount to on this device."""

    @abstractmethod
    def simplified(self, knobs: Knobs, geometry: Geometry) -> dict[str, Any]:
        """The description of the paper's model that comes nearest, with angular rates."""

    def monitored_angle(self, knobs: Knobs) -> float:
        """The quadrature that the record measures, in radians."""
        return 0.0

    def quadrature(self, knobs: Knobs, angle: float) -> Array:
        """The row that takes the system's entries to the quadrature at this angle from the monitored one."""
        turned = angle + self.monitored_angle(knobs)
        return np.array([math.cos(turned), math.sin(turned)]) @ self.quadratures

    def site_covariance(self, chain: Chain, knobs: Knobs, geometry: Geometry, angle: float) -> Array:
        """That of a quadrature between the sites, at the end of a chain and given its samples."""
        (_, group, shapes), row = normal_modes(geometry), self.quadrature(knobs, angle)
        return shapes * (chain.conditioned()[1][:, : len(row), : len(row)] @ row @ row)[group] @ shapes.T

    @abstractmethod
    def carrier(self, knobs: Knobs) -> float:
        """The frequency that the signal leaves at."""

    def _detection_figures(self, knobs: Knobs, coupling_phase: float, detuning: float) -> dict[str, float]:
        """`coupling_phase` is the angle of the resonator's drive, and `detuning` its own frequency less the drive's."""
        level, efficiency = self.detection(knobs)
        lag = math.atan2(detuning, self.kappa / 2)
        angle = knobs["lo"].phase - self.lo_phase_offset + math.degrees(coupling_phase - lag)
        return {
            "shot_noise": math.sqrt(max(level**2 - self.electronic_noise**2, 0)),
            "efficiency": efficiency,
            "homodyne_phase_deg": (angle + 90) % 180 - 90,
        }

    def _steps(self, knobs: Knobs, system: tuple[Array, Array], frame: float, lengths: Array) -> tuple[Array, Array]:
        """Flows and noises over `lengths`, from the drift and the diffusion (kind, mode, n, n) of the system.

        Those cover the system and the resonator, without its leak. `frame` is the frequency that the resonator's
        quadratures turn at.
        """
        drift, noise = np.zeros((2, *system[0].shape[:2], *[system[0].shape[-1] + 2] * 2))
        drift[..., :-2, :-2], noise[..., :-2, :-2] = system
        kappa, rate, efficiency = TURN * self.kappa, TURN * self.bandwidth, self.detection(knobs)[1]
        drift[..., RESONATOR, RESONATOR] -= kappa / 2 * np.eye(2)
        drift[..., FILTER, FILTER] = rotation(TURN * self._beat(knobs, frame)) - rate * np.eye(2)
        drift[..., FILTER, RESONATOR] = math.sqrt(2 * efficiency * kappa * rate) * np.eye(2)
        # The vacuum that enters the resonator is also reflected into the detector.
        shared = -math.sqrt(efficiency * kappa * rate / 2)
        noise[..., -4::2, -4::2] = noise[..., -3::2, -3::2] = [[kappa / 2, shared], [shared, rate]]
        lengths = np.reshape(lengths, (-1, 1, 1, 1))
        flows, noises = discretise(*((one * lengths).reshape(-1, *drift.shape[-2:]) for one in (drift, noise)))
        return flows.reshape(drift.shape), noises.reshape(drift.shape)

    def _rows(self, knobs: Knobs, clock: Clock, frame: float, size: int) -> Array:
        """At phase 0 the mixer picks the signal's quadrature. The filter's lag at the beat belongs to the line."""
        beat = self._beat(knobs, frame)
        angle = TURN * beat * clock.edges[1:] + math.atan2(beat, self.bandwidth)
        angle += math.radians(knobs["lo"].phase - self.lo_phase_offset + 90)
        rows = np.zeros((clock.samples, size))
        rows[:, FILTER] = np.column_stack([np.cos(angle), -np.sin(angle)])
        return rows * self.detection(knobs)[0] * math.sqrt(TURN * self.bandwidth / 2)

    @staticmethod
    def _beat(knobs: Knobs, frame: float) -> float:
        return knobs.frame("lo", default=frame) - frame


def rotation(frequency: Array | float) -> Array:
    """The drift of (x, p) for an oscillator of this angular frequency."""
    return np.multiply.outer(frequency, [[0.0, 1.0], [-1.0, 0.0]])


@lru_cache(8)
def normal_modes(geometry: Geometry) -> tuple[Array, Array, Array]:
    """The distinct eigenvalues of the matrix of bonds, which of them each mode has, and the shapes (site, mode)."""
    values, shapes = np.linalg.eigh(geometry.bonds())
    _, first, group = np.unique(values.round(9), return_index=True, return_inverse=True)
    return values[first], group, shapes
