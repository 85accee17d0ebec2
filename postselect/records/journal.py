"""A file that changes in commits: a crash leaves the last one, and a reader never sees half of one.

New bytes go straight to the end of the file, where nothing refers to them yet. Changes to bytes that are already
committed are held back as patches. A commit stores the patches in a journal beside the file, and only then applies
them. Whoever finds a journal lays it over the file.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from postselect.errors import InputError
from postselect.records.files import replace_patiently

Patches = list[tuple[int, bytes]]
_PAIR = struct.Struct("<QQ")
#: A journal belongs to the file whose last bytes it has the checksum of.
_TAIL = 4096
_PATIENCE = 30.0


def _beside(path: Path, ending: str) -> Path:
    path = path.resolve()
    return path.with_name(f"{path.name}.{ending}")


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse a second writer. The system lifts the lock when its process dies."""
    lock = filelock.FileLock(_beside(path, "lock"), thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{path} is being written by another run. Wait for it, or choose another name.") from None
    marker = _beside(path, "writing")
    try:
        marker.touch()
        yield
    finally:
        lock.release()
        for ending in ("writing", "lock", "view"):
            with suppress(OSError):
                _beside(path, ending).unlink()


def is_being_written(path: Path) -> bool:
    """A writer that was killed leaves its marker, but not its lock."""
    if not _beside(path, "writing").exists():
        return False
    try:
        with filelock.FileLock(_beside(path, "lock"), timeout=0):
            return False
    except OSError:  # The lock is taken, or the folder is read-only.
        return True


def forget_journal(path: Path) -> None:
    _beside(path, "journal").unlink(missing_ok=True)


def has_journal(path: Path) -> bool:
    return _beside(path, "journal").exists()


def overlay(buffer: memoryview, start: int, patches: Iterable[tuple[int, bytes]]) -> None:
    """Patch the bytes that were read from `start`."""
    for offset, data in patches:
        low, high = max(start, offset), min(start + len(buffer), offset + len(data))
        if low < high:
            buffer[low - start : high - start] = data[low - offset : high - offset]


class Patched(io.RawIOBase):
    """A file as of its last commit."""

    def __init__(self, path: Path, mode: str = "rb") -> None:
        self._file: BinaryIO = path.open(mode, buffering=0)  # type: ignore[assignment]
        self._journal, self._position = _beside(path, "journal"), 0
        self.patches = self._read_journal()

    def _read_journal(self) -> Patches:
        try:
            content = self._journal.read_bytes()
        except FileNotFoundError:
            return []
        patches: Patches = []
        at = _PAIR.size
        with suppress(struct.error):
            while at < len(content):
                offset, length = _PAIR.unpack_from(content, at)
                patches.append((offset, content[at + _PAIR.size : at + _PAIR.size + length]))
                at += _PAIR.size + length
            size, checksum = _PAIR.unpack_from(content)
            if at == len(content) and checksum == self._checksum(size, patches):
                return patches
        return []

    def _checksum(self, size: int, patches: Patches) -> int:
        start = max(0, size - _TAIL)
        self._file.seek(start)
        tail = bytearray(self._file.read(size - start))
        overlay(memoryview(tail), start, patches)
        return zlib.crc32(tail)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, os.fstat(self._file.fileno()).st_size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        self._file.seek(self._position)
        count = self._file.readinto(view)  # type: ignore[attr-defined]
        view[count:] = bytes(len(view) - count)
        overlay(view, self._position, self.patches)
        self._position += count
        return int(count)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


@contextmanager
def still_view(path: Path) -> Iterator[Patched]:
    """The last commit, which stays as it is inside the block. A writer goes on meanwhile, into its journal."""
    lock = filelock.FileLock(_beside(path, "view"))
    if _beside(path, "writing").exists():
        with suppress(OSError):  # The folder is read-only, or another reader hangs.
            lock.acquire(timeout=_PATIENCE, poll_interval=0.005)
    try:
        with Patched(path) as view:
            yield view
    finally:
        lock.release()


class Journaled(Patched):
    """The writer's side. HDF5 cannot recover from a failed write, so a failure is kept back until `commit`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+b")
        self._readers = filelock.FileLock(_beside(path, "view"), thread_local=False)
        self._committed = self.seek(0, os.SEEK_END)
        self._failure: OSError | None = None

    def writable(self) -> bool:
        return True

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        held = min(len(view), max(0, self._committed - self._position))
        if held:
            self.patches.append((self._position, bytes(view[:held])))
        if self._failure is None:
            try:
                self._put(self._position + held, view[held:])
            except OSError as error:
                self._failure = error
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            if self._failure is None and size is not None and size > os.fstat(self._file.fileno()).st_size:
                self._file.truncate(size)
        except OSError as error:
            self._failure = error
        return size or 0

    def settle(self) -> None:
        """Put what was written on the disk, or raise what kept it from getting there."""
        if self._failure is not None:
            raise self._failure
        os.fsync(self._file.fileno())

    def commit(self, *, wait: bool = False) -> None:
        """Make all that was written last. After an `OSError`, the file stays at the commit before."""
        scratch = self._journal.with_suffix(".journal-new")
        try:
            self.settle()
            size = self.seek(0, os.SEEK_END)
            with scratch.open("wb") as stream:
                stream.write(_PAIR.pack(size, self._checksum(size, self.patches)))
                stream.writelines(_PAIR.pack(offset, len(data)) + data for offset, data in self.patches)
                stream.flush()
                os.fsync(stream.fileno())
            replace_patiently(scratch, self._journal)
        except OSError as error:
            self._failure = error
            with suppress(OSError):
                scratch.unlink(missing_ok=True)
                self._file.truncate(self._committed)
            raise
        self._committed = size
        # If a reader is there, or the disk has no room, the journal stands until the next commit.
        with suppress(OSError), self._readers.acquire(timeout=_PATIENCE * wait):
            for offset, data in self.patches:
                self._put(offset, memoryview(data))
            os.fsync(self._file.fileno())
            self._journal.unlink()
            self.patches = []

    def _put(self, offset: int, data: memoryview) -> None:
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]
