"""Reading files as runs."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from postselect._checks import positive_number, whole_number, with_error
from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.records import readout, schema, shaping, storage
from postselect.records.chunks import records_of
from postselect.records.context import with_labels
from postselect.records.geometry import Geometry, parse_shape
from postselect.records.lazy import LONG_SHOT
from postselect.records.outcomes import outcome_axis, outcome_geometry, with_outcome_geometry, with_outcomes_of
from postselect.records.quadratures import same_angle, shot_angles
from postselect.records.readers import formats, joining
from postselect.records.readers.options import ReadOptions, parse_axes
from postselect.records.screening import without_bad_shots


def read(
    paths: PathLike | Iterable[PathLike],
    *,
    record: str | None = None,
    outcome: PathLike | None = None,
    dt: float | None = None,
    axes: str | None = None,
    decimal: str | None = None,
    shot_length: int | None = None,
    trigger: str | None = None,
    iq: str | float | None = None,
    drop_bad: bool = False,
    measure: str | float | None = None,
    readout_noise: float | tuple[float, float] | None = None,
    site: int | None = None,
    periodic: bool = False,
    shape: str | Sequence[int] | None = None,
    input: str | Iterable[str] = (),
    label: PathLike | Iterable[PathLike] = (),
) -> xr.Dataset:
    """Read stored runs, oscilloscope files, arrays or text as a run. Several files give their shots in turn.

    Args:
        paths: A file, several, or a folder. Names that differ only in their numbers are taken in natural order.
        record: The array that holds the detector signal. "A,B" or "CH*" makes several the channels.
        outcome: The array that holds the final measurement, or several as "A,B"; or its own file, perhaps as
            "FILE:NAME"; or "last" for each shot's last sample, or "last:N" for the mean of the last N. Those samples
            then leave the record.
        dt: Sample interval in seconds. It overrides the file's.
        axes: What the array's axes run over, such as "time,shot". In text, the first is down the file.
        decimal: "." or ",", for text that could be read either way.
        shot_length: Cut each trace into shots of so many samples.
        trigger: Start a shot at each rising edge of this channel.
        iq: For I and Q, the one quadrature to keep: "principal", or an angle in degrees. By default they stay two
            channels.
        drop_bad: Leave out the shots that clip, are constant, or hold NaN.
        measure: The quadrature that the outcomes measure, for files that do not say.
        readout_noise: The variance that the final measurement adds, or that and its error. The analysis takes it off.
        site: Keep this site alone, counting from 0.
        periodic: The sites form a uniform ring or torus.
        shape: The grid that the sites fill in C order, such as (16, 16) or "16x16".
        input: The arrays that hold logged signals which act on the system, such as a drive or the feedback.
        label: The array that holds each shot's preparation or swept setting, or its own file as for `outcome`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be a point or a comma, got {decimal!r}.")
    length = None if shot_length is None else whole_number("shot_length", shot_length)
    last = re.fullmatch(r"last(?::(\d+))?", str(outcome), re.IGNORECASE)
    apart, name = (None, None) if last or outcome is None else _source(outcome)
    listed = None if apart is None else formats.listed_in(apart, name, "outcome", decimal)
    labels = [_source(one) for one in _several(label)]
    tables = {own or file.stem: formats.listed_in(file, own, "label", decimal) for file, own in labels if file}
    files, notes = joining.files_in(_several(paths), [file for file, _ in [(apart, name), *labels] if file])
    step = None if dt is None else positive_number("dt", dt)
    options = ReadOptions(record, None if apart else name, step, parse_axes(axes), decimal, trigger)
    options = replace(
        options,
        outcome_count=0 if last else None if listed is None else len(listed) // len(files),
        inputs=tuple(map(str, _several(input))),
        labels=tuple(own for file, own in labels if own and not file),
    )
    if tables and options.labels:
        raise InputError("The labels must all stand in files of their own, or all beside the record.")
    lazy, runs = sum(file.stat().st_size for file in files) > storage.LOAD_WHOLE_BYTES, []
    for file in files:
        run = formats.run_in(file, options, lazy=lazy)
        with formats.naming(file):
            runs.append(_as_shots(run, length, drop_bad))
    run = runs[0] if len(runs) == 1 else joining.join(runs, files)
    schema.add_warnings(run, notes)
    if iq is not None and (run.attrs.get("iq") or not any("degrees" in step for step in schema.steps_of(run))):
        run = shaping.one_quadrature(run, iq)
    if last or listed is not None:
        run = shaping.last_as_outcome(run, int(last[1] or 1)) if last else schema.with_outcomes(run, listed)
    run = with_labels(run, tables) if tables else run
    if measure is not None:
        _state_angle(run, measure)
    run = _arranged(without_bad_shots(run) if drop_bad else run, site, periodic, shape)
    if readout_noise is not None:
        run = run.assign_attrs(readout.as_stated(run, *with_error("readout_noise", readout_noise)))
    schema.check_run(run)
    names = [file.name for file in files]
    run.encoding = {
        "source": ", ".join(names if len(names) < 6 else [*names[:3], "…", f"{names[-1]} ({len(names)} files)"])
    }
    return run


