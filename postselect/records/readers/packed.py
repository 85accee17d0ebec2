"""Compressed files, which are unpacked into a temporary one and then read like any other."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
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


def unpacked(path: Path, head: bytes, stack: ExitStack) -> Path:
    source: IO[bytes]
    if head.startswith(ZIP):
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [one for one in archive.namelist() if not one.endswith("/") and not Path(one).name.startswith(".")]
        if len(members) != 1:
            raise InputError(
                f"This ZIP archive holds {len(members)} files ({some_of(members)}). Unpack it, and name the folder."
            )
        source = stack.enter_context(archive.open(members[0]))
    else:
        source = stack.enter_context(next(one for mark, one in _STREAMS.items() if head.startswith(mark))(path))
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / NAME
    with copy.open("wb") as target:
        while block := source.read(2**24):
            require_memory(2 * (target.tell() + len(block)), "Reading this compressed file", "Unpack it first.")
            target.write(block)
    return copy
