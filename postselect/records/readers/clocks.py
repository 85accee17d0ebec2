"""The sample times of an array in a foreign file."""

from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT, even_in_pieces
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.schema import even_step, require_finite


def time_arrays(contents: Contents) -> list[str]:
    """Those that are called time, and then those in a unit of time."""
    vectors = {name: one for name, one in contents.arrays.items() if one.size > 1}
    named = [name for name in vectors if units.plain(units.split_label(name.rpartition("/")[2])[0]) in units.TIME]
    return named + [name for name, one in vectors.items() if name not in named and units.scale_of(one.units)[1] == "s"]


def step_and_start(name: str, signal: Signal, stated: float | None) -> tuple[float, float]:
    """In seconds. `stated` is an interval that the file gives elsewhere."""
    if (found := _of_long_clock(signal)) is not None:
        return found
    times, unit = signal.values()
    if unit not in ("s", "") or times.dtype.kind not in "iuf":
        raise InputError(f"{name} is in {unit or times.dtype}, which is no known unit of time. Give --dt SECONDS.")
    times = times.ravel()
    require_finite(name, times, dims=("time",))
    try:
        return even_step(times, signal.place), float(times[0])
    except InputError as error:
        # Times that were printed with few digits are uneven by their rounding alone.
        rounding, ticks = _last_digit(times.astype(float)), np.arange(len(times))
        step, start = np.polyfit(ticks, times, 1) if stated is None else (stated, np.mean(times - stated * ticks))
        telling = rounding < step / 2 or (stated and np.any(np.diff(times) == 0))
        if telling and np.abs(times - start - step * ticks).max() < 0.6 * rounding:
            return float(f"{step:.9g}"), float(start)
        raise InputError(f"{error} If only these times are wrong, give --dt SECONDS.") from None


def _of_long_clock(signal: Signal) -> tuple[float, float] | None:
    """Its step and start, if it can be read in pieces and is even."""
    window = signal.window
    if (
        window is None
        or len(signal.shape) > 1
        or signal.size <= LONG_SHOT
        or units.scale_of(signal.units)[1] not in ("s", "")
    ):
        return None
    return even_in_pieces(lambda part: signal.scaled(window([part])), signal.size)


def _last_digit(times: Array) -> float:
    """The value of the last digit that the largest times were written with."""
    top = 10.0 ** np.floor(np.log10(np.abs(times).max() or 1))
    largest = times[np.abs(times) >= top]
    return next(
        (unit for unit in top / 10.0 ** np.arange(9) if np.allclose(largest / unit, np.rint(largest / unit), 0, 1e-4)),
        0,
    )


def folded(times: Array, values: Array) -> tuple[Array, Array] | None:
    """Times and values (shot, time), from a long list in which each time comes once for each shot; or else None."""
    steps = np.diff(times)
    if times.size < 4 or (repeats := int(np.count_nonzero(times == times[0]))) < 2 or times.size % repeats:
        return None
    slow = steps[0] == 0
    grid, table = (one.reshape(-1, repeats).T if slow else one.reshape(repeats, -1) for one in (times, values))
    return (grid[0], table) if grid.shape[1] > 2 and np.all(grid == grid[0]) and np.all(np.diff(grid[0]) > 0) else None


def fold_long_table(contents: Contents) -> None:
    """Turn columns that list one shot after another into arrays (shot, time), or (shot) where a shot has one value."""
    name = next(iter(time_arrays(contents)), None)
    if name is None or len((clock := contents.arrays[name]).shape) != 1 or not folded(times := clock.load(), times):
        return
    for key, one in contents.arrays.items():
        if one.shape == clock.shape and (found := folded(times, one.load())):
            if key == name:
                contents.arrays[key] = Signal.of(found[0], units=one.units)
            elif np.all(found[1] == found[1][:, :1]):
                contents.arrays[key] = Signal.of(
                    found[1][:, 0], units=one.units, coordinate=units.plain(key) != "outcome"
                )
                contents.channels = [other for other in contents.channels if other != key]
            else:
                contents.arrays[key] = replace(
                    Signal.of(found[1], axes=("shot", "time")), units=one.units, packing=one.packing
                )
