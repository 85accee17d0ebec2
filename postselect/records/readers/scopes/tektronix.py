"""Tektronix .wfm files. The frames of a FastFrame set become shots.

The header comes from RigolWFM's parser. Its own reader takes one frame a call, and reads the whole file for each.
"""

import importlib
import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal, require_bytes
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of

NAME = "Tektronix .wfm"
_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 6: "u1", 7: "i1"}
#: A kind of data, and a way of storing it.
_DIGITAL, _PAIRS = 6, 1
#: Where the file says how many frames follow the first, and the bytes that each of those adds to the header.
_MORE_FRAMES, _FRAME_HEADER = slice(72, 76), 54


def recognises(head: bytes) -> bool:
    return head[:2] in (b"\x0f\x0f", b"\xf0\xf0") and head[2:7] == b":WFM#"


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    from kaitaistruct import KaitaiStream

    data = path.read_bytes()
    little, version = data[0] == 0x0F, "001" if data[7:10] == b"001" else "002"
    frames = 1 + int.from_bytes(data[_MORE_FRAMES], "little" if little else "big")
    require_bytes(_FRAME_HEADER * frames, len(data), f"the headers of {frames} frame(s)")
    order = "le" if little else "be"
    module = importlib.import_module(f"RigolWFM.tektronix_wfm_{version}_{order}_wfm")
    file = getattr(module, f"TektronixWfm{version}{order.title()}Wfm")(KaitaiStream(io.BytesIO(data)))
    header, first = file.wfm_header, file.static_file_info.byte_offset_to_curve_buffer
    vertical, horizontal, curve = header.exp_dim1, header.imp_dim1, header.curve
    if int(header.data_type) == _DIGITAL or (kind := _TYPES.get(int(vertical.format))) is None:
        raise InputError("The Tektronix file holds digital lines or a picture, and no analogue trace.")
    if (width := file.static_file_info.num_bytes_per_point) != np.dtype(kind).itemsize:
        raise InputError(
            f"The Tektronix header is damaged: samples of the type {np.dtype(kind)} do not take {width} bytes."
        )
    if units.scale_of(text_of(horizontal.units))[1] not in ("s", ""):
        raise InputError(f"The Tektronix trace runs over {text_of(horizontal.units)!r}, not over time.")
    stride, dtype = curve.end_of_curve_buffer_offset, np.dtype(("<" if little else ">") + kind)
    require_bytes(end := first + frames * stride, len(data), "its samples")
    rows = np.frombuffer(data, np.uint8, frames * stride, first).reshape(frames, stride)
    codes = np.ascontiguousarray(rows[:, curve.data_start_offset : curve.postcharge_start_offset]).view(dtype)
    contents = Contents(instrument="Tektronix")
    if frames > 1 and int(getattr(header, "summary_frame_type", 0)):
        codes = codes[:-1]
        contents.notes.append("The last frame is the scope's summary of the others, and was left out.")
    parts = {"I": codes[:, 0::2], "Q": codes[:, 1::2]} if b"IQ_" in data[end:] else {"record": codes}
    if len(parts) == 1 and int(vertical.storage_type) == _PAIRS:
        raise InputError("The Tektronix file holds an envelope of minima and maxima, and no plain trace.")
    # The header's interval is that of the stored values, of which I and Q take turns.
    known = {
        "units": text_of(vertical.units) or "V",
        "dt": horizontal.dim_scale * len(parts),
        "start": horizontal.dim_offset,
    }
    for name, one in parts.items():
        packing = (vertical.dim_scale, vertical.dim_offset)
        contents.add(name, Signal.of(one, axes=("shot", "time"), packing=packing, **known), channel=True)
    return contents
