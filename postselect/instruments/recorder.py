"""The recorder's role: hardware that stores one segment of samples for each trigger."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from postselect._typing import Array
from postselect.instruments.reference import Referenced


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
    #: Whether the triggers come exactly `period` apart.
    regular: bool = True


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
    #: The seconds from the first trigger to the last, if the recorder tags them.
    span: float | None = None


class Recorder(Referenced):
    channel_count: int
    #: What helps if the signal leaves the input range, and if it is small against the converter's steps.
    against_clipping, against_steps = "Raise input_range", "Lower input_range, or add gain"

    @abstractmethod
    def check(self, segments: Segments) -> int:
        """Refuse what this hardware cannot do. Return the samples that it will really store for a trigger."""

    @abstractmethod
    def record(self, segments: Segments, start: Callable[[], None]) -> list[Waveform]:
        """Arm, call `start`, which returns after the last trigger, and download.

        Raise `InstrumentError` unless there is exactly one segment for each trigger.
        """
