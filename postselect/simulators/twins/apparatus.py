"""The simulated laboratory: instruments, the cables between them, and the faults that can be put in."""

import re
import threading
from dataclasses import dataclass

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.devices.base import Device
from postselect.models.devices.knobs import Clock, Knobs
from postselect.records.geometry import Geometry
from postselect.simulators.shots import make_shots
from postselect.simulators.twins.dg645 import DG645Twin
from postselect.simulators.twins.engine import VoltageEngine
from postselect.simulators.twins.recorders import ATS9360Twin, InfiniiumTwin, RecorderTwin
from postselect.simulators.twins.scpi import Endpoint
from postselect.simulators.twins.sources import N5183BTwin, SGS100ATwin, SourceTwin

MODELS: dict[str, type[Endpoint]] = {
    "SGS100A": SGS100ATwin,
    "N5183B": N5183BTwin,
    "DG645": DG645Twin,
    "Infiniium": InfiniiumTwin,
    "ATS9360": ATS9360Twin,
}
LINK_FAULTS = ("timeout", "drop", "refuse", "error")
RECORDER_FAULTS = ("short_block", "cut_block", "missed_trigger", "stray_trigger")


@dataclass(frozen=True)
class Hidden:
    """What no experimenter is told."""

    device: Device
    #: The share of each channel's signal, and of its noise, that reaches the next channel's cable.
    crosstalk: float
    #: The scatter of the channels' gains about 1, and of their offsets about the detector's.
    channel_scatter: float
    variation: int

    def channels(self, geometry: Geometry) -> tuple[Array, Array]:
        """The matrix from the sites' signals to the channels, and the channels' offsets."""
        scatter = np.random.default_rng([self.variation, 1]).uniform(-1, 1, (2, geometry.sites))
        gains, offsets = 1 + self.channel_scatter * scatter * (geometry.sites > 1)
        return gains[:, None] * (
            np.eye(geometry.sites) + self.crosstalk * geometry.bonds()
        ), offsets * self.device.detector_offset


class Apparatus:
    """Lines are named after the device's wiring, "timing", and "recorder1", "recorder2" and so on."""

    def __init__(self, hidden: Hidden, geometry: Geometry, seed: int) -> None:
        self.hidden, self.geometry, self.seed = hidden, geometry, seed
        self.next_shot = self.bursts = 0
        self.endpoints: dict[str, Endpoint] = {}
        self._faults: dict[tuple[str, str], int] = {}
        self._engines: dict[Clock, tuple[object, VoltageEngine]] = {}
        self._lock, self._now = threading.RLock(), 0.0

    def attach(self, line: str, model: str) -> None:
        """Wire an instrument to a line, unless one is there."""
        role = (
            RecorderTwin if re.fullmatch("recorder[1-9][0-9]*", line) else DG645Twin if line == "timing" else SourceTwin
        )
        if role is SourceTwin and line not in self.hidden.device.wiring:
            lines = ", ".join([*self.hidden.device.wiring, "timing", "recorder1", "recorder2"])
            raise InputError(f"The twin has no line called {line}. Its lines are {lines} and so on.")
        kind = MODELS[model]
        if not issubclass(kind, role) or not isinstance(self.endpoints.get(line, kind), kind | type):
            raise InputError(f"The twin's line {line} cannot take a {model}.")
        if line not in self.endpoints:
            if issubclass(kind, RecorderTwin):
                self.endpoints[line] = kind(self._force)
            else:
                self.endpoints[line] = DG645Twin(self._fire) if kind is DG645Twin else kind()  # type: ignore[call-arg]

    def inject(self, line: str, fault: str, after: int) -> None:
        if line not in self.endpoints:
            raise InputError(f"The twin has no instrument on a line called {line}. It has {', '.join(self.endpoints)}.")
        known = LINK_FAULTS + RECORDER_FAULTS * isinstance(self.endpoints[line], RecorderTwin)
        if fault not in known:
            raise InputError(f"The faults of {line} are {', '.join(known)}; got {fault!r}.")
        self._faults[line, fault] = self.bursts + after

    def refuses(self, line: str) -> bool:
        return self._faults.get((line, "refuse"), self.bursts + 1) <= self.bursts

    def exchange(self, line: str, message: str) -> bytes:
        """Pass a line of commands to an instrument. `ConnectionResetError` stands for a link that drops."""
        with self._lock:
            if self.refuses(line) or self._strikes(line, "drop"):
                raise ConnectionResetError("Connection reset by peer")
            if self._strikes(line, "error"):
                self.endpoints[line].push_error(-240)
            reply = self.endpoints[line].handle(message)
            if reply.startswith(b"#") and self._strikes(line, "short_block"):
                digits = int(reply[1:2])
                size = int(reply[2 : 2 + digits]) // 2
                return reply[:2] + b"%0*d" % (digits, size) + reply[2 + digits :][:size] + b"\n"
            if reply.startswith(b"#") and self._strikes(line, "cut_block"):
                return reply[: len(reply) // 2]
            return b"" if reply and self._strikes(line, "timeout") else reply

    def _strikes(self, line: str, fault: str) -> bool:
        """Whether a fault is due. It strikes once."""
        due = self._faults.get((line, fault), self.bursts + 1) <= self.bursts
        if due:
            del self._faults[line, fault]
        return due

    def knobs(self) -> Knobs:
        timer, tones = self.endpoints.get("timing"), {}
        for line, output in self.hidden.device.wiring.items():
            if isinstance(source := self.endpoints.get(line), SourceTwin):
                tones[line] = source.tone(timer.gate(output) if output and isinstance(timer, DG645Twin) else ())
        return Knobs(tones, timer.period if isinstance(timer, DG645Twin) else 1.0)

    def _force(self, recorder: RecorderTwin) -> None:
        self._fire(recorder.wanted, self.knobs().period)

    def _fire(self, count: int, period: float) -> None:
        """Run shots, and hand each armed recorder its channels."""
        recorders = {line: one for line, one in self.endpoints.items() if isinstance(one, RecorderTwin)}
        taken = min(count, 1 + max((one.wanted for one in recorders.values() if one.armed), default=0))
        self.bursts += 1
        shots: dict[Clock, Array] = {}
        first = 0
        for line in sorted(recorders, key=lambda line: int(line.removeprefix("recorder"))):
            recorder = recorders[line]
            channels, first = slice(first, first + recorder.channels), first + recorder.channels
            if not recorder.armed:
                continue
            if (clock := recorder.clock) not in shots:
                shots[clock] = make_shots(self._engine(clock), self.seed, self.next_shot, np.zeros(taken))["record"]
            volts, times = shots[clock][:, channels], self._now + period * np.arange(taken)
            if not volts.size:
                volts = np.zeros((taken, 1, clock.samples), np.float32)
            if self._strikes(line, "missed_trigger"):
                volts, times = np.delete(volts, taken // 2, 0), np.delete(times, taken // 2)
            if self._strikes(line, "stray_trigger"):
                volts, times = np.insert(volts, 0, 0, axis=0), np.insert(times, 0, times[0] - 37.3 * period)
            recorder.store(volts, times)
        self.next_shot += count
        self._now += (count + 100) * period

    def _engine(self, clock: Clock) -> VoltageEngine:
        knobs = self.knobs()
        if self._engines.get(clock, (None,))[0] != (self.hidden, knobs):
            engine = VoltageEngine(
                self.hidden.device, knobs, clock, self.geometry, *self.hidden.channels(self.geometry)
            )
            self._engines = {clock: ((self.hidden, knobs), engine)}
        return self._engines[clock][1]
