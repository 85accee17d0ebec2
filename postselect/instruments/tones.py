"""Instruments that turn physical settings into the frequencies, powers and phases of a few sources."""

import math
import sys
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from qcodes import validators

from postselect.errors import InputError
from postselect.instruments.assembly import Assembly
from postselect.instruments.linked import find_part
from postselect.instruments.source import Source

POSITIVE = validators.Numbers(sys.float_info.min, 1e12)
AT_LEAST_0 = validators.Numbers(0, 1e12)
SIGNED = validators.Numbers(-1e12, 1e12)
ANGLE = validators.Numbers(-720, 720)
#: "timed" follows the delay generator, "on" ignores it, and "off" keeps the sources off.
GATE = validators.Enum("timed", "on", "off")


@dataclass(frozen=True)
class Setting:
    """One that has no default must be set before anything is sent."""

    label: str
    unit: str
    vals: validators.Validator[Any]
    default: Any = None


@dataclass(frozen=True)
class Target:
    """What one source should emit. With no power, it stays off."""

    frequency: float
    power: float | None
    phase: float
    gate: str


def phase_offset(line: str) -> Setting:
    return Setting(f"Source phase at which the {line} arrives with phase 0", "deg", ANGLE, 0.0)


def dbm(wanted: float, at_0_dbm: float, decibels: float) -> float | None:
    """The power for a rate that grows tenfold in so many decibels."""
    return decibels * math.log10(wanted / at_0_dbm) if wanted else None


class Tones(Assembly):
    """A setting is checked against the limits of all the sources before any of them is changed.

    Only the knobs that it moves are sent, so a knob that was turned on a source itself stays as it is. The RF outputs
    are off until `output` is set, which a capture does for as long as it lasts.
    """

    settings: ClassVar[Mapping[str, Setting]]

    def __init__(self, name: str, sources: Mapping[str, Source | str], **kwargs: Any) -> None:
        #: The source on each line of the device.
        self.lines = {line: find_part(one, Source, f"The {line} source of {name}") for line, one in sources.items()}
        super().__init__(name, **kwargs)
        #: Instruments whose frequency depends on this one's.
        self.followers: list[Tones] = []
        known = {**self.settings, "output": Setting("RF outputs", "", validators.Bool(), False)}
        self._values = {key: one.default for key, one in known.items()}
        self._sent: dict[tuple[str, str], Any] = {}
        for key, one in known.items():
            get, put = partial(self._values.__getitem__, key), partial(self._set, key)
            self.add_parameter(key, label=one.label, unit=one.unit, vals=one.vals, get_cmd=get, set_cmd=put)

    @abstractmethod
    def _targets(self, values: Mapping[str, Any]) -> dict[str, Target]:
        """What each line should emit for these settings."""

    def _set(self, key: str, value: Any) -> None:
        self.update({key: value})

    def update(self, changes: Mapping[str, Any]) -> None:
        """Change several settings in one step.

        Args:
            changes: The new values, by the names of their parameters.

        Raises:
            InputError: If a source cannot or may not emit what they ask for. Nothing is then sent.
            InstrumentError: If a source fails.
        """
        values = {**self._values, **changes}
        if unset := [key for key, value in values.items() if value is None]:
            if values["output"]:
                raise InputError(f"{self.name} cannot be switched on before {', '.join(unset)} are set.")
            self._values.update(changes)
            return
        targets = self._targets(values)
        for line, target in targets.items():
            self.lines[line].check("frequency", target.frequency)
            if target.power is not None:
                self.lines[line].check("power", target.power)
        self._values.update(changes)
        for line, target in targets.items():
            self._send(line, target)
        for follower in self.followers:
            follower.update({})

    def _send(self, line: str, target: Target) -> None:
        source, on = self.lines[line], self._values["output"] and target.power is not None and target.gate != "off"
        steps = [
            ("frequency", round(target.frequency, 2), self._retune),
            ("power", target.power, lambda source, value: source.power(value)),
            ("phase", round(target.phase, 2) % 360, lambda source, value: source.phase(value)),
            ("gated", None if target.gate == "off" else target.gate == "timed", type(source).set_gated),
        ]
        steps.insert(len(steps) if on else 0, ("on", bool(on), type(source).switch))
        for knob, value, send in steps:
            if value is not None and self._sent.get((line, knob)) != value:
                self._sent.pop((line, knob), None)
                send(source, value)
                self._sent[line, knob] = value

    @staticmethod
    def _retune(source: Source, frequency: float) -> None:
        if source.frequency() != frequency:  # A synthesiser may lose its phase when it is set, even to the same value.
            source.frequency(frequency)

    def forget_output(self) -> None:
        """Note that the sources have been, or are being, switched off by other means."""
        self._values["output"] = False
        for line in self.lines:
            for knob in ("on", "gated"):  # Others may use the source before it is next switched on.
                self._sent.pop((line, knob), None)
