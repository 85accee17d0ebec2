"""`postselect run`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import postselect as ps
from postselect.cli import options, output


@click.command(short_help="Acquire shots on a station, then analyse them.")
@options.station
@click.option("--shots", type=options.COUNT, help="Number of shots (10000), or with --error the most.")
@click.option("--error", type=float, help="Stop once the conditional variance is known to this error.")
@options.measure
@click.option("-o", "--output", "path", type=options.FILE, metavar="RUN.nc", help="Stream the run to this file.")
@click.option(
    "--keep",
    type=click.Choice(["records", "estimates"]),
    help="Keep the records, or only estimators and outcomes. With no -o, over 1 GB of records are not kept.",
)
@click.option("--resume", is_flag=True, help="Continue the run in the file of -o.")
@options.method
@options.fit
@options.block
@options.keep_glitches
@options.strict
@options.report
@options.database
@options.printing
def run(
    station: str,
    seed: int | None,
    settings: dict[str, Any],
    path: Path | None,
    method: str,
    fit: tuple[str, ...],
    block: int | None,
    pure: bool,
    keep_glitches: bool,
    strict: bool,
    report: Path | None,
    database: Path | None,
    as_json: bool,
    **taking: Any,
) -> int:
    """Acquire shots on STATION, learn the filter, and postselect.

    STATION is a QCoDeS station file, or a built-in one. circuit-qed, circuit-lattice, cavity-qed, circuit-qblox and
    transmon have real knobs. oscillator, lattice, spin, large-spin, circuit, bose-hubbard, qubit and qubit-pair are
    ideal models.
    """
    from postselect.analysis.design.plan import checked_options
    from postselect.protocols.acquire import stored_choice

    overwrite, resume = taking["overwrite"], taking["resume"]
    renewed = overwrite or (resume and output.is_report(report))
    output.check_outputs([report], [Path(station), path, database], overwrite=renewed)
    output.check_outputs([path], [Path(station), database], overwrite=True)
    output.check_database(database)
    checked_options([method], None, fit, None)
    if pure and block is None:
        raise ps.InputError("--pure applies only with --block.")
    if resume and path is None:
        raise ps.InputError("--resume needs the run's file: give it with -o.")
    with _place_for(path) as file, output.live_report(report) as finish:
        with output.stored_warnings_only(), ps.open_station(station, seed=seed, settings=settings) as opened:
            if resume and file.exists():
                taking["keep"] = taking["keep"] or stored_choice(file, "keep")
            else:
                taking["keep"] = _check_plan(opened, taking, block, stored=path is not None or bool(fit))
            if taking["keep"] == "estimates" and fit:
                raise ps.InputError("--fit needs the records, so it excludes --keep estimates.")
            early = method if taking["keep"] == "estimates" and method != "auto" else None
            acquired = ps.acquire(opened, path=file, method=early, progress=sys.stderr.isatty(), **taking)
        result = ps.analyze(
            acquired, method="auto" if early else method, fit=fit, block=block, pure=pure, keep_glitches=keep_glitches
        )
        finish(result)
        extra = {name: acquired.attrs.get(name) for name in ("seed", "transfer_rate_mb_per_s")}
        extra = {name: value if value is None else value.item() for name, value in extra.items()}
        stored = path and path.with_name(Path(acquired.encoding.get("source", path)).name)
        return output.show(
            result,
            as_json=as_json,
            strict=strict,
            written={"run": stored, "report": report},
            database=database,
            **extra,
        )


def _check_plan(station: Any, taking: dict[str, Any], block: int | None, *, stored: bool) -> str:
    """Refuse a run that could not be analysed, before its first shot. Return what it keeps."""
    import numpy as np

    from postselect._checks import whole_number
    from postselect.analysis.core.data import require_shots
    from postselect.analysis.results.findings import check_block
    from postselect.protocols.acquire import MOST_SHOTS, SHOTS, feed_of, what_to_keep

    default = SHOTS if taking["error"] is None else MOST_SHOTS
    shots = whole_number("--shots", default if taking["shots"] is None else taking["shots"])
    layout = feed_of(station, taking["measure"], shots).layout
    cycle = np.array(layout.cycle)
    require_shots(shots // len(cycle), len(cycle), layout.geometry)
    if block is not None and layout.qubits:
        raise ps.InputError("--block is for oscillators. With --measure all, qubits get their bounds without it.")
    check_block(block, np.broadcast_to(cycle[:, None], (len(cycle), layout.geometry.sites)), shots)
    expected = shots if taking["error"] is None else min(shots, SHOTS)
    return taking["keep"] or ("records" if stored else what_to_keep(station, expected, taking["measure"]))


@contextmanager
def _place_for(path: Path | None) -> Iterator[Path]:
    """With no path the run streams to a temporary file, which stays only if something goes wrong."""
    if path is not None:
        yield path
        return
    folder = Path(tempfile.mkdtemp(prefix="postselect-"))
    try:
        yield folder / "run.nc"
    except BaseException as error:
        if not (folder / "run.nc").exists():
            shutil.rmtree(folder, ignore_errors=True)
        elif not any(str(folder) in note for note in getattr(error, "__notes__", ())):
            error.add_note(f"The shots are kept in {folder / 'run.nc'}.")
        raise
    shutil.rmtree(folder, ignore_errors=True)
