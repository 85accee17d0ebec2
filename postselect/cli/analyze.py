"""`postselect analyze` and `design`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import postselect as ps
from postselect.cli import files, options, output, traces

if TYPE_CHECKING:
    import xarray as xr

_ANALYSING = ("method", "fit", "block", "pure", "gain", "scheduler", "keep_glitches", "levels")
_analysing = options.together(
    options.method,
    options.model,
    options.fit,
    options.keep_glitches,
    traces.options,
    options.scheduler,
    options.exporting,
    options.report,
    options.strict,
    options.printing,
)


@click.command(short_help="Postselect stored runs, or analyse a trace.")
@options.reading
@options.cleaning
@click.option("--filter", "saved", type=options.FILE, metavar="FILTER.nc", help="Use this filter.")
@options.block
@click.option("--levels", type=int, metavar="N", help="Fit the record as jumps between N levels.")
@click.option("-o", "--output", "path", type=options.FILE, metavar="RESULT.nc", help="Store the result.")
@_analysing
def analyze(**choices: Any) -> int:
    """Learn the filter from FILE, and postselect.

    FILE is a stored run, an oscilloscope's file, an array, a table of text, or a folder of those. Several files give
    their shots in turn. With no outcomes, the command fits the modes, tones and noise of the record.
    """
    return _analyze("result", **choices)


@click.command(short_help="Design a filter, and store it.")
@options.reading
@options.cleaning
@click.option("-o", "--output", "path", type=options.FILE, metavar="FILTER.nc", required=True, help="Store it here.")
@_analysing
def design(**choices: Any) -> int:
    """Design a filter on FILE, and store it for `analyze --filter`. The summary is its held-out score."""
    return _analyze("filter", **choices)


def _analyze(
    stored: str,
    *,
    path: Path | None,
    report: Path | None,
    export: Path | None,
    bits: int | None,
    grid: float | None,
    weight_range: float | None,
    overwrite: bool,
    as_json: bool,
    model: dict[str, Any],
    saved: Path | None = None,
    strict: bool = False,
    target: str | None = None,
    **choices: Any,
) -> int:
    output.check_outputs([path, report, export], [*files.inputs(choices), saved, choices["start"]], overwrite=overwrite)
    if export is not None:
        from postselect.analysis.filters.export import check_bits
        from postselect.analysis.filters.export_files import check_ending

        check_ending(export, weights=grid is not None)
        bits = check_bits(16 if bits is None else bits)
    elif bits is not None or grid is not None:
        raise ps.InputError(f"--{'grid' if bits is None else 'bits'} applies only with --export.")
    if weight_range is not None and grid is None:
        raise ps.InputError("--weight-range applies only with --grid.")
    analysing = {key: choices.pop(key) for key in _ANALYSING if key in choices} | traces.advice_from(choices)
    run = files.read(**choices)
    result = ps.analyze(run, filter=saved, model=_model(run, model) if model else None, **analysing)
    state = target == "state"
    if target is not None and not isinstance(result, ps.TraceResult):
        raise ps.InputError("--target applies to a record with no outcomes.")
    which: dict[str, Any] = {"target": "state"} if state else {}
    exported = None
    if isinstance(result, ps.Result | ps.TraceResult):
        exported = None if bits is None else result.export(bits=bits, **which)
    elif bits is not None:
        raise ps.InputError("Levels give no linear filter, so there is nothing to export.")
    if path is not None:
        (result if stored == "result" else _filter_of(result, state)).save(path, overwrite=overwrite)
    if report is not None:
        result.report(report, overwrite=overwrite)
    extra: dict[str, Any] = {}
    if export is not None and exported is not None:
        saving = exported if grid is None else exported.weights(grid, limit=weight_range or 1.0)
        saving.save(export, overwrite=overwrite)
        extra["export"] = {
            "bits": bits,
            "taps": exported.taps.shape[-1],
            "sections": exported.sos.shape[-2],
            "loss": exported.loss,
        } | ({"smoothing": saving.smoothing} if isinstance(saving, ps.IntegrationWeights) else {})
    status = output.show(
        result, as_json=as_json, strict=strict, written={stored: path, "report": report, "export": export}, **extra
    )
    if extra and not as_json:
        click.echo(repr(saving))
    return status


def _filter_of(result: Any, state: bool) -> Any:
    return result.state_filter if state else result.filter


def _model(run: "xr.Dataset", settings: dict[str, Any]) -> Any:
    """The settings change the station's own model, unless they name another."""
    from postselect.models.systems import from_description
    from postselect.records.schema import json_attr

    stated = json_attr(run, "nominal_model", {})
    stated = stated if isinstance(stated, dict) and settings.get("name") in (None, stated.get("name")) else {}
    return from_description(stated | settings)
