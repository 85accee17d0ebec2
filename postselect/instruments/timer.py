"""The timing of a shot, on a DG645."""

import time
from typing import Any

from qcodes.validators import Enum, Numbers

from postselect.errors import InstrumentError
from postselect.instruments.dg645 import DG645, OUTPUTS
from postselect.instruments.timing import Timer

_DELAY_ENDED, _BURST_ENDED = 4, 8
#: The bits of the status that spoil a burst.
_FAULTS = {
    2: "it was triggered too fast",
    16: "it was inhibited",
    32: "a delay was cut short",
    64: "its clock lost its lock",
}
#: The volts below which a gate is shut, and above which it is open.
_LOW, _HIGH = 0.8, 2.4
#: The least time that is assumed between two of the lab's triggers, in seconds.
_LAB_CYCLE = 1.0


class ShotTimer(DG645, Timer):
    """Fires bursts of shots, one every `burst_period`; or with `trigger` "lab", one for each pulse at EXT TRIG.

    T0 triggers the digitizers. AB is high during the record, and GH for `drive_overhang` more. CD is high during the
    readout, and EF for `cooling_duration` before and `reset_duration` after it too.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.timing.duration()
    8e-05
    """

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        self._add_times()
        self._sent: dict[str, float] = {}
        self._busy_until, self._armed_for_lab = 0.0, False
        options: dict[str, Any] = {"label": "What starts a shot", "unit": "", "vals": Enum("internal", "lab")}
        self.trigger = self.add_parameter("trigger", set_cmd=None, initial_value="internal", **options)
        options = {"label": "Longest wait for the lab's trigger", "unit": "s", "vals": Numbers(1e-3, 3600)}
        self.trigger_timeout = self.add_parameter("trigger_timeout", set_cmd=None, initial_value=60.0, **options)
        try:
            self.trigger_source("single")
            self.burst_delay(0)
            for output in OUTPUTS:
                self.parameters[f"polarity_{output}"]("positive")
            self.prepare()
            self._set("duration", self._times["duration"])
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        """A level that a station file has chosen stays, if a gate can follow it."""
        super().prepare()
        by_lab, source = self.trigger() == "lab", self.trigger_source()
        if not source.startswith("single") or (source == "single" if by_lab else self._armed_for_lab):
            self.trigger_source("single rising" if by_lab else "single")
        self._armed_for_lab = by_lab
        self.burst_mode(not by_lab)
        self.burst_t0("all")
        for output in OUTPUTS:
            amplitude, offset = (self.parameters[f"{key}_{output}"] for key in ("amplitude", "offset"))
            if not offset() < _LOW < _HIGH < offset() + amplitude():
                offset(0.0)
                amplitude(2.5)

    @property
    def period(self) -> float:
        """The time between shots. That of the lab's own sequence is only a guess."""
        return float(max(self.burst_period(), _LAB_CYCLE * (self.trigger() == "lab")))

    def _set(self, key: str, value: float) -> None:
        self._times[key] = float(value)
        times = [edge for window in self._planned().values() for edge in window]
        for edge, when in zip("ABCDEFGH", times, strict=True):
            if self._sent.get(edge) != when:
                self.parameters[f"delay_{edge}"](when)
                self._sent[edge] = when

    def windows(self) -> dict[str, tuple[float, float]]:
        """When each output is high, as the instrument reports it."""
        for output in OUTPUTS:
            if self.parameters[f"polarity_{output}"]() != "positive":
                raise InstrumentError(
                    f"The output {output} of {self.name} is inverted. Set polarity_{output} to positive."
                )
        times = {edge: self.parameters[f"delay_{edge}"]() for edge in "ABCDEFGH"}
        return {output: (times[output[0]], times[output[1]]) for output in OUTPUTS[1:]}

    def settle(self) -> None:
        """Wait out a burst that was interrupted, so that its triggers reach no later capture."""
        time.sleep(max(0.0, self._busy_until - time.monotonic()))

    def fire(self, shots: int, period: float) -> None:
        """Fire one burst, and return when it has ended."""
        self.connection.number("INSR?")  # Reading clears it.
        if self.trigger() == "internal":
            self.burst_count(shots)
            self._busy_until = time.monotonic() + shots * period
            if not self._cycle(_BURST_ENDED, shots * period):
                raise InstrumentError(f"{self.name} did not finish its burst. Check its trigger_source and burst_mode.")
            self._busy_until = 0.0
            return
        # It is armed for one trigger at a time, so it counts them exactly, and those in between are passed over.
        for shot in range(shots):
            if not self._cycle(_DELAY_ENDED, self.trigger_timeout() - self.connection.timeout / 1000):
                self.trigger_source("single")
                raise InstrumentError(
                    f"{self.name} got no trigger from the lab in {self.trigger_timeout():g} s, after {shot} of "
                    f"{shots}. Check the lab's sequence, its cable and trigger_level, or raise trigger_timeout."
                )

    def _cycle(self, done: int, longer: float) -> bool:
        """Trigger or arm, and say whether the bit `done` came in time."""
        status = 0
        self.write("*TRG")

        def ended() -> bool:
            nonlocal status
            status |= int(self.connection.number("INSR?"))
            if causes := [cause for bit, cause in _FAULTS.items() if status & bit]:
                raise InstrumentError(f"{self.name} reports that {' and '.join(causes)}.")
            return bool(status & done)

        return self.wait_for(ended, longer)
