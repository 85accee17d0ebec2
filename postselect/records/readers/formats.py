"""Opening one file. Its format is told by its content, never by its name.

A reader is a module with `NAME`, `recognises(head)` and `read(path, options, stack)`, listed in `READERS`. It returns
`Contents`, and enters what it opens on the stack.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import (
    arrays,
    hdf5,
    isf,
    keysight,
    lecroy,
    matlab,
    native,
    netcdf3,
    numpy_files,
    qcodes_database,
    rigol,
    tdms,
    tektronix,
    text,
)
from postselect.records.readers.options import ReadOptions

READERS = (hdf5, netcdf3, numpy_files, matlab, qcodes_database, tdms, lecroy, tektronix, isf, keysight, rigol, text)
_HEAD_BYTES = 4096


def run_in(file: Path, options: ReadOptions, *, lazy: bool = False) -> xr.Dataset:
    with _reader_of(file) as reader, ExitStack() as stack:
        if reader is hdf5 and native.recognises(file):
            return native.read(file, options, lazy=lazy)
        return arrays.run_from(reader.read(file, options, stack), options)


def listed_in(file: Path, name: str | None, role: str, decimal: str | None) -> Array:
    options = ReadOptions(axes=("time", "site"), decimal=decimal, dt=1.0)
    with _reader_of(file) as reader, ExitStack() as stack:
        return arrays.listed_in(reader.read(file, options, stack), name, role)


@contextmanager
def _reader_of(file: Path) -> Iterator[Any]:
    """Whatever goes wrong inside the block is put down to the file, by name."""
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    reader = next((reader for reader in READERS if reader.recognises(head)), None)
    if reader is None:
        known = ", ".join(reader.NAME for reader in READERS)
        raise InputError(f"{file} is in none of the formats that postselect reads: {known}.")
    try:
        with naming(file):
            yield reader
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library fails on a damaged file in its own way.
        raise InputError(f"{file} is cut off or damaged: it cannot be read as {reader.NAME} ({error}).") from error


@contextmanager
def naming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from error
