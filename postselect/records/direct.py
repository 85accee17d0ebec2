"""Records read straight from their place in a file.

No HDF5 handle stays open, so threads read side by side, other processes can be sent the array, and a file that grows
meanwhile does no harm: stored shots never move.
"""

import itertools
import math
from pathlib import Path
from typing import Any, BinaryIO, Self

import h5py
import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.journal import Patches, overlay
from postselect.records.lazy import LONG_SHOT

_MARK_BYTES = 256


class DirectRecords(BackendArray):
    """`offsets` are those of blocks of `rows` whole shots."""

    def __init__(self, path: Path, stored: h5py.Dataset, rows: int, offsets: Array, patches: Patches) -> None:
        self.shape, self.dtype = stored.shape, stored.dtype
        self._path, self._rows, self._offsets, self._patches = path.resolve(), rows, offsets, list(patches)
        self._shot_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        with self._path.open("rb") as stream:
            self._mark = self._first_bytes(stream)

    @classmethod
    def of(cls, path: Path, stored: h5py.Dataset, patches: Patches) -> Self | None:
        """None unless the values lie in the file as they are, shot after shot."""
        plain = stored.dtype.isnative and stored.dtype.kind in "fiu" and not stored.id.get_create_plist().get_nfilters()
        if not (plain and stored.ndim == 3 and stored.size):
            return None
        if stored.chunks is None:
            offset = stored.id.get_offset()
            return None if offset is None else cls(path, stored, len(stored), np.array([offset]), patches)
        if stored.chunks[1:] != stored.shape[1:]:
            return None
        rows, found = stored.chunks[0], {}
        stored.id.chunk_iter(lambda chunk: found.update({chunk.chunk_offset[0]: chunk.byte_offset}))
        offsets = np.array([found.get(first, -1) for first in range(0, len(stored), rows)])
        return None if offsets.min() < 0 else cls(path, stored, rows, offsets, patches)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._values)

    def _values(self, key: tuple[Any, ...]) -> Array:
        shots = np.atleast_1d(np.array(range(self.shape[0])[key[0]], int) if not np.ndim(key[0]) else key[0])
        if self.shape[2] > LONG_SHOT and isinstance(key[2], slice):
            return self._stretch(shots, key)
        values = np.empty((len(shots), *self.shape[1:]), self.dtype)
        places = self._offsets[shots // self._rows] + shots % self._rows * self._shot_bytes
        starts = np.flatnonzero(np.diff(places, prepend=-1 - self._shot_bytes) != self._shot_bytes)
        with self._path.open("rb") as stream:
            self._require_same(stream)
            for start, stop in zip(starts, np.append(starts[1:], len(shots)), strict=False):
                self._fill(stream, int(places[start]), values[start:stop].data.cast("B"))
        if isinstance(key[0], int | np.integer):
            return values[0][key[1:]]
        for axis in (2, 1):
            values = values[(slice(None),) * axis + (key[axis],)]
        return values

    def _stretch(self, shots: Array, key: tuple[Any, ...]) -> Array:
        """Of a long shot, only the wanted times are read."""
        first, last, stride = key[2].indices(self.shape[2])
        values = np.empty((len(shots), self.shape[1], max(last - first, 0)), self.dtype)
        with self._path.open("rb") as stream:
            self._require_same(stream)
            for (row, shot), site in itertools.product(enumerate(shots), range(self.shape[1] * bool(values.size))):
                place = int(self._offsets[shot // self._rows] + shot % self._rows * self._shot_bytes)
                self._fill(
                    stream,
                    place + (site * self.shape[2] + first) * self.dtype.itemsize,
                    values[row, site].data.cast("B"),
                )
        values = values[:, key[1]][..., ::stride]
        return values[0] if isinstance(key[0], int | np.integer) else values

    def _require_same(self, stream: BinaryIO) -> None:
        if self._first_bytes(stream) != self._mark:
            raise InputError(f"{self._path} was replaced after it was opened. Open it again.")

    def _first_bytes(self, stream: BinaryIO) -> bytearray:
        mark = bytearray(min(_MARK_BYTES, self._shot_bytes))
        self._fill(stream, int(self._offsets[0]), memoryview(mark))
        return mark

    def _fill(self, stream: BinaryIO, offset: int, buffer: memoryview) -> None:
        stream.seek(offset)
        if stream.readinto(buffer) < len(buffer):  # type: ignore[attr-defined]
            raise InputError(
                f"{self._path} is cut off before byte {offset + len(buffer)}, or was replaced. Open it again."
            )
        overlay(buffer, offset, self._patches)
