"""Reading files as runs."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple

import numpy as np
import xarray as xr

from postselect._checks import whole_number, with_error
from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.records import discrete, readout, schema, shaping, storage
from postselect.records.chunks import records_of
from postselect.records.classifying import classified
from postselect.records.context import with_labels
from postselect.records.geometry import Geometry, parse_shape
from postselect.records.lazy import LONG_SHOT
from postselect.records.outcomes import outcome_axis, outcome_geometry, with_outcome_geometry, with_outcomes_of
from postselect.records.quadratures import same_angle, shot_angles
from postselect.records.readers import arrays, formats, joining, sources
from postselect.records.readers.request import Request
from postselect.records.screening import overload_notes, refuse_overloads, without_bad_shots

_CUT_AND_DROP = " --shot-length SAMPLES with --drop-bad cuts the trace into shots, and leaves such shots out."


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
    raw: str | None = None,
    classify: int | None = None,
    readout_error: discrete.ReadoutErrors | None = None,
) -> xr.Dataset:
    """Read stored runs, oscilloscope files, arrays or text as a run. Several files give their shots in turn.

    Args:
        paths: A file, several, or a folder. Names that differ only in their numbers are taken in natural order.
        record: The array that holds the detector signal. "A,B" or "CH*" makes several the channels.
        outcome: The array that holds the final measurement, or several as "A,B"; or its own file, perhaps as
            `FILE:NAME`; or "last" for each shot's last sample, or "last:N" for the mean of the last N. Those samples
            then leave the record.
        dt: Sample interval in seconds. It overrides the file's.
        axes: What the array's axes run over, such as "time,shot". In text, the first is down the file. Among three or
            more, any other word names a swept setting, which becomes the shots' label.
        decimal: "." or ",", for text that could be read either way.
        shot_length: Cut each trace into shots of so many samples.
        trigger: Start a shot at each rising edge of this channel.
        iq: For I and Q, the one quadrature to keep: "principal", or an angle in degrees. By default they stay two
            channels.
        drop_bad: Leave out the shots that clip, are constant, hold NaN, or are of another length than the rest.
        measure: The quadrature that the outcomes measure, for files that do not say.
        readout_noise: The variance that the final measurement adds, or that and its error. The analysis takes it off.
        site: Keep this site alone, counting from 0.
        periodic: The sites form a uniform ring or torus.
        shape: The grid that the sites fill in C order, such as (16, 16) or "16x16".
        input: The arrays that hold logged signals which act on the system, such as a drive or the feedback.
        label: The array that holds each shot's preparation or swept setting, or its own file as for `outcome`.
        raw: For a file of bare samples, their type, such as "int16" or ">float32,channels=2,skip=512".
        classify: Sort analogue outcomes into so many levels, numbered from the lowest signal.
        readout_error: For discrete outcomes, the chance of a wrong one, which the analysis takes out. It may also be
            (up, down) for the chances to read too high and too low a value, or (up, down, uncertainty), or a list
            with such a tuple for each outcome.

    Returns:
        The run, with `record` (shot, site, time). Large records stay on disk until they are used.

    Raises:
        InputError: If a file is missing or damaged, or leaves a choice open. The message names the argument that
            settles it.

    >>> import numpy as np
    >>> np.savez("shots.npz", record=np.random.default_rng(0).normal(size=(50, 200)), outcome=np.arange(50.0))
    >>> ps.read("shots.npz", dt=1e-6).record.shape
    (50, 1, 200)
    """
    length = None if shot_length is None else whole_number("shot_length", shot_length)
    request = Request.of(
        paths, record, outcome, dt, axes, decimal, trigger, input, label, raw, drop_bad, site, classify
    )
    files = [next(iter(one.values())) for one in request.sources]
    lazy, runs, interrupted = sum(file.stat().st_size for file in files) > storage.LOAD_WHOLE_BYTES, [], False
    bases, numbers = [], []
    for source, file in zip(request.sources, files, strict=True):
        run = sources.run_in(source, request.options, lazy=lazy)
        pending = run.encoding.pop("pending", arrays.Pending())
        interrupted = pending.interrupted
        numbers.append(pending.numbers)
        bases += [] if pending.basis is None else [pending.basis]
        with formats.naming(file):
            runs.append(_as_shots(run, pending, length, drop_bad))
    if len(runs) > 1 and not drop_bad and (request.options.discrete or _ends_discretely(runs)):
        runs = discrete.of_one_length(runs)
    run = runs[0] if len(runs) == 1 else joining.join(runs, files)
    schema.add_warnings(run, request.notes)
    if iq is not None and (run.attrs.get("iq") or not any("degrees" in step for step in schema.steps_of(run))):
        run = shaping.one_quadrature(run, iq)
    run = request.completed(run, numbers, interrupted=interrupted)
    run = run if classify is None else classified(run, classify)
    if bases:
        if len(bases) < len(runs):
            raise InputError("Only some of the files have a basis.")
        each = [
            np.broadcast_to(one, own.sizes["shot"]) if one.size == 1 else one
            for one, own in zip(bases, runs, strict=True)
        ]
        run = discrete.with_basis(run, bases[0] if len(bases) == 1 else np.concatenate(each))
    if measure is not None:
        _state_angle(run, measure)
    run = _arranged(without_bad_shots(run) if drop_bad else run, site, periodic, shape)
    if readout_noise is not None:
        run = run.assign_attrs(readout.as_stated(run, *with_error("readout_noise", readout_noise)))
    run = run if readout_error is None else discrete.with_readout_errors(run, readout_error)
    schema.check_run(run)
    if "outcome" in run:
        refuse_overloads("outcome", run.outcome.values)
    names = [file.name for source in request.sources for file in source.values()]
    run.encoding = {
        "source": ", ".join(names if len(names) < 6 else [*names[:3], "…", f"{names[-1]} ({len(names)} files)"])
    }
    return run


def _ends_discretely(runs: list[xr.Dataset]) -> bool:
    if not all("outcome" in run and "record" in run for run in runs):
        return False
    outcomes = np.concatenate([run.outcome.values.ravel() for run in runs])
    return len(outcomes) > 2 * discrete.MOST_VALUES and discrete.few_values(outcomes) is not None


def _as_shots(run: xr.Dataset, pending: arrays.Pending, length: int | None, drop_bad: bool) -> xr.Dataset:
    foreign, swept, traces = "source" not in run.encoding, pending.swept, run.sizes["shot"]
    if length is not None or "trigger" in run:
        triggered, run = "trigger" in run, shaping.cut_into_shots(run, length)
        if swept and triggered:
            raise InputError(
                f"The traces differ in {', '.join(swept)}, so they cannot be cut at a trigger into one run."
            )
        swept = {name: np.repeat(values, run.sizes["shot"] // traces) for name, values in swept.items()}
    run = run if pending.outcome is None else schema.with_outcomes(run, pending.outcome, pending.angle)
    if pending.paired:
        run.outcome.attrs["iq"] = 1
    run = run if pending.length is None else discrete.with_lengths(run, pending.length)
    run = with_labels(run, swept | pending.labels) if swept or pending.labels else run
    if not drop_bad:
        schema.check_run(run)
        if foreign and run.sizes["time"] <= LONG_SHOT:  # Longer ones are checked as they are read.
            remedy = " --drop-bad leaves such shots out." if run.sizes["shot"] > 1 else _CUT_AND_DROP
            schema.require_finite_signals(run, remedy)
            schema.add_warnings(run, overload_notes(run))
    return run


def _state_angle(run: xr.Dataset, measure: str | float) -> None:
    if "outcome" not in run:
        raise InputError("--measure describes the outcomes, and there are none.")
    if "basis" in run:
        raise InputError("--measure does not apply, since the file gives the basis of its outcomes.")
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
    named = {key: str(one.attrs.pop(key, "")).split(", ") for key in ("channels", "channel_units")}
    for name in ("nominal_model", "iq"):
        one.attrs.pop(name, None)
    if len(named["channels"]) == run.sizes["site"]:
        one.attrs["channels"] = named["channels"][site]
    if len(named["channel_units"]) == run.sizes["site"]:
        one["record"] = one.record.assign_attrs(units=named["channel_units"][site])
    if outcome_axis(run) == "site":
        errors = discrete.readout_errors(run) if "outcome" in run else []
        one = discrete.with_readout_errors(one, astuple(errors[site])) if errors else one
        return one.assign_attrs(readout.for_one_site(run, site))
    return with_outcomes_of(one.drop_vars(["outcome", "angle", "basis"], errors="ignore"), run)
