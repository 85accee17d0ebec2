"""What is wired to the simulated Cluster: it turns the tones of a burst into the voltage at the input."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from postselect._typing import Array
from postselect.errors import InstrumentError
from postselect.models.devices.base import normal_modes
from postselect.models.devices.circuit import CircuitDevice
from postselect.models.devices.knobs import ALWAYS, Clock, Knobs, Tone
from postselect.records.geometry import Geometry
from postselect.records.quadratures import angle_cycle
from postselect.simulators.shots import make_shots
from postselect.simulators.twins.engine import VoltageEngine

#: The seconds between the simulated instants of the input's voltage.
STEP = 20e-9
#: The power in dBm that an output's full amplitude gives on its line.
FULL_SCALE = 15.0


@dataclass(frozen=True, eq=False)
class Played:
    """One sequencer's tone. Its phase differs from `tone`'s by `turns` in each shot, and its `lo` runs freely."""

    tone: Tone
    turns: Array
    lo: float


@dataclass(frozen=True, eq=False)
class Burst:
    """Times are in seconds from the start of a shot, at the device. The line "lo" is the demodulation."""

    lines: Mapping[str, Sequence[Played]]
    period: float
    #: When each shot starts, on the clock of the local oscillators.
    starts: Array
    #: From when to when the input is read.
    first: float
    last: float

    def turns(self, line: str, against: Mapping[str, float]) -> Array:
        """The phase of a line in each shot, less these multiples of other lines' phases."""
        mix = {line: 1.0} | {name: -share for name, share in against.items()}
        found = [(share, self.lines[name][0]) for name, share in mix.items() if self.lines.get(name)]
        if len(found) < len(mix):
            return np.zeros(len(self.starts))
        return (
            sum(share * one.turns for share, one in found) + sum(share * one.lo for share, one in found) * self.starts
        ) % 1


class Bench(ABC):
    #: The line on each output, by slot and output.
    wiring: ClassVar[Mapping[tuple[int, int], str]]
    #: For each line whose phase matters, the lines that it is counted from.
    relative: ClassVar[Mapping[str, Mapping[str, float]]]

    def groups(self, burst: Burst) -> list[tuple[Array, dict[str, float]]]:
        """The shots that share their phases, with the degrees that those add. Phases that run are rounded coarsely."""
        turns = np.array([burst.turns(line, against) for line, against in self.relative.items()]).T
        steady = np.abs(np.exp(2j * np.pi * turns).mean(0)) > 1 - 1e-6
        kinds, which = np.unique(np.where(steady, turns[0], np.rint(4 * turns) % 4 / 4), axis=0, return_inverse=True)
        return [
            (np.flatnonzero(which.ravel() == index), dict(zip(self.relative, 360 * kind, strict=True)))
            for index, kind in enumerate(kinds)
        ]

    @abstractmethod
    def volts(
        self, device: Any, burst: Burst, degrees: Mapping[str, float], count: int, seed: int, first: int
    ) -> Array:
        """I and any Q (shot, path, interval): their means between instants `STEP` apart, from `burst.first` on."""

    @abstractmethod
    def truth(self, device: Any, burst: Burst, record: float, dt: float, measure: str | float) -> dict[str, Any]:
        """For a record that lasts `record` seconds, with samples `dt` apart."""


def intervals(burst: Burst) -> int:
    return int(np.ceil((burst.last - burst.first) / STEP - 1e-6))


class CircuitBench(Bench):
    """Its amplifier passes one quadrature, so there is no Q."""

    wiring: ClassVar = {(2, 0): "difference", (2, 1): "sum", (4, 0): "readout_difference", (4, 1): "readout_sum"}
    relative: ClassVar = {
        "lo": {"sum": 0.5, "difference": 0.5},
        "readout_difference": {"difference": 1.0},
        "readout_sum": {"sum": 1.0},
    }

    def __init__(self) -> None:
        self._engines: dict[str, VoltageEngine] = {}

    def knobs(self, burst: Burst, degrees: Mapping[str, float]) -> Knobs:
        tones = {}
        for line, played in burst.lines.items():
            if len(playing := [one.tone for one in played if one.tone.windows]) > 1:
                raise InstrumentError(f"The twin's circuit takes one tone on its line {line}.")
            tones[line] = playing[0] if playing else played[0].tone
        return Knobs(tones, burst.period).turned(degrees)

    def volts(
        self, device: CircuitDevice, burst: Burst, degrees: Mapping[str, float], count: int, seed: int, first: int
    ) -> Array:
        knobs, clock = self.knobs(burst, degrees), Clock(STEP, intervals(burst) + 1, burst.first)
        if (key := repr((device, knobs, clock))) not in self._engines:
            engine = VoltageEngine(device, knobs, clock, Geometry(), np.eye(1), np.array([device.detector_offset]))
            self._engines = dict(list(self._engines.items())[-3:]) | {key: engine}
        instants = make_shots(self._engines[key], seed, first, np.zeros(count))["record"]
        return (instants[..., 1:] + instants[..., :-1]) / 2

    def truth(
        self, device: CircuitDevice, burst: Burst, record: float, dt: float, measure: str | float
    ) -> dict[str, Any]:
        knobs, nodes = self.knobs(burst, self.groups(burst)[0][1]), 32
        clock = Clock(dt / nodes, nodes * round(record / dt), burst.first + dt / nodes)
        chain = device.chain(knobs, clock, normal_modes(Geometry())[0]).combined(
            np.convolve(np.ones(nodes), [0.5, 0.5])
        )
        covariance = device.site_covariance(chain, knobs, Geometry(), angle_cycle(measure)[0])
        return device.figures(knobs) | {
            "occupation": device.occupation,
            "covariance": covariance,
            "conditional_variance": float(covariance[0, 0]),
        }


def whole_windows(windows: list[tuple[float, float]], period: float) -> tuple[tuple[float, float], ...]:
    return ALWAYS if sum(stop - start for start, stop in windows) > period * (1 - 1e-9) else tuple(windows)
