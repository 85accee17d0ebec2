"""Where the batches of a run go as they are taken: memory, or a file."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postselect._interrupts import uninterrupted
from postselect._resources import require_memory
from postselect._typing import Array
from postselect.records.files import KeptAside, free_name_beside, replace_patiently
from postselect.records.growing import GrowingRun, require_space
from postselect.records.journal import Patched, forget_journal, has_journal, sole_writer
from postselect.records.storage import open_stored


class Store(ABC):
    #: The number of shots that are safe.
    shots = 0
    #: Where the run is, if it could not stay at its path.
    moved_to: Path | None = None

    @abstractmethod
    def require_room(self, size: float) -> None:
        """Refuse to go on unless so many more bytes fit."""

    @abstractmethod
    def begin(self, run: xr.Dataset) -> None:
        """Hold this run in place of any before."""

    @abstractmethod
    def append(self, values: Mapping[str, Array], attrs: Mapping[str, Any]) -> None:
        """Add shots to each variable, and change attributes."""

    @abstractmethod
    def run(self) -> xr.Dataset:
        """The shots so far."""

    def close(self) -> None:  # noqa: B027
        """Let go of any file. `run` still works."""


class InMemory(Store):
    def require_room(self, size: float) -> None:
        require_memory(size, "The run", "Take fewer shots, or give it a path to stream to.")

    def begin(self, run: xr.Dataset) -> None:
        self._first, self.shots = run.copy(), run.sizes["shot"]
        self._values = {str(name): np.array(one) for name, one in run.items() if one.dims[:1] == ("shot",)}
        self._shared = False

    def append(self, values: Mapping[str, Array], attrs: Mapping[str, Any]) -> None:
        total = self.shots + len(values.get("outcome", ()))
        if values and self._shared:
            self._values, self._shared = {name: one.copy() for name, one in self._values.items()}, False
        for name, rows in values.items():
            self._values[name].resize((total, *rows.shape[1:]), refcheck=False)  # In place, so with no second copy.
            self._values[name][self.shots :] = rows
        self._first.attrs.update(attrs)
        self.shots = total

    def run(self) -> xr.Dataset:
        first, self._shared = self._first, True
        grown = {name: (first[name].dims, one[: self.shots], first[name].attrs) for name, one in self._values.items()}
        return first.drop_vars(grown).assign(grown)


class OnDisk(Store):
    """The caller must be the file's `sole_writer`.

    On Windows a program that reads the file can lock its writer out. The run then goes on in a copy, which takes the
    file's place at the end if it can.
    """

    def __init__(self, path: Path, *, resume: bool) -> None:
        self._path, self._claims = path, ExitStack()
        self._file: GrowingRun | None = None
        if resume:
            try:
                self._file = GrowingRun(path)
            except PermissionError:
                self._move_aside()

    @property
    def shots(self) -> int:  # type: ignore[override]
        return 0 if self._file is None else self._file.shots

    def require_room(self, size: float) -> None:
        require_space(self._path, size)

    def begin(self, run: xr.Dataset) -> None:
        self._let_go()
        try:
            self._file = GrowingRun.create(self.moved_to or self._path, run)
        except KeptAside as kept:
            self._go_on_in(kept.path)

    def append(self, values: Mapping[str, Array], attrs: Mapping[str, Any]) -> None:
        assert self._file is not None
        try:
            self._file.append(values, attrs)
        except PermissionError:
            self._move_aside()
            self._file.append(values, attrs)

    def _move_aside(self) -> None:
        with uninterrupted():
            self._let_go()
            present, other = self.moved_to or self._path, free_name_beside(self._path)
            with Patched(present) as committed, other.open("xb") as copy:
                shutil.copyfileobj(committed, copy, 2**24)
            self._go_on_in(other)

    def _go_on_in(self, path: Path) -> None:
        self._claims.enter_context(sole_writer(path))
        self._file, self.moved_to = GrowingRun(path), path

    def run(self) -> xr.Dataset:
        return open_stored(self.moved_to or self._path, kind="run")

    def _let_go(self) -> None:
        if self._file is not None:
            self._file.close()

    def close(self) -> None:
        self._let_go()
        self._claims.close()
        # A journal that still stands belongs to the name that it stands beside.
        if self.moved_to is not None and not has_journal(self.moved_to):
            with suppress(PermissionError):
                replace_patiently(self.moved_to, self._path)
                forget_journal(self._path)
                self.moved_to = None
