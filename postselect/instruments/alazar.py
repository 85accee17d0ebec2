"""An AlazarTech ATS9360, in its multi-record mode."""

import ctypes
import mmap
import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from qcodes import validators
from qcodes.instrument_drivers.AlazarTech import AcquisitionInterface, AlazarTechATS9360

from postselect._checks import positive_number
from postselect._typing import Array
from postselect.errors import InputError, InstrumentError
from postselect.instruments.alazar_relay import RelayedAPI
from postselect.instruments.connection import Connection, Dialect
from postselect.instruments.linked import complete_parameters
from postselect.instruments.recorder import Recorder, Segments, Waveform
from postselect.instruments.reference import checked_reference

_REACH, _MIDDLE = 0.4, 2047.5
#: A locked clock runs at this rate or faster, and is then divided.
_LOWEST_LOCKED, _MOST_DECIMATION = 300_000_000, 100_000


class ATS9360(AlazarTechATS9360, Recorder):
    """Records on channel A, or on A and B, triggered at the external input.

    Args:
        name: The instrument's name.
        address: ALAZAR::system::board, such as ALAZAR::1::1, or the address of a twin.
        timeout: The longest wait for a buffer after the last trigger, in seconds.
        dll_path: The vendor's library, if it is not in its usual place.
        reference: "external" to lock its clock to 10 MHz at its clock input, or "internal".

    >>> with ps.open_station("cavity-qed") as station:
    ...     any(isinstance(one, ps.ATS9360) for one in station.components.values())
    True
    """

    #: Of the link to a twin. The card itself has no such link.
    dialect = Dialect("ATS9360", "ATS9360")
    channel_count = 2
    against_clipping, against_steps = "Lower lo_power or the detector's gain", "Raise lo_power or the detector's gain"

    def __init__(
        self,
        name: str,
        address: str,
        *,
        timeout: float = 5,
        dll_path: str | None = None,
        reference: str = "external",
        **kwargs: Any,
    ) -> None:
        checked_reference(name, reference)
        self._timeout = positive_number("timeout", timeout)
        self.connection: Connection | None = None
        if board := re.fullmatch(r"ALAZAR::(\d+)::(\d+)", str(address)):
            kwargs |= {"system_id": int(board[1]), "board_id": int(board[2]), "dll_path": dll_path or self.dll_path}
        else:
            self.connection = Connection(name, address, self.dialect, timeout, "@py")
            kwargs["api"] = RelayedAPI.over(self.connection)
        try:
            super().__init__(name, **kwargs)
        except Exception as error:  # Upstream raises plain Exception for a board that is absent.
            raise InstrumentError(f"{name} at {address} cannot be opened: {error}") from error
        for parameter in self.parameters.values():
            parameter.unit = parameter.unit or ""  # type: ignore[attr-defined]
        complete_parameters(self, trigger_holdoff=validators.Bool())
        self._add_reference(reference)

    def prepare(self) -> None:
        """Everything is set anew for each burst."""

    def _is_locked(self) -> bool:
        """The card tells only as its clock is set, which `record` does for each burst."""
        return True

    def close(self) -> None:
        if getattr(self, "connection", None):
            self.connection.close()  # type: ignore[union-attr]
        super().close()

    def allocate_and_post_buffer(self, sample_type: Any, n_bytes: int) -> Any:
        """Except on Windows, upstream's buffer lets go of its memory before the card writes to it."""
        buffer = _Buffer(sample_type, n_bytes)
        self.api.post_async_buffer(self._handle, ctypes.c_void_p(buffer.addr), n_bytes)
        return buffer

    def check(self, segments: Segments) -> int:
        rates = [rate for rate in self.sample_rate.val_mapping or () if isinstance(rate, int)]
        if segments.rate not in rates:
            nearest = min(rates, key=lambda rate: abs(np.log(rate / segments.rate)))
            raise InputError(f"{self.name} cannot sample at {segments.rate:g} Hz. Its nearest rate is {nearest:g}.")
        if self._external and _MOST_DECIMATION * segments.rate < _LOWEST_LOCKED:
            raise InputError(
                f"{self.name} cannot sample below 5000 Hz while it is locked. Raise sample_rate and decimation."
            )
        if (segments.reach, segments.centre) != (_REACH, 0):
            raise InputError(f"{self.name} has one input range: input_range must be {_REACH}, and input_offset 0.")
        return max(256, -(-segments.samples // 128) * 128)

    def record(self, segments: Segments, start: Callable[[], None]) -> list[Waveform]:
        samples, keeper = self.check(segments), _Keeper(start)
        try:
            with self.syncing():
                self._set_clock(int(segments.rate))
                self.trigger_source1("EXTERNAL")
                self.trigger_source2("DISABLE")
                self.trigger_level1(180)  # 1 V, of ±2.5 V.
                self.timeout_ticks(0)  # Otherwise the card would trigger itself.
            words: Array = self.acquire(
                mode="NPT",
                samples_per_record=samples,
                records_per_buffer=segments.shots,
                buffers_per_acquisition=1,
                allocated_buffers=1,
                channel_selection="AB"[: segments.channels],
                buffer_timeout=round(1000 * self._timeout),
                acquisition_controller=keeper,  # type: ignore[arg-type]
            )
        except InstrumentError:
            raise
        except RuntimeError as error:
            if "PllNotLocked" in str(error):
                raise InstrumentError(
                    f"{self.name} is not locked to the common reference. Check the cable to its clock input, or put "
                    "`reference: internal` under its init."
                ) from error
            late = "Timeout" in str(error)
            what = (
                "missed a trigger: its buffer did not fill. Check the trigger's cable" if late else f"failed: {error}"
            )
            raise InstrumentError(f"{self.name} {what}.") from error
        finally:
            self.clear_buffers()
        # The 12 bits are the high ones. Upstream's signal_to_volt is for cards of 8.
        codes, scale = np.reshape(words, (segments.shots, samples, -1)) >> 4, _REACH / _MIDDLE
        seconds = keeper.seconds / segments.channels
        return [Waveform(codes[..., index], scale, -_REACH, scale, seconds) for index in range(segments.channels)]

    def _set_clock(self, rate: int) -> None:
        divisor = -(-_LOWEST_LOCKED // rate) if self._external else 1
        self.clock_source("EXTERNAL_CLOCK_10MHz_REF" if self._external else "INTERNAL_CLOCK")
        self.external_sample_rate(divisor * rate if self._external else "UNDEFINED")
        self.sample_rate("UNDEFINED" if self._external else rate)
        self.decimation(divisor)


class _Buffer:
    """Whole pages, as a transfer from the card needs."""

    def __init__(self, sample_type: Any, size_bytes: int) -> None:
        self.buffer, self.size_bytes = np.frombuffer(mmap.mmap(-1, size_bytes), sample_type), size_bytes
        self.addr = self.buffer.ctypes.data

    def free_mem(self) -> None:
        """The pages go with the last reference."""


class _Keeper(AcquisitionInterface[Array]):
    def __init__(self, start: Callable[[], None]) -> None:
        self._start, self._began, self._words, self.seconds = start, 0.0, np.empty(0, np.uint16), 0.0

    def pre_acquire(self) -> None:
        self._start()
        self._began = time.perf_counter()

    def handle_buffer(self, buffer: Array, buffer_number: int | None = None) -> None:
        self._words, self.seconds = buffer.copy(), time.perf_counter() - self._began

    def post_acquire(self) -> Array:
        return self._words
