"""The source's role: one tone, with a power limit and a switch."""

import math
import re
from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real

from qcodes import validators
from qcodes.instrument import Instrument
from qcodes.parameters import Parameter

from postselect.errors import InputError, InstrumentError
from postselect.instruments.reference import Referenced


@dataclass(frozen=True)
class Emission:
    """What a source says that it does. `gated` is whether an outside pulse must open its output."""

    frequency: float
    power: float
    phase: float
    on: bool
    gated: bool


def checked_power(name: str, key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} of {name} must be a number of dBm, got {value!r}.")
    return float(value)


class Source(Instrument, Referenced):
    """A generator of one tone."""

    frequency: Parameter
    power: Parameter
    phase: Parameter
    #: Set once the process is ending. The output then stays off.
    halted = False
    _max_power: float

    def _add_limit(self) -> None:
        self.add_parameter(
            "max_power", label="Power limit", unit="dBm", vals=validators.Numbers(), get_cmd=lambda: self._max_power
        )

    @property
    def simulated(self) -> bool:
        """Whether it is part of a twin in this process, and so ends with it."""
        return False

    @property
    @abstractmethod
    def link_failed(self) -> bool: ...

    @abstractmethod
    def reconnect(self) -> None:
        """Open the link anew, if it has failed."""

    @abstractmethod
    def emission(self) -> Emission:
        """Read back from the instrument, which must be locked and report no error."""

    @property
    @abstractmethod
    def _output(self) -> Parameter:
        """The switch of the RF output."""

    @abstractmethod
    def set_gated(self, gated: bool) -> None:
        """Let the pulse input open and close the output, or leave it open."""

    @abstractmethod
    def _is_gated(self) -> bool: ...

    def check(self, knob: str, value: float) -> None:
        """Refuse a frequency or a power that this source may not be set to. Nothing is sent."""
        if knob == "power" and not round(value, 2) <= self._max_power:
            raise InputError(f"{self.name} would get {value:.2f} dBm, above its limit of {self._max_power:g} dBm.")
        parameter = self.parameters[knob]
        try:
            parameter.validate(value)
        except ValueError:
            limits = re.sub(r"^<\w+ |>$", "", repr(parameter.vals)).replace("v", f" {knob} ")
            raise InputError(f"{self.name} would get a {knob} of {value:.6g}, outside {limits.strip()}.") from None

    def switch(self, on: bool) -> None:
        if on and self.halted:
            raise InstrumentError(f"{self.name} stays off, since the process was asked to end.")
        self._output(on)
        if self._output() != on:
            raise InstrumentError(f"{self.name} did not switch its RF output {'on' if on else 'off'}.")
