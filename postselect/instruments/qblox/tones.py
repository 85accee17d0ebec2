"""Sequencers in the role of sources. A tone is its module's local oscillator plus the sequencer's numerical one.

Only the numerical one is ever retuned, and its phase is reset in each shot. So no setting makes a phase slip.
"""

from abc import abstractmethod
from typing import Any

from qcodes import validators
from qcodes.parameters import Parameter

from postselect._checks import positive_number, whole_number
from postselect.errors import InputError, InstrumentError
from postselect.instruments.assembly import Assembly
from postselect.instruments.connection import TWIN_ADDRESS
from postselect.instruments.linked import find_part
from postselect.instruments.qblox import limits, programs
from postselect.instruments.qblox.cluster import Job, QbloxCluster
from postselect.instruments.source import Emission, Source, checked_power


class OnCluster(Assembly, Source):
    parts = ("cluster",)
    _external = False  # It shares the Cluster's clock, whose lock the timer watches.

    def __init__(
        self, name: str, cluster: QbloxCluster | str, slot: int, output: int | None, lo_frequency: float, **kwargs: Any
    ) -> None:
        """With no `output` it is an input."""
        self.cluster = find_part(cluster, QbloxCluster, f"cluster of {name}")
        self.lo = positive_number(f"lo_frequency of {name}", lo_frequency)
        if not limits.LO_RANGE[0] <= self.lo <= limits.LO_RANGE[1] or self.lo % 1:
            raise InputError(
                f"lo_frequency of {name} must be a whole number of Hz from 2e9 to 18e9, got {lo_frequency!r}."
            )
        self.place = self.cluster.take(name, slot, readout=output is None)
        readout = self.cluster.module(slot).is_qrm_type
        if (output or 0) > (not readout):
            raise InputError(f"The module in slot {slot} has no output {output}, which {name} asks for.")
        #: How the module's parameters name its local oscillator, and the marker that closes its output's switch.
        self.port, self._marker = ("out0_in0", 2) if readout else (f"out{output}", 1 << (output or 0))
        super().__init__(name, **kwargs)
        band = validators.Numbers(self.lo - limits.NCO_RANGE, self.lo + limits.NCO_RANGE)
        self.frequency = self._local("frequency", "Frequency", "Hz", band, self.lo)
        self.phase = self._local("phase", "Phase", "deg", validators.Numbers(0, 360), 0.0)
        self.add_parameter(
            "lo_frequency", label="Local oscillator", unit="Hz", vals=validators.Numbers(), get_cmd=lambda: self.lo
        )
        self._add_limit()
        self._gated = True
        self._switch = Parameter("output", get_cmd=self._is_on, set_cmd=self._turn)

    def _local(self, name: str, label: str, unit: str, vals: validators.Validator[Any], value: float) -> Parameter:
        """A setting that reaches the instrument with the next program."""
        return self.add_parameter(name, label=label, unit=unit, vals=vals, set_cmd=None, initial_value=value)

    @abstractmethod
    def _is_on(self) -> bool: ...

    @abstractmethod
    def _turn(self, on: bool) -> None: ...

    @property
    def _output(self) -> Parameter:
        return self._switch

    @property
    def simulated(self) -> bool:
        return bool(TWIN_ADDRESS.fullmatch(self.cluster._address))

    @property
    def link_failed(self) -> bool:
        return self.cluster.link_failed

    def reconnect(self) -> None:
        self.cluster.reconnect()

    def check(self, knob: str, value: float) -> None:
        if knob == "frequency" and not abs(value - self.lo) <= limits.NCO_RANGE:
            raise InputError(
                f"{self.name} would get a frequency of {value:.9g} Hz, and a sequencer reaches only 500 MHz from its "
                f"lo_frequency of {self.lo:.9g} Hz."
            )
        super().check(knob, value)

    def set_gated(self, gated: bool) -> None:
        self._gated = gated

    def _is_gated(self) -> bool:
        return self._gated

    def _is_locked(self) -> bool:
        return self.cluster._is_locked()

    def prepare(self) -> None:
        """A synthesiser loses its phase when it is set, even to the same value."""
        with self.cluster.talking():
            for key, value in ((f"{self.port}_lo_freq", self.lo), (f"{self.port}_lo_en", True)):
                if (parameter := self.cluster.module(self.place[0]).parameters[key])() != value:
                    parameter(value)

    def emission(self) -> Emission:
        with self.cluster.talking():
            known = self.cluster.module(self.place[0]).parameters
            if known[f"{self.port}_lo_freq"]() != self.lo or not known[f"{self.port}_lo_en"]():
                raise InstrumentError(
                    f"The local oscillator of {self.name} was changed or switched off during the shots."
                )
        return Emission(self.frequency(), self.power(), self.phase(), self._is_on(), self._is_gated())

    @property
    def nco(self) -> float:
        return float(round((self.frequency() - self.lo) / limits.NCO_STEP) * limits.NCO_STEP)

    def phase_at_reset(self, later: int = 0) -> float:
        """It has the stated phase at the shot's time 0, or so many nanoseconds `later`."""
        return float(self.phase() - 360 * (self.nco * 1e-9 * (programs.LEAD + later) % 1))


