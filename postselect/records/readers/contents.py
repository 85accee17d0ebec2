"""What a reader finds in a foreign file, before anything is chosen from it."""

import fnmatch
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import Window
from postselect.records.readers import names as naming
from postselect.records.readers import stamps, units
from postselect.records.readers.settings import text_of

_MOST_LISTED = 24


@dataclass(frozen=True)
class Signal:
    """One array of numbers, which is loaded only if it is used."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    units: str = ""
    #: The sample interval and the first sample's time, in seconds, if the format has fields for them.
    dt: float | None = None
    start: float = 0.0
    #: "shot", "site" or "time" for each axis, if the format says. Several axes may run over shots.
    axes: tuple[str, ...] | None = None
    #: The scale and the offset that turn the loaded codes into `units`.
    packing: tuple[float, float] | None = None
    #: Whether it only labels an axis of other arrays, or keeps their books.
    coordinate: bool = False
    #: Names the place of an element, for messages.
    place: Callable[[int], str] | None = None
    #: Loads a piece, even after the reader has closed the file. With it, a long array is never loaded whole.
    window: Window | None = None
    #: The file's names for the axes. An array of such a name holds the values along that axis.
    dims: tuple[str, ...] = ()
    #: The array that holds its times, if the file says which.
    clock: str | None = None
    #: The arrays that the file says it depends on.
    setpoints: tuple[str, ...] = ()
    #: The settings that are attached to it.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    #: The names of a matrix's columns.
    legend: tuple[str, ...] = ()
    #: Warnings for whoever uses it.
    notes: tuple[str, ...] = ()
    #: Whether its writing stopped early, so that the arrays beside it may hold more or fewer shots.
    interrupted: bool = False

    @classmethod
    def of(cls, values: Any, **known: Any) -> Self:
        array = np.asarray(values)
        return cls(array.shape, lambda: array, **known)

    @classmethod
    def refused(cls, shape: tuple[int, ...], error: InputError) -> Self:
        """An array whose fault matters only if it is used."""

        def load() -> Array:
            raise error

        return cls(shape, load)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def holding(self, values: Array, **changes: Any) -> Self:
        """With other values, which are still to be scaled."""
        return replace(self, shape=values.shape, load=lambda: values, window=None, **changes)

    def codes(self) -> Array:
        require_memory(24 * self.size, f"An array of shape {self.shape}", "Split the file.")
        return self.load()

    def values(self) -> tuple[Array, str]:
        """In volts or seconds where the units allow, and those units."""
        return self.scaled(self.codes()), units.scale_of(self.units)[1]

    def scaled(self, values: Array) -> Array:
        factor = units.scale_of(self.units)[0]
        if self.packing is not None:
            values = values * float(self.packing[0]) + self.packing[1]
        return values if factor == 1 or values.dtype.kind not in "biufc" else values * factor


@dataclass
class Contents:
    arrays: dict[str, Signal] = field(default_factory=dict)
    #: Arrays of text, which can only be labels.
    texts: dict[str, Signal] = field(default_factory=dict)
    #: The arrays that the format marks as a recording's channels.
    channels: list[str] = field(default_factory=list)
    #: Single values, under names such as "Sample rate (MHz)".
    settings: dict[str, Any] = field(default_factory=dict)
    #: Warnings, on what was assumed or left out.
    notes: list[str] = field(default_factory=list)
    instrument: str = ""
    format: str = ""
    #: Why the file is read as it is, for `postselect info`.
    reasons: list[str] = field(default_factory=list)
    #: Whether the channels are only the columns of a table, which need not belong together.
    tabular: bool = False
    #: The refusal of a table whose last row is cut off. It is void if that row's shot is left out.
    cut: str = ""
    #: The sheet that was chosen, if the names that the user gives may start with it.
    group: str = ""

    def add(self, name: str, signal: Signal, *, channel: bool = False) -> str:
        """Return the name, which gets a number if it is taken. A unit in the name serves if none is stated."""
        name = f"{name} {len(self.arrays) + 1}" if name in self.arrays else name
        unit = signal.units or units.name_and_unit(name)[1]
        self.arrays[name] = replace(signal, units=unit) if unit != signal.units else signal
        self.channels += [name] * channel
        return name

    def add_text(self, name: str, signal: Signal) -> None:
        """Dates and times of day become a clock. Other text can only be a label."""
        if naming.is_time(name) or naming.is_stamp(name):
            values = signal.codes()
            dated = values.dtype.kind in "mM"
            times = stamps.elapsed(values) if dated else stamps.from_text([text_of(one) for one in values.flat])
            if times is not None:
                self.add(name, signal.holding(times.reshape(values.shape), units=stamps.UNIT, coordinate=True))
                return
        self.texts[name] = signal

    def set_aside(self, name: str) -> None:
        """It is no signal."""
        self.arrays[name] = replace(self.arrays[name], coordinate=True)
        self.channels = [other for other in self.channels if other != name]

    def matches(self, name: str) -> list[str]:
        """The arrays of this name; or else in any letter case, as the end of a path, without a unit, or by pattern."""
        if name in self.arrays:
            return [name]
        wanted = name.strip("/ ").casefold()
        rules: Sequence[Callable[[str], bool]] = (
            wanted.__eq__,
            lambda key: key.endswith(f"/{wanted}"),
            lambda key: fnmatch.fnmatch(key, wanted),
            lambda key: "*" in wanted and fnmatch.fnmatch(key, f"*/{wanted}"),
            lambda key: units.name_and_unit(key)[0] == wanted,
            lambda key: units.split_label(wanted)[0] == key and self._has_unit(key, units.split_label(wanted)[1]),
        )
        for rule in rules:
            if found := [key for key in self.arrays if rule(key.casefold())]:
                return sorted(found, key=naming.natural) if naming.differ_in_numbers(found) else found
        return []

    def _has_unit(self, key: str, unit: str) -> bool:
        return any(name.casefold() == key and one.units.casefold() == unit for name, one in self.arrays.items())

    def one(self, name: str, flag: str) -> str:
        if len(found := self.matches(name)) != 1:
            what = f"are {len(found)} arrays" if found else "is no array"
            raise InputError(f"There {what} called {name}. Found: {self.listing(found)}. Choose one with {flag} NAME.")
        return found[0]

    def several(self, names: Iterable[str], flag: str) -> list[str]:
        """Each of `names` is an array, a list such as "A,B", or a pattern such as "CH*"."""
        wanted = [one for name in names for one in ([name] if self.matches(name) else name.split(","))]
        found = (("*" in one and self.matches(one)) or [self.one(one, flag)] for one in wanted)
        return [name for group in found for name in group]

    def listing(self, names: Iterable[str] = ()) -> str:
        listed = [f"{name} {self.arrays[name].shape}" for name in list(names) or self.arrays]
        return some_of(listed, _MOST_LISTED) or "no arrays of numbers"


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join([*names[:most], *[f"and {len(names) - most} more"] * (len(names) > most)])


def require_bytes(needed: int, held: int, what: str) -> None:
    if not 0 <= needed <= held:
        raise InputError(f"The file is cut off or damaged: {what} would end at byte {needed}, and it has {held}.")
