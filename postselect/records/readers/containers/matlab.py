"""MAT files of all versions. The fields of structs and the cells of cell arrays are named like paths."""

import struct
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from postselect.errors import InputError
from postselect.records.readers.containers import hdf5_datasets
from postselect.records.readers.contents import Contents, Signal, require_bytes, some_of
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of

NAME = "MAT"
_HEADER_BYTES, _DEEPEST = 128, 16
_NUMBERS = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def recognises(head: bytes) -> bool:
    return _version(head) is not None


def _version(head: bytes) -> float | None:
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI"):
        return 7.3 if b"\x02" in head[124:126] else 5
    # Version 4 has no mark: a type, the rows, the columns, a flag for complex, and the length of the name that follows.
    for order, machine in (("<", 0), (">", 1)) if len(head) > 22 else ():
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", head)
        name = head[20 : 20 + min(length, 128)]
        plausible = kind // 100 == 10 * machine and kind % 100 // 10 < 6 and kind % 10 < 3 and imaginary < 2
        if (
            plausible
            and max(rows, columns) < 2**31
            and name.endswith(b"\0")
            and name[:-1].decode("latin-1").isidentifier()
        ):
            return 4
    return None


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    stream, contents, unread = stack.enter_context(path.open("rb")), Contents(), list[str]()
    if (version := _version(head := stream.read(256))) == 7.3:
        file = stack.enter_context(h5py.File(stream))
        for name in [name for name in file if not name.startswith("#")]:
            _add_node(contents, name, file, name, unread)
    else:
        import scipy.io

        place = _HEADER_BYTES
        while version == 5 and stream.seek(place) and len(tag := stream.read(8)) == 8:
            place += 8 + int.from_bytes(tag[4:], "little" if head[126:128] == b"IM" else "big")
            require_bytes(place, path.stat().st_size, "a variable")
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(stream, struct_as_record=False)
        for name in [name for name in variables if not name.startswith("__")]:
            _add(contents, name, variables[name], unread)
    if not contents.arrays:
        why = f"{some_of(unread)}." if unread else "Tables and other objects cannot be read."
        raise InputError(f"The MAT file holds no arrays of numbers. {why}")
    for one in unread:
        asked = one.partition(" ")[0].casefold() in {name.casefold() for name in ("record", "outcome", *options.asked)}
        if asked:
            raise InputError(f"{one}.")
    contents.reasons += [f"Not read: {some_of(unread)}."] * bool(unread)
    contents.instrument = str(contents.settings.get("model", ""))
    _tektronix_iq(contents)
    return contents


def _add(contents: Contents, name: str, value: Any, unread: list[str]) -> None:
    from scipy.io.matlab import mat_struct

    if isinstance(value, mat_struct):
        for field in [name for name in vars(value) if not name.startswith("_")]:
            _add(contents, f"{name}/{field}", getattr(value, field), unread)
    elif not isinstance(value, np.ndarray) or value.dtype.names:
        unread.append(f"{name} is {'sparse' if hasattr(value, 'toarray') else 'an object'}")
    elif not value.size:
        unread.append(f"{name} is empty")
    elif value.size > 1 and all(np.asarray(one).dtype.kind == "U" and np.size(one) == 1 for one in value.flat):
        contents.add_text(name, Signal.of([np.asarray(one).item().rstrip() for one in value.ravel("F")]))
    elif value.dtype == object and value.size > 1 and all(_is_number(one) for one in value.flat):
        contents.add(name, Signal.of([one.item() for one in value.ravel("F")]))
    elif value.dtype == object:
        for index, one in enumerate(value.ravel("F"), 1):
            _add(contents, name if value.size == 1 else f"{name}/{index}", one, unread)
    elif value.size == 1 and name.lower() not in ("angle", "basis"):
        contents.settings[name] = value.item()
    elif value.dtype.kind in "biufc":
        contents.add(name, Signal.of(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biufc"


def _add_node(contents: Contents, name: str, parent: h5py.Group, key: Any, unread: list[str]) -> None:
    """In version 7.3 a cell holds references, and so does each field of an array of structs."""
    if name.count("/") > _DEEPEST or (
        isinstance(key, str) and not isinstance(parent.get(key, getlink=True), h5py.HardLink)
    ):
        return
    node = parent[key]
    kind = text_of(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs or node.attrs.get("MATLAB_empty"):
        unread.append(f"{name} is {'sparse' if 'MATLAB_sparse' in node.attrs else 'empty'}")
    elif kind not in ("", "struct", "cell", "char", *_NUMBERS):
        unread.append(f"{name} is an object of the class {kind}")
    elif isinstance(node, h5py.Group):
        for field, one in node.items():
            if isinstance(one, h5py.Dataset) and h5py.check_ref_dtype(one.dtype) and "MATLAB_class" not in one.attrs:
                for index, reference in enumerate(one[()].ravel(), 1):
                    _add_node(contents, f"{name}/{index}/{field}", node.file, reference, unread)
            else:
                _add_node(contents, f"{name}/{field}", node, field, unread)
    elif h5py.check_ref_dtype(node.dtype):
        _add_cells(contents, name, node, unread)
    elif kind == "char" or node.size == 1:
        values = np.atleast_2d(hdf5_datasets.load(node)).T
        _add(contents, name, np.array(["".join(map(chr, row)) for row in values]) if kind == "char" else values, unread)
    else:  # MATLAB counts its axes from the other end.
        contents.add(name, Signal(node.shape[::-1], lambda: hdf5_datasets.load(node).T))


def _add_cells(contents: Contents, name: str, node: h5py.Dataset, unread: list[str]) -> None:
    keys = [name] if node.size == 1 else [f"{name}/{index + 1}" for index in range(node.size)]
    for key, reference in zip(keys, node[()].ravel(), strict=True):
        _add_node(contents, key, node.file, reference, unread)
    if node.size > 1 and all(key in contents.settings for key in keys):
        values = Signal.of([contents.settings.pop(key) for key in keys])
        (contents.add_text if values.load().dtype.kind == "U" else contents.add)(name, values)


def _tektronix_iq(contents: Contents) -> None:
    """Its sample interval is that of the interleaved values, so a pair of I and Q takes twice as long."""
    settings = contents.settings
    if settings.get("waveformType") == "IQ" and "IQData" in contents.arrays and "sampleInterval" in settings:
        step = float(settings["sampleInterval"])
        start = -float(settings.get("zeroIndex", 0)) * step
        contents.arrays["IQData"] = replace(contents.arrays["IQData"], dt=2 * step, start=start)
