"""Delimited text from any instrument or spreadsheet."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.cells import Grid, decoded, number_in
from postselect.records.readers.contents import Contents, Signal, setting, stated_interval
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.table import Table

NAME = "delimited text"
_SETTING_ROWS, _SETTING_COLUMNS = 400, 64
_QUANTITY = re.compile(r"(?:CH\w+\s*:\s*)?([-+−]?[\d.,]+(?:e[-+]?\d+)?)\s*([^\d\s]\S*)?", re.IGNORECASE)
_NUMBERS = units.INTERVAL | units.RATE | units.START | units.LENGTH


def recognises(head: bytes) -> bool:
    text = decoded(head)
    return sum(character < " " and character not in "\t\r\n\f\x1a" for character in text) <= len(text) // 100


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    require_memory(20 * path.stat().st_size, "Reading this text", "Split it, or save it in a binary format.")
    grid = Grid.of(decoded(path.read_bytes()), options.decimal)
    down, across = Table.find(grid), Table.find(grid.transposed())
    if down is None and across is None:
        raise InputError("The text holds no table of numbers.")
    contents = Contents()
    if down is not None and _is_list_of_shots(down, options):
        _add_shots(contents, down, options)
        return contents
    table = _oriented(down, across, options)
    contents.notes += table.check()
    contents.settings = _settings(grid, table)
    contents.instrument = str(contents.settings.get("model", ""))
    announced = setting(contents.settings, units.LENGTH)
    if isinstance(announced, float) and len(table.values) < announced and "incomplete" not in " ".join(contents.notes):
        raise InputError(
            f"The file is cut off at line {grid.lines[-1]}: it announces {announced:.0f} samples, and holds "
            f"{len(table.values)}."
        )
    _add_series(contents, table, options)
    return contents


def _oriented(down: Table | None, across: Table | None, options: ReadOptions) -> Table:
    """The reading in which time runs down the table's columns."""
    tables = [one for one in (down, across) if one is not None]
    if options.axes is not None and len(options.axes) == 2 and min(tables[0].values.shape) > 1 and len(tables) == 2:
        return tables[options.axes[0] != "time"]
    largest = max(one.values.size for one in tables)
    tables = [one for one in tables if one.values.size > largest / 3]
    scores = [
        one.evidence + 1.5 * (len(one.columns) - (one.clock is not None) == options.outcome_count) for one in tables
    ]
    if len(tables) == 2 and scores[0] == scores[1] < 2:
        rows, columns = tables[0].values.shape
        raise InputError(
            f"Found {rows} rows of {columns} numbers with no names and no times, so it is unclear which way time runs. "
            "Give --axes shot,time or site,time if each row is a trace, and time,shot or time,site if each column is."
        )
    return tables[int(np.argmax(scores))]


def _is_list_of_shots(table: Table, options: ReadOptions) -> bool:
    """Whether each row is a shot with its outcome, under a row of names."""
    named = any(name.casefold() in _names(options.outcome or "outcome") for name, _ in table.labels)
    return named and not table.named_times and len(table.columns) > 3


def _names(*lists: str) -> set[str]:
    return {name.strip().casefold() for text in lists for name in (text, *text.split(","))}


def _add_shots(contents: Contents, table: Table, options: ReadOptions) -> None:
    contents.notes += table.check()
    contents.settings = _settings(table.grid, table)
    apart, grid = _names(options.outcome or "outcome", "angle", *options.labels), table.grid
    values = table.values
    if len(values) > 3 and _ends_in_a_summary(values):
        values = values[:-1]
        place = grid.place(table.start + len(values), 0)
        contents.notes.append(f"The row at {place} is the sum or mean of those above, and was left out.")
    for column in sorted(set(range(grid.numeric.shape[1])) - set(table.columns.tolist())):
        cells = [grid.cell(row, column) for row in range(table.start - 1, table.start + len(values))]
        if cells[0].casefold() in apart:
            contents.texts[cells[0]] = Signal.of(cells[1:])
    samples = []
    for index, (name, _) in enumerate(table.labels):
        if name.casefold() in apart:
            contents.add(name, Signal.of(values[:, index]))
        elif index or not table.counts(0):
            samples.append(index)
    contents.add("record", Signal.of(values[:, samples], units=table.labels[samples[0]][1], axes=("shot", "time")))


def _ends_in_a_summary(values: Array) -> bool:
    """Whether the last row is a spreadsheet's total or mean, to within rounding. Noise would not agree so closely."""
    above, spread = values[:-1], values[:-1].std(0)
    return bool(np.mean(spread > 0) > 0.5) and any(
        np.all(np.abs(values[-1] - one) <= 0.01 * spread + 1e-9 * np.abs(one)) for one in (above.sum(0), above.mean(0))
    )


def _add_series(contents: Contents, table: Table, options: ReadOptions) -> None:
    stated = stated_interval(contents.settings)
    for index, (name, unit) in enumerate(table.labels):
        values = table.values[:, index]
        place = partial(lambda column, row: table.grid.place(table.start + row, column), table.columns[index])
        if index == table.clock and not (stated and not unit and np.all(np.diff(values) == 1)):
            unit = unit or str(setting(contents.settings, units.HORIZONTAL_UNITS) or "")
            if not unit and options.dt is None and stated is None:
                contents.notes.append(
                    f"The times from {place(0)} state no unit, and were taken as seconds. --dt SECONDS overrides them."
                )
            contents.add("time", Signal.of(values, units=unit, coordinate=True, place=place))
        elif index == table.clock or (len(table.columns) > 1 and (name or not index) and table.counts(index)):
            if (jumps := np.flatnonzero(np.diff(values) != 1)).size:
                raise InputError(
                    f"There is a gap after {place(jumps[0])}: the count goes from {values[jumps[0]]:.0f} to "
                    f"{values[jumps[0] + 1]:.0f}."
                )
        elif index not in table.named_times or not np.array_equal(values, table.values[:, table.clock]):
            contents.add(name or f"column {index + 1}", Signal.of(values, units=unit, place=place), channel=True)


def _settings(grid: Grid, table: Table) -> dict[str, Any]:
    """Names with their values, which stand after them in the same cell, to their right, or below."""
    found: dict[str, Any] = {}
    inside = set(table.columns.tolist())
    for (row, column), text in sorted(grid.texts.items()):
        if row >= _SETTING_ROWS or column >= _SETTING_COLUMNS:
            continue
        line = " ".join(grid.cell(row, column + step) for step in range(4))
        key, *after = re.split(r"\s*[=:]\s*", text.lstrip("#%; "), maxsplit=1)
        spaced = re.match(r"[#%\s]*([^\d=:]+?)\s*[=:]?\s+([-+]?\d.*)", line)
        heads = not table.grid.turned and row < table.start and column > max(inside)
        right = f"{grid.cell(row, column + 1)} {grid.cell(row, column + 2) * units.is_unit(grid.cell(row, column + 2))}"
        candidates = [(key, one) for one in (*after, right.strip(), grid.cell(row + 1, column) * heads)]
        for name, value in candidates + ([(spaced[1], spaced[2].strip())] if spaced else []):
            label, unit = units.split_label(name)
            if units.plain(label) not in _NUMBERS:
                if value:
                    found.setdefault(units.plain(name), re.sub(r"(?i)^CH\w+:(\S+).*", r"\1", value))
            elif (match := _QUANTITY.match(value)) and (
                number := number_in(match[1].rstrip(","), ",."["," not in match[1].rstrip(",")])
            ) is not None:
                found.setdefault(label, number * units.scale_of(match[2] or unit)[0])
    return found
