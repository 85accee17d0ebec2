"""Single values that a file states, such as its sample rate."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from postselect.records.readers import units

#: From this step on, a number with no unit could as well be meant in nanoseconds, or a rate in megahertz.
_DOUBTFUL_STEP = 1e-4


class Interval(NamedTuple):
    """A sample interval in seconds."""

    dt: float
    source: str
    #: Whether its unit is not stated, and whether that deserves a warning.
    assumed: bool = False
    doubtful: bool = False


def found_in(settings: Mapping[str, Any], names: set[str], near: str = "") -> list[tuple[str, Any, str]]:
    """The key, value and unit of the settings with one of these plain names that stand nearest to the path `near`."""
    found: list[tuple[str, Any, str]] = []
    for key, value in settings.items():
        name, unit = units.name_and_unit(key)
        if units.plain(name) in names and np.size(value) == 1:
            value = np.ravel(value)[0]
            if isinstance(value, str | bytes):
                found.append((key, text_of(value), unit))
            elif np.asarray(value).dtype.kind in "iuf":
                found.append((key, as_set(float(value)), unit))
    nearness = [_shared_groups(key, near) for key, _, _ in found]
    best = max(nearness, default=None)
    return [one for one, own in zip(found, nearness, strict=True) if own == best]


def _shared_groups(key: str, path: str) -> tuple[int, bool]:
    """How many groups above the two are the same, and whether the key stands in no further one."""
    above, own = key.partition("(")[0].split("/")[:-1], path.split("/")
    shared = next((n for n, pair in enumerate(zip(above, own, strict=False)) if pair[0] != pair[1]), None)
    return (min(len(above), len(own)), True) if shared is None else (shared, False)


def setting(settings: Mapping[str, Any], names: set[str], near: str = "") -> Any:
    """The nearest setting with one of these plain names, in SI units; None if there is none."""
    for _, value, unit in found_in(settings, names, near)[:1]:
        return value if isinstance(value, str) else value * units.scale_of(unit)[0]
    return None


def stated_intervals(settings: Mapping[str, Any], near: str = "") -> list[Interval]:
    """Those that are stated as intervals, and then as rates. A step along another axis than time is none."""
    axis, found = str(setting(settings, units.HORIZONTAL_UNITS, near) or ""), list[Interval]()
    for names in (units.INTERVAL, units.RATE, units.STEP):
        for key, value, own in found_in(settings, names, near) if names is not units.STEP or not found else ():
            value, own = _quantity(value, own)
            rate, plain = names is units.RATE, units.plain(units.name_and_unit(key)[0])
            factor, unit = units.scale_of(own or axis * (not rate))
            if value is None or unit not in ("", "Hz" if rate else "s") or (rate and value <= 0):
                continue
            dt = 1 / (value * factor) if rate else value * factor
            assumed = not unit and plain not in units.INTERVAL_IN_SECONDS and not plain.endswith(("hz", "second"))
            found.append(Interval(dt, key, assumed, assumed and (dt >= _DOUBTFUL_STEP or names is units.STEP)))
    # Deep in another branch stand the settings of other instruments, such as a waveform generator's rate.
    return [one for one in found if one.source.partition("(")[0].count("/") - _shared_groups(one.source, near)[0] < 2]


def _quantity(value: Any, unit: str) -> tuple[float | None, str]:
    """A number may be stored as text, such as "4 ns"."""
    if not isinstance(value, str):
        return value, unit
    number = value.strip().rstrip("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZµμ/ ")
    try:
        return float(number), value.strip()[len(number) :].strip() or unit
    except ValueError:
        return None, unit


def stated_start(settings: Mapping[str, Any], near: str = "") -> float:
    for _, value, unit in found_in(settings, units.START, near)[:1]:
        if isinstance(value, float) and math.isfinite(value):
            return value * units.scale_of(unit or str(setting(settings, units.HORIZONTAL_UNITS, near) or ""))[0]
    return 0.0


def as_set(value: float) -> float:
    """A number that went through single precision, as the short decimal that it was set to.

    >>> as_set(float(np.float32(4e-7)))
    4e-07
    """
    short = float(f"{np.clip(value, -1e38, 1e38):.7g}")
    return short if float(np.float32(short)) == value else value


def text_of(value: Any) -> str:
    """A fixed-length field or an attribute as text."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.split(b"\0")[0].decode("utf-8", "replace").strip() if isinstance(value, bytes) else str(value)
