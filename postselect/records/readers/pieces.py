"""Long arrays of foreign files, which stay on disk and are read in pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT, windowed
from postselect.records.readers import tails
from postselect.records.readers.contents import Signal
from postselect.records.readers.options import ROLES


@dataclass(frozen=True)
class InFile:
    """A `Signal.window` that opens its file for each piece, and refuses one that has changed since it was opened."""

    read: Callable[[Path, Sequence[slice]], Array]
    path: Path
    stamp: tuple[int, int]

    @classmethod
    def of(cls, read: Callable[[Path, Sequence[slice]], Array], path: Path) -> "InFile":
        return cls(read, path.resolve(), _stamp(path))

    def __call__(self, key: Sequence[slice]) -> Array:
        try:
            if _stamp(self.path) == self.stamp:
                return self.read(self.path, key)
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{self.path} can no longer be read ({error}).") from error
        raise InputError(f"{self.path} has changed since it was opened. Open it again.")


def _stamp(path: Path) -> tuple[int, int]:
    return (found := path.stat()).st_size, found.st_mtime_ns


def is_long(signal: Signal) -> bool:
    return signal.window is not None and max(signal.shape, default=0) > LONG_SHOT and len(signal.shape) <= 3


@dataclass(frozen=True)
class Long:
    """A long array, as the real channels of (shot, site, time). A complex one gives two for each of its own."""

    signal: Signal
    #: What each axis runs over. Those of length 1 may have None.
    axes: Sequence[str | None]

    @property
    def shots(self) -> int:
        return dict(zip(self.axes, self.signal.shape, strict=True)).get("shot", 1)

    @property
    def samples(self) -> int:
        return self.signal.shape[self.axes.index("time")]

    @property
    def paired(self) -> bool:
        return self._stored(slice(0, 1), slice(0, 1)).dtype.kind == "c"

    def written(self) -> int:
        if self.shots > 1:
            return self.samples
        return tails.written_length(lambda part: self._stored(slice(0, 1), part)[0], self.samples)

    def piece(self, shots: slice, times: slice) -> Array:
        values = self._stored(shots, times)
        if values.dtype.kind == "c":
            values = np.stack([values.real, values.imag], 2).reshape(len(values), -1, values.shape[2])
        return values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False)

    def _stored(self, shots: slice, times: slice) -> Array:
        assert self.signal.window is not None
        wanted = {"shot": shots, "time": times}
        values = self.signal.window(
            [wanted.get(role or "", slice(0, size)) for role, size in zip(self.axes, self.signal.shape, strict=True)]
        )
        sizes = dict(zip(self.axes, values.shape, strict=True))
        order = sorted(range(values.ndim), key=lambda axis: ROLES.index(self.axes[axis] or "shot"))
        return self.signal.scaled(values.transpose(order).reshape([sizes.get(role, 1) for role in ROLES]))


def side_by_side(parts: Sequence[tuple[Long, slice]], dims: Sequence[str], attrs: dict[str, str]) -> xr.Variable:
    """These stretches of long arrays, as the channels of one."""
    (first, stretch), probe = parts[0], _joined(parts, [slice(0, 1), slice(None), slice(0, 1)])
    shape = first.shots, probe.shape[1], stretch.stop - stretch.start
    return windowed(dims, partial(_joined, parts), shape, probe.dtype, attrs)


def _joined(parts: Sequence[tuple[Long, slice]], key: Sequence[slice]) -> Array:
    found = [one.piece(key[0], slice(own.start + key[2].start, own.start + key[2].stop)) for one, own in parts]
    return (found[0] if len(found) == 1 else np.concatenate(found, 1))[:, key[1]]


def arranged(signal: Signal, axes: tuple[str, ...] | None, *, usual: bool) -> Long | None:
    """None unless the array is long, and it is plain what its axes run over."""
    if not is_long(signal):
        return None
    longest, wide = int(np.argmax(signal.shape)), [axis for axis, size in enumerate(signal.shape) if size > 1]
    customary = {2: ("shot", "time"), 3: ROLES}.get(len(signal.shape)) if usual and len(wide) > 1 else None
    stated = axes or signal.axes or customary
    roles: list[str | None] = [None] * len(signal.shape)
    if len(wide) == 1:
        roles[longest] = "time"
    if stated is not None and len(stated) in (len(roles), len(wide)):
        for axis, role in zip(range(len(roles)) if len(stated) == len(roles) else wide, stated, strict=True):
            roles[axis] = role
    named = [one for one in roles if one]
    if roles[longest] != "time" or len(set(named) & set(ROLES)) < len(named) or not all(roles[axis] for axis in wide):
        return None
    # What loads an array whole holds its open file, and could not be sent to another process.
    return Long(replace(signal, load=partial(np.zeros, 0), place=None, attrs={}), roles)
