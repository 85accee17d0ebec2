"""National Instruments' TDMS files, through npTDMS."""

import logging
import threading
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile

NAME = "NI TDMS"
#: A segment starts with its mark, flags, version, length, and the length of its header.
_LEAD_BYTES, _BIG_ENDIAN = 28, 0x40


def recognises(head: bytes) -> bool:
    return head.startswith(b"TDSm")


class _Channel:
    """Reads pieces of one channel. The file stays open between them, since its index is slow to read."""

    def __init__(self, group: str, name: str) -> None:
        self._names, self._lock, self._channel = (group, name), threading.Lock(), cast(Any, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Channel, self._names

    def __call__(self, path: Path, key: Sequence[slice]) -> Array:
        import nptdms

        with self._lock:
            if self._channel is None:
                weakref.finalize(self, (stream := path.open("rb")).close)
                self._channel = nptdms.TdmsFile.open(stream)[self._names[0]][self._names[1]]
            return self._channel.read_data(key[0].start, key[0].stop - key[0].start)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    """The arrays are called GROUP/CHANNEL. If there is one group, its channels are the record."""
    import nptdms

    nptdms.log.log_manager.set_level(logging.ERROR)
    file = stack.enter_context(nptdms.TdmsFile.open(stack.enter_context(path.open("rb"))))
    status = file.file_status
    cut = status.incomplete_final_segment or _ends_in_a_header(path)
    note = f"The TDMS file is cut off inside its last segment, at byte {path.stat().st_size}. That part was left out."
    contents, groups = (
        Contents(notes=[note] * cut),
        [group for group in file.groups() if any(map(len, group.channels()))],
    )
    contents.settings = {key: value for key, value in file.properties.items() if np.isscalar(value)}
    for group in groups:
        contents.settings |= {f"{group.name}/{key}": one for key, one in group.properties.items() if np.isscalar(one)}
        for channel in group.channels():
            part = (status.channel_statuses or {}).get(channel.path) if status.incomplete_final_segment else None
            length = len(channel) - (part.read_length if part and _is_broken(status) else 0)
            name = f"{group.name}/{channel.name}"
            if length > 1 and channel.dtype.kind in "biufc":
                signal = _signal(channel, length, {**file.properties, **group.properties, **channel.properties}, group)
                window = InFile.of(_Channel(group.name, channel.name), path) if length > LONG_SHOT else None
                contents.add(name, replace(signal, window=window, interrupted=cut), channel=len(groups) == 1)
            elif length > 1:
                contents.add_text(name, Signal((length,), partial(channel.read_data, 0, length), interrupted=cut))
            elif length:
                contents.settings[name] = channel[0]
    if cut and not contents.arrays:
        raise InputError(f"The TDMS file is cut off inside its first segment, at byte {path.stat().st_size}.")
    return contents


def _is_broken(status: Any) -> bool:
    """A writer that crashes may leave a segment's length unset, though all its samples are there."""
    return any(one.read_length != one.expected_length for one in status.channel_statuses.values())


def _ends_in_a_header(path: Path) -> bool:
    """npTDMS passes over a last segment whose samples have not begun."""
    place, size = 0, path.stat().st_size
    with path.open("rb", buffering=0) as stream:
        while place < size and stream.seek(place) == place and len(lead := stream.read(_LEAD_BYTES)) == _LEAD_BYTES:
            place += _LEAD_BYTES + int.from_bytes(lead[12:20], "big" if lead[4] & _BIG_ENDIAN else "little")
    return place != size


def _signal(channel: Any, length: int, known: dict[str, Any], group: Any) -> Signal:
    factor, unit = units.scale_of(str(known.get("wf_xunit_string", "s")))
    dt, start = (
        known.get("wf_increment") if unit in ("s", "") else None,
        float(known.get("wf_start_offset", 0)) * factor,
    )
    begun = [one.properties["wf_start_time"] for one in group.channels() if "wf_start_time" in one.properties]
    if "wf_start_time" in channel.properties:
        start += float((known["wf_start_time"] - min(begun)) / np.timedelta64(1, "s"))
    notes = []
    if dt == 1 and "wf_xunit_string" not in known:
        notes.append(
            f"{channel.name} has a wf_increment of 1, which LabVIEW also writes where there is no clock. "
            "--dt SECONDS overrides it."
        )
    return Signal(
        (length,),
        partial(channel.read_data, 0, length),
        str(known.get("unit_string", known.get("NI_UnitDescription", ""))),
        dt and float(dt) * factor,
        start,
        attrs={key: one for key, one in channel.properties.items() if np.isscalar(one) and not key.startswith("wf_")},
        notes=tuple(notes),
    )
