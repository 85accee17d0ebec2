"""From the contents of a foreign file to a run."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.context import INPUT_DIMS, with_inputs
from postselect.records.discrete import few_values, padded_lengths
from postselect.records.readers import alignment, axes, choosing, lists, matrices, names, numbered, pieces, tails
from postselect.records.readers.axes import Part
from postselect.records.readers.choosing import Roles
from postselect.records.readers.contents import Contents, some_of
from postselect.records.readers.options import ROLES, ReadOptions
from postselect.records.schema import add_warnings, unchecked_run


@dataclass
class Pending:
    """What waits in a run's `encoding`, since its traces may still be cut into shots."""

    outcome: Array | None = None
    angle: Array | None = None
    basis: Array | None = None
    #: Each shot's number of samples, if they differ.
    length: Array | None = None
    #: Whether the two outcomes are I and Q of one readout.
    paired: bool = False
    labels: dict[str, Array] = field(default_factory=dict)
    #: Labels that the file itself gives to each trace.
    swept: dict[str, Array] = field(default_factory=dict)
    #: Whether the writing stopped early, so that a file of outcomes may hold more shots.
    interrupted: bool = False
    #: Those that the file gives its shots, by which a file of outcomes or labels is matched.
    numbers: Array | None = None


def run_from(contents: Contents, options: ReadOptions) -> xr.Dataset:
    options = options.within(contents.group) if contents.group else options
    matrices.name_columns(contents, options)
    lists.fold(contents, options)
    numbered.gather(contents, options)
    roles = choosing.roles_in(contents, options)
    if len(roles.record) == 1 and matrices.split(contents, roles.record[0], options, _count(contents, roles, options)):
        lists.fold(contents, options)
        told, roles = len(contents.reasons), choosing.roles_in(contents, replace(options, record=None))
        del contents.reasons[told:]
    contents.notes += [note for name in roles.used if name in contents.arrays for note in contents.arrays[name].notes]
    run = _long_run(contents, roles, options)
    run = _loaded_run(contents, roles, options) if run is None else run
    run.attrs |= {"iq": 1} if roles.paired else {}
    run.attrs |= {"instrument": contents.instrument} if contents.instrument else {}
    add_warnings(run, contents.notes)
    return run


def _count(contents: Contents, roles: Roles, options: ReadOptions) -> int | None:
    """The number of shots that have outcomes."""
    if not roles.outcome:
        return options.outcome_count
    first = contents.arrays[roles.outcome[0]]
    return first.size if first.size in (1, *first.shape) or len(roles.outcome) > 1 else first.shape[0]


def _long_run(contents: Contents, roles: Roles, options: ReadOptions) -> xr.Dataset | None:
    """A trace whose arrays stay in their file, or None if it is short or needs rearranging."""
    usual, both = roles.record[0].rpartition("/")[2].casefold() == "record", roles.record + roles.input
    found = {name: pieces.arranged(contents.arrays[name], options.axes, usual=usual) for name in both}
    long = {name: one for name, one in found.items() if one is not None}
    stacked = len(roles.record) > 1 and _as_shots(roles, options, None)
    if roles.outcome or roles.trigger or roles.label or stacked or len(long) < len(found):
        return None
    if len({one.shots for one in long.values()}) > 1 or any(axes.unit_of(contents, one)[0] != 1 for one in both):
        return None
    lengths = {
        name: (one.samples, one.written() if name in roles.record else one.samples) for name, one in long.items()
    }
    _note_blank_samples(contents, lengths)
    common = alignment.overlap(contents, lengths, roles.times, options)
    unit, named = _units(contents, roles, options)
    record = pieces.side_by_side([(long[name], common.of(name)) for name in roles.record], ROLES, {"units": unit})
    run = unchecked_run(record, dt=common.dt, start=common.start, units=unit).assign_attrs(named)
    run.attrs |= {"iq": 1} if any(long[name].paired for name in roles.record) else {}
    if roles.input:
        logged = [(long[name], common.of(name)) for name in roles.input]
        run["input"] = pieces.side_by_side(logged, INPUT_DIMS, {"long_name": ", ".join(roles.input)})
    return run


def _as_shots(roles: Roles, options: ReadOptions, count: int | None) -> bool:
    """Single traces side by side are channels, unless their names or their outcomes make them shots."""
    if roles.paired or options.axes:
        return not roles.paired and "shot" in (options.axes or ())
    found = [names.shot_in(name, traces=False) for name in roles.record]
    one_family = all(found) and len({one[0] for one in found if one}) == 1 and not options.picks_site
    return count == len(roles.record) or one_family


