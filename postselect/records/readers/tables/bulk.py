"""Long text, quickly: its head and tail are read cell by cell, and the plain numbers between by a fast parser."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.records.readers.tables.cells import Grid, decoded, dialect, lines_of, parsed

#: Shorter files are read cell by cell throughout.
_LONG = 2**19
_HEAD_LINES, _TAIL_LINES, _BLOCK = 420, 8, 2**22
#: Arrow is slow on rows with more fields than these.
_WIDE = 256


def grid_in(path: Path, decimal: str | None) -> Grid | None:
    """None unless the body is as plain as the end of the head. The slower reading then finds and names the flaw."""
    if (size := path.stat().st_size) < _LONG:
        return None
    with path.open("rb") as stream:
        head, tail = _ends(stream, size)
        if b"\0" in head or len(head) + len(tail) >= size or head.count(b"\r") > head.count(b"\n"):
            return None
        above, below = lines_of(decoded(head))[:-1], lines_of(decoded(tail))
        delimiter, decimal = dialect(above + below, decimal)
        (first, known, texts), (last, also, later) = (parsed(lines, delimiter, decimal) for lines in (above, below))
        used = np.flatnonzero(known[-1])
        if not used.size or any(row >= len(above) - 2 for row, _ in texts):
            return None
        rows = sum(block.count(b"\n") for block in _blocks(stream, len(head), size - len(tail)))
        shape = len(above) + rows + len(below), max(first.shape[1], last.shape[1])
        require_memory(20 * shape[0] * shape[1], "Reading this text", "Split it, or save it in a binary format.")
        numbers, numeric, row = np.empty(shape, order="F"), np.zeros(shape, bool, order="F"), len(above)
        fields = len(above[-1].split() if delimiter == " " else above[-1].split(delimiter))
        for block in _blocks(stream, len(head), size - len(tail)):
            if (columns := _columns(block, delimiter, decimal, fields, used)) is None:
                return None
            for column, values in zip(used.tolist(), columns, strict=True):
                numbers[row : row + len(values), column] = values
            row += len(columns[0])
    if row != len(above) + rows:
        return None
    numeric[len(above) : row, used] = True
    for start, values, marks in ((0, first, known), (row, last, also)):
        part = np.s_[start : start + len(values), : values.shape[1]]
        numbers[part], numeric[part] = values, marks
    return Grid.trimmed(
        numbers, numeric, texts | {(row + line, column): text for (line, column), text in later.items()}
    )


def _ends(stream: BinaryIO, size: int) -> tuple[bytes, bytes]:
    """Whole lines. Of very long ones, a few are enough."""
    head = bytearray()
    for count in range(_HEAD_LINES):
        head += stream.readline(_BLOCK)
        if count > 16 and len(head) > _LONG // 4:
            break
    stream.seek(max(0, size - _TAIL_LINES * max(512, len(head) // (count + 1))))
    stream.readline()
    return bytes(head), stream.read()


def _blocks(stream: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    stream.seek(start)
    while (left := stop - stream.tell()) > 0:
        block = stream.read(min(_BLOCK, left))
        yield block if block.endswith(b"\n") else block + stream.readline()


def _columns(block: bytes, delimiter: str, decimal: str, fields: int, used: Array) -> list[Array] | None:
    padded = delimiter == " " and re.search(rb"(?m)^ | \s|\t", block[:4096])
    if padded or (fields > _WIDE and len(used) == fields):
        try:
            with warnings.catch_warnings(action="ignore"):
                text = io.BytesIO(block.replace(b",", b".") if decimal == "," and b"." not in block else block)
                values = np.loadtxt(text, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
        except ValueError:
            return None
        return list(values.T) if values.shape[1] == len(used) == fields and decimal != delimiter else None
    import pyarrow as pa
    from pyarrow import csv

    titles = list(map(str, range(fields)))
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=titles, block_size=2**19),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(titles, pa.float64()), null_values=[""], decimal_point=decimal
            ),
        )
    except pa.ArrowInvalid:
        return None
    empty = [0 if index in used else len(table) for index in range(fields)]
    if [one.null_count for one in table.columns] != empty:
        return None
    return [table.column(index).to_numpy() for index in used.tolist()]
