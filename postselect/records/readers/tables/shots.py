"""Tables in which each row is a shot: its samples, and beside them its number, outcome and settings."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping, names, units
from postselect.records.readers.contents import Contents, Signal, some_of
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables.columns import Column, add_series, clock_among

_NUMBER = re.compile(r"((?:(?<![\w-])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", re.IGNORECASE)
#: Columns whose names differ only in one number, by that number.
Family = dict[float, Column]


def add_table(contents: Contents, columns: Sequence[Column], options: ReadOptions) -> None:
    """For formats whose columns are always the fields."""
    across = (
        options.axes is not None
        and len(options.axes) == 2
        and options.axes[1] == "time"
        and clock_among(columns) is None
    )
    (add_shots if across or rows_are_shots(columns, options) else add_series)(contents, columns, options)


def rows_are_shots(columns: Sequence[Column], options: ReadOptions) -> bool:
    if options.axes is not None and options.axes[0] == "time":
        return False
    apart = _apart(options)
    rest = [one for one in columns if not one.is_text and one.name.casefold() not in apart]
    prefix, family = max(_families(rest).items(), key=lambda pair: len(pair[1]), default=("", {}))
    members = len(family) * (not names.counts_channels(_stem(prefix)) and not names.counts_shots(_stem(prefix)))
    kin = {id(one) for one in family.values()}
    others = [one for one in rest if id(one) not in kin]
    timed = any(one.is_time for one in others)
    numbering = [one.values for one in others if names.counts_shots(one.name) and one.numbers_rows]
    numbered = any(np.mean(values[1:] != values[:-1]) > 0.5 for values in numbering if len(values) > 1)
    outcome = any(one.name.casefold() in _apart(options, only_outcome=True) for one in columns)
    wide = sum(not one.numbers_rows and not one.is_time for one in others) + len(family) > 2
    if timed:  # In a long list the times repeat, or the shots' numbers do.
        unique = all(len(np.unique(one.values)) > len(one.values) / 2 for one in others if one.is_time)
        return members > 1 and unique and (numbered or (outcome and not numbering and members > 2))
    if numbering and not numbered:
        return members > 3 and any(names.counts_channels(one.name) for one in columns)
    counted = len(columns[0].values) == options.outcome_count and members > 1
    return (
        (outcome and wide)
        or counted
        or (numbered and (members > 1 or (wide and not family)))
        or (members > 3 and (names.counts_samples(_stem(prefix)) or bool(_time_unit(prefix, family))))
    )


def _apart(options: ReadOptions, *, only_outcome: bool = False) -> set[str]:
    given = [options.outcome or "outcome", *([] if only_outcome else ["angle", "basis", "length", *options.labels])]
    return {name.strip().casefold() for text in given for name in (text, *text.split(","), units.split_label(text)[0])}


def _stem(pattern: str) -> str:
    return pattern.replace("*", "").strip(" _-=[]()")


def _families(columns: Sequence[Column]) -> dict[str, Family]:
    """By their name, with * for the number. Of several numbers in a name, it is the one that takes most values."""
    shapes: dict[tuple[str, ...], list[tuple[list[str], Column]]] = {}
    for one in columns:
        if len(parts := _NUMBER.split(one.name)) > 1 and not names.counts_rows(one.name):
            shapes.setdefault(tuple(part.casefold() for part in parts[::2]), []).append((parts, one))
    found: dict[str, Family] = {}
    for alike in shapes.values():
        at = max(range(len(alike[0][0]) - 2, 0, -2), key=lambda place: len({parts[place] for parts, _ in alike}))
        spelt: dict[str, str] = {}
        for parts, one in alike:
            pattern = "".join([*parts[:at], "*", *parts[at + 1 :]])
            family = found.setdefault(spelt.setdefault(pattern.casefold(), pattern), {})
            # A name that comes twice is kept under a key that is no number, and refused if the family is used.
            family[float("nan") if float(parts[at]) in family else float(parts[at])] = one
    return {pattern: family for pattern, family in found.items() if len(family) > 1}


def _time_unit(pattern: str, family: Family) -> str:
    """That of the numbers in names such as "t=0.5us"."""
    found = (pattern.partition("*")[2].strip(" _"), next(iter(family.values())).unit)
    return next((unit for unit in found if units.scale_of(unit)[1] == "s"), "")


def add_shots(contents: Contents, columns: Sequence[Column], options: ReadOptions) -> None:
    contents.tabular = True
    if contents.cut:
        contents.notes.append("The last row is cut off, and was left out.")
    interrupted, contents.cut = bool(contents.cut), ""
    columns = _without_summary(contents, columns)
    apart = _apart(options)
    rest = [one for one in columns if not one.is_text and one.name.casefold() not in apart]
    if len(chosen := _chosen(rest, options.record)) > 1:
        rest = chosen
    families = _families(rest)
    largest = max(families.values(), key=len, default={})
    if 2 * len(largest) < len(rest) - 4 and sum(map(len, families.values())) < len(rest) / 2:
        families = {}
    families = {pattern: one for pattern, one in families.items() if 2 * len(one) > len(largest)}
    series = {pattern: _in_order(contents, pattern, one) for pattern, one in families.items()}
    series = series or {"record": _unnumbered(contents, rest, told=len(chosen) > 1)}
    used = {id(one) for listed in series.values() for one in listed}
    beside = [(index, one) for index, one in enumerate(columns) if id(one) not in used]
    rows = _rows_by_channel([one for _, one in beside], len(columns[0].values))
    if not any(one.name for one in series.get("record", [Column("any", "", rows)])) and len(rows) > 2:
        rows = _without_times(contents, series["record"], rows)
    for pattern, listed in series.items():
        name = _stem(pattern) or pattern if len(series) > 1 else options.record if len(chosen) > 1 else "record"
        contents.add(name or "record", replace(_stacked(listed, rows), interrupted=interrupted), channel=True)
    for index, one in beside:
        own = replace(one, values=one.values[rows[:, 0]])
        books = one.name.casefold() not in apart and not one.is_text and _keeps_books(own)
        name = one.name or f"column {index + 1}"
        if one.is_text:
            contents.texts[name] = own.signal()
        elif books and one.is_time:
            contents.reasons.append(f"{name} says when each shot was taken, and is not used.")
        else:
            contents.add(name, own.signal(coordinate=books))
    listed = next(iter(series.values()))
    contents.reasons.append(
        f"Each row is a shot, with the samples {listed[0].name or 1} to {listed[-1].name or len(listed)}."
    )


def _chosen(columns: Sequence[Column], record: str | None) -> list[Column]:
    patterns = [one.strip().casefold() for one in record.split(",")] if record else []
    return [one for pattern in patterns for one in columns if fnmatch.fnmatchcase(one.name.casefold(), pattern)]


def _keeps_books(column: Column) -> bool:
    return column.numbers_rows or column.is_time or bookkeeping.is_stamp(column.name, column.values)


def _unnumbered(contents: Contents, columns: Sequence[Column], *, told: bool) -> list[Column]:
    """Without numbers in their names, the samples are all the columns that keep no books, in the file's order."""
    samples = [one for one in columns if told or not _keeps_books(one)]
    if not samples:
        raise InputError("Each row is a shot, but no column is left for its samples. Name them with --record A,B.")
    if not told and any(one.name for one in samples):
        contents.notes.append(
            f"The samples of a shot were taken to be the columns {some_of([one.name for one in samples], 12)}, in this "
            "order. --record A,B,C names others."
        )
    elif len(samples) < len(columns) and not any(one.name for one in columns):
        contents.notes.append(f"{len(columns) - len(samples)} column(s) that number or date the rows were left out.")
    return samples


