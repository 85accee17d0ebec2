"""The simulated laboratory: instruments, the cables between them, and the faults that can be put in."""

import re
import threading
from dataclasses import dataclass, replace

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.devices.base import TURN, Device
from postselect.models.devices.knobs import Clock, Knobs
from postselect.records.geometry import Geometry
from postselect.simulators.shots import make_shots
from postselect.simulators.twins.dg645 import DG645Twin
from postselect.simulators.twins.engine import VoltageEngine
from postselect.simulators.twins.recorders import ATS9360Twin, InfiniiumTwin, RecorderTwin
from postselect.simulators.twins.scpi import Endpoint
from postselect.simulators.twins.sources import N5183BTwin, SGS100ATwin, SourceTwin
from postselect.simulators.twins.wander import Group, Wander, frequency_error, is_beat

MODELS: dict[str, type[Endpoint]] = {
    "SGS100A": SGS100ATwin,
    "N5183B": N5183BTwin,
    "DG645": DG645Twin,
    "Infiniium": InfiniiumTwin,
    "ATS9360": ATS9360Twin,
}
LINK_FAULTS = ("timeout", "drop", "refuse", "error", "unlock")
RECORDER_FAULTS = ("short_block", "cut_block", "missed_trigger", "stray_trigger")
#: The seconds that arming and downloading take.
_BETWEEN_BURSTS = 0.25
#: The lines whose source lacks its option for I and Q.
_WITHOUT_IQ = ("readout_difference", "probe")


@dataclass(frozen=True)
class Hidden:
    """What no experimenter is told."""

    device: Device
    #: The share of each channel's signal, and of its noise, that reaches the next channel's cable.
    crosstalk: float
    #: The scatter of the channels' gains about 1, and of their offsets about the detector's.
    channel_scatter: float
    variation: int
    #: Whether a source loses its phase when it is retuned; its drift in °/√s; and its jitter in degrees.
    phase_slip: bool = True
    phase_drift: float = 0.05
    phase_jitter: float = 0.1
    #: The seconds between the triggers of the lab's own sequence, and the volts of the beat's reference.
    lab_period: float = 1.0
    beat_reference: float = 0.1

    def channels(self, geometry: Geometry) -> tuple[Array, Array]:
        """The matrix from the sites' signals to the channels, and the channels' offsets."""
        scatter = np.random.default_rng([self.variation, 1]).uniform(-1, 1, (2, geometry.sites))
        gains, offsets = 1 + self.channel_scatter * scatter * (geometry.sites > 1)
        return gains[:, None] * (
            np.eye(geometry.sites) + self.crosstalk * geometry.bonds()
        ), offsets * self.device.detector_offset