def _loaded_run(contents: Contents, roles: Roles, options: ReadOptions) -> xr.Dataset:
    count = _count(contents, roles, options)
    sizes = {contents.arrays[name].size - edges for name in roles.times if not names.is_stamp(name) for edges in (0, 1)}
    parts = [axes.arranged(contents, name, options.axes, sizes, count) for name in roles.record]
    if len(parts) > 1 and len(parts[0].values) > 1:
        as_shots = names.are_batches(roles.record) and not options.picks_site and count != len(parts[0].values)
    else:
        as_shots = len(parts) > 1 and parts[0].values.shape[1] == 1 and _as_shots(roles, options, count)
    unit, named = _units(contents, roles, options, one_channel=as_shots)
    parts = [_in_unit(contents, one) for one in parts]
    parts = [_stacked(contents, parts)] if as_shots else parts
    pending = _pending(contents, roles, options, parts[0])
    shape = parts[0].values.shape
    beside = {name: _beside(contents, name, options, shape) for name in roles.input + roles.trigger}
    shots, lengths = _written(contents, parts, pending)
    timed = {name: one for name, one in beside.items() if one.ndim == 3}
    lengths |= {name: (one.shape[2],) * 2 for name, one in timed.items() if name not in lengths}
    common = alignment.overlap(contents, lengths, roles.times, options)
    cut = [one.values[:shots, :, common.of(one.name)] for one in parts]
    record = np.ascontiguousarray(cut[0]) if len(cut) == 1 else np.concatenate(cut, 1)
    run = unchecked_run(record, dt=common.dt, start=common.start, units=unit).assign_attrs(named)
    if len(packings := {contents.arrays[name].packing for name in roles.record}) == 1 and (packing := packings.pop()):
        run.record.encoding = {"dtype": "int16", "scale_factor": packing[0], "add_offset": packing[1]}
    beside |= {name: one[: shots if shots < shape[0] else None, :, common.of(name)] for name, one in timed.items()}
    run = with_inputs(run, {name: beside[name] for name in roles.input}) if roles.input else run
    for name in roles.trigger:
        if beside[name].shape != (shots, 1, common.samples):
            raise InputError(f"The trigger {name} has shape {beside[name].shape}, and the record {record.shape}.")
        run["trigger"] = ("shot", "time"), beside[name][:, 0].real.astype(np.float32)
    _note_doubts(contents, roles, options, shape[0], len(parts))
    run.encoding["pending"] = pending
    return run


def _in_unit(contents: Contents, part: Part) -> Part:
    factor = axes.unit_of(contents, part.name)[0] if not contents.arrays[part.name].units else 1
    return part if factor == 1 else replace(part, values=part.values * factor)


def _units(
    contents: Contents, roles: Roles, options: ReadOptions, *, one_channel: bool = False
) -> tuple[str, dict[str, str]]:
    """The record's unit, and the attributes that name its channels. The columns of a mere table must agree."""
    found = [axes.unit_of(contents, name)[1] for name in roles.record]
    listed = [name.replace(", ", " ") for name in roles.record]
    named = {} if one_channel or listed == ["record"] else {"channels": ", ".join(listed)}
    if (odd := next((index for index, unit in enumerate(found) if unit != found[0]), None)) is None:
        return found[0] or "arbitrary", named
    if one_channel or roles.paired or (contents.tabular and options.record is None):
        alignment.refuse(contents, "unit", [(roles.record[odd], found[odd]), (roles.record[0], found[0])])
    return "mixed", named | {"channel_units": ", ".join(unit or "arbitrary" for unit in found)}


def _stacked(contents: Contents, parts: list[Part]) -> Part:
    kinds = [(one.values.shape[1:], contents.arrays[one.name].dt) for one in parts]
    for part, kind in zip(parts, kinds, strict=True):
        for what, own, first in zip(("shape", "sample interval"), kind, kinds[0], strict=True):
            if own != first:
                alignment.refuse(contents, what, [(part.name, own), (parts[0].name, first)])
    return Part(parts[0].name, np.concatenate([one.values for one in parts]))


def _beside(contents: Contents, name: str, options: ReadOptions, shape: tuple[int, ...]) -> Array:
    """An input or a trigger is laid out as the record is, unless its shape says otherwise."""
    signal = contents.arrays[name]
    if signal.size % shape[2] and not signal.dt:
        return signal.values()[0]  # It is refused by its own shape.
    stated = options.axes and tuple(
        one for one in options.axes if one != "site" or len(signal.shape) == len(options.axes)
    )
    return axes.arranged(Contents({name: signal}), name, stated, {shape[2]}, shape[0]).values


