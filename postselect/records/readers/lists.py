"""Long lists, which hold one sample a row and one shot after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping, clocks, names, units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import setting

_MOST_CHANNELS = 4096


@dataclass(frozen=True)
class Shots:
    """Which rows make which shot."""

    #: Shaped (shot, time). A shot of another length than the rest has −1 throughout, but for its first row.
    rows: Array
    why: str
    notes: tuple[str, ...] = ()
    #: Whether a last shot was left out.
    interrupted: bool = False

    def of(self, column: Array) -> Array:
        table = column[self.rows]
        return np.where(self.rows < 0, np.nan, table) if self.rows.min() < 0 and table.dtype.kind in "biufc" else table

    @property
    def whole(self) -> Array:
        return self.rows[self.rows[:, -1] >= 0]

    def constant(self, column: Array) -> bool:
        table = column[self.whole]
        return bool(np.all((table == table[:, :1]) | (table != table)))


def shots_in(
    times: Array | None, keys: Sequence[Array], *, length: int | None = None, drop_bad: bool = False
) -> Shots | None:
    """None for a single trace. A shot ends where its times start again or jump, or where one of the `keys` changes."""
    size = len(keys[0]) if times is None else len(times)
    if times is not None and keys and (rows := _time_outermost(times)) is not None:
        return Shots(rows, "each time is listed once for each shot")
    starts, why = _starts(times, keys, size, length)
    if not starts.size:
        return None
    edges = np.concatenate([[0], starts, [size]])
    lengths = np.diff(edges)
    usual = int(np.bincount(lengths[:-1]).argmax())
    notes = []
    if interrupted := bool(lengths[-1] < usual):
        notes.append(f"The last shot is incomplete, with {lengths[-1]} of {usual} samples, and was left out.")
        lengths = lengths[:-1]
    if usual < 2:
        return None
    if (odd := np.flatnonzero(lengths != usual)).size and not drop_bad:
        raise InputError(
            f"The list holds {len(lengths)} shots, since {why}. But shot {odd[0]} (from row {edges[odd[0]] + 1} of the "
            f"numbers) has {lengths[odd[0]]} samples, and most have {usual}. --drop-bad leaves such shots out."
        )
    rows = edges[: len(lengths), None] + np.arange(usual)
    rows[odd, 1:] = -1
    return Shots(rows, why, tuple(notes), interrupted)


def _time_outermost(times: Array) -> Array | None:
    if len(times) < 6 or times[0] != times[1] or len(times) % (repeats := int(np.argmax(times != times[0])) or 1):
        return None
    grid = times.reshape(-1, repeats).T
    fits = repeats > 1 and grid.shape[1] > 2 and np.all(grid == grid[0]) and np.all(np.diff(grid[0]) > 0)
    return np.arange(len(times)).reshape(-1, repeats).T if fits else None


def _starts(times: Array | None, keys: Sequence[Array], size: int, length: int | None) -> tuple[Array, str]:
    """The first rows of all shots but the first, and how they show."""
    changes = np.zeros(size - 1, bool)
    for key in keys:
        if np.mean(own := key[1:] != key[:-1]) <= 0.5:
            changes |= own
    if times is None:
        return np.flatnonzero(changes) + 1, "the shot's number changes"
    falls = times[1:] < times[:-1]
    if changes.any():
        return np.flatnonzero(changes | falls) + 1, "the shot's number or a setting changes"
    if length and 1 < length < size:
        return np.arange(length, size, length), "the header gives the length of a segment"
    starts, step = np.flatnonzero(falls) + 1, float(np.median(np.diff(times[:4096].astype(float))))
    if not step > 0:
        return starts[:0], ""
    if starts.size:
        # One time that is out of order is a fault, and no new shot.
        again = times[starts] - float(times[0]) < max(2.0, starts[0] / 4) * step
        return starts if again.all() else starts[:0], "the times start again"
    if float(times[-1]) - float(times[0]) < (size + 0.5) * step:
        return starts, ""
    starts = np.flatnonzero((steps := np.diff(times)) > 2.5 * step) + 1
    spaced = starts.size and starts[0] > 3 and np.all(np.diff(starts) == starts[0]) and size - starts[-1] <= starts[0]
    regular = spaced and (starts.size > 1 or (size == 2 * starts[0] and steps[starts[0] - 1] > 10 * step))
    return starts if regular else starts[:0], "the times jump at regular places"


def fold(contents: Contents, options: ReadOptions) -> None:
    """Turn the columns of a long list into arrays (shot, time), or (shot) where a shot has one value."""
    if options.axes != ("time",):
        _fold(contents, options)
    if contents.cut:
        raise InputError(contents.cut)


def _fold(contents: Contents, options: ReadOptions) -> None:
    vectors = [name for name, one in contents.arrays.items() if len(one.shape) == 1 and one.size > 3]
    timed = [name for name in clocks.time_arrays(contents) if name in vectors]
    numbering = [name for name in vectors if names.counts_shots(name) and name not in options.asked[:1]]
    numbering = [name for name in numbering if _is_small(contents, name) and _numbers_shots(contents, name)]
    worded = [
        name
        for name, one in contents.texts.items()
        if names.counts_shots(name) and len(one.shape) == 1 and one.size > 3
    ]
    counting = [name for name in vectors if names.counts_samples(name) and contents.arrays[name].coordinate]
    # The stamp of a shot repeats in all its rows, so it is tried last.
    clock = next(iter(sorted(timed + counting, key=names.is_stamp)), None)
    if (first := clock or next(iter(numbering or (vectors if worded else ())), None)) is None or not _is_small(
        contents, first
    ):
        return
    shape = contents.arrays[first].shape
    if any(one.size > shape[0] for one in contents.arrays.values()):  # Then these label the axes of a larger array.
        return
    if _split_channels(contents, shape, first):
        shape = contents.arrays[first].shape
    listed = [*(contents.arrays[name] for name in numbering), *(contents.texts[name] for name in worded)]
    keys = [one.load() for one in listed if one.shape == shape]
    times = None if clock is None else contents.arrays[clock].load()
    if times is not None and (times.dtype.kind not in "iuf" or (names.is_stamp(first) and keys and _repeats(times))):
        times = None
    length = setting(contents.settings, units.SEGMENT_LENGTH)
    length = int(length) if isinstance(length, float) else None
    shots = shots_in(times, keys, length=length, drop_bad=options.drop_bad) if keys or times is not None else None
    if shots is None:
        return
    if contents.cut and not shots.interrupted:
        shots = replace(shots, notes=("The last row is cut off, and was left out.",), interrupted=True)
    contents.cut = ""
    contents.reasons.append(f"The rows list {len(shots.rows)} shots in turn: {shots.why}.")
    contents.notes += shots.notes
    _fold_columns(contents, shots, shape, [clock] * (times is not None) + timed, options)


def _is_small(contents: Contents, name: str) -> bool:
    """A column that stays on disk is loaded only if its start shows that it belongs to a list."""
    window = contents.arrays[name].window
    return window is None or not np.all(np.diff(window([slice(0, min(2**20, contents.arrays[name].size))])) > 0)


def _numbers_shots(contents: Contents, name: str) -> bool:
    signal = contents.arrays[name]
    if signal.coordinate:
        return True
    head = signal.load() if signal.window is None else signal.window([slice(0, min(4096, signal.size))])
    if found := bookkeeping.numbers_rows(name.rpartition("/")[2], head) and len(contents.arrays) > 1:
        contents.set_aside(name)
    return found


def _repeats(values: Array) -> bool:
    return bool(np.mean(values[1:] == values[:-1]) > 0.5)


def _fold_columns(
    contents: Contents, shots: Shots, shape: tuple[int, ...], timed: list[str | None], options: ReadOptions
) -> None:
    for name, one in contents.arrays.items():
        if one.shape != shape:
            continue
        column = one.load()
        if shots.constant(column) and name not in (options.record or "").split(","):
            contents.arrays[name] = one.holding(column[shots.rows[:, 0]], place=None, interrupted=shots.interrupted)
            contents.channels = [other for other in contents.channels if other != name]
        elif name in timed or one.coordinate:
            contents.arrays[name] = one.holding(column[shots.whole])
        else:
            known = {"axes": ("shot", "time"), "dims": (), "interrupted": shots.interrupted}
            contents.arrays[name] = one.holding(shots.of(column), place=None, **known)
    for name, one in contents.texts.items():
        if one.shape == shape and shots.constant(column := one.load()):
            contents.texts[name] = Signal.of(column[shots.rows[:, 0]])


def _split_channels(contents: Contents, shape: tuple[int, ...], first: str) -> bool:
    """If a column says which channel each row belongs to, give each channel columns of its own."""
    columns = {name: one for name, one in (contents.arrays | contents.texts).items() if one.shape == shape}
    for key in [name for name in columns if names.counts_channels(name) and name != first]:
        column = columns[key].load()
        if key not in contents.texts and not bookkeeping.is_whole(column):
            continue
        levels, firsts, counts = np.unique(column, return_index=True, return_counts=True)
        times = columns[first].load()
        # Each channel starts at the same time, or in the same shot. The codes of a converter would not.
        if len(levels) > _MOST_CHANNELS or counts.min() < 3 or np.any(times[firsts] != times[0]):
            continue
        rows = [np.flatnonzero(column == level)[: counts.min()] for level in levels]
        if any(np.any(times[own] != times[rows[0]]) for own in rows):
            raise InputError(f"The channels in the column {key} are not listed for the same times and shots.")
        if left := int(counts.sum() - len(levels) * counts.min()):
            contents.notes.append(f"{left} last row(s) that not all channels have were left out.")
        titles = [str(one) if key in contents.texts else f"{key} {one:g}" for one in levels.tolist()]
        _pivot(
            contents, {name: one for name, one in columns.items() if name != key}, dict(zip(titles, rows, strict=True))
        )
        (contents.texts if key in contents.texts else contents.arrays).pop(key)
        contents.channels = [name for name in contents.channels if name != key]
        contents.reasons.append(f"The column {key} names the channel of each row.")
        return True
    return False


def _pivot(contents: Contents, columns: dict[str, Signal], rows: dict[str, Array]) -> None:
    parts = {name: [one.load()[own] for own in rows.values()] for name, one in columns.items()}
    own = [name for name, found in parts.items() if any(np.any(one != found[0]) for one in found[1:])]
    own = [name for name in own if name in contents.arrays and not columns[name].coordinate]
    for name, one in columns.items():
        if name not in own:
            (contents.texts if name in contents.texts else contents.arrays)[name] = one.holding(
                parts[name][0], place=None
            )
            continue
        del contents.arrays[name]
        contents.channels = [other for other in contents.channels if other != name]
        for title, values in zip(rows, parts[name], strict=True):
            contents.add(f"{name}/{title}" if len(own) > 1 else title, one.holding(values, place=None), channel=True)
