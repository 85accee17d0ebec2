"""Spreadsheets in Excel's and OpenDocument's formats, through calamine. The table is found as it is in text."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from postselect._resources import require_memory
from postselect.errors import InputError
from postselect.records.readers.contents import Contents, some_of
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables.cells import Grid, Texts, number_in
from postselect.records.readers.tables.layout import contents_of

NAME = "spreadsheet"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


def recognises(head: bytes) -> bool:
    return head.startswith(_OLD_EXCEL)


def holds(archive: zipfile.ZipFile) -> bool:
    return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    """The sheet is the one that --record names, as SHEET or SHEET/COLUMN, or else the only one with a table."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_memory(4 * sum(one.file_size for one in archive.infolist()), "This spreadsheet", "Save it as text.")
    book = CalamineWorkbook.from_filelike(stack.enter_context(path.open("rb")))
    asked = {name.partition("/")[0].casefold() for name in options.asked}
    named = [name for name in book.sheet_names if name.casefold() in asked]
    grids = {
        name: _grid(book.get_sheet_by_name(name).to_python(False), options.decimal)
        for name in named or book.sheet_names
    }
    counts = {name: int(grid.numeric.sum()) for name, grid in grids.items()}
    tables = [name for name, count in counts.items() if count > max(counts.values()) / 10]
    if len(tables) != 1:
        what = (
            f"Several sheets hold tables: {some_of(tables)}. Choose with --record SHEET"
            if tables
            else "No sheet holds numbers"
        )
        raise InputError(f"{what}.")
    contents = contents_of(grids[sheet := tables[0]], options.within(sheet))
    contents.group = sheet
    contents.reasons.append(f"The table is on the sheet {sheet}.")
    if others := [name for name, count in counts.items() if count and name != sheet]:
        contents.notes.append(f"The few numbers on other sheets ({some_of(others)}) were not read.")
    return contents


def _grid(rows: list[list[Any]], decimal: str | None) -> Grid:
    shape = len(rows), max(map(len, rows), default=0)
    numbers, numeric = np.full(shape, np.nan, order="F"), np.zeros(shape, bool, order="F")
    texts: Texts = {}
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            value = (
                cell
                if isinstance(cell, int | float)
                else number_in(cell, decimal or ".")
                if isinstance(cell, str)
                else None
            )
            if value is not None:
                numbers[row, column], numeric[row, column] = value, True
            elif text := str(cell).strip():
                texts[row, column] = text
    return Grid.trimmed(numbers, numeric, texts)
