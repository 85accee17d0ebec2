"""Checks on paths, and writing that never leaves half a file or replaces one unasked."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from postselect._typing import PathLike
from postselect.errors import InputError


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
        scratch.replace(file)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {file}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
