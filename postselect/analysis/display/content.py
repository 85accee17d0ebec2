"""What a result shows, apart from the medium: the terminal, a notebook and the report all draw on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from postselect._text import for_the_terminal, printable
from postselect.analysis.core.check import Check
from postselect.analysis.display.sketch import Sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VERDICTS = {False: "failed", True: "passed", None: "undecided"}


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
    checks: Sequence[Check] = ()
    assumptions: Sequence[str] = ()
    #: The result in one line, and where its data came from.
    headline: str = ""
    origin: str = ""
    sketches: Sequence[Sketch] = ()

    @property
    def failed(self) -> list[Check]:
        return [one for one in self.checks if one.passed is False]

    @property
    def other_warnings(self) -> list[str]:
        """Those that no failed check shows."""
        return [note for note in self.warnings if not any(note in one.message for one in self.failed)]

    @property
    def verdict(self) -> str:
        groups = {word: [one.name for one in self.checks if one.passed is passed] for passed, word in _VERDICTS.items()}
        parts = [
            f"{len(names)} {word}" + f" ({', '.join(names)})" * (word != "passed")
            for word, names in groups.items()
            if names
        ]
        return f"Checks: {'; '.join(parts)}."

    @property
    def details(self) -> list[Table]:
        """The tables that only the report shows."""
        rows = [(one.name, _VERDICTS[one.passed], one.message) for one in self.checks]
        checks = [Table("The checks", rows, ("check", "verdict", "finding"))] if rows else []
        return [*checks, *(table for table in self.tables if not table.brief)]

    def as_text(self, *, warnings: bool = False) -> str:
        lines = [self.subtitle]
        for place, table in enumerate(one for one in self.tables if one.brief):
            rows = [list(map(for_the_terminal, row)) for row in [*[table.header] * bool(table.header), *table.rows]]
            widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
            lines += ["", *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
            if self.failed and not place:
                lines += ["", *(f"CHECK FAILED, {one.name}: {one.message}" for one in self.failed)]
        lines += ["", *[self.verdict] * bool(self.checks), *self.notes, self.remarks[0]]
        lines += [f"Assumed: {sentence}" for sentence in self.assumptions]
        lines += [f"Warning: {note}" for note in self.other_warnings if warnings]
        return for_the_terminal("\n".join(map(printable, lines)))


def overview(panels: Sequence[Panel]) -> "Figure":
    from postselect.analysis.display import figures  # Matplotlib is slow to load.

    return figures.overview([(one.title, one.draw) for one in panels])
