"""A page, or a notebook's output, that is redrawn while work goes on."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from postselect._checks import positive_number
from postselect._typing import PathLike
from postselect.analysis.core.check import Check
from postselect.analysis.display.content import Content, Table
from postselect.analysis.display.sketch import Sketch
from postselect.errors import InputError
from postselect.records.files import atomic_write, writable_file


@dataclass(frozen=True)
class Stage:
    """How far one job has come. Its `unit` is what it counts, in the plural."""

    unit: str
    done: int
    total: int
    #: How many are done in a second, if that is known.
    rate: float = 0.0
    origin: str = ""
    tables: Sequence[Table] = ()
    sketches: Sequence[Sketch] = ()
    checks: Sequence[Check] = ()
    notes: Sequence[str] = ()

    def rows(self, *, going: bool) -> list[tuple[str, str]]:
        rows = [(self.unit, f"{self.done:,} of {self.total:,}")]
        rows += [("shot rate", f"{self.rate:,.{0 if self.rate > 100 else 1}f} a second")] * (
            self.unit == "shots" and self.rate > 0
        )
        if going and self.rate and self.done < self.total:
            rows.append(
                (f"time left for the {self.unit}", str(timedelta(seconds=round((self.total - self.done) / self.rate))))
            )
        return rows


class Pace:
    """The rate since a job's first step, which leaves out its preparations."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def at(self, done: int) -> float:
        began, before = self._first = self._first or (time.monotonic(), done)
        return (done - before) / max(time.monotonic() - began, 1e-9)


class Live:
    """Made by `live`."""

    def __init__(self, show: Callable[[Content, float | None], None], interval: float) -> None:
        self._show, self._interval = show, interval
        #: By unit, the outermost first. It is replaced whole, since another thread reads it.
        self._stages: dict[str, Stage] = {}
        self._stop, self._drawn = threading.Event(), False
        self._thread = threading.Thread(target=self._redraw, daemon=True)

    def _post(self, stage: Stage) -> None:
        self._stages = self._stages | {stage.unit: stage}

    def _redraw(self) -> None:
        while not self._stop.wait(self._interval):
            with suppress(OSError, InputError):  # A page that cannot be written must not end the experiment.
                self._show(self._content("In progress"), self._interval)
                self._drawn = True

    def _content(self, state: str, warning: str = "") -> Content:
        stages, going = list(self._stages.values()), not self._stop.is_set()
        rows = [row for one in stages for row in one.rows(going=going)]
        return Content(
            title=state,
            subtitle=f"As of {time.strftime('%Y-%m-%d %H:%M:%S')}" + ("" if rows or not going else "; getting ready"),
            tables=[*(table for one in stages for table in one.tables), *[Table("Progress", rows)] * bool(rows)],
            remarks=[
                "Errors are one standard deviation. These numbers are provisional: the final analysis checks more."
            ],
            warnings=[warning] * bool(warning),
            panels=(),
            notes=[note for one in stages for note in one.notes],
            checks=[check for one in stages for check in one.checks],
            origin=next((one.origin for one in stages if one.origin), ""),
            sketches=[sketch for one in stages for sketch in one.sketches],
        )

    def _halt(self) -> bool:
        going = not self._stop.is_set()
        self._stop.set()
        self._thread.join()
        return going

    def finish(self, result: Any) -> None:
        """Put the report of this result in the place of the live view."""
        self._halt()
        self._show(result._content(), None)


_OPEN: ContextVar[Live | None] = ContextVar("live", default=None)


def is_watched() -> bool:
    return _OPEN.get() is not None


def post(stage: Stage) -> None:
    if (view := _OPEN.get()) is not None:
        view._post(stage)


@contextmanager
def live(path: PathLike | None = None, *, interval: float = 2.0, overwrite: bool = False) -> Iterator[Live]:
    """Show how `acquire`, `calibrate`, `sweep`, `herald` or `watch` get on inside a `with` block.

    Args:
        path: An HTML page, which reloads itself in a browser until the block ends. With none, a notebook's output
            is updated in place.
        interval: The seconds between two updates.
        overwrite: Whether an existing file at `path` may be replaced.

    Yields:
        An object whose `finish(result)` ends the updates with that result's report.

    Raises:
        InputError: If the page cannot be written, or if there is neither a page nor a notebook.

    >>> with ps.live("live.html") as page, ps.open_station("oscillator", seed=1) as station:
    ...     page.finish(ps.analyze(ps.acquire(station, shots=500)))
    """
    show = _in_a_notebook() if path is None else _on_a_page(writable_file(path, overwrite=overwrite))
    view = Live(show, positive_number("interval", interval))
    token, ending = _OPEN.set(view), ("Finished", "")
    view._thread.start()
    try:
        yield view
    except BaseException as error:
        ending = "Stopped", str(error) or "Interrupted."
        raise
    finally:
        _OPEN.reset(token)
        if view._halt() and (view._stages or view._drawn):
            with suppress(OSError):
                show(view._content(*ending), None)


def _on_a_page(file: Path) -> Callable[[Content, float | None], None]:
    from postselect.analysis.display import pages

    def show(content: Content, refresh: float | None) -> None:
        with atomic_write(file, overwrite=True) as scratch:
            scratch.write_text(pages.page(content, refresh=refresh), encoding="utf-8", errors="replace")

    return show


def _in_a_notebook() -> Callable[[Content, float | None], None]:
    if "IPython" not in sys.modules or sys.modules["IPython"].get_ipython() is None:
        raise InputError("Outside a notebook, live needs the path of a page.")
    from postselect.analysis.display import pages

    output = sys.modules["IPython.display"].display({"text/plain": "Getting ready"}, raw=True, display_id=True)
    return lambda content, _: output.update(
        {"text/html": pages.fragment(content), "text/plain": content.as_text()}, raw=True
    )
