"""National Instruments' TDMS files, through npTDMS."""

import logging
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal, setting, stated_interval
from postselect.records.readers.options import ReadOptions

NAME = "NI TDMS"


def recognises(head: bytes) -> bool:
    return head.startswith(b"TDSm")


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
                )
                contents.add(f"{group.name}/{channel.name}", signal, channel=len(groups) == 1)
    return contents
