"""LeCroy traces: a WAVEDESC block, then the samples. The segments of a sequence become shots.

The layout is parsed here because RigolWFM flattens sequences, and lecroyscope needs a module that Python 3.13
removed.
"""

import math
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from postselect.errors import InputError
from postselect.records.readers.contents import Contents, Signal, as_set, text_of
from postselect.records.readers.options import ReadOptions

NAME = "LeCroy"

_MARK = b"WAVEDESC"
#: A trace fetched over a link starts with a short SCPI reply header.
_LONGEST_PREFIX = 64
_DESCRIPTOR_BYTES = 346
#: Offset from the mark, and struct code.
_FIELDS = {
    "wide": (32, "h"),
    "descriptor_bytes": (36, "i"),
    "text_bytes": (40, "i"),
    "reserved_descriptor_bytes": (44, "i"),
    "trigger_time_bytes": (48, "i"),
    "interleave_time_bytes": (52, "i"),
    "reserved_array_bytes": (56, "i"),
    "sample_bytes": (60, "i"),
    "second_array_bytes": (64, "i"),
    "instrument": (76, "16s"),
    "count": (116, "i"),
    "first_valid": (124, "i"),
    "last_valid": (128, "i"),
    "sparsing": (136, "i"),
    "segments": (144, "i"),
    "gain": (156, "f"),
    "offset": (160, "f"),
    "interval": (176, "f"),
    "start": (180, "d"),
    "units": (196, "48s"),
    "time_units": (244, "48s"),
}
_BLOCKS_BEFORE_SAMPLES = [name for name, (offset, _) in _FIELDS.items() if 36 <= offset < 60]


def recognises(head: bytes) -> bool:
    return _MARK in head[: _LONGEST_PREFIX + len(_MARK)]


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    data = path.read_bytes()
    mark = data.index(_MARK)
    if len(data) < mark + _DESCRIPTOR_BYTES:
        raise InputError(f"The LeCroy trace is cut off inside its header, at byte {len(data)}.")
    order = "<" if data[mark + 34] else ">"
    header = {
        name: _plain(struct.unpack_from(order + code, data, mark + offset)[0])
        for name, (offset, code) in _FIELDS.items()
    }
    _check(header)
    dtype = np.dtype(order + ("i2" if header["wide"] else "i1"))
    first = mark + sum(header[name] for name in _BLOCKS_BEFORE_SAMPLES)
    held = max(0, len(data) - first) // dtype.itemsize
    if held < header["count"]:
        raise InputError(
            f"The LeCroy trace is cut off: its header announces {header['count']} samples, and the file holds {held}."
        )
    codes = np.frombuffer(data, dtype, header["count"], first).reshape(max(1, header["segments"]), -1)
    notes = []
    skipped = 0
    if len(codes) == 1 and 0 <= header["first_valid"] < header["last_valid"] < header["count"]:
        skipped = header["first_valid"]
        codes = codes[:, skipped : header["last_valid"] + 1]
        if codes.size < header["count"]:
            notes.append(f"{header['count'] - codes.size} samples that the scope marks invalid were left out.")
    if header["second_array_bytes"]:
        notes.append("The LeCroy trace holds a second array (extrema or imaginary parts), which was not read.")
    dt = as_set(header["interval"]) * max(1, header["sparsing"])
    known = {"units": header["units"] or "V", "dt": dt, "start": header["start"] + skipped * dt}
    signal = Signal.of(codes, axes=("shot", "time"), packing=(header["gain"], -header["offset"]), **known)
    return Contents({"record": signal}, notes=notes, instrument=header["instrument"])


def _plain(value: Any) -> Any:
    return text_of(value) if isinstance(value, bytes) else value


def _check(header: dict[str, Any]) -> None:
    segments = max(1, header["segments"])
    if header["time_units"].lower() not in ("s", ""):
        raise InputError(f"The LeCroy trace runs over {header['time_units']!r}, not over time.")
    sound = {
        "the sample type": header["wide"] in (0, 1),
        "a block length": min(header[name] for name in _BLOCKS_BEFORE_SAMPLES) >= 0,
        "the header length": header["descriptor_bytes"] >= _DESCRIPTOR_BYTES,
        "the number of samples": header["count"] > 0
        and header["sample_bytes"] == header["count"] * (1 + header["wide"]),
        "the number of segments": header["count"] % segments == 0,
        "the sample interval": 0 < header["interval"] < math.inf,
        "the scale": math.isfinite(header["gain"] + header["offset"] + header["start"]) and header["gain"] != 0,
    }
    for what, holds in sound.items():
        if not holds:
            raise InputError(f"The LeCroy header is damaged: {what} is impossible.")
