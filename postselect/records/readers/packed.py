"""Compressed files, which are unpacked into a temporary one and then read like any other."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from postselect._resources import require_memory
from postselect.errors import InputError
from postselect.records.readers.contents import some_of

NAME = "postselect-unpacked"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}


def recognises(head: bytes) -> bool:
    return head.startswith((*_STREAMS, *ZIP)) and (not head.startswith(b"BZh") or head[4:10] == b"1AY&SY")


def inner_head(path: Path, head: bytes) -> bytes:
    """As many first bytes of the file inside; none if there are several files."""
    with ExitStack() as stack, suppress(InputError):
        return _inside(path, head, stack).read(len(head))
    return b""


def _inside(path: Path, head: bytes, stack: ExitStack) -> IO[bytes]:
    if not head.startswith(ZIP):
        return stack.enter_context(next(one for mark, one in _STREAMS.items() if head.startswith(mark))(path))
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [one for one in archive.namelist() if not one.endswith("/") and not Path(one).name.startswith(".")]
    if len(members) != 1:
        raise InputError(
            f"This ZIP archive holds {len(members)} files ({some_of(members)}). Unpack it, and name the folder."
        )
    return stack.enter_context(archive.open(members[0]))


def unpacked(path: Path, head: bytes, stack: ExitStack) -> Path:
    source = _inside(path, head, stack)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / NAME
    with copy.open("wb") as target:
        while block := source.read(2**24):
            require_memory(2 * (target.tell() + len(block)), "Reading this compressed file", "Unpack it first.")
            target.write(block)
    return copy
