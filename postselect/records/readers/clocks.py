"""The sample times of an array in a foreign file."""

from dataclasses import replace

import numpy as np

from postselect._checks import positive_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT, even_in_pieces
from postselect.records.readers import bookkeeping, names, units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import Interval, setting, stated_intervals, stated_start
from postselect.records.schema import even_step, require_finite

#: The sample interval, or None if it is unknown, and the first sample's time.
Clock = tuple[float | None, float]
#: Whole numbers in this range are seconds since 1970.
_UNIX_TIMES = (1e9, 4e9)


def time_arrays(contents: Contents) -> list[str]:
    """Those that are called time, then those in a unit of time, and then time stamps."""
    vectors = {name: one for name, one in contents.arrays.items() if one.size > 1}
    own = {one.clock for one in vectors.values()}
    named = [name for name in vectors if names.is_time(name) or name in own]
    timed = [name for name, one in vectors.items() if units.scale_of(one.units)[1] in ("s", units.TICKS)]
    return list(dict.fromkeys([*named, *sorted(timed, key=names.is_stamp), *filter(names.is_stamp, vectors)]))


def clock_of(contents: Contents, name: str, times: list[str], samples: int, kept: int, options: ReadOptions) -> Clock:
    """That of an array with so many `samples` a shot, of which only the first `kept` count."""
    signal = contents.arrays[name]
    source = _time_array_of(contents, name, times, samples, kept) if samples > 1 else None
    if options.dt is not None:
        contents.reasons.append("The sample interval is the one given with --dt.")
        if source is not None and signal.dt is None:
            _warn_of_jumps(contents, source, samples, kept)
        return options.dt, 0.0
    if signal.dt is not None:
        contents.reasons.append("The sample interval is the one in the format's own field.")
        return positive_number("The file's sample interval", signal.dt), signal.start
    if attached := stated_intervals(signal.attrs):
        return _taken(contents, attached), stated_start(signal.attrs)
    stated = stated_intervals(contents.settings, name)
    if source is not None and (found := _from_times(contents, source, samples, kept, stated)) is not None:
        return found
    if stated:
        return _taken(contents, stated), stated_start(contents.settings, name)
    if source is None and (called := contents.matches("time")) and not contents.tabular:
        raise InputError(
            f"{called[0]} has shape {contents.arrays[called[0]].shape}, but the record has {samples} samples. --axes "
            "says which of its axes is time, and --dt SECONDS overrides the times."
        )
    contents.reasons.append("The file states no sample interval, so time is counted in samples. --dt SECONDS gives it.")
    return None, 0.0


def _taken(contents: Contents, stated: list[Interval]) -> float:
    first = min(stated, key=lambda one: one.assumed) if _agree(stated) else stated[0]
    dt = positive_number(first.source, first.dt)
    told = f"{first.source} states no unit, and was taken in seconds or hertz: the samples are {dt:g} s apart."
    if first.doubtful:
        contents.notes.append(f"{told} --dt SECONDS overrides that.")
    contents.reasons.append(told if first.assumed else f"The sample interval comes from {first.source}.")
    if not _agree(stated):
        listed = ", ".join(f"{one.dt:g} s from {one.source}" for one in stated[:4])
        contents.notes.append(f"The file states several sample intervals ({listed}). The first was taken; see --dt.")
    return dt


def _agree(stated: list[Interval]) -> bool:
    return all(abs(one.dt - stated[0].dt) <= 1e-3 * abs(one.dt) for one in stated)


def _time_array_of(contents: Contents, name: str, times: list[str], samples: int, kept: int) -> str | None:
    signal = contents.arrays[name]
    axis = signal.dims[signal.axes.index("time")] if signal.dims and signal.axes and "time" in signal.axes else None

    def fits(own: Signal) -> bool:
        if len(own.shape) == 1 and (own.interrupted or signal.interrupted):
            return own.size >= kept
        # Solvers often give the edges of the intervals, which are one more than the samples.
        return own.size in (samples, samples + 1) or own.shape[-1] == samples < own.size or own.shape == signal.shape

    # Stamps that could be those of the shots are taken to be.
    square = signal.shape.count(samples) > 1
    fitting = [
        one
        for one in times
        if fits(own := contents.arrays[one]) and not (square and names.is_stamp(one) and own.size == samples)
    ]
    group = name.rpartition("/")[0]
    return max(fitting, key=lambda one: (one in (signal.clock, axis), one.rpartition("/")[0] == group), default=None)


