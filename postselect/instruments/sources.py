"""Microwave sources, with a power limit that no command can pass."""

import math
import re
from typing import Any

from qcodes import validators
from qcodes.instrument_drivers.Keysight import KeysightN5183B
from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A
from qcodes.parameters import Parameter

from postselect.errors import InputError, InstrumentError
from postselect.instruments.connection import TWIN_ADDRESS, Dialect
from postselect.instruments.linked import Linked, complete_parameters
from postselect.instruments.source import Emission, Source, checked_power

_SETS_POWER = re.compile(r"(?:^|[;:\n])\s*POW(?:ER)?(?::(?:POW|LEV|IMM|AMPL)\w*)*\s+([^;\n]+)", re.IGNORECASE)


class VisaSource(Linked, Source):
    """A generator on a VISA link.

    Args:
        name: The instrument's name.
        address: Its VISA address.
        max_power: The highest power in dBm that may ever be sent to it, or be switched on.
    """

    def __init__(self, name: str, address: str, *, max_power: float, **kwargs: Any) -> None:
        self._max_power = checked_power(name, "max_power", max_power)
        super().__init__(name, address, **kwargs)
        self._add_limit()

    @property
    def simulated(self) -> bool:
        return bool(TWIN_ADDRESS.fullmatch(self.connection.resource_name))

    @property
    def link_failed(self) -> bool:
        return self.connection.fault is not None

    def reconnect(self) -> None:
        self.connection.reopen()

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

    def emission(self) -> Emission:
        self.require_lock()
        self.connection.check_errors()
        return Emission(self.frequency(), self.power(), self.phase(), bool(self._output()), self._is_gated())


class SGS100A(VisaSource, RohdeSchwarzSGS100A):
    """A Rohde & Schwarz SGS100A. Gating needs its option K22.

    The arguments are `address`, `max_power` in dBm, `reference`, and `reference_frequency`: that of the signal at its
    reference input, which is 10e6, 100e6 or 1000e6 Hz.

    >>> with ps.open_station("circuit-qed") as station:
    ...     any(isinstance(one, ps.SGS100A) for one in station.components.values())
    True
    """

    dialect = Dialect("SGS100A", "SGS100A")

    def __init__(self, name: str, address: str, *, reference_frequency: float = 10e6, **kwargs: Any) -> None:
        if reference_frequency not in (10e6, 100e6, 1000e6):
            raise InputError(
                f"reference_frequency of {name} must be 10e6, 100e6 or 1000e6, got {reference_frequency!r}."
            )
        super().__init__(name, address, **kwargs)
        options = self.connection.answer("*OPT?") or ""
        lacking = {one for one in ("B106V", "B112", "K22") if "B106" in options and one not in options}
        complete_parameters(self, frequency=validators.Numbers(1e6, 6e9 if "B112" in lacking else 12.75e9))
        starts = ("IQ_", "I_", "Q_", "operation_mode") * ("B106V" in lacking) + ("pulsemod_",) * ("K22" in lacking)
        self._lists_errors = self.connection.answer("SYST:SERR?") is not None
        self._ensure(self.ref_osc_external_freq, f"{reference_frequency / 1e6:.0f}MHz")
        needed = ("frequency", "power", "phase", "status", "ref_osc_source", "ref_osc_external_freq")
        self._finish_opening(needed, [key for key in self.parameters if key.startswith(starts)])

    @staticmethod
    def _ensure(parameter: Parameter, value: Any) -> None:
        """Setting a reference anew could move the phase."""
        if str(parameter()).upper() != str(value).upper():
            parameter(value)

    def prepare(self) -> None:
        self._ensure(self.ref_osc_source, "EXT" if self._external else "INT")
        for key, value in {"LO_source": "INT", "operation_mode": "NORMal", "IQ_state": False}.items():
            if key in self.parameters and str(self.parameters[key]())[:3].upper() != str(value)[:3].upper():
                self.parameters[key](value)

    def _is_locked(self) -> bool:
        """A missing reference is an error that lasts. It also enters the queue, which is read after every burst."""
        lasting = self.ask("SYST:SERR?") if self._lists_errors else ""
        return self.ref_osc_source() == "EXT" and not re.search(r"(?i)reference|PLL|unlock", lasting)

    @property
    def _output(self) -> Parameter:
        return self.status

    def set_gated(self, gated: bool) -> None:
        if "pulsemod_state" in self.parameters:
            for command in ("SOUR:PULM:SOUR EXT", "CONN:TRIG:OMOD PEMS", "SOUR:PULM:POL NORM") * gated:
                self.write(command)
            self.pulsemod_state(gated)
        elif gated:
            raise InstrumentError(f"{self.name} cannot be gated: it lacks the option K22.")

    def _is_gated(self) -> bool:
        return "pulsemod_state" in self.parameters and bool(self.pulsemod_state())


class N5183B(VisaSource, KeysightN5183B):
    """A Keysight N5183B. Gating needs its option UNW. The arguments are `address`, `max_power` in dBm, `reference`.

    >>> with ps.open_station("circuit-qed") as station:
    ...     any(isinstance(one, ps.N5183B) for one in station.components.values())
    True
    """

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
        self._finish_opening(("frequency", "power", "phase", "rf_output", "auto_freq_ref"))

    def prepare(self) -> None:
        if self.auto_freq_ref() != self._external:
            self.auto_freq_ref(self._external)
        for query, fixed in ((":FREQ:MODE", ("CW", "FIX")), (":POW:MODE", ("FIX",))):
            if self.ask(f"{query}?") not in fixed:
                self.write(f"{query} {fixed[0]}")

    def _is_locked(self) -> bool:
        """It takes an outside reference whenever it finds one."""
        return self.ask(":ROSC:SOUR?").startswith("EXT")

    @property
    def _output(self) -> Parameter:
        return self.rf_output

    def set_gated(self, gated: bool) -> None:
        if "pulse_modulation" in self.parameters:
            if gated:
                self.write("PULM:SOUR EXT")
                self.write(":OUTP:MOD 1")
            self.pulse_modulation(gated)
        elif gated:
            raise InstrumentError(f"{self.name} cannot be gated: it lacks the option UNW.")

    def _is_gated(self) -> bool:
        return "pulse_modulation" in self.parameters and bool(self.pulse_modulation())
