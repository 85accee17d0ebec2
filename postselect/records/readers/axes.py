"""What the axes of an array run over: shots, channels, time, or a setting that was swept."""

import math
import re
from dataclasses import dataclass

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping, names, units
from postselect.records.readers.choosing import with_texts
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ROLES
from postselect.records.readers.settings import setting


@dataclass(frozen=True)
class Part:
    """An array of the file, shaped (shot, site, time)."""

    name: str
    values: Array
    #: The name and the length of each axis that was folded into the shots, outermost first. A name may be empty.
    shot_axes: tuple[tuple[str, int], ...] = ()


def unit_of(contents: Contents, name: str) -> tuple[float, str]:
    """The factor that a unit stated apart from the array still calls for, and the unit after it."""
    if own := contents.arrays[name].units:
        return 1.0, units.scale_of(own)[1]
    return units.scale_of(str(setting(contents.settings, units.VERTICAL_UNITS, name) or ""))


def arranged(
    contents: Contents, name: str, stated: tuple[str, ...] | None, lengths: set[int], count: int | None
) -> Part:
    """`lengths` are those of the file's times, and `count` is the number of outcomes."""
    signal = contents.arrays[name]
    values = signal.values()[0]
    if values.dtype.kind not in "biufc" or not values.size:
        raise InputError(f"{name} must hold numbers, but it has shape {values.shape} and type {values.dtype}.")
    axes, dims = stated or signal.axes, signal.dims
    if axes is None or len(axes) != values.ndim:
        usual = name.rpartition("/")[2].casefold() == "record"
        if not (usual and values.ndim == 3 and axes is None) and not (values.shape == (count, 1) != (1, 1)):
            dims = tuple(dim for dim, size in zip(dims, values.shape, strict=False) if size > 1)
            values = np.atleast_1d(values.squeeze())
        if values.ndim == 1:
            axes = ("time",)
        elif axes is None and values.ndim <= 3:
            axes = _likely(values.shape, contents, set() if usual else lengths, None if usual else count, usual)
        if axes is None:
            raise InputError(
                f"{name} has the shape {signal.shape}. Say what each axis runs over, such as --axes "
                f"{','.join(['power', 'bias', 'phase', 'gain', 'delay'][: values.ndim - 3][::-1])},shot,site,time: any "
                "word but the last three names a swept setting."
            )
        if len(axes) != values.ndim:
            raise InputError(f"{name} has shape {signal.shape}, which does not fit the axes {', '.join(axes)}.")
    roles = [one if one in ROLES else "shot" for one in axes]
    called = [own if own not in ROLES else dim for own, dim in zip(axes, (*dims, *[""] * len(axes)), strict=False)]
    sized = list(zip(roles, called, values.shape, strict=True))
    shape = [math.prod(size for own, _, size in sized if own == role) for role in ROLES]
    values = values.transpose(sorted(range(values.ndim), key=lambda axis: ROLES.index(roles[axis])))
    return Part(name, values.reshape(shape), tuple((dim, size) for role, dim, size in sized if role == "shot"))


def _likely(
    shape: tuple[int, ...], contents: Contents, lengths: set[int], count: int | None, usual: bool
) -> tuple[str, ...]:
    """The usual order, unless the number of times or of outcomes fits only the reverse."""
    axes = ROLES if len(shape) == 3 else ("shot", "time")
    fits = [(ends[-1] in lengths) + (ends[0] == count) for ends in (shape, shape[::-1])]
    axes, other = (axes[::-1], axes) if fits[1] > fits[0] else (axes, axes[::-1])
    taken = " × ".join(f"{size} {role.replace('time', 'sample')}s" for size, role in zip(shape, axes, strict=True))
    sure = fits[0] != fits[1] and (count in shape or any(map(names.is_time, contents.arrays)))
    if shape[-1] == 2 < shape[0] / 100 if usual else not sure:
        turned = "time,site" if shape[-1] == 2 == len(shape) else ",".join(other)
        contents.notes.append(
            f"The record's axes are not stated, and were taken as {taken}. --axes {turned} turns them."
        )
    else:
        why = "as is usual for an array called record" if usual else "which fits the number of times or of outcomes"
        contents.reasons.append(f"The axes are {taken}, {why}.")
    return axes