def _in_order(contents: Contents, pattern: str, family: Family) -> list[Column]:
    if twice := [one.name for number, one in family.items() if number != number]:
        raise InputError(f"There are two columns called {twice[0]}.")
    numbers, unit = np.array(sorted(family)), _time_unit(pattern, family)
    steps, listed = np.diff(numbers), [family[number] for number in numbers.tolist()]
    if unit or (steps.min() != 1 and (not _stem(pattern) or names.is_time(_stem(pattern)))):
        if "time" not in contents.arrays:
            place = [f"the column {one.name}" for one in listed].__getitem__
            contents.add("time", Signal.of(numbers, units=unit, coordinate=True, place=place))
        return [replace(one, unit="") if one.unit == unit else one for one in listed]
    if (gaps := np.flatnonzero(steps > 1.5 * steps.min())).size:
        raise InputError(f"A column is missing between {listed[gaps[0]].name} and {listed[gaps[0] + 1].name}.")
    return listed


def _stacked(columns: Sequence[Column], rows: Array) -> Signal:
    scales = [units.scale_of(one.unit) for one in columns]
    if odd := [one for one, (_, unit) in zip(columns, scales, strict=True) if unit != scales[0][1]]:
        raise InputError(
            f"The unit of {odd[0].name} is {odd[0].unit or 'not stated'}, and that of {columns[0].name} is "
            f"{columns[0].unit or 'not stated'}, so they are not samples of one shot."
        )
    values = np.stack([one.values[rows] * factor for one, (factor, _) in zip(columns, scales, strict=True)], -1)
    if rows.shape[1] == 1:
        return Signal.of(values[:, 0], units=scales[0][1], axes=("shot", "time"))
    return Signal.of(values, units=scales[0][1], axes=("shot", "site", "time"))


