"""A Keysight Infiniium in segmented mode."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from qcodes import validators
from qcodes.instrument_drivers.Keysight import KeysightInfiniium

from postselect.errors import InputError, InstrumentError
from postselect.instruments.connection import Dialect
from postselect.instruments.linked import Linked, complete_parameters
from postselect.instruments.recorder import Recorder, Segments, Waveform

_LEVELS = 1024
_NEEDED: tuple[str, ...] = (
    "average",
    "acquire_mode",
    "display",
    "input",
    "range",
    "offset",
    "sample_rate",
    "acquire_points",
)
_NEEDED += (
    "timebase_position",
    "trigger_sweep",
    "trigger_edge_source",
    "trigger_edge_slope",
    "trigger_level_aux",
    "segment_count",
)
#: The preamble's fields.
_POINTS, _X_STEP, _X_ORIGIN, _X_REFERENCE, _Y_STEP, _Y_ORIGIN, _Y_REFERENCE = 2, 4, 5, 6, 7, 8, 9


class Infiniium(Linked, KeysightInfiniium, Recorder):
    """Records on its first channels, triggered at AUX. The arguments are `address`, `timeout`, and `reference`.

    >>> with ps.open_station("circuit-qed") as station:
    ...     any(isinstance(one, ps.Infiniium) for one in station.components.values())
    True
    """

    dialect = Dialect("Infiniium", r"(?i)(KEYSIGHT|AGILENT).*,\s*(DSO|MSO|DSA|MXR|EXR|UXR)", ":SYST:ERR? STR")

    def __init__(self, name: str, address: str, *, channels: int = 4, **kwargs: Any) -> None:
        # That warning is about :DIGITIZE, which is never sent.
        super().__init__(name, address, channels=channels, silence_pyvisapy_warning=True, **kwargs)
        self.channel_count = channels
        self._configured: Segments | None = None
        self._order_confirmed = False
        # Maths and measurements play no part, and would make up most of each snapshot's messages.
        for owner in (self, *self.channels):
            for key in [key for key in owner.submodules if key.startswith(("func", "measure"))]:
                del owner.submodules[key]
                owner.instrument_modules.pop(key, None)
        volts = validators.Numbers(-100, 100)
        complete_parameters(self, trigger_mode=validators.Strings(), offset=volts, range=validators.Numbers(1e-3, 100))
        self.add_parameter(
            "segment_count",
            label="Segments to acquire",
            unit="",
            vals=validators.Ints(1, 2**20),
            get_cmd=":ACQ:SEGM:COUN?",
            get_parser=int,
            set_cmd=":ACQ:SEGM:COUN {:d}",
        )
        self._finish_opening(_NEEDED)

    def prepare(self) -> None:
        self._configured = None
        self.write(":SYST:HEAD OFF")
        if self._is_locked() != self._external:
            self.write(f":TIM:REFC {'ON' if self._external else 'OFF'}")

    def _is_locked(self) -> bool:
        return self.ask(":TIM:REFC?") in ("1", "ON")

    def check(self, segments: Segments) -> int:
        if not self.min_srat <= segments.rate <= self.max_srat:
            raise InputError(
                f"{self.name} samples at {self.min_srat:g} to {self.max_srat:g} Hz, not {segments.rate:g}."
            )
        if segments.samples > self.max_pts:
            raise InputError(f"{self.name} holds {self.max_pts} samples, and a shot has {segments.samples}.")
        return max(segments.samples, self.min_pts)

    def record(self, segments: Segments, start: Callable[[], None]) -> list[Waveform]:
        wanted, known, self._configured = replace(segments, samples=self.check(segments)), self._configured, None
        self.write(":STOP")
        if known is None or replace(known, shots=wanted.shots) != wanted:
            self._configure(wanted)
        self.segment_count(wanted.shots)
        if (held := self.segment_count()) != wanted.shots:
            raise InstrumentError(
                f"{self.name} holds {held} segments, not {wanted.shots}. Lower the digitizer's batch."
            )
        self.ask("*OPC?")
        for latch in (":ADER?", ":AER?"):  # Reading clears them.
            self.ask(latch)
        self.write(":SING")
        if not self.wait_for(lambda: self.connection.number(":AER?")):
            raise InstrumentError(f"{self.name} did not arm.")
        start()
        span = self._confirm_triggers(wanted)
        waveforms = [replace(self._download(channel + 1, wanted), span=span) for channel in range(wanted.channels)]
        self._confirm_order(waveforms[-1], wanted)
        self.connection.check_errors()
        self._configured = wanted
        return waveforms

    def _configure(self, wanted: Segments) -> None:
        for command in (":SYST:HEAD OFF", ":WAV:FORM WORD", ":WAV:BYT LSBF", ":WAV:STR OFF", ":ACQ:INT OFF"):
            self.write(command)
        for command in (
            ":TRIG:MODE EDGE",
            ":TIM:REF CENT",
            *[":TIM:ROLL:ENABLE OFF"] * ("timebase_roll_enabled" in self.parameters),
        ):
            self.write(command)
        self.average(1)
        self.acquire_mode("SEGMented")
        for number, channel in enumerate(self.channels):
            channel.display(number < wanted.channels)
            if number < wanted.channels:
                channel.input("DC50")
                channel.range(2 * wanted.reach)
                channel.offset(wanted.centre)
        self.sample_rate(wanted.rate)
        self.acquire_points(wanted.samples)
        self.timebase_position(wanted.samples / wanted.rate / 2)
        self.trigger_sweep("TRIG")
        self.trigger_edge_source("AUX")
        self.trigger_edge_slope("POS")
        self.trigger_level_aux(1.0)

    def _confirm_triggers(self, wanted: Segments) -> float:
        """Return their span. A lost or a stray one would pair this scope's shots with other shots on the next one."""
        finished = self.wait_for(lambda: self.connection.number(":ADER?"))
        if not finished:
            self.write(":STOP")
        if (taken := int(self.connection.number(":WAV:SEGM:COUN?"))) != wanted.shots or not finished:
            raise InstrumentError(
                f"{self.name} missed a trigger: it took {taken} of {wanted.shots}. Check the cable to AUX, and that "
                "burst_period leaves it time to rearm."
            )
        self.write(f":ACQ:SEGM:IND {wanted.shots}")
        span, expected = self.connection.number(":WAV:SEGM:TTAG?"), (wanted.shots - 1) * wanted.period
        if wanted.regular and abs(span - expected) > 0.02 * wanted.period + 3e-5 * expected:
            raise InstrumentError(
                f"{self.name} took a stray trigger: its segments span {span:.7g} s, and the burst {expected:.7g} s."
            )
        return span

    def _download(self, channel: int, wanted: Segments) -> Waveform:
        began = time.perf_counter()
        self.write(f":WAV:SOUR CHAN{channel}")
        self.write(":WAV:SEGM:ALL ON")
        try:
            fields = [float(one) for one in self.ask(":WAV:PRE?").split(",")[:10]]
            first, scale = fields[_X_ORIGIN] - fields[_X_REFERENCE] * fields[_X_STEP], fields[_Y_STEP]
            zero = fields[_Y_ORIGIN] - fields[_Y_REFERENCE] * scale
        except (ValueError, IndexError):
            raise InstrumentError(f"{self.name} sent a preamble that cannot be read.") from None
        if abs(fields[_X_STEP] * wanted.rate - 1) > 1e-6 or fields[_POINTS] < wanted.samples:
            raise InstrumentError(
                f"{self.name} took {fields[_POINTS]:.0f} samples {fields[_X_STEP]:g} s apart, and was asked for "
                f"{wanted.samples} samples {1 / wanted.rate:g} s apart. Choose a sample_rate that it has."
            )
        if abs(first * wanted.rate) > 1:
            raise InstrumentError(f"The segments of {self.name} start {first:g} s from the trigger, and not at it.")
        data = self.connection.block(":WAV:DATA?", 2 * wanted.shots * int(fields[_POINTS]))
        codes = np.frombuffer(data, "<i2").reshape(wanted.shots, -1)
        return Waveform(codes, scale, zero, 2 * wanted.reach / _LEVELS, time.perf_counter() - began)

    def _confirm_order(self, waveform: Waveform, wanted: Segments) -> None:
        """Sources differ on how a block of all segments is laid out, so one segment is read again on its own."""
        if self._order_confirmed or wanted.shots == 1:
            return
        self.write(":WAV:SEGM:ALL OFF")
        alone = np.frombuffer(self.connection.block(":WAV:DATA?", waveform.codes[-1].nbytes), "<i2")
        if not np.array_equal(alone, waveform.codes[-1]):
            raise InstrumentError(f"{self.name} does not send its segments one after another.")
        self._order_confirmed = True
