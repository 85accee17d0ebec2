"""What the sources emit during a shot, and when the detector is sampled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from postselect._typing import Array

#: Intervals (start, stop) in seconds from the trigger.
Windows = tuple[tuple[float, float], ...]
ALWAYS: Windows = ((-math.inf, math.inf),)


@dataclass(frozen=True)
class Tone:
    """cos(2π `frequency` t + `phase`) at `power` dBm, inside its windows. The phase is in degrees, at the trigger."""

    frequency: float = 0.0
    power: float = -math.inf
    phase: float = 0.0
    windows: Windows = ()

    def phasor(self, at_0_dbm: float, phase_offset: float = 0.0) -> complex:
        """The factor of exp(−iωt) while the tone is on, on a line with this strength and this phase in degrees."""
        return complex(at_0_dbm * 10 ** (self.power / 20) * np.exp(-1j * math.radians(self.phase - phase_offset)))

    def envelope(self, edges: Array, frame: float) -> Array:
        """The mean of the gate times exp(−iωt) between successive edges, in a frame that turns at `frame` Hz."""
        total, beat = np.zeros(len(edges) - 1, complex), self.frequency - frame
        for window in self.windows:
            inside = np.clip(edges, *window)
            share = np.round(np.diff(inside) / np.diff(edges), 7)
            if beat:
                share = (
                    share * np.sinc(beat * np.diff(inside)) * np.exp(-1j * np.pi * beat * (inside[1:] + inside[:-1]))
                )
            total += share
        return total


@dataclass(frozen=True)
class Knobs:
    """The tone on each line of a device, and the time from one trigger to the next."""

    tones: Mapping[str, Tone] = field(default_factory=dict)
    period: float = 1.0

    def __getitem__(self, line: str) -> Tone:
        return self.tones.get(line, Tone())

    def turned(self, degrees: Mapping[str, float]) -> "Knobs":
        """With these angles added to the phases of some lines."""
        tones = {line: replace(one, phase=one.phase + degrees.get(line, 0.0)) for line, one in self.tones.items()}
        return Knobs(tones, self.period)

    def frame(self, *lines: str, default: float) -> float:
        """The frequency of the first of these lines that is ever on."""
        return next((self[line].frequency for line in lines if self[line].windows), default)


@dataclass(frozen=True)
class Clock:
    """`samples` instants, `dt` apart, of which the first is `first` seconds after the trigger."""

    dt: float
    samples: int
    first: float

    @property
    def edges(self) -> Array:
        """The instants, with one more before them."""
        return self.first + self.dt * np.arange(-1, self.samples)
