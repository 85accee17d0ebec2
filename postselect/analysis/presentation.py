"""What every result can do: print, plot, become JSON, a file or a page."""

import json
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import xarray as xr

from postselect._typing import PathLike
from postselect.records.files import atomic_write
from postselect.records.storage import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from postselect.analysis.display.content import Content


class Presentable(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The numbers, as `--json` prints them."""

    @abstractmethod
    def _arrays(self) -> xr.Dataset:
        """The arrays worth storing beside the numbers."""

    @abstractmethod
    def _content(self) -> "Content":
        """The tables and panels that show this result."""

    def __str__(self) -> str:
        return self._content().as_text()

    def __repr__(self) -> str:
        return self._content().as_text(warnings=True)

    def _repr_html_(self) -> str:
        from postselect.analysis.display import pages

        return pages.fragment(self._content())

    def plot(self) -> "Figure":
        """Draw the report's panels in one figure."""
        from postselect.analysis.display import figures

        return figures.overview(self._content().panels)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page."""
        from postselect.analysis.display import pages

        with atomic_write(path, overwrite=overwrite) as scratch:
            scratch.write_text(pages.page(self._content()), encoding="utf-8", errors="replace")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the result as netCDF: its arrays as variables, and `to_dict` in the attribute `summary`."""
        dataset = self._arrays().assign_attrs(summary=json.dumps(self.to_dict()))
        store(dataset, path, kind="result", overwrite=overwrite)
