"""How the phases and frequencies of real instruments stray from what they are set to."""

import math
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from postselect._typing import Array
from postselect.models.devices.knobs import Knobs

#: Drift is applied in steps of at least so many degrees, since each step costs a new engine.
_STEP = 0.1
#: A burst with fewer shots has one jitter for all.
_FEW = 32


def frequency_error(line: str, unlocked: bool) -> float:
    """The relative error of an instrument's own oscillator. Those of sources are better than the rest."""
    draw = np.random.default_rng(zlib.crc32(line.encode())).uniform(-1, 1)
    size = 5e-6 if line.startswith(("timing", "recorder")) else 5e-8
    return unlocked * size * (draw + math.copysign(1, draw))


def is_beat(frequency: float) -> bool:
    """Sources are set in steps of 0.01 Hz, so anything finer is rounding."""
    return abs(frequency) > 1e-3


@dataclass(frozen=True)
class Group:
    """The shots of a burst that share their phases."""

    shots: Array
    knobs: Knobs
    #: In degrees, at their triggers.
    beat_phase: float


class Wander:
    """The twin's own time, and the drift that has built up in it."""

    def __init__(self) -> None:
        self.now, self._due = 0.0, 0.0
        self._drift: dict[str, float] = {}
        self._signs: dict[str, float] = {}

    def wait(self, seconds: float, rate: float, lines: Sequence[str], rng: np.random.Generator) -> None:
        """Each phase takes a random walk of `rate` degrees in a second."""
        self.now, self._due = self.now + seconds, self._due + rate**2 * seconds
        if self._due >= _STEP**2:
            self._drift = {line: self._drift.get(line, 0.0) + math.sqrt(self._due) * rng.normal() for line in lines}
            self._due, self._signs = 0.0, {}

    def applied(self, knobs: Knobs, seed: int, retunes: Mapping[str, int], unlocked: Collection[str]) -> Knobs:
        """After a retune a phase is anywhere, whatever it was before."""
        tones = {}
        for line, one in knobs.tones.items():
            slip = np.random.default_rng([seed, zlib.crc32(line.encode()), retunes[line]]).uniform(0, 360)
            phase = one.phase + slip * bool(retunes[line]) + self._drift.get(line, 0.0)
            tones[line] = replace(
                one, frequency=one.frequency * (1 + frequency_error(line, line in unlocked)), phase=phase
            )
        return Knobs(tones, knobs.period)

    def groups(
        self,
        knobs: Knobs,
        rng: np.random.Generator,
        times: Array,
        beat: float,
        jitter: float,
        unlocked: Collection[str],
    ) -> list[Group]:
        """The phases at the triggers of a burst take up to four sets of values, so that few engines serve them.

        A jitter is as often + as −. A beat starts anywhere, and is then rounded to quarter turns from there. A source
        that is not locked is anywhere at each trigger.
        """
        beating, free = is_beat(beat), [line for line in knobs.tones if line in unlocked]
        quarters = np.rint(4 * beat * (times - times[0])).astype(int) % 4 * beating
        if free or quarters.any():
            which = quarters if quarters.any() else rng.integers(4, size=len(times))
        else:
            which = np.broadcast_to(
                rng.integers(1 + bool(jitter), size=len(times) if len(times) >= _FEW else 1), len(times)
            )
        start = rng.uniform(0, 360) * beating
        self._signs = self._signs or {line: rng.choice([-1.0, 1.0]) for line in knobs.tones}
        found = []
        for index in np.unique(which).tolist():
            turns = {line: sign * jitter * (1, -1, -1, 1)[index] for line, sign in self._signs.items()}
            turns |= {line: rng.uniform(0, 360) for line in free}
            phase = start + 90 * index * bool(quarters.any())
            found.append(Group(np.flatnonzero(which == index), knobs.turned(turns).turned({"lo": phase}), phase))
        return found
