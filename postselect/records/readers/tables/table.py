"""Finding the table in a grid of cells: its columns, with their names and units."""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping, names, stamps, units
from postselect.records.readers.contents import Contents
from postselect.records.readers.tables.cells import Grid
from postselect.records.readers.tables.columns import Column, clock_among

_LONGEST_PREAMBLE, _PROBED = 400, 4096


@dataclass(frozen=True)
class Table:
    """The rows from `start` up to `stop` of the grid's `columns`, which hold numbers."""

    grid: Grid
    columns: Array
    start: int
    stop: int

    @classmethod
    def find(cls, grid: Grid) -> Self | None:
        counts = grid.numeric.sum(1, dtype=np.int32)
        if not counts.any():
            return None
        # Rows of data hold about as many numbers as the later rows mostly do.
        wide = np.flatnonzero(counts > counts.max() / 8)
        later = wide[len(wide) // 2 :: 1 + len(wide) // _PROBED]
        columns = np.flatnonzero(grid.numeric[later].mean(0) > 0.5)
        whole = np.asarray(grid.numeric[:, columns].all(1))
        if not columns.size or not whole.any():
            return None
        start, stop = int(np.argmax(whole)), len(whole) - int(np.argmax(whole[::-1]))
        # A few numbers may be settings, if a row of names comes after them.
        for row in np.flatnonzero(~whole[: min(stop, _LONGEST_PREAMBLE)]).tolist():
            named = row > start and all((row, column) in grid.texts for column in columns.tolist())
            if named and whole[:row].sum() <= 3 < whole[row:].sum() and (len(columns) > 1 or row - start == 1):
                start = row + int(np.argmax(whole[row:]))
        first = grid.numbers[start, columns]
        if (
            len(columns) > 2
            and stop - start > 2
            and any(np.array_equal(first, np.arange(len(first)) + n) for n in (0, 1))
        ):
            start += 1  # The columns are numbered.
        return cls(grid, columns, start, stop)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stop - self.start, len(self.columns)

    @cached_property
    def fields(self) -> list[Column]:
        """The columns of numbers, and those that are full of text, from left to right."""
        grid, rows, found = self.grid, range(self.start, self.stop), []
        for column, (name, unit) in zip(self._filled, self._labels, strict=True):
            numeric = grid.numeric[self.start, column] and grid.numeric[self.start : self.stop, column].all()
            values = (
                grid.numbers[self.start : self.stop, column] if numeric else [grid.cell(row, column) for row in rows]
            )
            found.append(Column.of(name, unit, values, partial(self._place, column)))
        return found

    def _place(self, column: int, row: int) -> str:
        return self.grid.place(self.start + row, column)

    @cached_property
    def _filled(self) -> list[int]:
        """A column of labels may mix words and numbers. Settings beside the data fill only its first rows."""
        texts, rows = self.grid.texts, range(self.start, self.stop)
        others = {column for row, column in texts if row in rows} - set(self.columns.tolist())
        full = [one for one in others if len(rows) > 1 and all(self.grid.cell(row, one) for row in reversed(rows))]
        return sorted([*self.columns.tolist(), *full])

    @cached_property
    def _labels(self) -> list[tuple[str, str]]:
        """The name and the unit of each filled column, from the rows just above; empty where there is none."""
        if keyed := self._keyed_labels():
            return keyed
        titles = found = [""] * len(self._filled)
        numbers = [self._filled.index(column) for column in self.columns.tolist()]
        last = self.start - 1 - len(self._partial_rows(range(self.start - 1, -1, -1)))
        for row in range(last, max(-1, last - 3), -1):
            cells = [self.grid.cell(row, column) for column in self._filled]
            own = [cells[index] for index in numbers]
            if not any(found) and self._holds_units(row, own):
                found = ["" if _names_nothing(cell) else cell.strip("()[] ") for cell in cells]
            elif _names_all(own) and not self._is_setting(row):
                titles = cells
                break
        return [
            (name, unit * (not units.is_placeholder(unit)) or below or name * (len(name) > 3 and units.is_unit(name)))
            for (name, unit), below in zip(map(units.split_label, titles), found, strict=True)
        ]

    def _holds_units(self, row: int, cells: list[str]) -> bool:
        own = [cell for cell in cells if not _names_nothing(cell) or cell.lower() == "x"]
        if not self._is_header(row - 1):
            titled = (
                any(names.counts_shots(self.grid.cell(row, one)) for one in self._filled) or len(cells) > len(own) + 1
            )
            return bool(own) and not titled and all(map(units.is_unit, own))
        # Under a row of names, some columns may have a unit that is not known here.
        strange = [cell for cell in own if not units.may_be_unit(cell)]
        return (
            len(strange) <= (len(own) > 1) * max(1, len(cells) // 3)
            and not self._is_setting(row)
            and (any(map(units.is_unit, own)) or not strange)
        )

    def _keyed_labels(self) -> list[tuple[str, str]]:
        """Yokogawa starts each row of its header with a key, above the column of times."""
        rows = {units.plain(self.grid.cell(row, 0)): row for row in range(min(self.start, _LONGEST_PREAMBLE))}
        if "tracename" not in rows:
            return []
        unit = next((row for key, row in rows.items() if key in units.VERTICAL_UNITS), len(self.grid.lines))
        return [
            (self.grid.cell(rows["tracename"], one), self.grid.cell(unit, one)) if one else ("time", "")
            for one in self._filled
        ]

    def _is_header(self, row: int) -> bool:
        """The samples of a shot may be headed by their numbers."""
        texts = [(row, column) in self.grid.texts for column in self.columns.tolist()]
        full = _names_all([self.grid.cell(row, column) for column in self.columns.tolist()])
        return full and (all(texts) or (any(texts) and len(texts) > 2)) and not self._is_setting(row)

    def _is_setting(self, row: int) -> bool:
        first = self.grid.cell(row, int(self.columns[0]))
        known = units.INTERVAL | units.RATE | units.LENGTH | units.START | units.VERTICAL_UNITS | units.HORIZONTAL_UNITS
        texts = sum((row, column) in self.grid.texts for column in self.columns[:8].tolist())
        return texts < 3 and (units.plain(units.split_label(first)[0]) in known or bool(re.search(r"[=:]", first)))

    @cached_property
    def clock(self) -> Column | None:
        return None if (index := clock_among(self.fields)) is None else self.fields[index]

    @property
    def evidence(self) -> float:
        """How sure it is that time runs down these columns."""
        if self.shape[0] < 2:
            return -1
        named = any(re.search(r"[^\W\d_]", one.name + one.unit) for one in self.fields[:50])
        times = np.zeros(1) if self.clock is None else self.clock.values[:_PROBED]
        runs = bool(np.any(times != times[0]))
        timed = runs and self.clock is not None and self.clock.is_time
        if len(self.columns) == 1:
            return 2.5 + 2 * timed
        # A few values may rise evenly by chance, and 0, 1, 2 may be the numbers of the other direction's series.
        clocked = 2 * runs if timed or len(times) > 7 else 0.75 * runs
        counted = (
            0.5 * self.fields[0].numbers_rows if self.fields[0] is not self.clock else -0.25 * bookkeeping.counts(times)
        )
        return 4 * timed + clocked + named + counted

    @cached_property
    def _clock_column(self) -> int | None:
        return next(
            (at for at, one in zip(self._filled, self.fields, strict=True) if one is self.clock and at in self.columns),
            None,
        )

    def _first_row_is_broken(self) -> bool:
        """Whether the row above the numbers holds data too: it has the time before, or stands under the names."""
        row, grid, clock = self.start - 1, self.grid, self._clock_column
        dated = [one for one in self._filled if stamps.is_time(grid.cell(self.start, one))]
        if dated and stamps.is_time(grid.cell(row, dated[0])) and not grid.cell(row, dated[0])[0].isalpha():
            return True
        if row < 0 or not (numeric := grid.numeric[row, self.columns]).any() or self._is_setting(row):
            return False
        if clock is not None and grid.numeric[row, clock]:
            before, *times = grid.numbers[row : row + 3, clock]
            texts = any((row, column) in grid.texts for column in self.columns.tolist())
            return texts and bool(np.isclose(times[0] - before, times[-1] - times[0], 0.05, 0))
        words = sum((row - 1, column) in grid.texts for column in self.columns.tolist())
        under = words >= len(self.columns) - 1 > 0 or words == len(self.columns)
        return (
            under
            and not self._is_setting(row - 1)
            and not numeric.all()
            and bool(np.any(grid.numbers[row, self.columns][numeric] % 1))
        )

    def _partial_rows(self, rows: range) -> list[int]:
        """Those from the first on that hold some of the numbers, and no text."""
        found = []
        for row in rows:
            if not self.grid.numeric[row, self.columns].any() or any(
                (row, one) in self.grid.texts for one in self.columns.tolist()
            ):
                break
            found.append(row)
        numbered = (
            found and rows.step < 0 and self.grid.numeric[found[0], self.columns[1:]].all() and len(self.columns) > 2
        )
        return [] if numbered and found == [0] else found

    def check(self, contents: Contents) -> None:
        """Refuse a gap or a stray text among the numbers, and note what was left out."""
        grid, columns, clock = self.grid, self.columns, self._clock_column
        first, inside = self.start - self._first_row_is_broken(), grid.numeric[self.start : self.stop]
        # Settings beside the data fill a few rows. A series that fills more must fill all.
        busy = np.flatnonzero(np.count_nonzero(inside, 0) > max(12, len(inside) / 20))
        labels = [one for one in self._filled if one not in columns and inside[:, one].mean() < 0.9]
        filled = np.setdiff1d(np.union1d(columns, busy), labels).astype(int)
        if not (numeric := grid.numeric[first : self.stop, filled]).all():
            row, index = np.argwhere(~numeric)[0].tolist()
            text, place = grid.cell(first + row, filled[index]), grid.place(first + row, filled[index])
            raise InputError(f"There is {f'{text[:40]!r}, which is no number,' if text else 'a gap'} at {place}.")
        contents.notes += [
            f"The column {text} at {grid.place(row, column)} is empty."
            for (row, column), text in grid.texts.items()
            if self.start - 3 <= row < self.start and text.casefold() == "outcome" and column not in self._filled
        ]
        for rows in (range(self.start - 1, -1, -1), range(self.stop, len(grid.lines))):
            partial = self._partial_rows(rows)
            if partial and rows.step > 0 and (len(partial) == 1 or grid.numeric[partial][:, columns].sum(1).max() > 1):
                place = grid.place(partial[0], columns[np.argmin(grid.numeric[partial[0], columns])])
                contents.cut = f"The table is cut off, or has a gap, at {place}."
                if partial != [len(grid.lines) - 1]:
                    raise InputError(contents.cut)
            elif partial and clock is not None and grid.numeric[partial, clock].all():
                contents.notes.append(
                    f"{len(partial)} incomplete row(s) from {grid.place(min(partial), columns[0])} were left out."
                )
        if not contents.cut and any((self.stop, column) in grid.texts for column in (0, *columns.tolist())):
            text = grid.cell(self.stop, 0)[:40]
            contents.notes.append(
                f"What follows the numbers, from {grid.place(self.stop, 0)} ({text!r}), was not read."
            )


def _names_all(cells: list[str]) -> bool:
    """An index may have no name. It comes first, unless the columns were sorted."""
    return any(cells) and (all(cells[1:]) or (len(cells) > 3 and cells.count("") == 1))


def _names_nothing(cell: str) -> bool:
    """In a row of units, whether a cell stands over a column that has none."""
    counter = names.counts_rows(cell) and cell != "N" and not names.is_time(cell)
    return units.is_placeholder(cell) or (counter and not units.is_unit(cell))
