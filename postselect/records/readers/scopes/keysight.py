"""Keysight's and Agilent's .bin files. They are parsed here because RigolWFM refuses segmented ones."""

import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers.contents import Contents, Signal, require_bytes
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of

NAME = "Keysight"
_WAVEFORM = struct.Struct("<5if3d2i16s16s24s16s")
_UNITS, _SECONDS = {1: "V", 4: "A", 5: "dB"}, (0, 2)
#: The kinds of buffer.
_NORMAL, _DIGITAL = 1, 6


def recognises(head: bytes) -> bool:
    return head[:4] in (b"AG01", b"AG03", b"AG10")


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    data, contents = path.read_bytes(), Contents()
    size = "q" if data[:4] == b"AG03" else "i"
    length, count = struct.unpack_from(f"<{size}i", data, 4)
    require_bytes(length, len(data), "its waveforms")
    place = 4 + struct.calcsize(f"<{size}i")
    found: dict[str, tuple[int, str, float, float, list[Array]]] = {}
    for _ in range(count):
        header, _, buffers, _, _, _, _, dt, start, x_unit, y_unit, _, _, frame, label = _WAVEFORM.unpack_from(
            data, place
        )
        place, name, contents.instrument = place + max(header, _WAVEFORM.size), text_of(label), text_of(frame)
        for _ in range(buffers):
            header, kind, width, length = struct.unpack_from(f"<ihh{size}", data, place)
            first = place + max(header, 12)
            require_bytes(place := first + abs(length), len(data), f"the waveform {name}")
            if x_unit not in _SECONDS or (kind, width) not in ((_NORMAL, 4), (_DIGITAL, 1)):
                contents.notes.append(f"The waveform {name} is no plain trace over time, and was not read.")
                continue
            values = np.frombuffer(data, "<f4" if kind == _NORMAL else "u1", abs(length) // width, first)
            found.setdefault(name, (kind, _UNITS.get(y_unit, ""), dt, start, []))[-1].append(values)
    for name, (kind, unit, dt, start, segments) in found.items():
        if len({len(one) for one in segments}) > 1:
            raise InputError(f"The segments of the waveform {name} differ in length.")
        signal = Signal.of(
            segments, units=unit * (kind == _NORMAL), dt=float(f"{dt:.14g}"), start=start, axes=("shot", "time")
        )
        contents.add(name, signal, channel=kind == _NORMAL)
        if kind == _DIGITAL and options.record is None and options.trigger is None:
            contents.notes.append(
                f"The digital channel {name} was left out. --record {name} or --trigger {name} uses it."
            )
    return contents
