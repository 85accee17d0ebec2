"""`postselect analyze` and `postselect design`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import postselect as ps
from postselect.cli import options, output

if TYPE_CHECKING:
    from postselect.analysis.result import Result
    from postselect.analysis.traces.result import TraceResult


@click.command(short_help="Postselect stored runs, or analyse a trace.")
@options.reading
@click.option("--filter", "saved", type=options.FILE, metavar="FILTER.nc", help="Use this filter.")
@options.method
@options.model
@options.fit
@options.block
@options.scheduler
@click.option("-o", "--output", "path", type=options.FILE, metavar="RESULT.nc", help="Store the result.")
@options.report
@options.printing
def analyze(
    files: tuple[Path, ...],
    saved: Path | None,
    path: Path | None,
    report: Path | None,
    overwrite: bool,
    as_json: bool,
    **choices: Any,
) -> None:
    """Learn the filter from FILE, and postselect.

    FILE is a stored run, an .npz archive or a LeCroy trace. Several files give their shots in turn. With no
    outcomes, the command finds the resonances and predicts the record's next sample.
    """
    output.check_outputs([path, report], [*files, saved], overwrite=overwrite)
    result = _analyze_files(files, saved, **choices)
    if path is not None:
        result.save(path, overwrite=overwrite)
    if report is not None:
        result.report(report, overwrite=overwrite)
    output.show(result, as_json=as_json, written={"result": path, "report": report})


@click.command(short_help="Design a filter, and store it.")
@options.reading
@click.option("-o", "--output", "path", type=options.FILE, metavar="FILTER.nc", required=True, help="Store it here.")
@options.method
@options.model
@options.fit
@options.scheduler
@options.report
@options.printing
def design(
    files: tuple[Path, ...], path: Path, report: Path | None, overwrite: bool, as_json: bool, **choices: Any
) -> None:
    """Design a filter on FILE, and store it for `analyze --filter`. The summary is its held-out score."""
    output.check_outputs([path, report], files, overwrite=overwrite)
    result = _analyze_files(files, None, **choices)
    result.filter.save(path, overwrite=overwrite)
    if report is not None:
        result.report(report, overwrite=overwrite)
    output.show(result, as_json=as_json, written={"filter": path, "report": report})


def _analyze_files(
    files: tuple[Path, ...],
    saved: Path | None,
    *,
    method: str,
    model: dict[str, Any],
    fit: tuple[str, ...],
    scheduler: str | None,
    block: int | None = None,
    **reading: Any,
) -> "Result | TraceResult":
    from postselect.models.systems import from_description
    from postselect.records.schema import json_attr

    run = ps.read(files, **reading)
    stated = json_attr(run, "nominal_model", {})
    stated = stated if isinstance(stated, dict) and model.get("name") in (None, stated.get("name")) else {}
    return ps.analyze(
        run,
        method=method,
        filter=saved,
        model=from_description(stated | model) if model else None,
        fit=fit,
        block=block,
        scheduler=scheduler,
    )
