"""What a reader finds in a foreign file, before anything is chosen from it."""

import fnmatch
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import Window
from postselect.records.readers import units

_MOST_LISTED = 24


@dataclass(frozen=True)
class Signal:
    """One array of numbers, which is loaded only if it is used."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    units: str = ""
    #: The sample interval and the first sample's time, in seconds.
    dt: float | None = None
    start: float = 0.0
    #: "shot", "site" or "time" for each axis, if the format says.
    axes: tuple[str, ...] | None = None
    #: The scale and the offset that turn the loaded codes into `units`.
    packing: tuple[float, float] | None = None
    #: Whether it only labels an axis of other arrays.
    coordinate: bool = False
    #: Names the place of an element, for messages.
    place: Callable[[int], str] | None = None
    #: Loads a piece, even after the reader has closed the file. With it, a long array is never loaded whole.
    window: Window | None = None

    @classmethod
    def of(cls, values: Any, **known: Any) -> Self:
        array = np.asarray(values)
        return cls(array.shape, lambda: array, **known)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self) -> tuple[Array, str]:
        """In volts or seconds where the units allow, and those units."""
        require_memory(24 * self.size, f"An array of shape {self.shape}", "Split the file.")
        return self.scaled(self.load()), units.scale_of(self.units)[1]

    def scaled(self, values: Array) -> Array:
        factor = units.scale_of(self.units)[0]
        if self.packing is not None:
            values = values * float(self.packing[0]) + float(self.packing[1])
        return values if factor == 1 else values * factor


@dataclass
class Contents:
    arrays: dict[str, Signal] = field(default_factory=dict)
    #: Arrays of text, which can only be labels.
    texts: dict[str, Signal] = field(default_factory=dict)
    #: The arrays that the format marks as a recording's channels.
    channels: list[str] = field(default_factory=list)
    #: Single values, under names such as "Sample rate (MHz)".
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    instrument: str = ""

    def add(self, name: str, signal: Signal, *, channel: bool = False) -> None:
        """A name that is taken gets a number."""
        name = f"{name} {len(self.arrays) + 1}" if name in self.arrays else name
        self.arrays[name] = signal
        self.channels += [name] * channel

    def matches(self, name: str) -> list[str]:
        """The arrays of this name; or else in any letter case, as the end of a path, or by a pattern with *."""
        if name in self.arrays:
            return [name]
        wanted = name.strip("/ ").casefold()
        for rule in (wanted.__eq__, lambda key: key.endswith(f"/{wanted}"), lambda key: fnmatch.fnmatch(key, wanted)):
            if found := [key for key in self.arrays if rule(key.casefold())]:
                return found
        return []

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
        more = [f"and {len(listed) - _MOST_LISTED} more"] * (len(listed) > _MOST_LISTED)
        return ", ".join(listed[:_MOST_LISTED] + more) or "no arrays of numbers"


def setting(settings: Mapping[str, Any], names: set[str]) -> Any:
    """The first setting with one of these plain names, in SI units; None if there is none."""
    for key, value in settings.items():
        name, unit = units.split_label(key.rpartition("/")[2] if key.count("/") > ("(" in key) else key)
        if units.plain(name) in names:
            value = np.ravel(value)[0] if np.size(value) == 1 else value
            if isinstance(value, str | bytes):
                return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
            if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":
                return as_set(float(value)) * units.scale_of(unit)[0]
    return None


def stated_interval(settings: Mapping[str, Any]) -> float | None:
    interval, rate = setting(settings, units.INTERVAL), setting(settings, units.RATE)
    if isinstance(interval, float):
        return interval
    return 1 / rate if isinstance(rate, float) and rate > 0 else None


def as_set(value: float) -> float:
    """A number that went through single precision, as the short decimal that it was set to.

    >>> as_set(float(np.float32(4e-7)))
    4e-07
    """
    single = np.float32(np.clip(value, -1e38, 1e38))
    return float(str(single)) if float(single) == value else value


def text_of(value: Any) -> str:
    """A fixed-length field or an attribute as text."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.split(b"\0")[0].decode("utf-8", "replace").strip() if isinstance(value, bytes) else str(value)


def require_bytes(needed: int, held: int, what: str) -> None:
    if not 0 <= needed <= held:
        raise InputError(f"The file is cut off or damaged: {what} would end at byte {needed}, and it has {held}.")
