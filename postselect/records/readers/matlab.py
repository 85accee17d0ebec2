"""MAT files up to version 7. Those of version 7.3 are HDF5."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from postselect.errors import InputError
from postselect.records.readers.contents import Contents, Signal, require_bytes
from postselect.records.readers.options import ReadOptions

NAME = "MAT"
_HEADER_BYTES = 128


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    import scipy.io

    with path.open("rb") as stream:
        little, place, size = stream.read(_HEADER_BYTES).endswith(b"IM"), _HEADER_BYTES, path.stat().st_size
        while len(tag := stream.read(8)) == 8:
            place += 8 + int.from_bytes(tag[4:], "little" if little else "big")
            require_bytes(place, size, "a variable")
            stream.seek(place)
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(stream, struct_as_record=False)
    contents = Contents()
    for name, value in variables.items():
        if not name.startswith("__"):
            _add(contents, name, value)
    if not contents.arrays:
        raise InputError("The MAT file holds no arrays of numbers. Tables and other objects cannot be read.")
    contents.instrument = str(contents.settings.get("model", ""))
    return contents


def _add(contents: Contents, name: str, value: Any) -> None:
    """The fields of structs and the cells of cell arrays are named like paths."""
    if hasattr(value, "_fieldnames"):
        for field in value._fieldnames:
            _add(contents, f"{name}/{field}", getattr(value, field))
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.size > 1 and all(np.asarray(one).dtype.kind == "U" and np.size(one) == 1 for one in value.flat):
        contents.texts[name] = Signal.of([np.asarray(one).item().rstrip() for one in value.ravel("F")])
    elif value.dtype == object:
        for index, one in enumerate(value.ravel("F"), 1):
            _add(contents, name if value.size == 1 else f"{name}/{index}", one)
    elif value.size == 1 and name.lower() != "angle":
        contents.settings[name] = value.item()
    elif value.dtype.kind in "biufc":
        contents.add(name, Signal.of(value))
