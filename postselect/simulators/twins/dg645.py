"""The twin of the DG645, whose commands are four letters and no SCPI."""

import re
from collections.abc import Callable
from typing import Any, ClassVar

from postselect.models.devices.knobs import Windows
from postselect.simulators.twins.scpi import CommandError, Endpoint, Reply, number
from postselect.simulators.twins.sources import inverted

#: The instrument's own codes, for SCPI's.
_CODES = {-104: 118, -109: 116, -113: 111, -221: 13, -222: 10, -224: 10, -240: 11, -350: 254}
#: Commands whose first argument picks an output.
_INDEXED = ("LAMP", "LOFF", "LPOL", "PRES", "PHAS")
_TRIGGERED, _RATE_TOO_HIGH, _DELAY_ENDED, _BURST_ENDED, _INHIBITED = 1, 2, 4, 8, 16
#: The sources of triggers under which *TRG arms for one from outside, and that under which it fires.
_ARMED_FOR_ONE, _SINGLE_SHOT = (3, 4), 5
_LOGIC_HIGH = 2.0


class DG645Twin(Endpoint):
    """A burst takes no time: `fire` is called with the number of cycles, their period, and whether the lab began it.

    Its input for inhibits is taken to be high.
    """

    identity = "Stanford Research Systems,DG645,s/ntwin,ver1.00.00E"
    terminator = b"\r\n"
    queue_length = 20
    actions: ClassVar = {
        "*TRG": "_trigger",
        "LERR?": "_last_error",
        "INSR?": "_status",
        "TIMB?": "_time_base",
        "DLAY": "_set_delay",
        "DLAY?": "_delay",
        "LINK": "_set_link",
        "LINK?": "_link",
    }
    left: ClassVar = {"ADVT": 1, "PRES1": 2, "INHB": 1, "LAMP3": 1.0, "LPOL2": 0}
    knobs: ClassVar = {
        "INHB": number(0, 0, 5),
        "TSRC": number(0, 0, 6),
        "TRAT": number(1e3, 1e-4, 1e7),
        "TLVL": number(1.0, -3.5, 3.5),
        "ADVT": number(0, 0, 1),
        "HOLD": number(0.0, 0, 2000),
        "BURM": number(0, 0, 1),
        "BURT": number(0, 0, 1),
        "BURC": number(5, 1, 2**32 - 1),
        "BURP": number(1e-4, 1e-7, 2000),
        "BURD": number(0.0, 0, 2000),
        "LAMP#": number(2.5, 0.5, 5),
        "LOFF#": number(0.0, -2, 2),
        "LPOL#": number(1, 0, 1),
        "PRES#": number(1, 1, 2**30 - 1),
        "PHAS#": number(0, 0, 2**16 - 1),
    }

    def __init__(self, fire: Callable[[int, float, bool], None]) -> None:
        super().__init__()
        #: Whether the lab's sequence sends triggers.
        self.lab_running, self._triggers = True, 0
        self._fire, self._register = fire, 0
        self._edges = dict.fromkeys(range(2, 10), (0, 0.0))

    def gate(self, output: str) -> Windows:
        """When an output such as "AB" is high enough to open a source."""
        index = "ACEG".index(output[0]) + 1
        skipped = self["INHB"] > index or (self["ADVT"] and self[f"PRES{index + 1}"] > 1)
        if skipped or self[f"LAMP{index + 1}"] + self[f"LOFF{index + 1}"] < _LOGIC_HIGH:
            return ()
        start, stop = sorted(self._time(edge) for edge in (2 * index, 2 * index + 1))
        windows = ((start, stop),) if start < stop else ()
        return windows if self[f"LPOL{index + 1}"] else inverted(windows)

    @property
    def period(self) -> float:
        return round(self["BURP"], 8)

    def _split(self, command: str) -> tuple[str, str]:
        header, argument = re.sub(r"\s", "", command)[:4], re.sub(r"\s", "", command)[4:]
        mark, argument = "?" * argument.startswith("?"), argument.removeprefix("?")
        if header in _INDEXED:
            index, _, argument = argument.partition(",")
            header += str(number(0, 0, 4).parse(index) + 1)
        return header + mark, argument

    def _format(self, key: str, value: Any) -> str:
        return f"{value:+.12f}" if isinstance(value, float) else str(value)

    def _time(self, edge: int) -> float:
        total = 0.0
        for _ in range(10):
            if edge == 0:
                return total
            edge, delay = self._edges[edge]
            total += delay
        raise CommandError(-221)

    def _trigger(self, _: str) -> Reply:
        outside = self["TSRC"] in _ARMED_FOR_ONE and self.lab_running
        if self["TSRC"] != _SINGLE_SHOT and not outside:
            return None
        self._triggers += 1
        if self["INHB"] == 1 or (self["ADVT"] and self._triggers % self["PRES1"]):
            self._register |= _INHIBITED * (self["INHB"] == 1)
            return None
        count = self["BURC"] if self["BURM"] else 1
        self._register |= _TRIGGERED | _DELAY_ENDED | _BURST_ENDED * self["BURM"] | _INHIBITED * bool(self["INHB"])
        if count > 1 and max(map(self._time, self._edges)) >= self.period:
            self._register |= _RATE_TOO_HIGH
            count = (count + 1) // 2
        self._fire(1 if self["BURT"] else count, self.period, outside)
        return None

    def _time_base(self, _: str) -> Reply:
        return "3" if self.locked else "0"

    def _last_error(self, _: str) -> Reply:
        return str(_CODES[self.errors.popleft()] if self.errors else 0)

    def _status(self, _: str) -> Reply:
        register, self._register = self._register, 0
        return str(register)

    def _set_delay(self, argument: str) -> Reply:
        if len(parts := argument.split(",")) != 3:
            raise CommandError(-109)
        edge, reference = _edge(parts[0]), number(0, 0, 9).parse(parts[1])
        before, self._edges[edge] = self._edges[edge], (reference, round(number(0.0).parse(parts[2]) / 5e-12) * 5e-12)
        try:
            if reference == 1 or not all(0 <= self._time(one) < 2000 for one in self._edges):
                raise CommandError(-222)
        except CommandError:
            self._edges[edge] = before
            raise
        return None

    def _delay(self, argument: str) -> Reply:
        reference, delay = self._edges[_edge(argument)]
        return f"{reference},{delay:+.12f}"

    def _set_link(self, argument: str) -> Reply:
        edge, _, reference = argument.partition(",")
        start = 0.0 if reference == "0" else self._time(_edge(reference))
        return self._set_delay(f"{argument},{self._time(_edge(edge)) - start:.12f}")

    def _link(self, argument: str) -> Reply:
        return str(self._edges[_edge(argument)][0])


def _edge(text: str) -> int:
    return number(2, 2, 9).parse(text)
