"""Bare samples with no header, of a type that the user states."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile

NAME = "raw binary"
_SPEC = re.compile(r"([<>]?)(c?)(u?int(?:8|16|32|64)|float(?:16|32|64)|complex(?:64|128)|[iu][1248]|f[248])")


@dataclass(frozen=True)
class Layout:
    """Frames that hold one sample of each channel in turn."""

    dtype: np.dtype[Any]
    channels: int = 1
    #: The bytes before the first frame.
    skip: int = 0
    #: Whether each sample is two numbers, I and then Q.
    paired: bool = False

    @property
    def frame_bytes(self) -> int:
        return self.dtype.itemsize * self.channels * (1 + self.paired)

    def piece(self, channel: int, path: Path, key: Sequence[slice]) -> Array:
        count, first = key[0].stop - key[0].start, self.skip + key[0].start * self.frame_bytes
        values = np.fromfile(path, self.dtype, count * self.frame_bytes // self.dtype.itemsize, offset=first)
        values = values.reshape(count, self.channels, -1)[:, channel]
        return values[:, 0] + np.complex64(1j) * values[:, 1] if self.paired else values[:, 0]

    def contents(self, path: Path, end: int, **known: Any) -> Contents:
        """`known` describes each channel's signal."""
        count, left = divmod(end - self.skip, self.frame_bytes)
        if count < 1:
            raise InputError(f"The file is cut off: it has {end} bytes, and its samples start at byte {self.skip}.")
        note = f"The last {left} byte(s) are no whole sample of each channel, and were left out. Is the file cut off?"
        contents = Contents(notes=[note] * bool(left))
        for channel in range(self.channels):
            window = InFile.of(partial(self.piece, channel), path)
            signal = Signal(
                (count,), partial(window, [slice(0, count)]), window=window if count > LONG_SHOT else None, **known
            )
            contents.add(f"channel {channel}" if self.channels > 1 else "record", signal, channel=True)
        return contents


def parse(spec: str) -> Layout:
    """
    >>> parse(">int16, channels=2, skip=512")
    Layout(dtype=dtype('>i2'), channels=2, skip=512, paired=False)
    """
    kind, *more = re.sub(r"\s", "", str(spec).lower()).split(",")
    found, counts = _SPEC.fullmatch(kind), [re.fullmatch(r"(channels(?==[1-9])|skip)=(\d{1,15})", one) for one in more]
    if found is None or not all(counts) or (found[2] and "complex" in found[3]):
        raise InputError(
            "raw must be a type such as int16, uint8, float32, or cint16 for pairs of I and Q, with > before it for "
            f"big-endian, and perhaps followed by ,channels=N and ,skip=BYTES. Got {spec!r}."
        )
    stated = {one[1]: int(one[2]) for one in counts if one}
    return Layout(np.dtype(found[3]).newbyteorder(">" if found[1] == ">" else "<"), paired=bool(found[2]), **stated)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    return parse(options.raw or "").contents(path, path.stat().st_size)


def to_full_scale(dtype: np.dtype[Any]) -> tuple[float, float] | None:
    """The scale and the offset that bring a converter's codes between −1 and 1."""
    return (2.0 ** (1 - 8 * dtype.itemsize), -1.0 * (dtype.kind == "u")) if dtype.kind in "iu" else None
