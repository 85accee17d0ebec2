"""`postselect herald`."""

import sys
from pathlib import Path
from typing import Any

import click

import postselect as ps
from postselect.cli import options, output


@click.command(short_help="Take shots that are postselected as they come.")
@options.station
@click.argument("run", type=options.FILE)
@click.option("--window", type=(float, float), metavar="LOW HIGH", help="Accept these estimators. One end may be inf.")
@click.option(
    "--shots", type=options.COUNT, default=10_000, show_default=True, help="Number of shots, accepted or not."
)
@click.option("--records", is_flag=True, help="Keep the records too.")
@options.method
@click.option("-o", "--output", "path", type=options.FILE, metavar="RESULT.nc", help="Store the shots and the result.")
@options.strict
@options.report
@options.printing
def herald(
    station: str,
    seed: int | None,
    settings: dict[str, Any],
    run: Path,
    window: tuple[float, float] | None,
    method: str,
    strict: bool,
    report: Path | None,
    as_json: bool,
    **taking: Any,
) -> int:
    """Learn the filter from the earlier RUN, and accept the shots on STATION whose estimator lies in the window.

    A Qblox Cluster computes the estimators itself, and reads out only the accepted shots. Other digitizers select
    afterwards.
    """
    output.check_outputs([taking["path"], report], [Path(station), run], overwrite=taking["overwrite"])
    learned = ps.analyze(run, method=method)
    if not isinstance(learned, ps.Result):
        raise ps.InputError(f"{run} has no outcomes to learn the filter from.")
    with output.live_report(report) as finish:
        with ps.open_station(station, seed=seed, settings=settings) as opened:
            result = ps.herald(opened, learned, window, progress=sys.stderr.isatty(), **taking)
        finish(result)
    return output.show(result, as_json=as_json, strict=strict, written={"result": taking["path"], "report": report})
