"""QCoDeS databases. They are read with SQLite alone, since QCoDeS would upgrade an old one as it opens it."""

import io
import json
import sqlite3
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import clocks, labelled
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions

NAME = "QCoDeS database"


def recognises(head: bytes) -> bool:
    return head.startswith(b"SQLite format 3\0")


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    """Each measured parameter is an array called RUN/NAME, where RUN is the run's number."""
    # Without a log beside it nobody is writing, and then SQLite need not create one.
    mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "mode=ro&immutable=1"
    database = stack.enter_context(closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)))
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchall():
        raise InputError("This SQLite file is no QCoDeS database.")
    runs = database.execute("SELECT run_id, result_table_name, run_description, is_completed FROM runs").fetchall()
    asked = [
        name for name in (options.record, options.outcome, options.trigger, *options.inputs, *options.labels) if name
    ]
    numbers = {one.partition("/")[0].strip() for name in asked for one in name.split(",") if "/" in one}
    contents = Contents()
    for run, table, description, completed in runs:
        if numbers and str(run) not in numbers and all(one.isdigit() for one in numbers):
            continue
        specs = {one["name"]: one for one in json.loads(description)["interdependencies"]["paramspecs"]}
        setpoints = {name for one in specs.values() for name in one["depends_on"]}
        for name, spec in specs.items():
            if name not in setpoints and spec["paramtype"] != "text":
                _add(
                    contents,
                    f"{run}/{name}",
                    partial(_rows, database, table, name),
                    [spec, *map(specs.get, spec["depends_on"])],
                )
        contents.notes += [f"Run {run} of the database was not completed."] * (
            not completed and len(numbers or runs) == 1
        )
    return contents


def _add(contents: Contents, key: str, rows: Any, specs: list[Any]) -> None:
    count, first = rows("COUNT(*)").fetchone()[0], rows(_quoted(specs[0]["name"]), "LIMIT 1").fetchone()
    if not count:
        return
    roles = [labelled.role_of(one["name"], one["unit"]) for one in specs[1:]]

    @cache
    def column(index: int) -> Array:
        values = [_value(row[0]) for row in rows(_quoted(specs[index]["name"]))]
        if len({one.shape for one in values}) > 1:
            raise InputError(f"The rows of {key} differ in length, so they are not shots of one run.")
        return np.stack(values)

    shape = (count, *_value(first[0]).shape)
    if roles.count("time") != 1:
        contents.add(
            key, Signal(shape, partial(column, 0), specs[0]["unit"], axes=("shot", "time") if len(shape) == 2 else None)
        )
        return
    clock = 1 + roles.index("time")

    def spread(index: int) -> Array:
        values = column(index)
        return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape).ravel()

    times = spread(clock)
    sites = spread(1 + roles.index("site")) if "site" in roles else np.zeros(times.size)
    parts = [(times[sites == site], spread(0)[sites == site]) for site in np.unique(sites)]
    tables = [clocks.folded(*part) or (part[0], part[1][None]) for part in parts]
    if len({table.shape for _, table in tables}) > 1:
        raise InputError(f"The channels of {key} differ in length.")
    contents.add(
        key,
        Signal.of(np.stack([table for _, table in tables], 1), units=specs[0]["unit"], axes=("shot", "site", "time")),
    )
    if (name := f"{key.partition('/')[0]}/{specs[clock]['name']}") not in contents.arrays:
        contents.add(name, Signal.of(tables[0][0], units=specs[clock]["unit"] or "s", coordinate=True))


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