def _rows_by_channel(beside: Sequence[Column], count: int) -> Array:
    """The rows, shaped (shot, site). A shot has several if a column names their channels."""
    channel = next((one for one in beside if names.counts_channels(one.name)), None)
    shot = next((one for one in beside if names.counts_shots(one.name) and one.numbers_rows), None)
    if channel is None or shot is None or len(np.unique(shot.values)) == count:
        return np.arange(count)[:, None]
    rows = [np.flatnonzero(channel.values == level) for level in np.unique(channel.values)]
    if any(not np.array_equal(shot.values[one], shot.values[rows[0]]) for one in rows):
        raise InputError(f"The channels in the column {channel.name} are not listed for the same shots.")
    return np.stack(rows, 1)


def _without_times(contents: Contents, columns: Sequence[Column], rows: Array) -> Array:
    first, second = (np.array([one.values[row] for one in columns]) for row in (0, 1))
    if not bookkeeping.is_ramp(first) or bookkeeping.is_ramp(second):
        return rows
    contents.add("time", Signal.of(first, coordinate=True))
    contents.reasons.append("The first row rises evenly, so it holds the times.")
    return rows[1:]


def _without_summary(contents: Contents, columns: Sequence[Column]) -> Sequence[Column]:
    """A last row may be a spreadsheet's total or mean, to within rounding. Noise would not agree so closely."""
    measured = [
        one.values for one in columns if not one.is_text and not _keeps_books(replace(one, values=one.values[:-1]))
    ]
    if len(columns[0].values) < 4 or not measured:
        return columns
    if not np.isfinite(values := np.stack(measured, 1)).all():
        return columns
    above, spread = values[:-1], values[:-1].std(0)
    close = (np.abs(values[-1] - one) <= 0.01 * spread + 1e-9 * np.abs(one) for one in (above.sum(0), above.mean(0)))
    if np.mean(spread > 0) <= 0.5 or not any(map(np.all, close)):
        return columns
    place = columns[0].place(len(above)) if columns[0].place else "the end"
    contents.notes.append(f"The row at {place} is the sum or mean of those above, and was left out.")
    return [replace(one, values=one.values[:-1]) for one in columns]