def per_shot(contents: Contents, name: str, shot_axes: tuple[tuple[str, int], ...]) -> Array:
    """Outcomes or labels, with the axes that they share with the record's shots folded in the same order."""
    signal = with_texts(contents).arrays[name]
    values = signal.values()[0]
    dims, sizes = [dim for dim, _ in shot_axes], tuple(size for _, size in shot_axes)
    own = list(signal.dims or [name] * (values.ndim == 1))
    if shared := [dim for dim in dims if dim and dim in own and values.shape[own.index(dim)] == sizes[dims.index(dim)]]:
        values = np.moveaxis(values, [own.index(dim) for dim in shared], range(len(shared)))
        rest = values.shape[len(shared) :]
        values = values.reshape(*(size if dim in shared else 1 for dim, size in shot_axes), *rest)
        return np.broadcast_to(values, sizes + rest).reshape(-1, *rest)
    wide = tuple(size for size in sizes if size > 1)
    return (
        values.reshape(-1, *values.shape[len(wide) :])
        if len(wide) > 1 and values.shape[: len(wide)] == wide
        else values
    )


def swept_labels(contents: Contents, part: Part, stated: tuple[str, ...] | None, given: list[str]) -> dict[str, Array]:
    """The settings that differ between the shots, so that pooling those would mix different experiments."""
    both, signal = with_texts(contents), contents.arrays[part.name]
    along: dict[int, Array] = {}
    for index, (dim, size) in enumerate(part.shot_axes):
        found = [both.arrays[one] for one in (both.matches(dim) if dim else ()) if both.arrays[one].size == size]
        if size > 1:
            along[index] = found[0].load().ravel() if found else np.arange(size)
    counting = [index for index, values in along.items() if _counts(values)]
    repeats = [index for index in counting if _is_repetition(part.shot_axes[index][0])]
    chosen = [index for index in along if part.shot_axes[index][0] in (stated or ())]
    others = [index for index in counting or along if index not in chosen]
    repeats = repeats or sorted(others, key=lambda index: len(along[index]))[-1:]
    labels, grid = {}, np.indices([size for _, size in part.shot_axes]).reshape(len(part.shot_axes), -1 if along else 1)
    for index, values in along.items():
        dim = part.shot_axes[index][0]
        if index not in repeats:
            labels[dim] = values[grid[index]]
        elif dim and not _counts(values) and not _is_repetition(dim) and dim not in given and not names.is_stamp(dim):
            contents.notes.append(
                f"The axis {dim} was taken as the shots. If it is a swept setting, add --label {dim}."
            )
    for name in signal.setpoints:
        if name in both.arrays and both.arrays[name].shape == part.values.shape[:1] and not names.counts_shots(name):
            if 1 < (levels := len(np.unique(values := both.arrays[name].load()))) <= len(values) / 2:
                labels[name] = values
            elif levels > 1 and not _counts(values) and name not in given and not names.is_stamp(name):
                contents.notes.append(
                    f"{name} differs from shot to shot. If it is a swept setting, add --label {name}."
                )
    labels = {name: values for name, values in labels.items() if not set(both.matches(name)) & set(given)}
    if labels:
        contents.notes.append(f"The shots differ in {', '.join(labels)}, which became their label.")
    return labels


def _counts(values: Array) -> bool:
    return bookkeeping.is_whole(values) and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _is_repetition(dim: str) -> bool:
    """Axes that have no name of their own say nothing of a sweep."""
    return names.counts_shots(dim) or bool(re.fullmatch(r"|(.*/)?(phony_dim_|dim_|axis )\d+", dim))
