"""WAV files, through SciPy. Whole numbers are scaled to lie between −1 and 1."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from postselect._resources import require_memory
from postselect.records.readers.containers.raw import to_full_scale
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions

NAME = "WAV"


def recognises(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    from scipy.io import wavfile

    require_memory(3 * path.stat().st_size, "Reading this file", "Split it.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rate, codes = wavfile.read(path)
    short = any("prematurely" in str(one.message) for one in caught)
    contents = Contents(notes=[f"The WAV file is cut off. The {len(codes)} samples that it holds were read."] * short)
    for index, one in enumerate(columns := codes.reshape(len(codes), -1).T):
        signal = Signal.of(one, units="full scale", dt=1 / rate, packing=to_full_scale(codes.dtype))
        contents.add(f"channel {index}" if len(columns) > 1 else "record", signal, channel=True)
    return contents
