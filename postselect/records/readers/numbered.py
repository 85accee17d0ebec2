"""Files that keep each shot in an array or a group of its own, such as shot0, shot1 and so on."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import names, units
from postselect.records.readers.contents import Contents, Signal, some_of
from postselect.records.readers.options import ROLES, ReadOptions
from postselect.records.readers.settings import stated_intervals, text_of

#: A scope has no more channels than these.
MOST_CHANNELS = 8


def gather(contents: Contents, options: ReadOptions) -> None:
    """Stack each family of such arrays as (shot, time), in the order of their numbers, with * in its name."""
    if options.axes not in (None, ("shot", "time"), ROLES) or (options.picks_site and contents.tabular):
        return
    vectors = [name for name, one in contents.arrays.items() if _axes_of(one) and one.window is None]
    asked = {name: set(contents.matches(name)) for name in options.asked}
    scalars = _scalars(contents, vectors)
    if any(units.plain(units.name_and_unit(key)[0]) in units.INTERVAL | units.RATE for key in _varying(scalars)):
        return
    for pattern, members in _families(vectors).items():
        signals, own = [contents.arrays[name] for name in members.values()], set(members.values())
        kinds = {(one.dt, one.units, *(found.dt for found in stated_intervals(one.attrs))) for one in signals}
        if len(kinds) > 1 or any(found & own and not found >= own for found in asked.values()):
            continue
        name = next((name for name, found in asked.items() if found == own and "," not in name), pattern)
        channel = members[min(members)] in contents.channels
        contents.arrays = {key: one for key, one in contents.arrays.items() if key not in own}
        contents.channels = [key for key in contents.channels if key not in own]
        contents.add(name, _stacked(members, signals, told=name in asked), channel=channel)
        contents.reasons.append(f"{name} stands for {len(members)} arrays, one a shot, in the order of their numbers.")
        for key, values in scalars.items():
            if list(values) == list(members) and key not in contents.arrays and len(set(values.values())) > 1:
                listed = Signal.of(list(values.values()))
                (contents.texts if listed.load().dtype.kind == "U" else contents.arrays)[key] = listed


def _axes_of(signal: Signal) -> tuple[str, ...]:
    """Those of one shot; none if it seems to hold many."""
    if signal.size in signal.shape:
        return ("time",)
    few = len(signal.shape) == 2 and min(signal.shape) <= 4 and not signal.axes
    return ("site", "time")[:: 1 if signal.shape[0] < signal.shape[1] else -1] if few else ()


def _families(keys: Iterable[str]) -> dict[str, dict[int, str]]:
    found: dict[str, dict[int, str]] = {}
    for key in keys:
        if shot := names.shot_in(key, traces=True):
            found.setdefault(shot[0], {})[shot[1]] = key
    return {
        pattern: dict(sorted(members.items()))
        for pattern, members in found.items()
        if len(members) > (1 if names.shot_in(min(members.values()), traces=False) else MOST_CHANNELS)
    }


def _scalars(contents: Contents, vectors: list[str]) -> dict[str, dict[int, Any]]:
    """The single values that are kept for each shot, beside its array or attached to it."""
    single = {f"{name}/{key}": value for name in vectors for key, value in contents.arrays[name].attrs.items()}
    single = {key: np.ravel(value)[0] for key, value in (single | contents.settings).items() if np.size(value) == 1}
    single = {key: one if np.asarray(one).dtype.kind in "biufc" else text_of(one) for key, one in single.items()}
    return {key: {number: single[one] for number, one in found.items()} for key, found in _families(single).items()}


def _varying(scalars: dict[str, dict[int, Any]]) -> list[str]:
    return [key for key, values in scalars.items() if len(set(values.values())) > 1]


def _stacked(members: dict[int, str], signals: list[Signal], *, told: bool) -> Signal:
    listed, size, notes = list(members.values()), signals[0].size, []
    if short := signals[-1].size < size and len(signals) > 2:
        notes.append(f"The last shot, {listed[-1]}, is incomplete, and was left out.")
        signals = signals[:-1]
    if odd := [(name, one.size) for name, one in zip(listed, signals, strict=False) if one.size != size]:
        message = f"{odd[0][0]} has {odd[0][1]} samples, and {listed[0]} has {size}, so they are not shots of one run."
        return Signal.refused((len(signals), size), InputError(message))
    if (steps := np.diff(list(members))).max() > 1 == steps.min():
        notes.append(f"Shots are missing after {some_of([listed[one] for one in np.flatnonzero(steps > 1)])}.")
    if len(listed) <= MOST_CHANNELS and not told and "shot" not in listed[0].casefold():
        notes.append(f"{some_of(listed)} were taken as the shots of one run. --record NAME reads one alone.")
    axes = _axes_of(signals[0])
    shape = (len(signals), *(signals[0].shape if len(axes) > 1 else [size]))
    same = len({one.packing for one in signals}) == 1
    return replace(
        signals[0],
        shape=shape,
        load=lambda: _load(signals, same).reshape(shape),
        packing=signals[0].packing if same else None,
        axes=("shot", *axes),
        dims=(),
        clock=None,
        place=None,
        notes=(*notes, *(note for one in signals for note in one.notes)),
        interrupted=short or signals[-1].interrupted,
    )


def _load(signals: list[Signal], same: bool) -> Array:
    return np.stack([(one.load() if same else replace(one, units="").scaled(one.load())).ravel() for one in signals])
