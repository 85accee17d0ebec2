"""What a result shows, apart from the medium: the terminal, a notebook and the report all draw on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from postselect._text import printable
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.observations import Sampling
from postselect.records.schema import SAMPLES, shape_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    #: Whether the short summary shows it too.
    brief: bool = True


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    draw: Callable[["Axes"], None]


@dataclass(frozen=True)
class Content:
    title: str
    subtitle: str
    tables: Sequence[Table]
    #: How to read the numbers.
    remarks: Sequence[str]
    warnings: Sequence[str]
    panels: Sequence[Panel]
    #: What was chosen, and what the data cannot say.
    notes: Sequence[str] = ()

    def as_text(self, *, warnings: bool = False) -> str:
        lines = [self.subtitle]
        for table in self.tables:
            if table.brief:
                rows = [table.header, *table.rows] if table.header else list(table.rows)
                widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
                lines += ["", *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
        lines += ["", *self.notes, self.remarks[0], *(f"Warning: {note}" for note in self.warnings if warnings)]
        return "\n".join(map(printable, lines))


def describe_run(run: xr.Dataset) -> str:
    shots, _, samples = shape_of(run)
    sampling = Sampling.of(run)
    spacing = "" if sampling.time_units == SAMPLES else f", {sampling.dt:g} {sampling.time_units} apart"
    return f"{shots} shot{'s' * (shots != 1)} of {sampling.geometry}, {samples} samples each{spacing}"


def filter_tables(one: Filter) -> list[Table]:
    """What a route fitted to the records."""
    rows = [(str(name), str(Estimate(**found))) for name, found in one.info.get("parameters", {}).items()]
    for pole in one.info.get("poles", ()):
        rows += [(f"pole {part}", str(Estimate(**found))) for part, found in pole.items()]
    return [Table("Fitted to the records", rows, ("fitted to the records", "rates are angular"))] if rows else []


def provenance(run: xr.Dataset) -> Table:
    """Where the data came from. All of it is text from files."""
    rows = [("file", str(run.encoding["source"]))] if "source" in run.encoding else []
    hidden = ("snapshot", "warnings", "kind", "lattice_shape", "lattice_periodic", "calibration", "settings", "design")
    rows += [(str(name), str(value)[:600]) for name, value in run.attrs.items() if name not in hidden]
    return Table("The data", rows, brief=False)
