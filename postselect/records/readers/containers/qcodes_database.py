"""QCoDeS databases. They are read with SQLite alone, since QCoDeS would upgrade an old one as it opens it."""

import io
import json
import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.files import sqlite_uri
from postselect.records.readers import lists
from postselect.records.readers.containers import labelled
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ROLES, ReadOptions

NAME = "QCoDeS database"


def recognises(head: bytes) -> bool:
    return head.startswith(b"SQLite format 3\0")


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    """Each measured parameter is an array called RUN/NAME, where RUN is the run's number."""
    # Without a log beside it nobody is writing, and then SQLite need not create one.
    mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "mode=ro&immutable=1"
    database = stack.enter_context(closing(sqlite3.connect(f"{sqlite_uri(path.resolve())}?{mode}", uri=True)))
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchall():
        raise InputError("This SQLite file is no QCoDeS database.")
    runs = database.execute("SELECT run_id, result_table_name, run_description, is_completed FROM runs").fetchall()
    numbers = {name.partition("/")[0] for name in options.asked if "/" in name}
    contents = Contents()
    for run, table, description, completed in runs:
        if numbers and str(run) not in numbers and all(one.isdigit() for one in numbers):
            continue
        specs = {one["name"]: one for one in json.loads(description)["interdependencies"]["paramspecs"]}
        setpoints = {name for one in specs.values() for name in one["depends_on"]}
        for name, spec in specs.items():
            if name not in setpoints and spec["paramtype"] != "text":
                rows = partial(_rows, database, table, name)
                if count := rows("COUNT(*)").fetchone()[0]:
                    parameter = _Parameter(str(run), rows, count, [spec, *map(specs.get, spec["depends_on"])])
                    _add(contents, parameter, options.drop_bad, completed=completed)
    return contents


@dataclass(frozen=True)
class _Parameter:
    run: str
    rows: Callable[..., sqlite3.Cursor]
    count: int
    #: Its own description, and then those of its setpoints.
    specs: list[Any]

    def key(self, index: int) -> str:
        return f"{self.run}/{self.specs[index]['name']}"

    def cells(self, index: int, more: str = "") -> list[Array]:
        text = self.specs[index]["paramtype"] == "text"
        return [
            np.array(row[0]) if text else _value(row[0]) for row in self.rows(_quoted(self.specs[index]["name"]), more)
        ]

    def stacked(self, index: int) -> Array:
        cells = self.cells(index)
        if len({one.shape for one in cells}) > 1:
            raise InputError(f"The rows of {self.key(index)} differ in length, so they are not shots of one run.")
        return np.stack(cells)


def _add(contents: Contents, parameter: _Parameter, drop_bad: bool, *, completed: bool) -> None:
    key, specs = parameter.key(0), parameter.specs
    roles = labelled.roles_of({one["name"]: one for one in specs[1:]})
    shape = (parameter.count, *parameter.cells(0, "LIMIT 1")[0].shape)
    per_row = [index for index in range(1, len(specs)) if not parameter.cells(index, "LIMIT 1")[0].shape]
    if roles is None or (len(shape) > 1 and 1 + roles.index("time") in per_row):
        for index in per_row:
            _add_setpoint(contents, parameter, index, Signal(shape[:1], partial(parameter.stacked, index)))
        axes = ("shot", "time") if len(shape) == 2 else None
        signal = Signal(shape, partial(parameter.stacked, 0), axes=axes, setpoints=tuple(map(parameter.key, per_row)))
    else:
        try:
            signal = _folded(contents, parameter, roles, drop_bad)
        except InputError as error:
            signal = Signal.refused(shape, error)
    notes = (*signal.notes, *[f"Run {parameter.run} of the database was not completed."] * (not completed))
    contents.add(
        key, replace(signal, units=specs[0]["unit"], notes=notes, interrupted=signal.interrupted or not completed)
    )


def _add_setpoint(contents: Contents, parameter: _Parameter, index: int, signal: Signal) -> None:
    known = contents.texts if parameter.specs[index]["paramtype"] == "text" else contents.arrays
    known.setdefault(parameter.key(index), replace(signal, units=parameter.specs[index]["unit"], coordinate=True))


def _folded(contents: Contents, parameter: _Parameter, roles: tuple[str, ...], drop_bad: bool) -> Signal:
    """Rows may hold single samples, or whole arrays. Either way they make one long list."""
    own = parameter.cells(0)
    values, columns = np.concatenate([one.ravel() for one in own]), {}
    for index in range(1, len(parameter.specs)):
        pairs = zip(parameter.cells(index), own, strict=True)
        columns[index] = np.concatenate([np.broadcast_to(cell, one.shape).ravel() for cell, one in pairs])
    clock, others = 1 + roles.index("time"), [index for index, role in enumerate(roles, 1) if role == "shot"]
    sites = columns[1 + roles.index("site")] if "site" in roles else np.zeros(len(values))
    rows = [np.flatnonzero(sites == site) for site in np.unique(sites)]
    rows = [one[: min(map(len, rows))] for one in rows]
    times = columns[clock][rows[0]]
    if any(np.any(columns[clock][one] != times) for one in rows):
        raise InputError(f"The channels of {parameter.key(0)} are not listed for the same times.")
    keys = [columns[index][rows[0]] for index in others]
    shots = lists.shots_in(times, keys, drop_bad=drop_bad) or lists.Shots(np.arange(len(times))[None], "")
    for index in others:
        _add_setpoint(contents, parameter, index, Signal.of(columns[index][rows[0]][shots.rows[:, 0]]))
    timed = Signal.of(times[shots.whole], units=parameter.specs[clock]["unit"], coordinate=True)
    return Signal.of(
        np.stack([shots.of(values[one]) for one in rows], 1),
        axes=ROLES,
        clock=contents.add(parameter.key(clock), timed),
        setpoints=tuple(map(parameter.key, others)),
        notes=shots.notes,
        interrupted=shots.interrupted,
    )


def _rows(database: sqlite3.Connection, table: str, name: str, what: str, more: str = "") -> sqlite3.Cursor:
    return database.execute(f"SELECT {what} FROM {_quoted(table)} WHERE {_quoted(name)} IS NOT NULL ORDER BY id {more}")


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _value(cell: Any) -> Array:
    """Arrays and complex numbers are stored as .npy files, and NaN as text."""
    if not isinstance(cell, bytes):
        return np.array(np.nan if cell is None else float(cell))
    values = np.load(io.BytesIO(cell), allow_pickle=False)
    return values.reshape(()) if values.size == 1 else values
