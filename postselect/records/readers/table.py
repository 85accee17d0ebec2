"""Finding the table in a grid of cells: its columns of numbers, with their names and units."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.cells import Grid
from postselect.records.readers.clocks import folded

#: The names of a column that only counts the rows.
COUNTERS = {"", "x", "sequence", "index", "sample", "samples", "n", "no", "nr", "shot", "row", "point", "unnamed0"}
_LONGEST_PREAMBLE = 400


@dataclass(frozen=True)
class Table:
    """The rows from `start` up to `stop` of the grid's `columns`."""

    grid: Grid
    columns: Array
    start: int
    stop: int

    @classmethod
    def find(cls, grid: Grid) -> Self | None:
        counts = grid.numeric.sum(1)
        if not counts.any():
            return None
        # Rows of data hold about as many numbers as the later rows mostly do.
        rows = np.flatnonzero(counts)
        wide = rows[counts[rows] > counts.max() / 8]
        later = wide[len(wide) // 2 :]
        columns = np.flatnonzero(grid.numeric[later].mean(0) > 0.5)
        whole = np.asarray(grid.numeric[:, columns].all(1))
        if not columns.size or not whole.any():
            return None
        start, stop = int(np.argmax(whole)), len(whole) - int(np.argmax(whole[::-1]))
        # A few numbers may be settings, if a row of names comes after them.
        for row in np.flatnonzero(~whole[: min(stop, _LONGEST_PREAMBLE)]).tolist():
            named = all((row, column) in grid.texts for column in columns.tolist()) and whole[row:].sum() > 3
            if row > start and named and whole[:row].sum() <= 3 and (len(columns) > 1 or row - start == 1):
                start = row + int(np.argmax(whole[row:]))
        first = grid.numbers[start, columns]
        if (
            len(columns) > 2
            and stop - start > 2
            and any(np.array_equal(first, np.arange(len(first)) + n) for n in (0, 1))
        ):
            start += 1  # The columns are numbered.
        return cls(grid, columns, start, stop)

    @cached_property
    def values(self) -> Array:
        return self.grid.numbers[self.start : self.stop, self.columns]

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The name and the unit of each column, from the rows just above; empty where there is none."""
        names, found = [""] * len(self.columns), [""] * len(self.columns)
        for row in range(self.start - 1, max(-1, self.start - 4), -1):
            cells = [self.grid.cell(row, column) for column in self.columns.tolist()]
            own = [cell for cell in cells if units.plain(cell) not in COUNTERS - {"x"}]
            # The first column may have a unit that is not known here, if the row above names the columns.
            others = own[1:] if len(own) > 1 and own[0] == cells[0] and self._is_header(row - 1) else own
            if own and not any(found) and all(map(units.is_unit, others)):
                found = [cell.strip("()[] ") if cell in own else "" for cell in cells]
            elif all(cells[1:]) and any(cells) and not self._is_setting(row):
                names = cells
                break
        pairs = map(units.split_label, names)
        return [
            (name, unit or below or name * (len(name) > 3 and units.is_unit(name)))
            for (name, unit), below in zip(pairs, found, strict=True)
        ]

    def _is_header(self, row: int) -> bool:
        return all((row, column) in self.grid.texts for column in self.columns.tolist()) and not self._is_setting(row)

    def _is_setting(self, row: int) -> bool:
        first = self.grid.cell(row, int(self.columns[0]))
        known = units.INTERVAL | units.RATE | units.LENGTH | units.START | units.VERTICAL_UNITS | units.HORIZONTAL_UNITS
        return units.plain(units.split_label(first)[0]) in known or bool(re.search(r"[=:]", first))

    def rises_evenly(self, index: int) -> bool:
        steps = np.diff(self.values[:, index])
        return len(steps) > 2 and bool(
            (usual := np.median(steps)) > 0 and np.mean(np.abs(steps - usual) < 0.3 * usual) > 0.8
        )

    def counts(self, index: int) -> bool:
        """Whether a column only numbers the rows."""
        name, unit = self.labels[index]
        if unit or units.plain(name) not in COUNTERS:
            return False
        column = self.values[:, index]
        whole = bool(np.all(column == np.rint(column))) and self.rises_evenly(index) and np.median(np.diff(column)) == 1
        return bool(whole)

    @cached_property
    def named_times(self) -> list[int]:
        return [
            index
            for index, (name, unit) in enumerate(self.labels)
            if units.plain(name) in units.TIME or units.scale_of(unit)[1] == "s"
        ]

    @cached_property
    def clock(self) -> int | None:
        """The column of times."""
        if self.named_times:
            return self.named_times[0]
        # QCoDeS exports a list with no names: slow setpoints, the fast one, the value.
        if len(self.columns) > 2 and np.ptp(self.values[:2, 0]) == 0 and folded(self.values[:, -2], self.values[:, -1]):
            return len(self.columns) - 2
        first = int(self.counts(0))
        return first if len(self.columns) > first + 1 and self.rises_evenly(first) else None

    @property
    def evidence(self) -> float:
        """How sure it is that time runs down these columns."""
        if len(self.values) < 2:
            return -1
        named = any(re.search(r"[^\W\d_]", name + unit) for name, unit in self.labels[:50])
        if len(self.columns) == 1:
            return 2.5 + 2 * bool(self.named_times)
        return 4 * bool(self.named_times) + 2 * (self.clock is not None) + named + 0.5 * self.counts(0)

    def _first_row_is_broken(self) -> bool:
        """Whether the row above the numbers holds data too: it has the time before, or stands under the names."""
        row, grid = self.start - 1, self.grid
        if row < 0 or not (numeric := grid.numeric[row, self.columns]).any() or self._is_setting(row):
            return False
        above = grid.numbers[row, self.columns]
        if self.clock is not None and numeric[self.clock]:
            times = self.values[:2, self.clock]
            texts = any((row, column) in grid.texts for column in self.columns.tolist())
            return texts and bool(np.isclose(times[0] - above[self.clock], times[-1] - times[0], 0.05, 0))
        return self._is_header(row - 1) and not numeric.all() and bool(np.any(above[numeric] % 1))

    def check(self) -> list[str]:
        """Refuse a gap or a stray text among the numbers. Return notes on what was left out."""
        grid, columns = self.grid, self.columns
        first, inside = self.start - self._first_row_is_broken(), grid.numeric[self.start : self.stop]
        # Settings beside the data fill a few rows. A series that fills more must fill all.
        filled = np.union1d(columns, np.flatnonzero(inside.sum(0) > max(12, len(inside) / 20)))
        for row, index in np.argwhere(~grid.numeric[first : self.stop, filled])[:1].tolist():
            text, place = grid.cell(first + row, filled[index]), grid.place(first + row, filled[index])
            raise InputError(f"There is {f'{text[:40]!r}, which is no number,' if text else 'a gap'} at {place}.")
        notes = [
            f"The series at {grid.place(self.start, column)} holds text ({text[:20]!r}), and was not read."
            for (row, column), text in grid.texts.items()
            if row == self.start and re.search(r"\d", text) and (self.stop - 1, column) in grid.texts
        ]
        for rows in (range(self.start - 1, -1, -1), range(self.stop, len(grid.lines))):
            partial = []
            for row in rows:
                if not grid.numeric[row, columns].any() or any((row, one) in grid.texts for one in columns.tolist()):
                    break
                partial.append(row)
            if partial and rows.step > 0 and (len(partial) == 1 or grid.numeric[partial][:, columns].sum(1).max() > 1):
                place = grid.place(partial[0], columns[np.argmin(grid.numeric[partial[0], columns])])
                raise InputError(f"The table is cut off, or has a gap, at {place}.")
            if partial and self.clock is not None and grid.numeric[partial, columns[self.clock]].all():
                notes.append(
                    f"{len(partial)} incomplete row(s) from {grid.place(min(partial), columns[0])} were left out."
                )
        if any((self.stop, column) in grid.texts for column in (0, *columns.tolist())):
            text = grid.cell(self.stop, 0)[:40]
            notes.append(f"What follows the numbers, from {grid.place(self.stop, 0)} ({text!r}), was not read.")
        return notes
