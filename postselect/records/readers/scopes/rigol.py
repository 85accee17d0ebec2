"""Rigol's .wfm and .bin files, through RigolWFM."""

import io
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from postselect.errors import InputError
from postselect.records.readers.contents import Contents, Signal, require_bytes
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import as_set

NAME = "Rigol"
#: RigolWFM knows this family only by a file's ending.
_DHO = b"\x02\x00\x00\x00"
_DS1000Z = b"\x01\xff\xff\xff"
_MARKS = (
    b"RG01",
    b"RG03",
    b"\xa5\xa5\x38\x00",
    b"\xa5\xa5\x00\x00",
    b"\xa1\xa5\x00\x00",
    b"\xa5\xa5\xa4\x01",
    _DS1000Z,
    _DHO,
)


def recognises(head: bytes) -> bool:
    return head.startswith(_MARKS)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    from RigolWFM import wfm

    with path.open("rb") as stream:
        head = stream.read(12)
    if head.startswith(b"RG03"):
        require_bytes(int.from_bytes(head[4:12], "little"), path.stat().st_size, "its waveforms")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        file = wfm.Wfm.from_file(str(path), "DHO" if head.startswith(_DHO) else "auto")
    contents = Contents(instrument=str(file.header_name))
    if head.startswith(_DS1000Z):
        contents.notes.append(
            "The volts of a Rigol DS1000Z .wfm are approximate, since the file lacks the scope's calibration: their "
            "scale can be 15 % off, and their zero too. Save as CSV where the volts matter."
        )
    for channel in file.channels:
        if (held := 0 if channel.volts is None else len(channel.volts)) < channel.points:
            raise InputError(f"The file is cut off: {channel.name} announces {channel.points} samples, and has {held}.")
        unit = {"a": "A", "w": "W"}.get(getattr(channel.unit, "name", ""), "V")
        dt, start = as_set(float(channel.seconds_per_point)), float(channel.times[0])
        contents.add(
            channel.name.replace(" ", ""), Signal.of(channel.volts, units=unit, dt=dt, start=start), channel=True
        )
    for name, bits in file.logic_channels.items():
        contents.add(name, Signal.of(np.asarray(bits), dt=file.logic_seconds_per_point))
    if file.logic_channels and options.record is None and options.trigger is None:
        contents.notes.append(
            f"The digital channels {', '.join(file.logic_channels)} were left out. --trigger NAME uses one."
        )
    return contents
