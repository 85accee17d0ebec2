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
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import as_set, text_of

NAME = "LeCroy"

_MARK = b"WAVEDESC"
#: A trace fetched over a link starts with a short SCPI reply header.
_LONGEST_PREFIX = 64
_OLD = b"LECROY_1_0"
#: The struct code of each field, and its offset from the mark in the present template and in the old one.
_FIELDS = {
    "wide": ("h", 32, 32),
    "descriptor_bytes": ("i", 36, 36),
    "text_bytes": ("i", 40, 40),
    "reserved_descriptor_bytes": ("i", 44, None),
    "trigger_time_bytes": ("i", 48, 44),
    "interleave_time_bytes": ("i", 52, None),
    "reserved_array_bytes": ("i", 56, None),
    "sample_bytes": ("i", 60, 48),
    "second_array_bytes": ("i", 64, 52),
    "instrument": ("16s", 76, 56),
    "count": ("i", 116, 92),
    "first_valid": ("i", 124, 100),
    "last_valid": ("i", 128, 104),
    "first_sent": ("i", 132, None),
    "sparsing": ("i", 136, None),
    "segments": ("i", 144, 108),
    "gain": ("f", 156, 120),
    "offset": ("f", 160, 124),
    "interval": ("f", 176, 134),
    "start": ("d", 180, 138),
    "units": ("48s", 196, 154),
    "time_units": ("48s", 244, 202),
    "knob_offset": ("f", None, 290),
}
_DESCRIPTOR_BYTES = (346, 320)
_BLOCKS_BEFORE_SAMPLES = list(_FIELDS)[1:7]


def recognises(head: bytes) -> bool:
    return _MARK in head[: _LONGEST_PREFIX + len(_MARK)]


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    data = path.read_bytes()
    mark = data.index(_MARK)
    old = data[mark + 16 :].startswith(_OLD)
    if len(data) < mark + _DESCRIPTOR_BYTES[old]:
        raise InputError(f"The LeCroy trace is cut off inside its header, at byte {len(data)}.")
    order = "<" if data[mark + 34] else ">"
    header: dict[str, Any] = {
        name: _plain(struct.unpack_from(order + code, data, mark + offset)[0]) if (offset := offsets[old]) else 0
        for name, (code, *offsets) in _FIELDS.items()
    }
    _check(header, _DESCRIPTOR_BYTES[old])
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
    if old and header["knob_offset"] != header["offset"]:
        notes.append(
            f"The volts are gain × code − VERTICAL_OFFSET ({header['offset']:g}). Some programs take off "
            f"ACQ_VERT_OFFSET ({header['knob_offset']:g}) instead, which this old template gives in divisions of the "
            "screen. Only the zero differs."
        )
    dt = as_set(header["interval"]) * max(1, header["sparsing"])
    start = header["start"] + header["first_sent"] * as_set(header["interval"]) + skipped * dt
    known = {"units": header["units"] or "V", "dt": dt, "start": start}
    signal = Signal.of(codes, axes=("shot", "time"), packing=(header["gain"], -header["offset"]), **known)
    return Contents({"record": signal}, notes=notes, instrument=header["instrument"])


def _plain(value: Any) -> Any:
    return text_of(value) if isinstance(value, bytes) else value


def _check(header: dict[str, Any], descriptor_bytes: int) -> None:
    segments = max(1, header["segments"])
    if header["time_units"].lower() not in ("s", ""):
        raise InputError(f"The LeCroy trace runs over {header['time_units']!r}, not over time.")
    sound = {
        "the sample type": header["wide"] in (0, 1),
        "a block length": min(header[name] for name in _BLOCKS_BEFORE_SAMPLES) >= 0,
        "the header length": header["descriptor_bytes"] >= descriptor_bytes,
        "the number of samples": header["count"] > 0
        and header["sample_bytes"] == header["count"] * (1 + header["wide"]),
        "the number of segments": header["count"] % segments == 0,
        "the sample interval": 0 < header["interval"] < math.inf,
        "the scale": math.isfinite(header["gain"] + header["offset"] + header["start"]) and header["gain"] != 0,
    }
    for what, holds in sound.items():
        if not holds:
            raise InputError(f"The LeCroy header is damaged: {what} is impossible.")
