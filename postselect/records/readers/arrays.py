"""From the contents of a foreign file to a run: which arrays, which axes, which clock."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from postselect._checks import positive_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.context import INPUT_DIMS, with_inputs
from postselect.records.readers import clocks, pieces, units
from postselect.records.readers.contents import Contents, setting, stated_interval
from postselect.records.readers.options import ROLES, ReadOptions
from postselect.records.schema import add_warnings, unchecked_run


def run_from(contents: Contents, options: ReadOptions) -> xr.Dataset:
    """Outcomes, angles and labels wait in its `encoding`, since the traces may still be cut into shots."""
    clocks.fold_long_table(contents)
    outcomes = contents.several([options.outcome], "--outcome") if options.outcome else _usual(contents, "outcome")
    angles = _usual(contents, "angle") if outcomes else []
    inputs, labels = contents.several(options.inputs, "--input"), labels_in(contents, options.labels)
    trigger = options.trigger and contents.one(options.trigger, "--trigger")
    times = clocks.time_arrays(contents)
    names, paired = _record_names(contents, options, {*outcomes, *angles, trigger, *times, *inputs, *labels})
    _require_one_role({"record": names, "input": inputs, "outcome": outcomes, "label": list(labels)})
    final = _columns(contents, outcomes) if outcomes else None
    count = options.outcome_count
    if final is not None:
        count = final.size if final.size in (1, *final.shape) else len(final)
    lengths = {size - edges for name in times for edges in (0, 1) for size in [contents.arrays[name].size]}
    if (
        final is None
        and not (trigger or labels)
        and (long := _long_run(contents, names, inputs, times, options, paired))
    ):
        return long
    parts = [_arranged(name, contents, options, lengths, count) for name in names]
    _require_alike(contents, names, parts)
    # Traces side by side are channels, unless there is one outcome for each.
    single = parts[0][0].shape[:2] == (1, 1) and not paired
    as_shots = single and ("shot" in options.axes if options.axes else count == len(parts))
    record = parts[0][0] if len(parts) == 1 else np.concatenate([one for one, _ in parts], 0 if as_shots else 1)
    dt, start = _clock(contents, names[0], [name for name in times if name not in names], record.shape[2], options)
    run = unchecked_run(record, dt=dt, start=start, units=parts[0][1] or "arbitrary")
    run.attrs |= {"iq": 1} if paired else {}
    run.attrs |= {"instrument": contents.instrument} if contents.instrument else {}
    run.attrs |= {"channels": ", ".join(names)} if run.sizes["site"] > 1 else {}
    if len(packings := {contents.arrays[name].packing for name in names}) == 1 and (packing := packings.pop()):
        run.record.encoding = {"dtype": "int16", "scale_factor": packing[0], "add_offset": packing[1]}
    if final is not None:
        run.encoding |= {"outcome": final, "angle": _columns(contents, angles) if angles else None}
    run.encoding |= {"labels": labels}
    if inputs:
        run = with_inputs(run, {name: _input(contents, name, options, record.shape, dt) for name in inputs})
    if trigger:
        run["trigger"] = ("shot", "time"), _trigger(contents, trigger, options, lengths, record.shape)
    if final is None and options.outcome_count is None and len(record) > 1:
        unused = (
            name
            for name, one in contents.arrays.items()
            if name not in (*names, *times, *inputs, *labels) and not one.coordinate
        )
        contents.notes += [
            f"The array {name} has one value a shot and was not used. If it is the final measurement, pass --outcome "
            f"{name}."
            for name in unused
            if contents.arrays[name].size in (len(record), record[..., 0].size)
        ]
    add_warnings(run, contents.notes)
    return run


def _long_run(
    contents: Contents, names: list[str], inputs: list[str], times: list[str], options: ReadOptions, paired: bool
) -> xr.Dataset | None:
    """A trace whose arrays stay in their file, or None if it is short or needs rearranging."""
    usual, first = names[0].rpartition("/")[2].casefold() == "record", contents.arrays[names[0]]
    record = pieces.arranged([contents.arrays[name] for name in names], options.axes, usual=usual)
    logged = pieces.arranged([contents.arrays[name] for name in inputs], options.axes, usual=usual) if inputs else None
    if record is None or (
        inputs and (logged is None or (logged.signals[0].shape, logged.signals[0].dt) != (first.shape, first.dt))
    ):
        return None
    unit = (
        units.scale_of(first.units)[1] or units.scale_of(str(setting(contents.settings, units.VERTICAL_UNITS) or ""))[1]
    )
    values = record.variable(ROLES, {"units": unit or "arbitrary"})
    dt, start = _clock(contents, names[0], [name for name in times if name not in names], values.shape[2], options)
    run = unchecked_run(values, dt=dt, start=start, units=unit or "arbitrary")
    run.attrs |= {"iq": 1} if paired or record.paired else {}
    run.attrs |= {"channels": ", ".join(names)} if run.sizes["site"] > 1 else {}
    if logged is not None:
        run["input"] = logged.variable(INPUT_DIMS, {"long_name": ", ".join(inputs)})
    add_warnings(run, contents.notes)
    return run


def _usual(contents: Contents, name: str) -> list[str]:
    return found if len(found := contents.matches(name)) == 1 else []


def _columns(contents: Contents, names: list[str]) -> Array:
    """One array as it is, or several side by side."""
    parts = [contents.arrays[name].values()[0] for name in names]
    if len({one.size for one in parts}) > 1:
        raise InputError(f"The outcomes differ in their number of shots: {contents.listing(names)}.")
    return parts[0] if len(parts) == 1 else np.stack([one.ravel() for one in parts], axis=1)


def labels_in(contents: Contents, names: Sequence[str]) -> dict[str, Array]:
    both = Contents(contents.arrays | contents.texts)
    return {name: both.arrays[name].values()[0] for name in both.several(names, "--label")}


def _require_one_role(roles: dict[str, list[str]]) -> None:
    for (role, names), (other, others) in itertools.combinations(roles.items(), 2):
        if (shared := set(names) & set(others)) and other in ("input", "label"):
            raise InputError(f"{shared.pop()} cannot be both the {role} and the {other}.")


def _input(contents: Contents, name: str, options: ReadOptions, shape: tuple[int, ...], dt: float | None) -> Array:
    """It is laid out as the record is, unless its shape says otherwise."""
    signal = contents.arrays[name]
    if options.dt is None and signal.dt and dt and abs(signal.dt / dt - 1) > 1e-6:
        raise InputError(f"The input {name} has samples {signal.dt:g} s apart, and the record {dt:g} s.")
    if signal.size % shape[2]:
        return signal.values()[0]  # It is refused by its own shape.
    axes = options.axes and tuple(one for one in options.axes if one != "site" or len(signal.shape) == 3)
    apart = Contents({name: signal}, settings=contents.settings)
    return _arranged(name, apart, replace(options, axes=axes), {shape[2]}, shape[0])[0]


def _record_names(contents: Contents, options: ReadOptions, taken: set[str | None]) -> tuple[list[str], bool]:
    """The arrays that make the record, and whether they are an I and a Q."""
    if options.record is not None:
        names = contents.several([options.record], "--record")
        names = [name for name in names if name not in taken] or names if "*" in options.record else names
    elif len(names := contents.matches("record")) != 1:
        names = [name for name in contents.channels if name not in taken]
        if not names:
            names = [
                name
                for name, one in contents.arrays.items()
                if name not in taken and one.size > 1 and not one.coordinate
            ]
            if len(names) != 1 and not _is_iq(names):
                what = (
                    f"Several arrays could be the record. Found: {contents.listing(names)}"
                    if names
                    else f"No array can be the record. Found: {contents.listing()}"
                )
                raise InputError(f"{what}. Choose with --record NAME, or several as channels with --record NAME,NAME.")
    return (sorted(names, key=str.casefold), True) if _is_iq(names) else (names, False)


def _is_iq(names: list[str]) -> bool:
    return sorted(name.rpartition("/")[2].casefold() for name in names) == ["i", "q"]


def _arranged(
    name: str, contents: Contents, options: ReadOptions, lengths: set[int], count: int | None
) -> tuple[Array, str]:
    """The values shaped (shot, site, time), and their unit."""
    signal = contents.arrays[name]
    values, unit = signal.values()
    unit = unit or units.scale_of(str(setting(contents.settings, units.VERTICAL_UNITS) or ""))[1]
    if values.dtype.kind not in "biufc" or not values.size:
        raise InputError(f"{name} must hold numbers, but it has shape {values.shape} and type {values.dtype}.")
    axes = options.axes or signal.axes
    if axes is None or len(axes) != values.ndim:
        usual = name.rpartition("/")[2].casefold() == "record"
        if not (usual and values.ndim == 3 and axes is None) and not (values.shape == (count, 1) != (1, 1)):
            values = np.atleast_1d(values.squeeze())
        if values.ndim == 1:
            axes = ("time",)
        elif axes is None and values.ndim <= 3:
            axes = _likely_axes(values.shape, contents, set() if usual else lengths, None if usual else count, usual)
        if axes is None or len(axes) != values.ndim:
            raise InputError(
                f"{name} has shape {signal.shape}, which does not fit the axes {', '.join(axes or ROLES)}."
            )
    order = sorted(range(values.ndim), key=lambda axis: ROLES.index(axes[axis]))
    shape = [
        int(np.prod([size for size, own in zip(values.shape, axes, strict=True) if own == role])) for role in ROLES
    ]
    return np.ascontiguousarray(values.transpose(order)).reshape(shape), unit


def _likely_axes(
    shape: tuple[int, ...], contents: Contents, lengths: set[int], count: int | None, usual: bool
) -> tuple[str, ...]:
    """The usual order, unless the number of times or of outcomes fits only the reverse."""
    axes = ("shot", "site", "time") if len(shape) == 3 else ("shot", "time")
    fits = [(ends[-1] in lengths) + (ends[0] == count) for ends in (shape, shape[::-1])]
    axes, other = (axes[::-1], axes) if fits[1] > fits[0] else (axes, axes[::-1])
    if not usual and fits[0] == fits[1]:
        taken = " × ".join(f"{size} {role.replace('time', 'sample')}s" for size, role in zip(shape, axes, strict=True))
        contents.notes.append(
            f"The record's axes are not stated, and were taken as {taken}. --axes {','.join(other)} turns them."
        )
    return axes


def _require_alike(contents: Contents, names: list[str], parts: list[tuple[Array, str]]) -> None:
    kinds = [(values.shape, unit, contents.arrays[name].dt) for name, (values, unit) in zip(names, parts, strict=True)]
    for name, kind in zip(names, kinds, strict=True):
        for what, own, first in zip(("shape", "unit", "sample interval"), kind, kinds[0], strict=True):
            if own != first:
                raise InputError(
                    f"The {what} of {name} is {own or 'not stated'}, and that of {names[0]} is "
                    f"{first or 'not stated'}, so "
                    f"they are not channels of one record. Found: {contents.listing()}. Choose with --record NAME."
                )


def _clock(
    contents: Contents, name: str, times: list[str], samples: int, options: ReadOptions
) -> tuple[float | None, float]:
    signal = contents.arrays[name]
    if options.dt is not None:
        return options.dt, 0.0
    if signal.dt is not None:
        return positive_number("The file's sample interval", signal.dt), signal.start
    stated, start = stated_interval(contents.settings), setting(contents.settings, units.START)
    # Solvers often give the edges of the intervals, which are one more than the samples.
    fitting = [one for one in times if contents.arrays[one].size in (samples, samples + 1)]
    if fitting and samples > 1:
        nearest = max(fitting, key=lambda one: one.rpartition("/")[0] == name.rpartition("/")[0])
        step, start = clocks.step_and_start(nearest, contents.arrays[nearest], stated)
        return (stated if stated and abs(step / stated - 1) < 1e-4 else step), start
    if stated is None and (called := contents.matches("time")):
        raise InputError(
            f"{called[0]} has shape {contents.arrays[called[0]].shape}, but the record has {samples} samples. --axes "
            "says which of its axes is time, and --dt SECONDS overrides the times."
        )
    return stated if stated is None else positive_number("dt", stated), start if isinstance(start, float) else 0.0


def _trigger(contents: Contents, name: str, options: ReadOptions, lengths: set[int], shape: tuple[int, ...]) -> Array:
    values = _arranged(name, contents, options, lengths, None)[0]
    if values.shape != (shape[0], 1, shape[2]):
        raise InputError(f"The trigger {name} has shape {values.shape}, and the record {shape}.")
    return values[:, 0].real.astype(np.float32)


def listed_in(contents: Contents, name: str | None, role: str) -> Array:
    """The outcomes or the labels, as `role` says, in a file of their own."""
    if role == "label":
        contents = replace(contents, arrays=contents.arrays | contents.texts)
    if name is not None or len(contents.matches(role)) == 1:
        names = contents.several([name or role], f"--{role} FILE:")
    else:
        names = [name for name, one in contents.arrays.items() if one.size > 1 and not one.coordinate]
    if not names or (len(names) > 1 and names != contents.channels):
        raise InputError(
            f"Several arrays, or none, could be the {role}s. Found: {contents.listing()}. Write --{role} FILE:NAME."
        )
    return np.atleast_1d(np.stack([contents.arrays[one].values()[0].squeeze() for one in names], -1).squeeze())
