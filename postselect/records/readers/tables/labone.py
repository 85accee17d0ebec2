"""The two kinds of text from Zurich Instruments' LabOne that are no plain table.

The Plotter and the Scope write one signal after another, each under lines that start with %. The acquisition modules
write a row for each field of each chunk.
"""

import itertools
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from postselect._resources import require_memory
from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables.cells import Grid, decoded, lines_of
from postselect.records.readers.tables.table import Table

NAME = "Zurich Instruments LabOne"
_FIELDS = re.compile(r"\W*chunk\W+timestamp\W+size\W+fieldname", re.IGNORECASE)


def recognises(head: bytes) -> bool:
    text = decoded(head)
    return bool(_FIELDS.match(text) or re.match(r"(?is)\s*%(?:[^\n]*[\r\n]+%)*?\s*(module:|zurich|labone)", text))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    require_memory(20 * path.stat().st_size, "Reading this text", "Split it, or save it as HDF5.")
    lines = lines_of(decoded(path.read_bytes()))
    contents = Contents(instrument="Zurich Instruments")
    (_add_fields if _FIELDS.match(lines[0]) else _add_blocks)(contents, lines, options.decimal)
    if not contents.arrays:
        raise InputError("The LabOne file is cut off before its samples.")
    return contents


def _add_blocks(contents: Contents, lines: list[str], decimal: str | None) -> None:
    numbered = [(number, line) for number, line in enumerate(lines) if line.strip()]
    groups = [list(group) for _, group in itertools.groupby(numbered, lambda pair: pair[1].lstrip().startswith("%"))]
    for heading, rows in zip(groups[::2], groups[1::2], strict=False):
        # The lines above are kept, though empty, so that messages count as the file does.
        table = Table.find(Grid.of("\n" * rows[0][0] + "\n".join(lines[rows[0][0] : rows[-1][0] + 1]), decimal))
        if table is None or len(table.columns) < 2:
            raise InputError(f"There are no times and values from line {rows[0][0] + 1} on.")
        table.check(contents)
        titles = [units.split_label(one) for one in re.split(r"[,;\t]", heading[-1][1].strip())]
        titles = titles if len(titles) == len(table.fields) else [("Time", "")] + [("signal", "")] * len(table.fields)
        first, *signals = table.fields
        clock = contents.add("time", Signal.of(first.values, units=titles[0][1], coordinate=True, place=first.place))
        for one, (name, unit) in zip(signals, titles[1:], strict=False):
            contents.add(name, Signal.of(one.values, units=unit, clock=clock, place=one.place), channel=True)


def _add_fields(contents: Contents, lines: list[str], decimal: str | None) -> None:
    """Each chunk is a shot."""
    grid, found = Grid.of("\n".join(lines), decimal), dict[str, list[int]]()
    for row in range(1, len(grid.lines)):
        found.setdefault(grid.cell(row, 3), []).append(row)
    sizes = grid.numeric[:, 4:].sum(1)
    for name, rows in found.items():
        whole = [row for row in rows if sizes[row] == sizes[rows[0]] and grid.numeric[row, 4 : 4 + sizes[row]].all()]
        if whole != rows[: len(whole)] or len(whole) < len(rows) - 1 or not whole:
            odd = min(set(rows) - set(whole))
            signal = Signal.refused(
                (len(rows), 2), InputError(f"The row of {name} at line {grid.lines[odd]} has a gap, or another length.")
            )
        else:
            notes = ("The last shot is incomplete, and was left out.",) * (len(whole) < len(rows))
            values = np.ascontiguousarray(grid.numbers[whole, 4 : 4 + sizes[rows[0]]])
            signal = Signal.of(values, axes=("shot", "time"), notes=notes, interrupted=bool(notes))
        if name and sizes[rows[0]]:
            contents.add(name, signal)
