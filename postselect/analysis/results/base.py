"""What every result rests on, and what it can do: print, plot, become JSON, a file or a page."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from postselect._text import as_json_text
from postselect._typing import Array, PathLike
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.checks.glitches import Screening
from postselect.analysis.core.check import Check, merged, warnings_of
from postselect.analysis.core.data import Data
from postselect.analysis.display.content import Content, overview
from postselect.records.files import atomic_write
from postselect.records.storage import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Basis:
    """The data of an analysis, after their screening."""

    #: With all its shots. `data` has only those that were `kept`, which is None if that is all of them.
    run: xr.Dataset
    data: Data
    excerpt: Excerpt | None
    #: For each shot of the run, whether its record holds a glitch.
    flags: Array
    kept: Array | None
    checks: list[Check]
    screening: Screening


class Judged:
    """A result with checks."""

    checks: list[Check]
    assumptions: list[str]
    warnings: list[str]

    def _judge(self, checks: Iterable[Check], assumptions: Iterable[str], notes: Iterable[str] = ()) -> None:
        found = list(checks)
        self.checks, self.assumptions = merged(found), list(assumptions)
        self.warnings = list(dict.fromkeys([*notes, *warnings_of(found)]))

    def _verdicts(self) -> dict[str, Any]:
        checks = [one.to_dict() for one in self.checks]
        return {"checks": checks, "assumptions": self.assumptions, "warnings": self.warnings}


class Presentable(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The numbers as plain dictionaries and lists, with the keys that `--json` prints."""

    @abstractmethod
    def _arrays(self) -> xr.Dataset:
        """The arrays worth storing beside the numbers."""

    @abstractmethod
    def _content(self) -> Content:
        """The tables and panels that show this result."""

    def __str__(self) -> str:
        return self._content().as_text()

    def __repr__(self) -> str:
        return self._content().as_text(warnings=True)

    def _repr_html_(self) -> str:
        from postselect.analysis.display import pages

        return pages.fragment(self._content())

    def plot(self) -> "Figure":
        """Draw the report's panels, and return them as one Matplotlib figure."""
        return overview(self._content().panels)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result as one HTML page, which needs no other file.

        Args:
            path: The page.
            overwrite: Whether an existing file at `path` may be replaced.

        Raises:
            InputError: If the file exists, or its folder does not.
        """
        from postselect.analysis.display import pages

        with atomic_write(path, overwrite=overwrite) as scratch:
            scratch.write_text(pages.page(self._content()), encoding="utf-8", errors="replace")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the result as netCDF: its arrays as variables, and `to_dict` in the attribute `summary`.

        Args:
            path: The file.
            overwrite: Whether an existing file at `path` may be replaced.

        Raises:
            InputError: If the file exists, or its folder does not.
        """
        dataset = self._arrays().assign_attrs(summary=as_json_text(self.to_dict()))
        store(dataset, path, kind="result", overwrite=overwrite)
