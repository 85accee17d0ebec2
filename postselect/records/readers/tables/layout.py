"""From a grid of cells to the contents of its file: which way the table runs, and the settings around it."""

import re
from typing import Any

import numpy as np

from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import setting
from postselect.records.readers.tables.cells import Grid, number_in
from postselect.records.readers.tables.columns import add_series
from postselect.records.readers.tables.shots import add_shots, rows_are_shots
from postselect.records.readers.tables.table import Table

_SETTING_ROWS, _SETTING_COLUMNS = 400, 64
#: A table of more rows is not tried with its rows as the series.
_MOST_SERIES = 20_000
_QUANTITY = re.compile(r"(?:CH\w+\s*:\s*)?([-+−]?[\d.,]+(?:e[-+]?\d+)?)\s*([^\d\s]\S*)?", re.IGNORECASE)
_NUMBERS = units.INTERVAL | units.RATE | units.START | units.LENGTH | units.SEGMENT_LENGTH | units.CLOCK_BASE


def contents_of(grid: Grid, options: ReadOptions) -> Contents:
    table, shots = _oriented(grid, options)
    contents = Contents(settings=_settings(grid, table))
    table.check(contents)
    contents.instrument = str(contents.settings.get("model", ""))
    if grid.cell(0, 0).upper().startswith("LECROY"):
        contents.instrument, contents.settings["horizontalunits"] = grid.cell(0, 0), "s"
    contents.reasons.append(f"The numbers start at {table.grid.place(table.start, table.columns[0])}.")
    if shots:
        add_shots(contents, table.fields, options)
        return contents
    announced = setting(contents.settings, units.LENGTH)
    if isinstance(announced, float) and table.shape[0] < announced and "incomplete" not in " ".join(contents.notes):
        raise InputError(
            f"The file is cut off at line {grid.lines[-1]}: it announces {announced:.0f} samples, and holds "
            f"{table.shape[0]}."
        )
    add_series(contents, table.fields, options)
    asked = {name.casefold() for name in options.asked}
    contents.notes += [
        f"The series at {one.place(0)} holds text ({one.values[0][:20]!r}), and was not read."
        for one in table.fields
        if one.is_text and one.place and one.name.casefold() not in asked
        if re.match(r"\W*\d", one.values[0]) and len(np.unique(one.values[:100])) > 2
    ]
    return contents


def _oriented(grid: Grid, options: ReadOptions) -> tuple[Table, bool]:
    """The table, and whether its rows are shots. If not, time runs down its columns."""
    down = Table.find(grid)
    if down is not None and rows_are_shots(down.fields, options):
        return down, True
    across = Table.find(grid.transposed()) if down is None or len(grid.lines) <= _MOST_SERIES else None
    tables = [one for one in (down, across) if one is not None]
    if not any(max(one.shape) > 1 for one in tables):
        raise InputError("The text holds no table of numbers.")
    if down is not None and options.axes is not None and len(options.axes) == 2 and min(down.shape) > 1:
        if options.axes[0] == "time" or (down.clock is not None and down.clock.is_time and across is None):
            return down, False
        if across is not None and across.evidence >= 1 and across.evidence > down.evidence:
            return across, False
        return down, down.evidence < 4
    largest = max(one.shape[0] * one.shape[1] for one in tables)
    tables = [one for one in tables if one.shape[0] * one.shape[1] > largest / 3]
    scores = [
        one.evidence + 1.5 * (len(one.columns) - (one.clock is not None) == options.outcome_count) for one in tables
    ]
    if len(grid.lines) > _MOST_SERIES:
        scores.append(1.5 * (tables[0].shape[0] == options.outcome_count))
    if len(scores) == 2 and scores[0] == scores[1] < 2:
        tables[0].check(Contents())  # A broken first row hides the names above it, and is then the real cause.
        rows, columns = tables[0].shape
        raise InputError(
            f"Found {rows} rows of {columns} numbers with no names and no times, so it is unclear which way time runs. "
            "Give --axes shot,time or site,time if each row is a trace, and time,shot or time,site if each column is."
        )
    best = tables[min(int(np.argmax(scores)), len(tables) - 1)]
    by_outcomes = (
        down is not None and down.shape[0] == options.outcome_count and best.evidence < 2 and min(down.shape) > 1
    )
    return (down or best, True) if by_outcomes else (best, False)


def _settings(grid: Grid, table: Table) -> dict[str, Any]:
    """Names with their values, which stand after them in the same cell, to their right, or below."""
    found: dict[str, Any] = {}
    inside = set(table.columns.tolist())
    heading = table.start - 3 if len(inside) > 2 and not table.grid.turned else len(grid.lines)
    for (row, column), text in sorted(item for item in grid.texts.items() if item[0][0] < _SETTING_ROWS):
        # The names of columns, such as t0 and t1, are no settings.
        if column >= _SETTING_COLUMNS or (
            row >= heading
            and all(grid.cell(row, one) for one in table.columns[1:8])
            and (row, column + 1) in grid.texts
            and column in inside
            and units.plain(grid.cell(row, 0)) not in units.HORIZONTAL_UNITS
        ):
            continue
        line = " ".join(grid.cell(row, column + step) for step in range(4))
        key, *after = re.split(r"\s*[=:]\s*", text.lstrip("#%; "), maxsplit=1)
        spaced = re.match(r"[#%\s]*([^\d=:]+?)\s*[=:]?\s+([-+]?\d.*)", line)
        heads = not table.grid.turned and row < table.start and column > max(inside)
        beside, further = grid.cell(row, column + 1), grid.cell(row, column + 2)
        right = f"{beside} {further * (units.is_unit(further) and not units.is_unit(beside))}"
        candidates = [(key, one) for one in (*after, right.strip(), grid.cell(row + 1, column) * heads)]
        for name, value in candidates + ([(spaced[1], spaced[2].strip())] if spaced else []):
            label, unit = units.split_label(name)
            if units.plain(label) not in _NUMBERS:
                if value:
                    found.setdefault(units.plain(name), re.sub(r"(?i)^CH\w+:(\S+).*", r"\1", value))
            elif match := _QUANTITY.match(value):
                digits, unit = match[1].rstrip(","), match[2] if units.is_unit(match[2] or "") else unit
                known = any(units.split_label(one)[0] == label for one in found)
                if not known and (number := number_in(digits, ",."["," not in digits])) is not None:
                    found[f"{label} ({unit.strip('()[]')})" if unit else label] = number
    return found
