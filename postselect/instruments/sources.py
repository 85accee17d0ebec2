"""Microwave sources, with a power limit that no command can pass."""

import math
import re
from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

from qcodes import validators
from qcodes.instrument_drivers.Keysight import KeysightN5183B
from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A
from qcodes.parameters import Parameter

from postselect.errors import InputError, InstrumentError
from postselect.instruments.connection import Dialect
from postselect.instruments.linked import Linked, complete_parameters

_SETS_POWER = re.compile(r"(?:^|[;:\n])\s*POW(?:ER)?(?::(?:POW|LEV|IMM|AMPL)\w*)*\s+([^;\n]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Emission:
    """What a source says that it does. `gated` is whether an outside pulse must open its output."""

    frequency: float
    power: float
    phase: float
    on: bool
    gated: bool


class Source(Linked):
    """A generator of one tone.

    Args:
        name: The instrument's name.
        address: Its VISA address.
        max_power: The highest power in dBm that may ever be sent to it, or be switched on.
    """

    frequency: Parameter
    power: Parameter
    phase: Parameter

    def __init__(self, name: str, address: str, *, max_power: float, **kwargs: Any) -> None:
        if isinstance(max_power, bool) or not isinstance(max_power, Real) or not math.isfinite(max_power):
            raise InputError(f"max_power of {name} must be a number of dBm, got {max_power!r}.")
        self._max_power: float = float(max_power)
        super().__init__(name, address, **kwargs)
        self.add_parameter(
            "max_power", label="Power limit", unit="dBm", vals=validators.Numbers(), get_cmd=lambda: self._max_power
        )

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

    def write_raw(self, cmd: str) -> None:
        self._guard(cmd)
        super().write_raw(cmd)

    def ask_raw(self, cmd: str) -> str:
        self._guard(cmd)
        return super().ask_raw(cmd)

    def _guard(self, command: str) -> None:
        """A station file's `limits` replace validators, so the limit is held here, below them."""
        for text in _SETS_POWER.findall(command):
            try:
                power = float(re.sub(r"(?i)\s*dBm\s*$", "", text))
            except ValueError:
                raise InputError(f"A power for {self.name} must be a number of dBm, got {text!r}.") from None
            self.check("power", power)
        if re.search(r"(?i)\bOUTP(UT)?(:STATE?)?\s+(1|ON)\b", command) and (power := self.power()) > self._max_power:
            raise InputError(
                f"{self.name} stays off: it is at {power:g} dBm, above its limit of {self._max_power:g} dBm."
            )

    def switch(self, on: bool) -> None:
        self._output(on)
        if self._output() != on:
            raise InstrumentError(f"{self.name} did not switch its RF output {'on' if on else 'off'}.")

    def emission(self) -> Emission:
        self.connection.check_errors()
        return Emission(self.frequency(), self.power(), self.phase(), bool(self._output()), self._is_gated())


class SGS100A(Source, RohdeSchwarzSGS100A):
    """A Rohde & Schwarz SGS100A. Gating needs its option K22. The arguments are `address` and `max_power` in dBm."""

    dialect = Dialect("SGS100A", "SGS100A")

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        complete_parameters(self, frequency=validators.Numbers(1e6, 12.75e9))

    @property
    def _output(self) -> Parameter:
        return self.status

    def set_gated(self, gated: bool) -> None:
        if gated:
            self.pulsemod_source("EXT")
            self.trigger_connector_mode("PEMS")
            self.pulsemod_polarity("NORM")
        self.pulsemod_state(gated)

    def _is_gated(self) -> bool:
        return bool(self.pulsemod_state())


class N5183B(Source, KeysightN5183B):
    """A Keysight N5183B. Gating needs its option UNW. The arguments are `address` and `max_power` in dBm."""

    dialect = Dialect("N5183B", "N5183B")

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        # Upstream's phase_offset is sent in steps of 0.57°.
        self.phase = self.add_parameter(
            "phase",
            label="Phase",
            unit="deg",
            vals=validators.Numbers(0, 360),
            get_cmd="SOUR:PHAS?",
            get_parser=lambda reply: math.degrees(float(reply)) % 360,
            set_cmd="SOUR:PHAS {:.5f}",
            set_parser=lambda degrees: math.radians((degrees + 180) % 360 - 180),
        )
        complete_parameters(self, phase_offset=validators.Numbers(-math.pi, math.pi))

    @property
    def _output(self) -> Parameter:
        return self.rf_output

    def set_gated(self, gated: bool) -> None:
        if "pulse_modulation" in self.parameters:
            if gated:
                self.pulse_modulation_source("external")
                self.write(":OUTP:MOD 1")
            self.pulse_modulation(gated)
        elif gated:
            raise InstrumentError(f"{self.name} cannot be gated: it lacks the option UNW.")

    def _is_gated(self) -> bool:
        return "pulse_modulation" in self.parameters and bool(self.pulse_modulation())
