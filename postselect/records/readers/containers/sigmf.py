"""SigMF recordings: NAME.sigmf-meta describes the bare samples in NAME.sigmf-data. An archive holds both.

They are parsed here because the SigMF library gives single precision whatever the recording holds.
"""

import json
import re
import tarfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from postselect.errors import InputError
from postselect.records.readers.containers.raw import Layout, to_full_scale
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions

NAME = "SigMF"
_META, _DATA = ".sigmf-meta", ".sigmf-data"


def recognises(head: bytes) -> bool:
    archived = head[257:262] == b"ustar" and b".sigmf-" in head
    return archived or (head.lstrip().startswith(b"{") and b'"core:' in head)


def described_by(path: Path) -> Path | None:
    return meta if path.suffix == _DATA and (meta := path.with_suffix(_META)).is_file() else None


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    meta, data, first, end = _parts(path)
    stated, captures = meta["global"], meta.get("captures") or [{}]
    found = re.fullmatch(r"([rc])([fiu])(8|16|32|64)(?:_([lb])e)?", str(stated.get("core:datatype")))
    if found is None:
        raise InputError(f"{stated.get('core:datatype')!r} is no type of SigMF's.")
    if any(one.get("core:header_bytes") for one in captures[1:]):
        raise InputError("The SigMF recording has headers between its captures, which cannot be read.")
    dtype = np.dtype(f"{'>' if found[4] == 'b' else '<'}{found[2]}{int(found[3]) // 8}")
    layout = Layout(
        dtype, int(stated.get("core:num_channels", 1)), first + captures[0].get("core:header_bytes", 0), found[1] == "c"
    )
    packing: Any = to_full_scale(dtype)
    packing = (packing[0], packing[1] * (1 + 1j)) if packing and packing[1] and layout.paired else packing
    rate = stated.get("core:sample_rate")
    known = {"units": "full scale" * bool(packing), "dt": rate and 1 / rate, "packing": packing}
    contents = layout.contents(data, end - stated.get("core:trailing_bytes", 0), **known)
    contents.instrument = str(stated.get("core:hw", ""))
    if len(captures) > 1 and options.axes != ("time",):
        _part_captures(contents, captures)
    return contents


def _parts(path: Path) -> tuple[Any, Path, int, int]:
    """The description, the file of the samples, and where in it they start and end."""
    with path.open("rb") as stream:
        archived = stream.read(262).endswith(b"ustar")
    if archived:
        with tarfile.open(path, "r:") as archive:
            found = [
                [one for one in archive.getmembers() if one.name.endswith(end) and one.isfile()]
                for end in (_META, _DATA)
            ]
            if list(map(len, found)) != [1, 1] or (stream := archive.extractfile(found[0][0])) is None:  # type: ignore[assignment]
                raise InputError("The SigMF archive does not hold exactly one recording. Unpack it.")
            return json.load(stream), path, found[1][0].offset_data, found[1][0].offset_data + found[1][0].size
    meta = json.loads(path.read_bytes())
    data = path.with_name(Path(meta["global"].get("core:dataset", path.with_suffix(_DATA).name)).name)
    if not data.is_file():
        raise InputError(f"Its samples should be in {data.name} beside it, which does not exist.")
    return meta, data, 0, data.stat().st_size


def _part_captures(contents: Contents, captures: list[dict[str, Any]]) -> None:
    """A new capture marks a break in time or a change of tuning, so each is a shot."""
    starts = np.array([one.get("core:sample_start", 0) for one in captures])
    frequencies = np.array([one.get("core:frequency", 0.0) for one in captures], float)
    for name, signal in list(contents.arrays.items()):
        lengths = np.diff([*(starts - starts[0]), signal.size])
        shots = len(starts) - int(lengths[-1] < lengths[0])
        if np.ptp(lengths[:shots]) or lengths[0] < 1:
            raise InputError(
                f"The recording has {len(starts)} captures of different lengths, so they are not shots of one run. If "
                "nothing is missing between them, --axes time reads them as one trace."
            )
        values = signal.codes()[: shots * lengths[0]].reshape(shots, -1)
        notes = ("The last shot is incomplete, and was left out.",) * (shots < len(starts))
        contents.arrays[name] = signal.holding(values, axes=("shot", "time"), notes=notes, setpoints=("frequency",))
    contents.arrays["frequency"] = replace(
        signal.holding(frequencies[:shots]), units="Hz", packing=None, coordinate=True
    )
