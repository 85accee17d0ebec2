"""A run on disk that grows a batch at a time, and is a whole netCDF file after each."""

import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import h5py
import xarray as xr

from postselect._interrupts import uninterrupted
from postselect._resources import format_bytes
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.journal import Journaled
from postselect.records.storage import store

_CHUNK_BYTES = {"record": 2**20}
_SMALL_CHUNK_BYTES = 2**15


def require_space(path: Path, size: float) -> None:
    free = shutil.disk_usage(path.resolve().parent).free
    if 1.02 * size > free:
        raise InputError(
            f"The run would need {format_bytes(size)} in {path.resolve().parent}, and {format_bytes(free)} is free. "
            "Take fewer shots, store it elsewhere, or use --keep estimates."
        )


class GrowingRun:
    """Appends to a stored run. The caller must be its `sole_writer`."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, Journaled(path)
        try:
            self._stored = h5py.File(self._file, "r+", rdcc_nbytes=0)
        except BaseException:
            self._file.close()
            raise
        #: The number of shots that are safe.
        self.shots: int = len(self._stored["outcome"])
        if self._stored["outcome"].maxshape[0] is not None:
            self.close()
            raise InputError(f"{path} cannot grow: it was not stored by an acquisition, or was rewritten since.")

    @classmethod
    def create(cls, path: Path, first: xr.Dataset) -> Self:
        """Store the first shots in place of any file at `path`."""
        first = first.copy()
        for name, variable in first.data_vars.items():
            if variable.dims[:1] == ("shot",):
                shot = math.prod(variable.shape[1:]) * variable.dtype.itemsize
                rows = max(1, _CHUNK_BYTES.get(str(name), _SMALL_CHUNK_BYTES) // shot)
                variable.encoding = {"chunksizes": (rows, *variable.shape[1:]), "_FillValue": None}
        first.encoding["unlimited_dims"] = {"shot"}
        with uninterrupted():
            store(first, path, kind="run", overwrite=True)
            return cls(path)

    def append(self, values: Mapping[str, Array], attrs: Mapping[str, Any]) -> None:
        """Add shots to each variable, and change attributes, all or nothing."""
        with uninterrupted():
            total = self.shots + len(values.get("outcome", ()))
            self._stored["shot"].resize(total, axis=0)
            for name, rows in values.items():
                self._stored[name].resize(total, axis=0)
                self._stored[name][self.shots :] = rows
            for name, value in attrs.items():
                if name not in self._stored.attrs or self._stored.attrs[name] != value:
                    self._stored.attrs[name] = value
            self._stored.flush()
            try:
                self._file.commit(wait=not values)
            except OSError as error:
                raise type(error)(error.errno, f"Cannot write {self._path}: {error.strerror}") from error
            self.shots = total

    def close(self) -> None:
        """What HDF5 writes as it closes is not needed, and is not committed."""
        with uninterrupted():
            self._stored.close()
            self._file.close()
