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
from postselect.records.readers import units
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
class Arranged:
    """Long arrays side by side, as the real channels of (shot, site, time). A complex array gives two channels."""

    signals: Sequence[Signal]
    #: What each axis of the arrays runs over. Those of length 1 may have None.
    axes: Sequence[str | None]

    def variable(self, dims: Sequence[str], attrs: dict[str, str]) -> xr.Variable:
        sizes = dict(zip(self.axes, self.signals[0].shape, strict=True))
        first = self._all([slice(0, 1), slice(0, 1)])
        return windowed(dims, self, (sizes.get("shot", 1), first.shape[1], sizes["time"]), first.dtype, attrs)

    @property
    def paired(self) -> bool:
        return any(one.window([slice(0, 1)] * len(one.shape)).dtype.kind == "c" for one in self.signals if one.window)

    def __call__(self, key: Sequence[slice]) -> Array:
        return self._all([key[0], key[2]])[:, key[1]]

    def _all(self, key: Sequence[slice]) -> Array:
        wanted, parts = dict(zip(("shot", "time"), key, strict=True)), []
        for signal in self.signals:
            assert signal.window is not None
            values = signal.window(
                [wanted.get(role or "", slice(0, size)) for role, size in zip(self.axes, signal.shape, strict=True)]
            )
            sizes = dict(zip(self.axes, values.shape, strict=True))
            order = sorted(range(values.ndim), key=lambda axis: ROLES.index(self.axes[axis] or "shot"))
            values = signal.scaled(values.transpose(order).reshape([sizes.get(role, 1) for role in ROLES]))
            if values.dtype.kind == "c":
                values = np.stack([values.real, values.imag], 2).reshape(len(values), -1, values.shape[2])
            parts.append(values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)


def arranged(signals: Sequence[Signal], axes: tuple[str, ...] | None, *, usual: bool) -> Arranged | None:
    """None unless all are long and alike, and it is plain what their axes run over."""
    first = signals[0]
    kinds = {(one.shape, units.scale_of(one.units)[1], one.dt) for one in signals}
    if len(kinds) > 1 or not all(map(is_long, signals)):
        return None
    longest, wide = int(np.argmax(first.shape)), [axis for axis, size in enumerate(first.shape) if size > 1]
    stated = (
        axes
        or first.axes
        or ({2: ("shot", "time"), 3: ROLES}.get(len(first.shape)) if usual and len(wide) > 1 else None)
    )
    roles: list[str | None] = [None] * len(first.shape)
    if len(wide) == 1 and (stated is None or "shot" not in stated or len(stated) > 1):
        roles[longest] = "time"
    if stated is not None and len(stated) in (len(roles), len(wide)):
        for axis, role in zip(range(len(roles)) if len(stated) == len(roles) else wide, stated, strict=True):
            roles[axis] = role
    named = [one for one in roles if one]
    plain = roles[longest] == "time" and len(set(named)) == len(named) and all(roles[axis] for axis in wide)
    if not plain or (len(signals) > 1 and len(wide) == 1 and "shot" in (axes or ())):
        return None
    # What loads an array whole holds its open file, and could not be sent to another process.
    return Arranged([replace(one, load=partial(np.zeros, 0), place=None) for one in signals], roles)
