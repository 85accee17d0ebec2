"""Logging a result to a QCoDeS database."""

import io
import json
import sqlite3
from contextlib import closing, redirect_stdout
from pathlib import Path

from qcodes.dataset import Measurement, connect, load_or_create_experiment

from postselect._text import as_json_text
from postselect._typing import PathLike
from postselect.analysis.results.shots import Result
from postselect.analysis.results.sweep import QUANTITIES, Sweep
from postselect.errors import InputError
from postselect.records.files import sqlite_uri, writable_file

_HEADER = b"SQLite format 3\0"


def check_database(path: PathLike) -> Path:
    """Refuse a path that is neither a QCoDeS database nor free for one."""
    file = writable_file(path, overwrite=True)
    if file.exists() and file.stat().st_size:
        with file.open("rb") as stream:
            known = stream.read(len(_HEADER)) == _HEADER
        if known:
            with closing(sqlite3.connect(f"{sqlite_uri(file.resolve())}?mode=ro", uri=True)) as database:
                known = bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'experiments'").fetchall())
        if not known:
            raise InputError(f"{file} exists, and is no QCoDeS database.")
    return file


def log_result(result: Result | Sweep, database: PathLike, *, experiment: str = "postselect", sample: str = "") -> int:
    """Add a result to a QCoDeS database as one of its runs.

    The run holds the variances with their errors, a lattice's correlator, and the station's snapshot. Its metadata
    `postselect` is the result's `to_dict` as JSON. The records stay in their own file.

    Args:
        result: What `analyze` or `sweep` gave.
        database: The SQLite file. It is made if need be.
        experiment: The name of the QCoDeS experiment.
        sample: The name of its sample.

    Returns:
        The run's number in the database.

    Raises:
        InputError: If the file is no QCoDeS database.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> ps.log_result(result, "lab.db") > 0
    True
    """
    if not isinstance(result, Result | Sweep):
        raise InputError(f"Only a Result or a Sweep can be logged, got {type(result).__name__}.")
    summary = result.to_dict()
    with closing(connect(check_database(database))) as connection:
        measurement = Measurement(
            load_or_create_experiment(experiment, sample or "unnamed", conn=connection), name="postselect"
        )
        if isinstance(result, Sweep):
            axis, steps, points = "setting", result.table.value.values.tolist(), result.points
            kind = "numeric" if result.numeric else "text"
            measurement.register_custom_parameter(axis, label=result.key, unit=result.unit, paramtype=kind)
        else:
            axis, steps, points = "shots", [result.shots], [summary]
            measurement.register_custom_parameter(axis, label="Shots")
        columns: dict[str, dict[str, list[float]]] = {axis: {}, "distance": {}}
        for ending, part in (("", "value"), ("_error", "error")):
            columns[axis] |= {name + ending: [point[name][part] for point in points] for name in QUANTITIES}
            if "correlator" in summary:
                columns["distance"]["correlator" + ending] = summary["correlator"][part]
        if columns["distance"]:
            measurement.register_custom_parameter("distance", label="Distance", unit="sites")
        for setpoint, own in columns.items():
            for name in own:
                measurement.register_custom_parameter(
                    name, label=name.replace("_", " ").capitalize(), setpoints=[setpoint]
                )
        # QCoDeS announces each run on standard output, which belongs to results.
        with redirect_stdout(io.StringIO()), measurement.run() as saver:
            for setpoint, own in columns.items():
                places = steps if setpoint == axis else summary.get("correlator", {}).get("distance", [])
                for index, place in enumerate(places):
                    saver.add_result((setpoint, place), *((name, one[index]) for name, one in own.items()))
            saver.dataset.add_metadata("postselect", as_json_text(summary))
            if isinstance(result, Result) and "snapshot" in result.run.attrs:
                saver.dataset.add_snapshot(
                    json.dumps({"station": json.loads(result.run.attrs["snapshot"])}), overwrite=True
                )
            return int(saver.run_id)