def _rows(signal: Signal, samples: int, kept: int) -> Array:
    """The stored times, shaped (shot, time) with perhaps one shot for all."""
    times = signal.codes()
    if times.size in (samples, samples + 1) or times.ndim == 1:
        return times.reshape(1, -1)[:, : max(2, kept)]
    axis = times.ndim - 1 - times.shape[::-1].index(samples)
    rows = np.moveaxis(times, axis, -1).reshape(-1, samples)[:, :kept]
    return rows[: max(1, np.count_nonzero(np.nan_to_num(rows).any(1)))]  # Shots that were never taken are blank.


def _from_times(contents: Contents, name: str, samples: int, kept: int, stated: list[Interval]) -> Clock | None:
    """None if the array only counts."""
    signal = contents.arrays[name]
    unit = signal.units or str(setting(contents.settings, units.HORIZONTAL_UNITS, name) or "")
    factor, unit = units.scale_of("" if units.is_placeholder(unit) else unit)
    if unit == "Hz":
        raise InputError(f"{name} is a frequency, so the file holds a spectrum and no trace over time.")
    counting = units.plain(unit) in (units.TICKS, "tick", "samples", "sample", "cycles", "points")
    if unit not in ("s", "") and not counting:
        raise InputError(f"{name} is in {unit}, which is no known unit of time. Give --dt SECONDS.")
    expected = stated[0].dt / factor if stated else None
    step, start, whole = _step_and_start(contents, name, samples, kept, expected)
    base = setting(contents.settings, units.CLOCK_BASE, name)
    if (
        unit != "s"
        and whole
        and isinstance(base, float)
        and base > 0
        and (counting or names.is_stamp(name) or step > 1)
    ):
        contents.reasons.append(f"The times are the ticks in {name}, of a clock at {base:g} Hz.")
        return step / base, 0.0
    unix = _UNIX_TIMES[0] < start < _UNIX_TIMES[1] and step <= 60
    if counting or (not unit and whole and names.is_stamp(name) and not unix):
        contents.reasons.append(f"{name} counts ticks of a clock whose rate is not stated.")
        return None
    step, start = step * factor, start * factor
    if stated and abs(step / stated[0].dt - 1) < 1e-4:
        step = stated[0].dt
    elif (
        stated
        and not unit
        and (step == 1 or abs((power := np.log10(abs(step / stated[0].dt)) / 3) - round(power)) < 1e-4)
    ):
        return _taken(contents, stated), start * stated[0].dt / step
    elif stated and abs(step / stated[0].dt - 1) > 0.01 and not stated[0].doubtful:
        contents.notes.append(
            f"The times in {name} are {step:g} s apart, and {stated[0].source} says {stated[0].dt:g} s. The times were "
            "taken; --dt SECONDS overrides them."
        )
    if not unit and not (stated and step == stated[0].dt and not stated[0].doubtful):
        where = f"from {signal.place(0)}" if signal.place else f"in {name}"
        contents.notes.append(
            f"The times {where} state no unit, and were taken as seconds. --dt SECONDS overrides them."
        )
    contents.reasons.append(f"The sample interval comes from the times in {name}.")
    return float(f"{step:.14g}"), start


def _step_and_start(
    contents: Contents, name: str, samples: int, kept: int, expected: float | None
) -> tuple[float, float, bool]:
    """In the array's own unit; and whether it holds whole numbers."""
    signal = replace(contents.arrays[name], units="")
    window = signal.window if len(signal.shape) == 1 and kept > LONG_SHOT else None
    if window is not None and (found := even_in_pieces(lambda part: signal.scaled(window([part])), kept)):
        return *found, bookkeeping.is_whole(signal.scaled(window([slice(0, 64)])))
    rows = signal.scaled(_rows(signal, samples, kept))
    if rows.dtype.kind not in "iuf":
        raise InputError(f"{name} holds values of type {rows.dtype}, which are no times. Give --dt SECONDS.")
    require_finite(name, rows[0], dims=("time",))
    step, start = _even(rows[0], signal, expected)
    if len(rows) > 1:
        _compare_shots(contents, name, rows, step)
    return step, start, bookkeeping.is_whole(rows[0])


