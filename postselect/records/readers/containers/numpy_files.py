"""NumPy's .npy files and .npz archives. Pickled arrays are never loaded."""

import math
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from postselect._resources import format_bytes
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile
from postselect.records.readers.tables.columns import Column
from postselect.records.readers.tables.shots import add_table

NAME = "NumPy"


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def holds(archive: zipfile.ZipFile) -> bool:
    return any(name.endswith(".npy") for name in archive.namelist())


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    contents = Contents()
    with path.open("rb") as stream:
        archived = stream.read(2) == b"PK"
    if not archived:
        _add(contents, "record", lambda: path.open("rb"), path.stat().st_size, options)
        if "record" in contents.arrays and not contents.tabular and contents.arrays["record"].size > LONG_SHOT:
            contents.arrays["record"] = replace(contents.arrays["record"], window=InFile.of(_piece, path))
        return contents
    archive = stack.enter_context(zipfile.ZipFile(path))
    for member in [one for one in archive.infolist() if one.filename.endswith(".npy")]:
        _add(contents, member.filename.removesuffix(".npy"), partial(archive.open, member), member.file_size, options)
    return contents


def _piece(path: Path, key: Sequence[slice]) -> Array:
    """The file is mapped anew each time, since the pages of a map that stays open count as the program's memory."""
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[tuple(key)])


def _add(contents: Contents, name: str, opened: Callable[[], IO[bytes]], held: int, options: ReadOptions) -> None:
    with opened() as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
            stream
        )
        held -= stream.tell()

    def load(field: str | None = None) -> Array:
        with opened() as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
        return values if field is None else values[field]

    if dtype.hasobject:
        if name.lower() in ("record", "outcome"):
            raise InputError(
                f"{name} is a pickled object array, which is never loaded. Save it as a rectangular array of numbers."
            )
        contents.notes += [f"The array {name} is pickled, and was not loaded."] * (math.prod(shape) > 1)
        return
    if (size := math.prod(shape) * dtype.itemsize) > held:
        raise InputError(
            f"The array {name} is cut off: it claims {format_bytes(size)}, but holds {format_bytes(held)}."
        )
    if (
        dtype.names
        and name == "record"
        and len(shape) == 1
        and shape[0] > 1
        and not any(dtype[one].shape for one in dtype.names)
    ):
        table = Signal(shape, load).codes()
        add_table(contents, [Column.of(*units.split_label(one), table[one]) for one in dtype.names], options)
    elif dtype.names:
        for field in dtype.names:
            contents.add(field, Signal(shape + dtype[field].shape, partial(load, field)))
    elif math.prod(shape) == 1 and name.lower() not in ("outcome", "angle", "basis"):
        contents.settings[name] = load()
    elif dtype.kind in "biufc" or name.lower() in ("record", "outcome"):
        contents.add(name, Signal(shape, load))
    elif dtype.kind in "SUmM":
        contents.add_text(name, Signal(shape, load))
