"""Checks on paths, and writing that never leaves half a file or replaces one unasked."""

import itertools
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from urllib.parse import quote

from postselect._typing import PathLike
from postselect.errors import InputError

#: The seconds between the attempts at a file that another program has open.
PAUSES = (0.01, 0.1, 1.0)


class KeptAside(PermissionError):
    """A file could not take the place of one that is open elsewhere. It is whole, at `path`."""

    path: Path


def replace_patiently(source: Path, target: Path) -> None:
    """Windows refuses while another program has the target open."""
    for pause in PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def free_name_beside(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}-{number}{path.suffix}") for number in itertools.count(2))
    return next(one for one in names if not one.exists())


def sqlite_uri(path: PurePath) -> str:
    """SQLite takes the server of a network path only as a part of the path.

    >>> from pathlib import PureWindowsPath
    >>> sqlite_uri(PureWindowsPath("//server/share/lab 1.db")), sqlite_uri(PureWindowsPath("C:/lab.db"))
    ('file:////server/share/lab%201.db', 'file:///C:/lab.db')
    """
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


def existing_file(path: PathLike) -> Path:
    """Refuse a path that cannot be read as a file."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder; name the files in it.")
    if not file.exists():
        raise InputError(f"{file} does not exist.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read: permission denied.")
    if file.stat().st_size == 0:
        raise InputError(f"{file} is empty.")
    return file


def writable_file(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written. Call it before the work that fills the file."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder; give the name of a file to write.")
    if file.exists() and not overwrite:
        raise InputError(
            f"{file} already exists. Choose another name, or allow replacing it with --overwrite "
            "(overwrite=True in Python)."
        )
    if not file.parent.is_dir():
        raise InputError(f"{file} cannot be written: the folder {file.parent} does not exist.")
    if not os.access(file.parent, os.W_OK):
        raise InputError(f"{file} cannot be written: the folder {file.parent} is read-only.")
    return file


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only once it is whole."""
    file = writable_file(path, overwrite=overwrite)
    scratch = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        _put_in_place(scratch, file)
    except KeptAside:
        raise
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {file}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def _put_in_place(scratch: Path, file: Path) -> None:
    try:
        replace_patiently(scratch, file)
    except PermissionError as error:
        scratch.rename(other := free_name_beside(file))
        kept = KeptAside(
            f"{file} cannot be replaced, perhaps because it is open elsewhere. The new one is kept as {other}."
        )
        kept.path = other
        raise kept from error