class Apparatus:
    """Lines are named after the device's wiring, "timing", and "recorder1", "recorder2" and so on."""

    def __init__(self, hidden: Hidden, geometry: Geometry, seed: int, master: str | None = None) -> None:
        self.hidden, self.geometry, self.seed, self.master = hidden, geometry, seed, master
        self.next_shot = self.bursts = self._waiting = 0
        self.wander = Wander()
        self.endpoints: dict[str, Endpoint] = {}
        self._faults: dict[tuple[str, str], int] = {}
        self._engines: list[tuple[object, VoltageEngine]] = []
        self._lock = threading.RLock()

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
                self.endpoints[line] = DG645Twin(self._trigger) if kind is DG645Twin else kind()  # type: ignore[call-arg]
            self.endpoints[line].absent = ("IQ", "OPM") * (line in _WITHOUT_IQ)

    def inject(self, line: str, fault: str, after: int) -> None:
        if line not in self.endpoints:
            raise InputError(f"The twin has no instrument on a line called {line}. It has {', '.join(self.endpoints)}.")
        known = LINK_FAULTS + RECORDER_FAULTS * isinstance(self.endpoints[line], RecorderTwin)
        known += ("slip",) * (line in self._sources) + ("no_trigger",) * (line == "timing")
        if fault not in known:
            raise InputError(f"The faults of {line} are {', '.join(known)}; got {fault!r}.")
        self._faults[line, fault] = self.bursts + after

    def refuses(self, line: str) -> bool:
        return self._faults.get((line, "refuse"), self.bursts + 1) <= self.bursts

    def exchange(self, line: str, message: str) -> bytes:
        """Pass a line of commands to an instrument. `ConnectionResetError` stands for a link that drops."""
        with self._lock:
            if self._waiting and not (line == "timing" and message.strip() in ("*TRG", "INSR?", "LERR?")):
                waiting, self._waiting = self._waiting, 0
                self._fire(waiting, self.hidden.lab_period, scatter=0.05)
            self._change_what_lasts(line)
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

    def _change_what_lasts(self, line: str) -> None:
        endpoint = self.endpoints[line]
        endpoint.referenced &= not self._strikes(line, "unlock")
        if isinstance(endpoint, SourceTwin):
            endpoint.retunes += self._strikes(line, "slip")
        if isinstance(endpoint, DG645Twin):
            endpoint.lab_running &= not self._strikes(line, "no_trigger")

    def _strikes(self, line: str, fault: str) -> bool:
        """Whether a fault is due. It strikes once."""
        due = self._faults.get((line, fault), self.bursts + 1) <= self.bursts
        if due:
            del self._faults[line, fault]
        return due

    def _set_knobs(self) -> Knobs:
        """What the instruments are set to."""
        timer, tones = self.endpoints.get("timing"), {}
        for line, source in self._sources.items():
            output = self.hidden.device.wiring[line]
            tones[line] = source.tone(timer.gate(output) if output and isinstance(timer, DG645Twin) else ())
        if not isinstance(timer, DG645Twin):
            return Knobs(tones)
        return Knobs(tones, timer.period if timer["BURM"] else self.hidden.lab_period)

    @property
    def _sources(self) -> dict[str, SourceTwin]:
        return {line: one for line, one in self.endpoints.items() if isinstance(one, SourceTwin)}

    def knobs(self) -> Knobs:
        """What the sources really emit at present, without their jitter."""
        retunes = {line: one.retunes * bool(self.hidden.phase_slip) for line, one in self._sources.items()}
        return self.wander.applied(self._set_knobs(), self.seed, retunes, self._unlocked)

    @property
    def _unlocked(self) -> set[str]:
        return {line for line, one in self.endpoints.items() if not one.locked and line != self.master}

    def restart(self) -> None:
        """Go back to the first shot, and undo the drift."""
        self.next_shot, self.wander = 0, Wander()

    def settle(self) -> None:
        """Take the phases as they are now to be those that the device's constants describe."""
        for source in self._sources.values():
            source.retunes = 0

    def _force(self, recorder: RecorderTwin) -> None:
        self._trigger(recorder.wanted, self._set_knobs().period, False)

    def _trigger(self, count: int, period: float, by_the_lab: bool) -> None:
        """Single shots that the lab triggers wait until something depends on them, and are then made together."""
        if by_the_lab and count == 1:
            self._waiting += 1
        else:
            self._fire(count, period * (1 + frequency_error("timing", "timing" in self._unlocked)), scatter=0.0)

    def _fire(self, count: int, period: float, scatter: float) -> None:
        """Run shots, and hand each armed recorder its channels. `scatter` is the relative one of their spacing."""
        recorders = {line: one for line, one in self.endpoints.items() if isinstance(one, RecorderTwin)}
        taken = min(count, 1 + max((one.wanted for one in recorders.values() if one.armed), default=0))
        rng = np.random.default_rng([self.seed, self.next_shot, 2])
        times = period * (np.arange(taken) + scatter * rng.uniform(-1, 1, taken))
        beat = self._set_knobs()["lo"].frequency - self.hidden.device.carrier(self._set_knobs())
        groups = self.wander.groups(self.knobs(), rng, times, beat, self.hidden.phase_jitter, self._unlocked)
        self.bursts += 1
        shots: dict[Clock, Array] = {}
        first = 0
        for line in sorted(recorders, key=lambda line: int(line.removeprefix("recorder"))):
            recorder = recorders[line]
            channels, first = slice(first, first + recorder.channels), first + recorder.channels
            if not recorder.armed:
                continue
            slow = 1 + frequency_error(line, line in self._unlocked)
            if (clock := replace(recorder.clock, dt=recorder.clock.dt * slow)) not in shots:
                shots[clock] = self._volts(groups, clock, taken, beat)
            volts, tags = shots[clock][:, channels], (self.wander.now + times) / slow
            if not volts.size:
                volts = np.zeros((taken, 1, clock.samples), np.float32)
            if self._strikes(line, "missed_trigger"):
                volts, tags = np.delete(volts, taken // 2, 0), np.delete(tags, taken // 2)
            if self._strikes(line, "stray_trigger"):
                volts, tags = np.insert(volts, 0, 0, axis=0), np.insert(tags, 0, tags[0] - 37.3 * period)
            recorder.store(volts, tags)
        self.next_shot += count
        self.wander.wait(count * period + _BETWEEN_BURSTS, self.hidden.phase_drift, list(self._sources), rng)

    def _volts(self, groups: list[Group], clock: Clock, count: int, beat: float) -> Array:
        """Shaped (shot, channel, sample). If there is a beat, the channel after the sites has its reference."""
        sites, first = self.geometry.sites, self.next_shot
        volts = np.empty((count, sites + is_beat(beat), clock.samples), np.float32)
        for group in groups:
            engine = _engine(self.hidden, group.knobs, clock, self.geometry, self._engines)
            volts[group.shots, :sites] = make_shots(engine, self.seed, first, np.zeros(len(group.shots)))["record"]
            first += len(group.shots)
            angle = TURN * beat * clock.edges[1:] + np.radians(group.beat_phase)
            volts[group.shots, sites:] = self.hidden.beat_reference * np.cos(angle)
        return volts


def _engine(
    hidden: Hidden, knobs: Knobs, clock: Clock, geometry: Geometry, known: list[tuple[object, VoltageEngine]]
) -> VoltageEngine:
    """`known` keeps the last few."""
    key = hidden, knobs, clock
    if (engine := next((one for other, one in known if other == key), None)) is None:
        engine = VoltageEngine(hidden.device, knobs, clock, geometry, *hidden.channels(geometry))
        known[:] = [*known[-3:], (key, engine)]
    return engine
