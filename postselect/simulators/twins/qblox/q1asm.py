"""What a Q1ASM program does in time. It knows the instructions that loops of square pulses and acquisitions need."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from postselect._typing import Array
from postselect.errors import InstrumentError

#: The outermost loop is followed for so many turns. The last two must be alike, and the rest then are too.
_TURNS, _MOST_STEPS = 3, 20_000_000
#: A condition's mask of addresses and its operator, or None.
Condition = tuple[int, int] | None


class Change(NamedTuple):
    """From `time` on, the sequencer has this complex amplitude, and its oscillator had `phase` turns at `origin`."""

    time: int
    amplitude: complex
    phase: float
    origin: int


class Acquisition(NamedTuple):
    time: int
    bin: int
    #: For the two paths; None for an even weight.
    weights: tuple[int, int] | None
    conditional: bool


@dataclass
class Shot:
    """One turn of the outermost loop. Times are in nanoseconds from the synchronisation."""

    start: int = 0
    changes: list[Change] = field(default_factory=list)
    acquisitions: list[Acquisition] = field(default_factory=list)
    #: When a condition was first asked, and which; and when the triggers' counters were cleared.
    asked: tuple[int, tuple[int, int]] | None = None
    cleared: int | None = None


@dataclass(frozen=True)
class Schedule:
    """The `first` shot, and what is added to its times, its bins and its oscillator's origin in each later one."""

    first: Shot
    shots: int
    period: int
    bins: int
    resets: bool
    listens: bool

    def phases(self, frequency: float, time: Array) -> Array:
        """In turns, at one time within each shot. The oscillator's frequency is in Hz."""
        last = self.first.changes[-1]
        drift = 0 if self.resets else self.period * np.arange(self.shots)
        return (last.phase + frequency * 1e-9 * (time + drift - last.origin)) % 1 + np.zeros(self.shots)


def schedule_of(program: str, holds: bool = True) -> Schedule:
    """`holds` says whether every condition is met, or none."""
    machine = _Machine(program, holds)
    machine.run()
    shots = machine.shots[1:] or machine.shots
    if len(shots) == 1:
        return Schedule(shots[0], 1, machine.period, 0, True, machine.listens)
    period = shots[1].start - shots[0].start
    bins = shots[1].acquisitions[0].bin - shots[0].acquisitions[0].bin if shots[0].acquisitions else 0
    resets = shots[1].changes[-1].origin != shots[0].changes[-1].origin
    for turn, shot in enumerate(shots):
        # What a shot inherits lasts only until its own first change.
        changes = [
            one._replace(time=one.time + turn * period, origin=one.origin + turn * period * resets)
            for one in shots[0].changes[1:]
        ]
        taken = [
            one._replace(time=one.time + turn * period, bin=one.bin + turn * bins) for one in shots[0].acquisitions
        ]
        if (changes, taken) != (shot.changes[1:], shot.acquisitions):
            raise InstrumentError("The twin follows only programs whose outermost loop does the same in each turn.")
    return Schedule(shots[0], machine.turns, period, bins, resets, machine.listens)


class _Machine:
    def __init__(self, program: str, holds: bool) -> None:
        self._lines: list[tuple[str, list[str]]] = []
        self._labels: dict[str, int] = {}
        for text in program.splitlines():
            label, _, rest = text.partition("#")[0].rpartition(":")
            self._labels[f"@{label.strip()}"] = len(self._lines)
            if words := re.findall(r"[^\s,]+", rest):
                self._lines.append((words[0], words[1:]))
        loops = [(self._labels[words[1]], place) for place, (name, words) in enumerate(self._lines) if name == "loop"]
        self._top, self._bottom = min(loops, key=lambda pair: (pair[0], -pair[1]), default=(-1, -1))
        self._registers: dict[str, int] = {}
        self._holds, self._time, self._otherwise = holds, 0, 0
        self._condition: Condition = None
        self._now, self._waiting, self._reset = Change(0, 0j, 0.0, 0), dict[str, complex | float](), False
        self.shots, self.turns, self.period, self.listens = [Shot(changes=[self._now])], 1, 0, False

    def _value(self, word: str) -> int:
        return self._registers.get(word, 0) if word.startswith("R") else int(word, 0)

    def run(self) -> None:
        place = 0
        for _ in range(_MOST_STEPS):
            if place >= len(self._lines):
                break
            name, words = self._lines[place]
            if place == self._top:
                self.shots.append(Shot(self._time, [self._now._replace(time=self._time)]))
            if name == "stop":
                self.period = self.period or self._time
                return
            if name != "loop":
                self._do(name, words)
                place += 1
                continue
            left = self._registers[words[0]] = (self._value(words[0]) - 1) % 2**32
            if place == self._bottom:
                self.turns, self.period = len(self.shots) - 1 + left, self._time - self.shots[-1].start
                if not left or len(self.shots) > _TURNS:
                    return
            place = self._labels[words[1]] if left else place + 1
        raise InstrumentError("The twin's sequencer found no end to its program.")

    def _do(self, name: str, words: list[str]) -> None:
        values = [self._value(one) for one in words]
        match name:
            case "nop":
                pass
            case "move" | "add":
                self._registers[words[-1]] = sum(values[:-1]) % 2**32
            case "reset_ph":
                self._reset, self._waiting = True, self._waiting | {"phase": 0.0}
            case "set_ph":
                self._waiting["phase"] = values[0] / 1e9
            case "set_awg_offs":
                self._waiting["amplitude"] = complex(*values) / 2**15
            case "set_cond":
                self._condition, self._otherwise = (values[1], values[2]) if values[0] else None, values[3]
            case "wait_sync":
                self._time = values[0]
            case "wait" | "upd_param" | "acquire" | "acquire_weighed" | "set_latch_en" | "latch_rst":
                self._in_real_time(name, values)
            case _:
                raise InstrumentError(f"The twin's sequencer does not know the instruction {name}.")

    def _in_real_time(self, name: str, values: list[int]) -> None:
        shot = self.shots[-1]
        if self._condition is not None:
            shot.asked = shot.asked or (self._time, self._condition)
            if not self._holds:
                self._time += self._otherwise
                return
        if name.startswith(("upd", "acq")) and self._waiting:
            origin = self._time if self._reset else self._now.origin
            self._now = self._now._replace(time=self._time, origin=origin, **self._waiting)  # type: ignore[arg-type]
            self._waiting, self._reset = {}, False
            shot.changes.append(self._now)
        if name.startswith("acq"):
            weights = (values[2], values[3]) if name == "acquire_weighed" else None
            shot.acquisitions.append(Acquisition(self._time, values[1], weights, self._condition is not None))
        self.listens = bool(values[0]) if name == "set_latch_en" else self.listens
        shot.cleared = self._time if name == "latch_rst" else shot.cleared
        self._time += values[-1]
