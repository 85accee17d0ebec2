"""NumPy's .npz archives. Pickled arrays are never loaded."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from postselect._resources import format_bytes, require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers.arrays import run_from_arrays
from postselect.records.readers.options import ReadOptions

NAME = "NumPy .npz"


def recognises(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read(path: Path, options: ReadOptions) -> xr.Dataset:
    try:
        with zipfile.ZipFile(path) as archive:
            return run_from_arrays(_Members(archive), options)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"The archive is cut off or damaged ({error}).") from error


class _Members(Mapping[str, Array]):
    """The numeric arrays of an archive, each loaded when it is asked for."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._sizes: dict[str, int] = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                self._register(member)

    def _register(self, member: zipfile.ZipInfo) -> None:
        name = member.filename.removesuffix(".npy")
        with self._archive.open(member) as stream:
            try:
                first = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
            except ValueError as error:
                raise InputError(f"The array {name} has a damaged header ({error}).") from error
        if dtype.hasobject:
            if name.lower() in ("record", "outcome"):
                raise InputError(
                    f"{name} is a pickled object array, which is never loaded. Save it as a rectangular "
                    "array of numbers."
                )
            return
        size = math.prod(shape) * dtype.itemsize
        if size > member.file_size:
            raise InputError(
                f"The array {name} claims {format_bytes(size)}, but holds {format_bytes(member.file_size)}."
            )
        self._sizes[name] = size

    def __getitem__(self, name: str) -> Array:
        require_memory(self._sizes[name], f"The array {name}", "Store it as netCDF, which is read in parts.")
        with self._archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def __contains__(self, name: object) -> bool:
        return name in self._sizes

    def __iter__(self) -> Iterator[str]:
        return iter(self._sizes)

    def __len__(self) -> int:
        return len(self._sizes)