def _even(times: Array, signal: Signal, expected: float | None) -> tuple[float, float]:
    try:
        # Whole numbers may have more digits than a float.
        return even_step(
            times if times.dtype.kind == "f" else times.astype(np.int64) - int(times[0]), signal.place
        ), float(times[0])
    except InputError as error:
        # Times that were printed with few digits are uneven by their rounding alone.
        times, ticks = times.astype(float), np.arange(len(times))
        rounding = max(_last_digit(times), _last_digit(times - np.floor(times[0])) * (abs(times[0]) > 1e3))
        step, start = (
            np.polyfit(ticks, times - times[0], 1)
            if expected is None
            else (expected, np.mean(times - times[0] - expected * ticks))
        )
        telling = rounding < step / 2 or (expected and np.any(np.diff(times) == 0))
        if telling and np.abs(times - times[0] - start - step * ticks).max() < 0.6 * rounding:
            return float(f"{step:.9g}"), float(times[0] + start)
        if _jumps(times[None]).size:
            raise InputError(f"{error} Samples are missing or out of order: split the file there.") from None
        raise InputError(f"{error} If only these times are wrong, give --dt SECONDS.") from None


def _compare_shots(contents: Contents, name: str, rows: Array, step: float) -> None:
    """Each shot has times of its own."""
    since = (rows - rows[:, :1]).astype(float)
    slack = max(0.3 * step, 4 * float(np.spacing(np.abs(rows).max())) if rows.dtype.kind == "f" else 0)
    if (odd := np.flatnonzero(~(np.abs(since - since[0]).max(1) <= slack))).size:
        raise InputError(f"The times of shot {odd[0]} in {name} are not spaced as those of the first shot are.")
    starts = rows[:, 0].astype(float)
    if np.ptp(starts) > 1.5 * step and not np.all(np.diff(starts) > since[0, -1]):
        contents.notes.append(
            f"The shots start up to {np.ptp(starts) / step:.3g} samples apart in {name}, and were all laid on the "
            "times of the first."
        )


def _jumps(rows: Array) -> Array:
    """The samples after which a shot's times fall back, or skip for good. A stamp that is only late does neither."""
    times = rows[0].astype(float)
    steps = np.diff(times)
    if len(times) < 4 or not (usual := np.median(steps)) > 0:
        return np.flatnonzero(steps < 0)
    late = np.flatnonzero(np.abs(steps - usual) > 0.8 * usual)
    if np.mean(np.abs(steps - usual) > 0.1 * usual) > 0.2:  # Stamps of software, which scatter.
        late = np.flatnonzero(np.abs(steps - usual) > 8 * np.percentile(np.abs(steps - usual), 90) + usual)
    lag = times - usual * np.arange(len(times))
    lasting = [abs(np.median(lag[one + 1 : one + 8]) - np.median(lag[max(0, one - 6) : one + 1])) for one in late[:100]]
    return late[:100][np.array(lasting) > 0.8 * usual]


def _warn_of_jumps(contents: Contents, name: str, samples: int, kept: int) -> None:
    signal = contents.arrays[name]
    if kept <= LONG_SHOT and (rows := _rows(signal, samples, kept)).dtype.kind in "iuf" and np.isfinite(rows[0]).all():
        for jump in _jumps(rows)[:1].tolist():
            where = f" ({signal.place(jump)})" if signal.place else ""
            contents.notes.append(
                f"The times in {name} jump after sample {jump}{where}, and --dt joins the pieces as if nothing were "
                "missing. If they are shots, --shot-length cuts them."
            )


def _last_digit(times: Array) -> float:
    """The value of the last digit that the largest times were written with."""
    top = 10.0 ** np.floor(np.log10(np.abs(times).max() or 1))
    largest = times[np.abs(times) >= top]
    return next(
        (unit for unit in top / 10.0 ** np.arange(9) if np.allclose(largest / unit, np.rint(largest / unit), 0, 1e-3)),
        0,
    )
