"""The timer's role: when each tone of a shot is on, and firing shots."""

from abc import abstractmethod
from functools import partial

from qcodes.instrument import Instrument
from qcodes.parameters import Parameter
from qcodes.validators import Numbers

from postselect.errors import InputError
from postselect.instruments.reference import Referenced

_SETTINGS = {
    "duration": ("Length of the record's window", 1e-9, 1e-4),
    "readout_delay": ("Pause between the record and the readout", 0, 0.0),
    "readout_duration": ("Length of the readout's window", 1e-9, 1e-5),
    "reset_duration": ("Length of the reset after the readout", 0, 0.0),
    "drive_overhang": ("Time that the drive stays on after the record", 0, 0.0),
    "cooling_duration": ("Time that the reset's pump is on before the readout", 0, 0.0),
}


class Timer(Instrument, Referenced):
    """Its gates are named as the outputs of a delay generator.

    AB is open during the record, and GH for `drive_overhang` more. CD is open during the readout, and EF for
    `cooling_duration` before and `reset_duration` after it too.
    """

    trigger: Parameter

    def _add_times(self) -> None:
        self._times: dict[str, float] = {key: default for key, (_, _, default) in _SETTINGS.items()}
        for key, (label, least, _) in _SETTINGS.items():
            get, put = partial(self._times.__getitem__, key), partial(self._set, key)
            self.add_parameter(key, label=label, unit="s", vals=Numbers(least, 40), get_cmd=get, set_cmd=put)

    def _set(self, key: str, value: float) -> None:
        self._times[key] = float(value)

    def _planned(self) -> dict[str, tuple[float, float]]:
        record, start, end = self._times["duration"], self.readout_start, self.readout_end
        return {
            "AB": (0, record),
            "CD": (start, end),
            "EF": (max(0.0, start - self._times["cooling_duration"]), end + self._times["reset_duration"]),
            "GH": (0, record + self._times["drive_overhang"]),
        }

    @property
    def readout_start(self) -> float:
        return self._times["duration"] + self._times["readout_delay"]

    @property
    def readout_end(self) -> float:
        return self.readout_start + self._times["readout_duration"]

    @property
    @abstractmethod
    def period(self) -> float:
        """The time between shots."""

    @abstractmethod
    def windows(self) -> dict[str, tuple[float, float]]:
        """When each gate is open."""

    def checked_period(self, recording: float) -> float:
        """The time between shots, which must hold every gate and `recording` seconds of samples."""
        period, needed = self.period, max(recording, *(stop for _, stop in self.windows().values()))
        if period < 1.02 * needed:
            raise InputError(
                f"A shot takes {needed:.4g} s with its readout and reset, and burst_period is {period:.4g} s. "
                f"Set burst_period to at least {1.03 * needed:.3g}."
            )
        return float(period)

    def settle(self) -> None:
        """Wait until no shot of an earlier burst can come."""

    @abstractmethod
    def fire(self, shots: int, period: float) -> None:
        """Fire one burst, and return when it has ended."""
