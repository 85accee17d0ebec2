"""Named columns, whatever file they come from, as series that run down the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping, names, stamps, units
from postselect.records.readers.contents import Contents, Signal, some_of
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of

_TRUTHS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Column:
    #: Empty if it has none.
    name: str
    unit: str
    values: Array
    #: Names the place of a row, for messages.
    place: Callable[[int], str] | None = None

    @classmethod
    def of(cls, name: str, unit: str, values: Any, place: Callable[[int], str] | None = None) -> Self:
        """Dates, times of day and truth values become numbers. Anything else that is no number is text."""
        values = np.asarray(values)
        if values.dtype.kind in "mM":
            return cls(name, stamps.UNIT, stamps.elapsed(values), place)
        if values.dtype.kind in "biufc":
            return cls(name, unit, values, place)
        texts = [text_of(one) for one in values.tolist()]
        if (times := stamps.from_text(texts)) is not None:
            return cls(name, stamps.UNIT, times, place)
        truths = all(one.lower() in _TRUTHS for one in texts)
        return cls(name, unit, np.array([_TRUTHS[one.lower()] for one in texts] if truths else texts), place)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_time(self) -> bool:
        timed = names.is_time(self.name) or names.is_stamp(self.name) or units.scale_of(self.unit)[1] == "s"
        return timed and not self.is_text

    @property
    def numbers_rows(self) -> bool:
        return (not self.unit or units.is_placeholder(self.unit)) and bookkeeping.numbers_rows(self.name, self.values)

    def signal(self, **known: Any) -> Signal:
        return Signal.of(self.values, units=self.unit, place=self.place, **known)


def clock_among(columns: Sequence[Column]) -> int | None:
    """The column of times: by its name or unit, or else by its even rise."""
    if named := [index for index, one in enumerate(columns) if one.is_time]:
        return min(named, key=lambda index: (names.is_stamp(columns[index].name), not _advances(columns[index].values)))
    rest = [index for index, one in enumerate(columns[:4]) if not one.is_text and not one.numbers_rows]
    if len(rest) < 2:
        return None
    if bookkeeping.rises_evenly(columns[rest[0]].values):
        return rest[0]
    # Times may come second. In a list that QCoDeS exports they follow the slower setpoints, and precede the value.
    listed = len(columns) > 2 and not _advances(columns[0].values)
    unnamed, late = not any(one.name or one.unit for one in columns), len(columns) - 2 if listed else 1
    return late if unnamed and (listed or len(columns) == 2) and bookkeeping.is_ramp(columns[late].values[:8]) else None


def _advances(values: Array) -> bool:
    return bool(np.any(values[1:2] != values[0]))


def add_series(contents: Contents, columns: Sequence[Column], options: ReadOptions) -> None:
    contents.tabular, columns = True, _with_slow_setpoints(_while_dated(contents, columns))
    clock, asked = clock_among(columns), {name.casefold() for name in options.asked}
    times: dict[int, str] = {}
    for index, one in enumerate(columns):
        if index == clock or (one.is_time and one.name.casefold() not in asked):
            name = (
                one.name
                if one.name and (index != clock or names.is_time(one.name) or names.is_stamp(one.name))
                else "time"
            )
            times[index] = contents.add(name, one.signal(coordinate=True))
    counters = []
    for index, one in enumerate(columns):
        name = one.name or f"column {index + 1}"
        if one.is_text:
            contents.texts[name] = one.signal()
        elif index in times:
            continue
        elif len(columns) > 1 and (one.name or index < 2) and one.numbers_rows and name != options.record:
            _refuse_gaps(one)
            counters.append(contents.add(one.name or "index", one.signal(coordinate=True)))
        else:
            # Some instruments write each channel after a column of times of its own.
            own = [other for other in times if other == index - 1 and names.is_time(columns[other].name)]
            paired = own and clock is not None and _advances(columns[own[0]].values) and own[0] > clock + 1
            contents.add(name, one.signal(clock=times[own[0]] if paired else times.get(clock)), channel=True)  # type: ignore[arg-type]
    _set_aside_the_noiseless(contents, options)
    if counters:
        contents.reasons.append(f"No signal is in {some_of(counters)}: it numbers rows, shots or batches.")


def _set_aside_the_noiseless(contents: Contents, options: ReadOptions) -> None:
    """Beside a signal, a column with no unit that only rises or never changes is a stamp or a setting."""
    bare = {name: contents.arrays[name].load() for name in contents.channels if not contents.arrays[name].units}
    still = [
        name
        for name, one in bare.items()
        if bookkeeping.only_rises(one) or (len(one) > 15 and one[0] == one[-1] and np.all(one == one[0]))
    ]
    chosen = options.record or options.picks_site or {"timestamp", "x", "y"} <= set(contents.arrays)
    if still and len(still) < len(contents.channels) and not chosen:
        asked = {one for name in options.asked for one in contents.matches(name)}
        for name in [
            name for name in still if name not in asked and name.casefold() not in ("outcome", "angle", "basis")
        ]:
            contents.set_aside(name)
            contents.notes.append(
                f"The column {name} only rises or never changes, and was left out. --record A,B can include it."
            )


def _while_dated(contents: Contents, columns: Sequence[Column]) -> Sequence[Column]:
    """A column of dates is still text if one of its cells is none. In the last row that marks a total or a remark."""
    for one in [one for one in columns if one.is_text and stamps.is_time(one.values[0])]:
        row = next((row for row, text in enumerate(one.values) if not stamps.is_time(text)), None)
        if row is None:
            continue
        place = one.place(row) if one.place else f"row {row + 1} of {one.name}"
        if row < len(one.values) - 1:
            raise InputError(f"There is {str(one.values[row])[:40]!r}, which is no time, at {place}.")
        contents.notes.append(f"The last row has no time at {place}, and was left out.")
        return [Column.of(one.name, one.unit, one.values[:-1], one.place) for one in columns]
    return columns


def _with_slow_setpoints(columns: Sequence[Column]) -> Sequence[Column]:
    """A first column without a name that stays put while the times advance, and then steps up by one, numbers shots."""
    first = columns[0]
    if len(columns) < 3 or first.name or not bookkeeping.is_whole(first.values) or _advances(first.values):
        return columns
    steps = np.diff(first.values)
    regular = steps.any() and np.all((steps == 0) | (steps == 1)) and clock_among(columns) is not None
    named = [replace(first, name="shot"), *columns[1:]]
    if regular and (clock := clock_among(columns)) and not columns[clock].is_time:
        named[clock] = replace(columns[clock], name="time")
    return named if regular else columns


def _refuse_gaps(column: Column) -> None:
    if not bookkeeping.counts(values := column.values) or names.counts_shots(column.name):
        return
    if (jumps := np.flatnonzero(values[1:] > values[:-1] + 1)).size:
        where = column.place(int(jumps[0])) if column.place else f"row {jumps[0] + 1} of {column.name}"
        raise InputError(
            f"There is a gap after {where}: the count goes from {values[jumps[0]]:.0f} to {values[jumps[0] + 1]:.0f}."
        )
