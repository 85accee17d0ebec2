"""The timing of a shot, on a DG645."""

import time
from functools import partial
from typing import Any

from qcodes.validators import Numbers

from postselect.errors import InputError, InstrumentError
from postselect.instruments.dg645 import DG645, OUTPUTS

_RATE_TOO_HIGH, _BURST_ENDED, _UNLOCKED = 2, 8, 64
_SETTINGS = {
    "duration": ("Length of the record's window", 1e-9, 1e-4),
    "readout_delay": ("Pause between the record and the readout", 0, 0.0),
    "readout_duration": ("Length of the readout's window", 1e-9, 1e-5),
    "reset_duration": ("Length of the reset after the readout", 0, 0.0),
    "drive_overhang": ("Time that the drive stays on after the record", 0, 0.0),
}


class ShotTimer(DG645):
    """Fires bursts of shots, one every `burst_period`.

    T0 triggers the digitizers. AB is high during the record, and GH for `drive_overhang` more. CD is high during the
    readout, and EF for `reset_duration` more.
    """

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        self._times = {key: default for key, (_, _, default) in _SETTINGS.items()}
        self._sent: dict[str, float] = {}
        self._busy_until = 0.0
        try:
            self.trigger_source("single")
            self.burst_mode(True)
            self.burst_t0("all")
            self.burst_delay(0)
            for output in OUTPUTS:
                self.parameters[f"polarity_{output}"]("positive")
            self._set("duration", self._times["duration"])
        except BaseException:
            self.close()
            raise
        for key, (label, least, _) in _SETTINGS.items():
            get, put = partial(self._times.__getitem__, key), partial(self._set, key)
            self.add_parameter(key, label=label, unit="s", vals=Numbers(least, 40), get_cmd=get, set_cmd=put)

    @property
    def readout_start(self) -> float:
        return self._times["duration"] + self._times["readout_delay"]

    @property
    def readout_end(self) -> float:
        return self.readout_start + self._times["readout_duration"]

    def _set(self, key: str, value: float) -> None:
        self._times[key] = float(value)
        record, start, end = self._times["duration"], self.readout_start, self.readout_end
        times = (
            0,
            record,
            start,
            end,
            start,
            end + self._times["reset_duration"],
            0,
            record + self._times["drive_overhang"],
        )
        for edge, when in zip("ABCDEFGH", times, strict=True):
            if self._sent.get(edge) != when:
                self.parameters[f"delay_{edge}"](when)
                self._sent[edge] = when

    def windows(self) -> dict[str, tuple[float, float]]:
        """When each output is high, as the instrument reports it."""
        times = {edge: self.parameters[f"delay_{edge}"]() for edge in "ABCDEFGH"}
        return {output: (times[output[0]], times[output[1]]) for output in OUTPUTS[1:]}

    def checked_period(self, recording: float) -> float:
        """The time between shots, which must hold every gate and `recording` seconds of samples."""
        period, needed = self.burst_period(), max(recording, *(stop for _, stop in self.windows().values()))
        if period < 1.02 * needed:
            raise InputError(
                f"A shot takes {needed:.4g} s with its readout and reset, and burst_period is {period:.4g} s. "
                f"Set burst_period to at least {1.03 * needed:.3g}."
            )
        return float(period)

    def settle(self) -> None:
        """Wait out a burst that was interrupted, so that its triggers reach no later capture."""
        time.sleep(max(0.0, self._busy_until - time.monotonic()))

    def fire(self, shots: int, period: float) -> None:
        """Fire one burst, and return when it has ended."""
        self.burst_count(shots)
        self.connection.number("INSR?")  # Reading clears it.
        self._busy_until, status = time.monotonic() + shots * period, 0
        self.write("*TRG")

        def ended() -> int:
            nonlocal status
            status |= int(self.connection.number("INSR?"))
            return status & _BURST_ENDED

        if not self.wait_for(ended, shots * period):
            raise InstrumentError(f"{self.name} did not finish its burst. Check its trigger_source and burst_mode.")
        self._busy_until = 0.0
        if status & (_RATE_TOO_HIGH | _UNLOCKED):
            cause = "it was triggered too fast" if status & _RATE_TOO_HIGH else "its clock lost its lock"
            raise InstrumentError(f"{self.name} reports that {cause}.")