def _several(given: PathLike | Iterable[PathLike] | None) -> list[PathLike]:
    return [given] if isinstance(given, str | os.PathLike) else list(given or ())


def _source(given: PathLike) -> tuple[Path | None, str | None]:
    """The file of outcomes or labels if they have their own, and the name of their array."""
    file, _, name = str(given).rpartition(":")
    if os.path.isfile(given):  # noqa: PTH113  A name may be no valid path at all.
        return Path(given), None
    if os.path.isfile(file):  # noqa: PTH113
        return Path(file), name
    if isinstance(given, os.PathLike):
        raise InputError(f"{given} does not exist.")
    return None, str(given)


def _as_shots(run: xr.Dataset, length: int | None, drop_bad: bool) -> xr.Dataset:
    foreign = "source" not in run.encoding
    listed, angle, labels = (run.encoding.pop(name, None) for name in ("outcome", "angle", "labels"))
    if length is not None or "trigger" in run:
        run = shaping.cut_into_shots(run, length)
    run = run if listed is None else schema.with_outcomes(run, listed, angle)
    run = with_labels(run, labels) if labels else run
    if not drop_bad:
        schema.check_run(run)
        if foreign and run.sizes["time"] <= LONG_SHOT:  # Longer ones are checked as they are read.
            schema.require_finite_signals(run, " --drop-bad leaves such shots out.")
    return run


def _state_angle(run: xr.Dataset, measure: str | float) -> None:
    if "outcome" not in run:
        raise InputError("--measure describes the outcomes, and there are none.")
    angle = xr.DataArray(shot_angles(measure, 0, run.sizes["shot"]), dims="shot", attrs={"units": "rad"})
    if "angle" in run and not same_angle((run.angle - angle).values, 0).all():
        raise InputError(f"--measure {measure} contradicts the angles that the file states.")
    run["angle"] = angle


def _arranged(run: xr.Dataset, site: int | None, periodic: bool, shape: str | Sequence[int] | None) -> xr.Dataset:
    if periodic or shape is not None:
        stated = outcome_geometry(run).shape if shape is None else parse_shape("shape", shape)
        run = with_outcome_geometry(run, Geometry(stated, periodic))
    if site is not None and site not in range(run.sizes["site"]):
        raise InputError(f"site must be from 0 to {run.sizes['site'] - 1}, got {site!r}.")
    if site is None or run.sizes["site"] == 1:
        return run
    records_of(run)
    one = run.isel(site=[site]).assign_attrs(Geometry().to_attrs())
    for name in ("nominal_model", "iq", "channels"):
        one.attrs.pop(name, None)
    if outcome_axis(run) == "site":
        return one.assign_attrs(readout.for_one_site(run, site))
    return with_outcomes_of(one.drop_vars(["outcome", "angle"], errors="ignore"), run)
