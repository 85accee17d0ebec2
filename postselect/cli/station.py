"""`postselect calibrate`, `sweep`, `serve` and `template`."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import click

import postselect as ps
from postselect._text import printable
from postselect.cli import options, output


@click.command(short_help="Measure a station's constants, and write them to a station file.")
@options.station
@click.option("--shots", type=options.COUNT, default=10_000, show_default=True, help="Shots in each trial.")
@click.option("-o", "--output", "path", type=options.FILE, metavar="CALIBRATED.yaml", help="Write the new station.")
@options.strict
@options.report
@options.printing
def calibrate(
    station: str,
    seed: int | None,
    settings: dict[str, Any],
    shots: int,
    path: Path | None,
    strict: bool,
    report: Path | None,
    overwrite: bool,
    as_json: bool,
) -> int:
    """Find the shot noise, homodyne phase, resonance, pump balance, Γ, η and readout noise of STATION."""
    output.check_outputs([path, report], [Path(station)], overwrite=overwrite)
    with output.live_report(report) as finish:
        with ps.open_station(station, seed=seed, settings=settings) as opened:
            result = ps.calibrate(opened, shots=shots, path=path, overwrite=overwrite, progress=sys.stderr.isatty())
        finish(result)
    return output.show(result, as_json=as_json, strict=strict, written={"station": path, "report": report})


@click.command(short_help="Step a setting, with a run at each value.")
@options.station
@click.argument("steps", metavar="KEY=V1,V2,...")
@click.option("--shots", type=options.COUNT, default=10_000, show_default=True, help="Shots at each value.")
@options.measure
@options.method
@options.scheduler
@click.option("-o", "--output", "path", type=options.FILE, metavar="RESULT.nc", help="Store the result.")
@options.strict
@options.report
@options.database
@options.printing
def sweep(
    station: str,
    seed: int | None,
    settings: dict[str, Any],
    steps: str,
    path: Path | None,
    strict: bool,
    report: Path | None,
    database: Path | None,
    overwrite: bool,
    as_json: bool,
    **choices: Any,
) -> int:
    """Acquire and analyse a run on STATION at each value of KEY. --report plots the variances against it."""
    key, _, listed = steps.partition("=")
    if not (key.strip() and all(texts := [text.strip() for text in listed.split(",")])):
        raise click.BadParameter(f"expected KEY=V1,V2,..., got {steps!r}.")
    output.check_outputs([path, report], [Path(station), database], overwrite=overwrite)
    output.check_database(database)
    result, status = None, 0
    try:
        with output.live_report(report) as finish:
            with ps.open_station(station, seed=seed, settings=settings) as opened:
                values = list(map(options.number_or_text, texts))
                result = ps.sweep(opened, key.strip(), values, progress=sys.stderr.isatty(), **choices)
            finish(result)
    except BaseException as error:
        if (result := getattr(error, "sweep", result)) is not None and report is not None:
            result.report(report, overwrite=True)
        raise
    finally:
        if result is not None:
            if path is not None:
                result.save(path, overwrite=overwrite)
            status = output.show(
                result, as_json=as_json, strict=strict, written={"result": path, "report": report}, database=database
            )
    return status


@click.command(short_help="Put a station's simulated instruments on loopback ports.")
@options.station
@click.option(
    "--write-station", "path", type=options.FILE, metavar="WIRED.yaml", help="Write a station that uses them."
)
@options.printing
def serve(
    station: str, seed: int | None, settings: dict[str, Any], path: Path | None, overwrite: bool, as_json: bool
) -> None:
    """Listen on free ports of 127.0.0.1 as the instruments of STATION would, until Ctrl-C."""
    output.check_outputs([path], [Path(station)], overwrite=overwrite)
    with ps.serve(station, seed=seed, settings=settings) as server:
        if path is not None:
            server.write_station(path, overwrite=overwrite)
        if as_json:
            click.echo(json.dumps({"instruments": server.instruments, "warnings": []}))
        else:
            for one in server.instruments:
                click.echo(printable(f"{one['name']:<28}{one['model']:<12}{one['address']}"))
        click.echo("Listening. Ctrl-C stops.", err=True)
        while True:
            time.sleep(0.2)  # Windows would not break an endless wait for Ctrl-C.


@click.command(short_help="Write a station file for hardware.")
@click.argument("station")
@click.option("-o", "--output", "path", type=options.FILE, metavar="LAB.yaml", required=True, help="Write it here.")
@options.printing
def template(station: str, path: Path, overwrite: bool, as_json: bool) -> None:
    """Write the simulated STATION without its twin, and with addresses to fill in."""
    output.check_outputs([path], [Path(station)], overwrite=overwrite)
    ps.write_template(station, path, overwrite=overwrite)
    text = printable(f"Wrote {path}. Set each address, each max_power, and first guesses of the constants.")
    click.echo(json.dumps({"files": {"station": str(path)}, "warnings": []}) if as_json else text)
