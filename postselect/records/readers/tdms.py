"""National Instruments' TDMS files, through npTDMS."""

import logging
import threading
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, cast

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal, setting, stated_interval
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile

NAME = "NI TDMS"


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
    if file.file_status.incomplete_final_segment:
        raise InputError(f"The TDMS file is cut off inside its last segment, at byte {path.stat().st_size}.")
    contents, groups = Contents(), [group for group in file.groups() if any(map(len, group.channels()))]
    for group in groups:
        for channel in group.channels():
            known = {**file.properties, **group.properties, **channel.properties}
            if len(channel) > 1 and channel.dtype.kind in "biufc":
                factor, unit = units.scale_of(str(known.get("wf_xunit_string", "s")))
                dt, start = stated_interval(known) if unit in ("s", "") else None, setting(known, units.START)
                signal = Signal(
                    (len(channel),),
                    partial(channel.read_data),
                    str(known.get("unit_string", known.get("NI_UnitDescription", ""))),
                    dt and dt * factor,
                    start * factor if isinstance(start, float) else 0.0,
                    window=InFile.of(_Channel(group.name, channel.name), path),
                )
                contents.add(f"{group.name}/{channel.name}", signal, channel=len(groups) == 1)
    return contents