class QbloxTone(OnCluster):
    """One sequencer that plays a tone on an RF output. Several may share an output, and then its `lo_frequency`.

    Args:
        name: The instrument's name.
        cluster: The `QbloxCluster`, or its name.
        slot: That of a QCM-RF or a QRM-RF.
        output: 0 for the module's first output, or 1.
        lo_frequency: In Hz. The tone must lie within 500 MHz of it.
        full_scale: The power in dBm that the full amplitude gives on the line, with no attenuation in the module.
        max_power: The highest power in dBm that may ever be played.

    >>> with ps.open_station("transmon") as station:
    ...     station.drive_source.frequency()
    4812287000.0
    """

    def __init__(
        self,
        name: str,
        cluster: QbloxCluster | str,
        *,
        slot: int,
        output: int = 0,
        lo_frequency: float,
        full_scale: float,
        max_power: float,
        **kwargs: Any,
    ) -> None:
        self._full_scale, self._max_power = (
            checked_power(name, "full_scale", full_scale),
            checked_power(name, "max_power", max_power),
        )
        self.output = whole_number(f"output of {name}", output, least=0, most=1)
        super().__init__(name, cluster, slot, self.output, lo_frequency, **kwargs)
        self.power = self._local("power", "Power", "dBm", validators.Numbers(-200, 60), -200.0)

    def check(self, knob: str, value: float) -> None:
        super().check(knob, value)
        # A smaller amplitude would be rounded by over 1 %.
        if knob == "power" and not 50 / limits.AMPLITUDE_STEPS <= 10 ** ((value - self._full_scale) / 20) <= 1:
            raise InputError(
                f"{self.name} would get {value:.2f} dBm, and its 16 bits reach from {self._full_scale - 56.3:.1f} dBm "
                f"to its full_scale of {self._full_scale:g} dBm. Change the line's attenuation."
            )

    @property
    def amplitude(self) -> float:
        return float(10 ** ((self.power() - self._full_scale) / 20))

    def prepare(self) -> None:
        super().prepare()
        with self.cluster.talking():
            self.cluster.module(self.place[0]).parameters[f"out{self.output}_att"](0)

    def _is_on(self) -> bool:
        with self.cluster.talking():
            sequencer = self.cluster.sequencer(self.place)
            return bool(sequencer.marker_ovr_value()) and sequencer.parameters[f"connect_out{self.output}"]() != "off"

    def _turn(self, on: bool) -> None:
        if on:
            self.check("power", self.power())
        with self.cluster.talking():
            self.cluster.silence(self.place)
            self.cluster.module(self.place[0]).stop_sequencer(self.place[1])
            if on:
                self.cluster.sequencer(self.place).parameters[f"connect_out{self.output}"]("IQ")
                self.cluster.sequencer(self.place).marker_ovr_value(self._marker)

    def job(self, frame: programs.Frame, window: tuple[int, int], *, heralded: bool) -> Job:
        self.check("power", self.power())  # A station file's `limits` can replace the validators.
        program = programs.tone(
            frame,
            self.phase_at_reset(),
            self.amplitude,
            window if self._gated else None,
            heralded=heralded and self._gated,
        )
        settings = {
            "nco_freq": self.nco,
            "nco_phase_offs": 0.0,
            "mod_en_awg": True,
            "offset_awg_path0": 0.0,
            "offset_awg_path1": 0.0,
        }
        return Job(program, settings | _LISTENING)


#: A trigger counts from its first arrival.
_LISTENING = {f"trigger{programs.REJECTION}_count_threshold": 1, f"trigger{programs.REJECTION}_threshold_invert": False}


class QbloxInput(OnCluster):
    """The input of a QRM-RF, in the role of the local oscillator's source. It demodulates at `frequency` and `phase`.

    Its `power` is minus the input's attenuation: an even number of dB from −30 to 0. When it is off, that is 30 dB.

    Args:
        name: The instrument's name.
        cluster: The `QbloxCluster`, or its name.
        slot: That of a QRM-RF.
        lo_frequency: In Hz, shared with the module's output.

    >>> with ps.open_station("transmon") as station:
    ...     station.input.lo_frequency()
    7100000000.0
    """

    def __init__(
        self, name: str, cluster: QbloxCluster | str, *, slot: int, lo_frequency: float, **kwargs: Any
    ) -> None:
        self._max_power, self._open = 0.0, False
        super().__init__(name, cluster, slot, None, lo_frequency, **kwargs)
        self.power = self._local(
            "power", "Gain of the input", "dB", validators.Numbers(-limits.MOST_INPUT_ATTENUATION, 0), 0.0
        )

    def check(self, knob: str, value: float) -> None:
        if knob == "power" and (value % limits.ATTENUATION_STEP or not -limits.MOST_INPUT_ATTENUATION <= value <= 0):
            raise InputError(f"{self.name} has a gain from −30 to 0 dB in steps of 2, so lo_power cannot be {value:g}.")
        super().check(knob, value)

    def prepare(self) -> None:
        super().prepare()
        self.cluster.silence(self.place)

    def _is_on(self) -> bool:
        return self._open

    def _turn(self, on: bool) -> None:
        self._open = on

    def job(self, program: str, bins: int, weights: Any = (), **more: Any) -> Job:
        """For this or any other sequencer of its module."""
        with self.cluster.talking():
            self.cluster.module(self.place[0]).in0_att(
                round(-self.power()) if self._open else limits.MOST_INPUT_ATTENUATION
            )
        settings = {"connect_acq": "in0", "demod_en_acq": True, "nco_freq": self.nco, "nco_phase_offs": 0.0}
        settings |= {
            "nco_prop_delay_comp_en": False,
            "thresholded_acq_trigger_en": False,
            "thresholded_acq_marker_en": False,
        }
        return Job(program, settings | _LISTENING | more, bins, weights)
