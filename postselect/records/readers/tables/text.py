"""Delimited text from any instrument or spreadsheet."""

import re
from contextlib import ExitStack
from pathlib import Path

from postselect._resources import require_memory
from postselect.errors import InputError
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables import bulk
from postselect.records.readers.tables.cells import Grid, decoded
from postselect.records.readers.tables.layout import contents_of

NAME = "delimited text"
_PROBED = 4096
#: A number, or a word that is short enough for a name.
_CELL = re.compile(r"[-+−]?[\d.]{1,24}(e[-+]?\d+)?|[^\d].{0,23}", re.IGNORECASE)


def recognises(head: bytes) -> bool:
    """Text holds next to no control characters, and is mostly ASCII where it holds numbers."""
    text = decoded(head).rstrip("\0")
    controls = sum(character < " " and character not in "\t\r\n\f\x1a" for character in text)
    if len(text) > 1000 and not re.search(r"[\r\n]", text):  # A quiet converter's codes may all be printable.
        cells = [one for one in re.split(r'[\s,;|"]+', text) if one]
        if sum(len(one) for one in cells if _CELL.fullmatch(one)) < 0.8 * sum(map(len, cells)):
            return False
    return controls <= len(text) // 200 and sum(character > "~" for character in text) <= max(200, len(text) // 2)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    return contents_of(grid_in(path, options.decimal), options)


def grid_in(path: Path, decimal: str | None) -> Grid:
    size = path.stat().st_size
    with path.open("rb") as stream:
        for place in (size // 8 * 4, max(0, size - _PROBED) // 4 * 4):
            stream.seek(place)
            if size > _PROBED and not recognises(stream.read(_PROBED)) and not _is_wide(path):
                raise InputError(
                    f"It starts as text, and holds binary data near byte {place}, in a format that postselect does not "
                    "know. If those are bare samples, --raw TYPE,skip=BYTES reads them."
                )
    if (grid := bulk.grid_in(path, decimal)) is not None:
        return grid
    require_memory(20 * size, "Reading this text", "Split it, or save it in a binary format.")
    return Grid.of(decoded(path.read_bytes()), decimal)


def _is_wide(path: Path) -> bool:
    """Whether its characters take several bytes each, so that a piece of it does not decode alone."""
    with path.open("rb") as stream:
        return stream.read(400).count(0) > 100