def _pending(contents: Contents, roles: Roles, options: ReadOptions, part: Part) -> Pending:
    def columns(listed: list[str]) -> Array | None:
        found = [axes.per_shot(contents, name, part.shot_axes) for name in listed]
        if len({one.size for one in found}) > 1:
            raise InputError(f"The outcomes differ in their number of shots: {contents.listing(listed)}.")
        return None if not found else found[0] if len(found) == 1 else np.stack([one.ravel() for one in found], axis=1)

    outcome, length, stated = columns(roles.outcome), None, columns(roles.length)
    if stated is not None and (stated.size != len(part.values) or stated.max() > part.values.shape[2]):
        contents.notes.append(f"{roles.length[0]} does not count each shot's samples, and was not used.")
        stated = None
    if not options.drop_bad and (options.discrete or (outcome is not None and few_values(outcome) is not None)):
        length = padded_lengths(part.values)
    return Pending(
        outcome,
        columns(roles.angle),
        columns(roles.basis) if roles.basis else _stated_basis(contents, outcome),
        stated if length is None else length,
        roles.outcome_paired,
        {name: axes.per_shot(contents, name, part.shot_axes) for name in roles.label},
        axes.swept_labels(contents, part, options.axes, roles.label),
        any(contents.arrays[name].interrupted for name in roles.record + roles.outcome),
        choosing.shot_numbers(contents, len(part.values), roles.used),
    )


def _stated_basis(contents: Contents, outcome: Array | None) -> Array | None:
    """A file whose shots all end along the same axes may name them once, among its settings."""
    texts = [str(value).strip().lower() for key, value in contents.settings.items() if key.casefold() == "basis"]
    discrete = outcome is not None and few_values(outcome) is not None
    return np.array(texts[0]) if discrete and texts and texts[0] and set(texts[0]) <= set("xyz") else None


def _written(contents: Contents, parts: list[Part], pending: Pending) -> tuple[int, dict[str, tuple[int, int]]]:
    """The number of whole shots, to which `pending` is cut; and each channel's samples, with how many were written."""
    first = parts[0].values
    found = [tails.written(one.values) if pending.length is None else one.values.shape[::2] for one in parts]
    for one in parts:
        if one.values.shape[1] != first.shape[1] or (len(one.values) != len(first) and not pending.interrupted):
            alignment.refuse(contents, "shape", [(one.name, one.values.shape), (parts[0].name, first.shape)])
    lengths = {one.name: (one.values.shape[2], own[1]) for one, own in zip(parts, found, strict=True)}
    _note_blank_samples(contents, lengths)
    held, shots = max(len(one.values) for one in parts), min(own[0] for own in found)
    pending.interrupted |= shots < held
    if not pending.interrupted or held == 1:
        return shots, lengths
    if pending.outcome is not None:
        pending.outcome = pending.outcome.ravel() if pending.outcome.size in pending.outcome.shape else pending.outcome
        shots = tails.written_outcomes(pending.outcome[:shots])
        pending.outcome = pending.outcome[:shots]
    for name in ("angle", "basis", "length"):
        if (values := getattr(pending, name)) is not None and values.size > 1:
            setattr(pending, name, values.squeeze()[:shots])
    for labels in (pending.labels, pending.swept):
        labels |= {name: values.squeeze()[:shots] for name, values in labels.items()}
    if shots < held:
        contents.notes.append(f"The last {held - shots} of {held} shots are blank or incomplete, and were left out.")
    return shots, lengths


def _note_blank_samples(contents: Contents, lengths: dict[str, tuple[int, int]]) -> None:
    for name, (samples, kept) in lengths.items():
        if kept < samples:
            contents.notes.append(
                f"The last {samples - kept} of the {samples} samples of {name} are blank, and were left out."
            )


def _note_doubts(contents: Contents, roles: Roles, options: ReadOptions, shots: int, channels: int) -> None:
    if channels > numbered.MOST_CHANNELS and shots == 1 and options.axes is None:
        order = (
            "time,shot if each is a shot, or --axes shot,time if each row is"
            if contents.tabular
            else "shot,time if each is a shot"
        )
        contents.notes.append(
            f"{some_of(roles.record, 2)} were taken as the channels of one trace. Give --axes {order}."
        )
    if shots > 1:
        sizes = (shots, shots * channels, math.prod(contents.arrays[roles.record[0]].shape[:-1]))
        unused = [name for name, one in contents.arrays.items() if one.size in sizes and one.size > 1]
        unused = [
            name
            for name in unused
            if name not in (*roles.used, *roles.times) and not choosing.keeps_books(contents, name)
        ]
        told = contents.notes if not roles.outcome and options.outcome_count is None else contents.reasons
        told += [
            f"{name} has one value a shot, and was not used. If it is the final measurement, pass --outcome {name}; "
            f"if it is a setting, --label {name}."
            for name in unused[:8]
        ]
