"""The twins of the hardware that stores a segment for each trigger."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from postselect._typing import Array
from postselect.models.devices.knobs import Clock
from postselect.simulators.twins.scpi import CommandError, Endpoint, Knob, Reply, block, choice, number, switch

_MEMORY = 100_000_000


class RecorderTwin(Endpoint, ABC):
    channels: ClassVar[int]

    def __init__(self, force: Callable[["RecorderTwin"], None]) -> None:
        super().__init__()
        self._force, self.armed = force, False
        self._codes, self._tags = np.empty((0, self.channels, 0), np.int16), np.empty(0)

    @property
    @abstractmethod
    def clock(self) -> Clock: ...

    @property
    @abstractmethod
    def wanted(self) -> int:
        """The number of segments that it is armed for."""

    @abstractmethod
    def _convert(self, volts: Array) -> Array:
        """From volts to codes, both shaped (shot, channel, sample)."""

    def store(self, volts: Array, times: Array) -> None:
        """Take the traces (shot, channel, sample) of triggers at these times, until the memory is full."""
        room = self.wanted - len(self._tags)
        codes = self._convert(volts[:room])
        same = len(self._tags) and codes.shape[1:] == self._codes.shape[1:]
        self._tags = np.append(self._tags if same else [], times[:room])
        self._codes = np.concatenate([self._codes, codes]) if same else codes
        if len(self._tags) >= self.wanted:
            self._finish()

    def _finish(self) -> None:
        self.armed = False

    def _arm(self, _: str) -> Reply:
        if self.wanted * self.clock.samples > _MEMORY:
            raise CommandError(-221)
        self._codes, self._tags, self.armed = self._codes[:0], np.empty(0), True
        return None

    def _count(self, _: str) -> Reply:
        return str(len(self._tags))

    def _channel(self, index: int) -> Array:
        """The codes (shot, sample). An input with no cable reads 0."""
        return self._codes[:, index] if index < self._codes.shape[1] else np.zeros_like(self._codes[:, 0])


class ATS9360Twin(RecorderTwin):
    """The commands are this project's own: they carry the calls of the card's API over a link."""

    identity = "postselect,ATS9360,twin,1"
    channels = 2
    actions: ClassVar = {"PREPare": "_prepare", "ARM": "_arm", "COUNt?": "_count", "DATA?": "_data", "LOCK?": "_lock"}
    knobs: ClassVar = {"REFerence": switch()}
    _plan = (1e6, 256, 1, 1)

    @property
    def locked(self) -> bool:
        return self.referenced and bool(self["REF"])

    def _lock(self, _: str) -> Reply:
        return f"{self.locked:d}"

    @property
    def clock(self) -> Clock:
        return Clock(1 / self._plan[0], self._plan[1], 0.0)

    @property
    def wanted(self) -> int:
        return self._plan[2]

    def _prepare(self, argument: str) -> Reply:
        kinds = (number(1e6, 1e3, 1.8e9), number(256, 256, _MEMORY), number(1, 1, _MEMORY), number(1, 1, 2))
        if len(parts := argument.split(",")) != len(kinds):
            raise CommandError(-109)
        rate, samples, records, channels = (kind.parse(part) for kind, part in zip(kinds, parts, strict=True))
        self._plan, self.armed = (rate, samples, records, channels), False
        return None

    def _convert(self, volts: Array) -> Array:
        return np.clip(np.rint(volts * (2047.5 / 0.4) + 2047.5), 0, 4095).astype(np.uint16) << 4

    def _data(self, _: str) -> Reply:
        if not len(self._tags):
            raise CommandError(-221)
        return block(np.stack([self._channel(index) for index in range(self._plan[3])], -1).astype("<u2").tobytes())


#: The screen spans ± this many codes, in 1024 levels.
_TOP, _STEP = 30720, 60
_SOURCES = (*(f"CHANnel{n}" for n in range(1, 5)), *(f"FUNCtion{n}" for n in range(1, 17)))
_BANDWIDTH = number(2.5e9, 1e6, 2.5e9)


class InfiniiumTwin(RecorderTwin):
    identity = "KEYSIGHT TECHNOLOGIES,MSOS254A,twin,06.71.00202"
    channels = 4
    actions: ClassVar = {
        "SYSTem:ERRor?": "_error",
        "ACQuire:BANDwidth:TESTLIMITS?": "_bandwidth_limits",
        "ACQuire:POINts:TESTLIMITS?": "_point_limits",
        "ACQuire:SRATe:TESTLIMITS?": "_rate_limits",
        "TRIGger:LEVel": "_set_level",
        "TRIGger:LEVel?": "_level",
        "RUN": "_stop",
        "STOP": "_stop",
        "SINGle": "_single",
        "DIGitize": "_digitize",
        "RSTate?": "_run_state",
        "ASTate?": "_trigger_state",
        "AER?": "_armed_event",
        "ADER?": "_done_event",
        "PDER?": "_one",
        "WAVeform:POINts?": "_points",
        "WAVeform:PREamble?": "_preamble",
        "WAVeform:DATA?": "_data",
        "WAVeform:SEGMented:COUNt?": "_segments",
        "WAVeform:SEGMented:TTAG?": "_tag",
        "WAVeform:SEGMented:XLISt?": "_all_tags",
    }
    left: ClassVar = {"TRIG:MODE": "GLIT", "TIM:REF": "LEFT", "ACQ:AVER": 1, "ACQ:INT": 1}
    knobs: ClassVar = {
        "TIMebase:REFerence": choice("CENTer", "LEFT", "RIGHt"),
        "TIMebase:REFClock": switch(),
        "SYSTem:HEADer": switch(),
        "CHANnel#:INPut": choice("DC", "DC50", "AC", "LFR1", "LFR2"),
        "CHANnel#:DISPlay": switch(1),
        "CHANnel#:OFFSet": number(0.0, -100, 100),
        "CHANnel#:RANGe": number(0.8, 1e-3, 100),
        "FUNCtion#:DISPlay": switch(),
        "FUNCtion#": choice("ADD"),
        "TIMebase:RANGe": number(1e-6, 5e-12, 200),
        "TIMebase:POSition": number(0.0, -200, 200),
        "TIMebase:ROLL:ENABLE": switch(),
        "TRIGger:MODE": choice("EDGE", "GLITch", "PATTern", "RUNT"),
        "TRIGger:SWEep": choice("AUTO", "TRIGgered", "SINGle"),
        "TRIGger:EDGE:SOURce": choice(*_SOURCES[:4], "AUX", "LINE"),
        "TRIGger:EDGE:SLOPe": choice("POSitive", "NEGative", "EITHer"),
        "ACQuire:POINts:[ANALog]": number(1000, 16, _MEMORY),
        "ACQuire:SRATe:[ANALog]": number(2e7, 1e3, 2e10),
        "ACQuire:BANDwidth": Knob(2.5e9, lambda text: 2.5e9 if text == "AUTO" else _BANDWIDTH.parse(text)),
        "ACQuire:INTerpolate": switch(),
        "ACQuire:MODE": choice("RTIMe", "ETIMe", "PDETect", "HRESolution", "SEGMented", "SEGPdetect", "SEGHres"),
        "ACQuire:AVERage": switch(),
        "ACQuire:AVERage:COUNt": number(16, 2, 10486575),
        "ACQuire:SEGMented:COUNt": number(2, 1, 65536),
        "ACQuire:SEGMented:INDex": number(1, 1, 65536),
        "WAVeform:SOURce": choice(*_SOURCES),
        "WAVeform:FORMat": choice("WORD", "BYTE"),
        "WAVeform:BYTeorder": choice("MSBFirst", "LSBFirst"),
        "WAVeform:STReaming": switch(),
        "WAVeform:SEGMented:ALL": switch(),
    }
    _was_armed = _done = False

    @property
    def clock(self) -> Clock:
        dt, points = 1 / self["ACQ:SRAT"], self["ACQ:POIN"]
        before = {"LEFT": 0, "CENT": points / 2, "RIGH": points}[self["TIM:REF"]]
        return Clock(dt, points, round(self["TIM:POS"] / dt - before) * dt)

    @property
    def locked(self) -> bool:
        return self.referenced and bool(self["TIM:REFC"])

    @property
    def wanted(self) -> int:
        return self["ACQ:SEGM:COUN"] if self["ACQ:MODE"].startswith("SEG") else 1

    def store(self, volts: Array, times: Array) -> None:
        if (self["TRIG:MODE"], self["TRIG:EDGE:SOUR"]) == ("EDGE", "AUX") or self["TRIG:SWE"] == "AUTO":
            super().store(volts, times)

    def _finish(self) -> None:
        self.armed, self._done = False, True

    def _convert(self, volts: Array) -> Array:
        codes = np.empty(volts.shape, np.int16)
        for index in range(volts.shape[1]):
            centre, span = self[f"CHAN{index + 1}:OFFS"], self[f"CHAN{index + 1}:RANG"]
            levels = np.rint((volts[:, index] - centre) * (2 * _TOP / _STEP / span))
            codes[:, index] = np.clip(levels, -_TOP // _STEP, _TOP // _STEP, out=levels)
        codes *= _STEP
        return codes

    def _format(self, key: str, value: Any) -> str:
        if re.fullmatch(r"FUNC\d+", key):
            return f":{key}:ADD CHAN1,CHAN2" if self["SYST:HEAD"] else "ADD CHAN1,CHAN2"
        value = int(self.locked) if key == "TIM:REFC" else value
        return f":{key} " * self["SYST:HEAD"] + super()._format(key, value)

    def _error(self, argument: str) -> Reply:
        reply = str(self._pop_error(""))
        return reply if argument.startswith("STR") else reply.partition(",")[0]

    def _bandwidth_limits(self, _: str) -> Reply:
        return "1,<numeric>1.0E+06:2.5E+09"

    def _point_limits(self, _: str) -> Reply:
        return f"1,<numeric>16:{_MEMORY}"

    def _rate_limits(self, _: str) -> Reply:
        return "1,<numeric>1.0E+03:2.0E+10"

    def _set_level(self, argument: str) -> Reply:
        source, _, volts = argument.partition(",")
        self[f"LEVEL {choice(*_SOURCES[:4], 'AUX').parse(source)}"] = number(0.0).parse(volts.strip())
        return None

    def _level(self, argument: str) -> Reply:
        return f"{self._values.get('LEVEL ' + choice(*_SOURCES[:4], 'AUX').parse(argument), 0.0):E}"

    def _stop(self, _: str) -> Reply:
        self.armed = False
        return None

    def _single(self, _: str) -> Reply:
        self._arm("")
        self._was_armed = True
        return None

    def _digitize(self, _: str) -> Reply:
        self._single("")
        self._force(self)
        return None

    def _run_state(self, _: str) -> Reply:
        return "SING" if self.armed else "STOP"

    def _trigger_state(self, _: str) -> Reply:
        return "ARM" if self.armed else "ADONE"

    def _armed_event(self, _: str) -> Reply:
        latch, self._was_armed = self._was_armed, False
        return f"{latch:d}"

    def _done_event(self, _: str) -> Reply:
        latch, self._done = self._done, False
        return f"{latch:+d}"

    def _points(self, _: str) -> Reply:
        return str(self["ACQ:POIN"])

    def _segments(self, _: str) -> Reply:
        return self._count("") if self["ACQ:MODE"].startswith("SEG") else "0"

    def _tag(self, _: str) -> Reply:
        return f"{self._tags[self._index] - self._tags[0]:.12E}"

    def _all_tags(self, _: str) -> Reply:
        return ",".join(f"{tag - self._tags[0]:.12E}" for tag in self._tags)

    @property
    def _index(self) -> int:
        if not len(self._tags):
            raise CommandError(-221)
        return min(self["ACQ:SEGM:IND"], len(self._tags)) - 1

    @property
    def _source(self) -> str:
        if not self["WAV:SOUR"].startswith("CHAN"):
            raise CommandError(-221)
        return self["WAV:SOUR"]

    def _preamble(self, _: str) -> Reply:
        clock, span, centre = self.clock, self[f"{self._source}:RANG"], self[f"{self._source}:OFFS"]
        words = self["WAV:FORM"] == "WORD"
        fields = [
            1 + words,
            1,
            clock.samples,
            1,
            clock.dt,
            clock.first,
            0,
            span / _TOP / 2 * (1 if words else 256),
            centre,
            0,
        ]
        fields += [2, clock.samples * clock.dt, clock.first, span, centre, '"01 JAN 2000"', '"00:00:00:00"']
        fields += ['"MSOS254A:twin"', 0, 100, 2, 1, self["ACQ:BAND"], 0.0]
        return ",".join(f"{one:.14E}" if isinstance(one, float) else str(one) for one in fields)

    def _data(self, _: str) -> Reply:
        index, codes = self._index, self._channel(int(self._source[4:]) - 1)
        codes = codes if self["WAV:SEGM:ALL"] else codes[index]
        if self["WAV:FORM"] == "WORD":
            data = codes.astype("<i2" if self["WAV:BYT"] == "LSBF" else ">i2", copy=False).tobytes()
        else:
            data = (codes >> 8).astype(np.int8).tobytes()
        return b"#0" + data if self["WAV:STR"] else block(data)
