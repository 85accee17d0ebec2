"""The Stanford Research Systems DG645 delay generator."""

from functools import partial
from typing import Any

from qcodes.parameters import create_on_off_val_mapping
from qcodes.validators import Ints, Numbers

from postselect.errors import InstrumentError
from postselect.instruments.connection import Dialect
from postselect.instruments.linked import Linked

EDGES = ("T0", "T1", *"ABCDEFGH")
OUTPUTS = ("T0", "AB", "CD", "EF", "GH")
_TRIGGERS = ("internal", "rising", "falling", "single rising", "single falling", "single", "line")
_INHIBITS = ("off", "triggers", "AB", "AB and CD", "AB to EF", "AB to GH")
_EXTERNAL_TIME_BASE = 3


class DG645(Linked):
    """Every delay is counted from T0. The arguments are `address`, `timeout` in seconds, and `reference`.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.timing.burst_period()
    0.0002
    """

    dialect = Dialect("DG645", "DG645", "LERR?")

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        self._choice("trigger_source", "Trigger source", "TSRC", dict(zip(_TRIGGERS, range(7), strict=True)))
        self._number("trigger_rate", "Internal trigger rate", "Hz", "TRAT", Numbers(1e-4, 1e7))
        self._number("trigger_level", "External trigger level", "V", "TLVL", Numbers(-3.5, 3.5))
        self._choice("advanced_triggering", "Holdoff and prescalers", "ADVT", create_on_off_val_mapping(1, 0))
        self._choice("inhibit", "What the inhibit input stops", "INHB", dict(zip(_INHIBITS, range(6), strict=True)))
        self._choice("burst_mode", "Burst mode", "BURM", create_on_off_val_mapping(1, 0))
        self._choice("burst_t0", "Cycles of a burst on which T0 fires", "BURT", {"all": 0, "first": 1})
        self._number("burst_count", "Cycles in a burst", "", "BURC", Ints(1, 2**32 - 1))
        self._number("burst_period", "Time between the cycles of a burst", "s", "BURP", Numbers(1e-7, 42.9))
        self._number("burst_delay", "Delay before a burst", "s", "BURD", Numbers(0, 2000))
        for index, output in enumerate(OUTPUTS):
            self._number(f"amplitude_{output}", f"Amplitude of {output}", "V", "LAMP", Numbers(0.5, 5), index)
            self._number(f"offset_{output}", f"Offset of {output}", "V", "LOFF", Numbers(-2, 2), index)
            self._choice(f"polarity_{output}", f"Polarity of {output}", "LPOL", {"negative": 0, "positive": 1}, index)
        for index, edge in enumerate(EDGES[2:], 2):
            self.add_parameter(
                f"delay_{edge}",
                label=f"Time of edge {edge}",
                unit="s",
                vals=Numbers(0, 2000),
                get_cmd=partial(self._time_of, index),
                set_cmd=f"DLAY {index},0,{{:.12f}}",
            )

    def prepare(self) -> None:
        """It locks to a reference by itself."""
        self.advanced_triggering(False)
        self.inhibit("off")

    def _is_locked(self) -> bool:
        return self.connection.number("TIMB?") == _EXTERNAL_TIME_BASE

    def _number(self, name: str, label: str, unit: str, code: str, vals: Any, index: int | None = None) -> None:
        parser = int if isinstance(vals, Ints) else float
        self.add_parameter(name, label=label, unit=unit, vals=vals, get_parser=parser, **_commands(code, index, ".12g"))

    def _choice(self, name: str, label: str, code: str, values: dict[Any, int], index: int | None = None) -> None:
        self.add_parameter(name, label=label, unit="", val_mapping=values, **_commands(code, index, "d"))

    def _time_of(self, edge: int) -> float:
        """Follow an edge's links back to T0."""
        total = 0.0
        for _ in EDGES:
            reference, _, delay = self.ask(f"DLAY?{edge}").partition(",")
            edge, total = int(reference), total + float(delay)
            if edge == 0:
                return total
        raise InstrumentError(f"The delays of {self.name} are linked in a circle.")


def _commands(code: str, index: int | None, form: str) -> dict[str, Any]:
    if index is None:
        return {"get_cmd": f"{code}?", "set_cmd": f"{code} {{:{form}}}"}
    return {"get_cmd": f"{code}?{index}", "set_cmd": f"{code} {index},{{:{form}}}"}
