"""The recorder's role: hardware that stores one segment of samples for each trigger."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from postselect._typing import Array


@dataclass(frozen=True)
class Segments:
    """What to record. Each segment starts at its trigger, and the input spans `centre` ± `reach` volts."""

    shots: int
    samples: int
    rate: float
    period: float
    channels: int
    reach: float
    centre: float


@dataclass(frozen=True)
class Waveform:
    """One channel's `codes` (shot, sample), which stand for `zero` + `scale` × code volts."""

    codes: Array
    scale: float
    zero: float
    #: The volts between the converter's levels.
    step: float
    #: The seconds that the download took.
    seconds: float


class Recorder(ABC):
    channel_count: int

    @abstractmethod
    def check(self, segments: Segments) -> int:
        """Refuse what this hardware cannot do. Return the samples that it will really store for a trigger."""

    @abstractmethod
    def record(self, segments: Segments, start: Callable[[], None]) -> list[Waveform]:
        """Arm, call `start`, which returns after the last trigger, and download.

        Raise `InstrumentError` unless there is exactly one segment for each trigger.
        """
