"""Tektronix .isf files: a preamble of SCPI replies, then a binary block, once for each channel.

They are parsed here because RigolWFM drops last samples that look like line ends, and takes all codes as signed.
"""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal, require_bytes
from postselect.records.readers.options import ReadOptions

NAME = "Tektronix .isf"
_CURVE = re.compile(rb":CURVE? #([1-9])", re.IGNORECASE)
_LONGEST_PREAMBLE = 4096
#: The short form of each field, with its value if the preamble has none.
_FIELDS = {"BYT_N": "2", "BN_F": "RI", "BYT_O": "MSB", "NR_P": "0", "PT_F": "Y", "PT_O": "0", "WFI": "record"}
_FIELDS |= {"XUN": "s", "XIN": "", "XZE": "0", "YUN": "V", "YMU": "", "YOF": "0", "YZE": "0"}


def recognises(head: bytes) -> bool:
    return bool(_CURVE.search(head) or head.startswith((b":WFMP", b":WFMO")))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    data, place, contents = path.read_bytes(), 0, Contents(instrument="Tektronix")
    while found := _CURVE.search(data, place, place + _LONGEST_PREAMBLE):
        text, first = data[place : found.start()].decode("latin-1"), found.end() + int(found[1])
        # PT_ORDER is another field than PT_OFF.
        stated = {key: re.findall(rf'(?:^|[:;])(?!PT_OR){key}\w* +"?([^";]*)', text, re.IGNORECASE) for key in _FIELDS}
        fields = {key: (stated[key] or [default])[-1].strip() for key, default in _FIELDS.items()}
        require_bytes(place := first + int(data[found.end() : first]), len(data), "its samples")
        if fields["PT_F"].upper() != "Y" or units.scale_of(fields["XUN"])[1] != "s":
            contents.notes.append("The file also holds an envelope or a spectrum, which was not read.")
            continue
        kind = {"RI": "i", "RP": "u", "FP": "f"}[fields["BN_F"].upper()]
        codes = np.frombuffer(
            data[first:place], f"{'>' if fields['BYT_O'].upper() == 'MSB' else '<'}{kind}{int(fields['BYT_N'])}"
        )
        if len(codes) < int(fields["NR_P"]):
            raise InputError(f"The file is cut off: it announces {fields['NR_P']} samples, and holds {len(codes)}.")
        dt, start, trigger, scale, code, zero = (
            float(fields[key]) for key in ("XIN", "XZE", "PT_O", "YMU", "YOF", "YZE")
        )
        signal = Signal.of(
            codes, units=fields["YUN"], dt=dt, start=start - trigger * dt, packing=(scale, zero - scale * code)
        )
        contents.add(fields["WFI"].partition(",")[0], signal, channel=True)
    if not contents.arrays:
        raise InputError(
            "The Tektronix file is cut off before its samples, or holds only text, an envelope or a spectrum."
        )
    return contents
