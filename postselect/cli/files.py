"""`postselect convert` and `info`, and the reading that all commands share."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import postselect as ps
from postselect._text import printable
from postselect.cli import options, output

if TYPE_CHECKING:
    import xarray as xr

_CLEANING = ("until", "detrend", "notch", "demodulate", "phase", "decimate")
_MOST_LISTED = 20


@click.command(short_help="Read and clean files, and store them as a run.")
@options.reading
@options.cleaning
@click.option("-o", "--output", "path", type=options.FILE, metavar="RUN.nc", required=True, help="Store it here.")
@options.printing
def convert(path: Path, overwrite: bool, as_json: bool, **reading: Any) -> None:
    """Store FILE as a run, in volts and seconds where it gives units."""
    from postselect.records import schema
    from postselect.records.sampling import describe_run

    output.check_outputs([path], inputs(reading), overwrite=overwrite)
    run = read(**reading)
    if schema.time_units(run) == schema.SAMPLES:
        raise ps.InputError(f"Found {describe_run(run)}, but no time step. Give it with --dt SECONDS.")
    ps.write(run, path, overwrite=overwrite)
    notes = schema.run_warnings(run)
    summary = _summary(run) | {"history": schema.steps_of(run), "warnings": notes, "files": {"run": str(path)}}
    click.echo(json.dumps(summary) if as_json else printable(f"Wrote {describe_run(run)} to {path}"))
    output.warn(notes)


def _summary(run: "xr.Dataset") -> dict[str, Any]:
    from postselect.records import schema

    sizes = dict(zip(("shots", "sites", "samples"), schema.shape_of(run), strict=True))
    return sizes | {
        "dt": schema.sample_interval(run),
        "units": run["record"].attrs.get("units") if "record" in run else None,
    }


@click.command(short_help="Say what a file holds, and how it would be read.")
@options.reading
@options.as_json
def info(files: tuple[Path, ...], as_json: bool, **reading: Any) -> None:
    """Say what FILE holds, how it would be read and why, and what was assumed. Nothing is analysed or written.

    The flags are those of the other commands, so their effect can be tried here. If the file leaves a choice open, the
    answer says which flag settles it.
    """
    from postselect.records import schema
    from postselect.records.readers.request import Request
    from postselect.records.readers.survey import survey

    asked = ("record", "outcome", "dt", "axes", "decimal", "trigger", "input", "label", "raw", "drop_bad", "site")
    found = survey(Request.of(files, *(reading[key] for key in (*asked, "classify"))))
    try:
        run = ps.read(files, **reading)
    except ps.InputError as error:
        found |= {"run": None, "warnings": [], "refusal": str(error)}
    else:
        timed = schema.time_units(run) != schema.SAMPLES
        summary = _summary(run) | {"time_units": schema.time_units(run), "start": float(run.time[0])}
        summary |= {
            key: run.attrs[key].split(", ") if key in run.attrs else [] for key in ("channels", "channel_units")
        }
        summary |= {"holds": [str(name) for name in run if name != "record"]} | ({} if timed else {"dt": None})
        found |= {"run": summary, "warnings": schema.run_warnings(run), "refusal": None}
    click.echo(json.dumps(found) if as_json else "\n".join(map(printable, _lines(found))))


def _lines(found: dict[str, Any]) -> list[str]:
    width = min(50, max((len(one["name"]) for one in found["arrays"]), default=0))
    sections = {
        "Arrays": [
            f"{one['name']:{width}}  {' × '.join(map(str, one['shape']))}  {one['units']}".rstrip()
            for one in found["arrays"]
        ],
        "Settings": [f"{key}: {value}" for key, value in found["settings"].items()],
        "Read as": _reading(found["run"]) if found["run"] else [],
        "Why": found["reasons"],
        "Assumed or left out": found["warnings"],
        "Cannot be read as asked": [found["refusal"]] if found["refusal"] else [],
    }
    lines = [f"Format: {found['format']}" + f" ({found['instrument']})" * (found["instrument"] not in found["format"])]
    for title, entries in sections.items():
        more = [f"and {len(entries) - _MOST_LISTED} more, which --json lists"] * (len(entries) > _MOST_LISTED)
        lines += [f"{title}:", *(f"  {one}" for one in entries[:_MOST_LISTED] + more)] * bool(entries)
    return lines


def _reading(run: dict[str, Any]) -> list[str]:
    units = ", ".join(run["channel_units"]) or run["units"]
    clock = f"{run['dt']:g} {run['time_units']} apart, from {run['start']:g}" if run["dt"] else "with no known interval"
    lines = [
        f"{run['shots']} shot(s) × {run['sites']} channel(s) × {run['samples']} samples, {clock}",
        f"unit: {units}",
    ]
    return lines + [
        f"{title}: {', '.join(run[key])}" for title, key in (("channels", "channels"), ("also", "holds")) if run[key]
    ]


def inputs(reading: dict[str, Any]) -> list[Path | None]:
    """The files that these options may read, which no output may replace."""
    files = [one for path in reading["files"] for one in (path.iterdir() if path.is_dir() else [path])]
    names = [name for one in (reading["outcome"] or "", *reading["label"]) for name in (one, one.rpartition(":")[0])]
    return [*files, reading["shot_noise"], *(Path(name) for name in names if name)]


def read(files: tuple[Path, ...], shot_noise: Path | None, **reading: Any) -> "xr.Dataset":
    steps = {key: reading.pop(key) for key in _CLEANING}
    if steps["demodulate"] is not None and steps["phase"] is None and reading["iq"] is not None:
        asked = reading.pop("iq")
        # A single channel has I and Q only once it is mixed down.
        steps["phase"], reading["iq"] = (asked, None) if ps.read(files, **reading).sizes["site"] == 1 else (None, asked)
    shared = {key: reading[key] for key in ("record", "dt", "axes", "decimal", "site", "raw")}
    noise = None if shot_noise is None else ps.read(shot_noise, **shared)
    run = ps.read(files, **reading)
    source = run.encoding
    if noise is not None and noise.attrs.get("iq") and not run.attrs.get("iq"):
        noise = ps.read(shot_noise or "", iq=0.0, **shared)
    run = ps.clean(run, shot_noise=noise, **steps)
    run.encoding = source
    return run
