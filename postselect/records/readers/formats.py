"""Opening one file. Its format is told by its content; a name serves only to find the other file of a pair.

A reader is a module with `NAME`, `recognises(head)` and `read(path, options, stack)`, listed in `READERS`. It returns
`Contents`, and enters what it opens on the stack.
"""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from postselect.errors import InputError
from postselect.records.readers import native, packed
from postselect.records.readers.containers import (
    hdf5,
    matlab,
    netcdf3,
    numpy_files,
    qcodes_database,
    raw,
    sigmf,
    tdms,
    wav,
)
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.scopes import isf, keysight, lecroy, rigol, rohde_schwarz, tektronix
from postselect.records.readers.tables import arrow, labone, labview, spreadsheet, text

#: Those with a weak mark come late.
READERS = (
    *(matlab, hdf5, netcdf3, numpy_files, qcodes_database, tdms, wav, sigmf, arrow, spreadsheet),
    *(lecroy, tektronix, isf, keysight, rigol, rohde_schwarz, labview, labone, text),
)
_HEAD_BYTES = 4096


@contextmanager
def stored_run(file: Path, options: ReadOptions) -> Iterator[Path | None]:
    """The file if it is in postselect's own format, or its unpacked copy, which lasts for the block; else None."""
    with ExitStack() as stack:
        with blaming(file, "a compressed file"):
            path, head = file, _head(file)
            if options.raw is None and packed.recognises(head) and hdf5.recognises(packed.inner_head(file, head)):
                path = packed.unpacked(file, head, stack)
        with blaming(file, hdf5.NAME):
            own = options.raw is None and hdf5.recognises(_head(path)) and native.recognises(path)
        yield path if own else None


def format_of(file: Path, options: ReadOptions) -> str:
    with ExitStack() as stack, blaming(file, "a compressed file"):
        return _reader_of(file, options, stack)[0].NAME


def described_by(file: Path) -> Path | None:
    """The file that holds the settings for this one, or that this one only indexes."""
    indexed = file.with_suffix(".tdms") if file.suffix.lower() == ".tdms_index" else None
    return (
        rohde_schwarz.described_by(file)
        or sigmf.described_by(file)
        or (indexed if indexed and indexed.is_file() else None)
    )


@contextmanager
def opened(file: Path, options: ReadOptions) -> Iterator[Contents]:
    """Whatever goes wrong inside the block is put down to the file, by name."""
    with ExitStack() as stack:
        with blaming(file, "a compressed file"):
            reader, path = _reader_of(file, options, stack)
        with blaming(file, reader.NAME):
            contents = reader.read(path, options, stack)
            contents.format = reader.NAME
            if path.name == packed.NAME:  # That copy is gone once the block ends.
                contents.format += ", compressed"
                contents.arrays = {name: replace(one, window=None) for name, one in contents.arrays.items()}
            yield contents


def _reader_of(file: Path, options: ReadOptions, stack: ExitStack, *, unpacked: bool = False) -> tuple[Any, Path]:
    head = _head(file)
    if options.raw is not None and (unpacked or not packed.recognises(head)):
        return raw, file
    if rohde_schwarz.described_by(file):
        return rohde_schwarz, file
    if other := described_by(file):
        return _reader_of(other, options, stack)
    if head.startswith(packed.ZIP):
        with zipfile.ZipFile(file) as archive:
            if reader := next((one for one in (numpy_files, spreadsheet) if one.holds(archive)), None):
                return reader, file
    if packed.recognises(head) and not unpacked:
        return _reader_of(packed.unpacked(file, head, stack), options, stack, unpacked=True)
    if (reader := next((one for one in READERS if one.recognises(head)), None)) is None:
        raise InputError(
            f"It is in none of the formats that postselect reads: {', '.join(one.NAME for one in READERS)}. If it "
            "holds bare samples, give their type, as in --raw int16."
        )
    return reader, file


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


@contextmanager
def blaming(file: Path, kind: str) -> Iterator[None]:
    try:
        with naming(file):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library fails on a damaged file in its own way.
        raise InputError(f"{file} is cut off or damaged: it cannot be read as {kind} ({error}).") from error


@contextmanager
def naming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from error
