"""Matrices that hold their own times or row numbers, as [time, volts] does."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from postselect._typing import Array
from postselect.records.lazy import Window
from postselect.records.readers import bookkeeping, names, units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.numbered import MOST_CHANNELS
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of

_LEGENDS = {"legend", "columns", "columnnames", "colnames", "colheaders", "header", "headers", "names", "channelnames"}
_PROBED = 4096


def name_columns(contents: Contents, options: ReadOptions) -> None:
    """Split a matrix at once if one of its columns is asked for by name."""
    wanted = {name.casefold() for name in options.asked if not contents.matches(name)}
    for name, signal in list(contents.arrays.items()) if wanted else ():
        legend = _legend(contents, name, signal.shape[1]) if len(signal.shape) == 2 else []
        if wanted & {one.casefold() for title in legend for one in (title, units.split_label(title)[0])}:
            split(contents, name, replace(options, axes=None, picks_site=False), None)


def split(contents: Contents, name: str, options: ReadOptions, count: int | None) -> bool:
    """Take the times and counters out of a matrix. The rest becomes the file's channels. `count` is the outcomes'."""
    signal, axes = contents.arrays[name], options.axes
    if (
        len(signal.shape) != 2
        or min(signal.shape) < 2
        or signal.axes
        or (options.picks_site and "site" in (axes or ()))
    ):
        return False
    contents.arrays[name] = signal = replace(signal, load=cache(signal.load))
    for down in sorted((0, 1), key=lambda axis: -signal.shape[axis]):
        width = signal.shape[1 - down]
        legend = _legend(contents, name, width) if width < signal.shape[down] else []
        heads = {line: _head(signal, down, line) for line in range(width) if line <= MOST_CHANNELS or line == width - 1}
        books = [line for line, head in heads.items() if _keeps_books(head)]
        books = [line for line in books[:1] if _rises(heads[line])] if len(books) == width == 2 else books
        if len(books) > 2 or not (books or any(map(names.is_time, legend))):
            continue
        narrow = width - len(books) <= MOST_CHANNELS and signal.shape[down] > 4 * width and count != signal.shape[down]
        stamped = [line for line in books if not bookkeeping.counts(heads[line]) and heads[line][1] > heads[line][0]]
        timed = [line for line in stamped if narrow or _rises(heads[line])]
        over_time = axes[down] == "time" if axes and len(axes) == 2 else bool(timed or legend) or narrow
        over_time = over_time and (count != signal.shape[down] or bool(axes))
        del contents.arrays[name]
        contents.channels = []
        if over_time and (legend or width - len(books) <= MOST_CHANNELS):
            _add_lines(contents, name, signal, down, legend, books, timed[:1])
        else:
            _add_rest(contents, name, signal, down, books, timed[:1] * over_time)
        for line in books if not legend else ():
            what = "the times" if line in timed[:1] and over_time else "a counter or a time stamp, and left out"
            contents.notes.append(f"{('Column', 'Row')[down]} {line + 1} of {name} was taken as {what}.")
        return True
    return False


def _rises(head: Array) -> bool:
    return bookkeeping.rises_evenly(head) and bookkeeping.is_ramp(head[:8])


def _keeps_books(head: Array) -> bool:
    """Times and counters rise evenly, though they may start again. The numbers of shots rise in even stairs."""
    if head.dtype.kind not in "iuf" or _rises(head) or bookkeeping.only_rises(head):
        return head.dtype.kind in "iuf"
    steps = np.diff(head.astype(float))
    rises = np.flatnonzero(steps) + 1
    return len(rises) > 2 and bool(np.all(steps[rises - 1] == 1) and np.all(np.diff(rises) == rises[0]))


def _legend(contents: Contents, name: str, width: int) -> list[str]:
    if len(own := contents.arrays[name].legend) == width:
        return list(own)
    for key, one in contents.texts.items():
        group, _, last = key.rpartition("/")
        if group == name.rpartition("/")[0] and units.plain(last) in _LEGENDS and one.size == width:
            return [text_of(title) for title in one.load().ravel()]
    return []


def _head(signal: Signal, down: int, line: int) -> Array:
    part = slice(0, min(_PROBED, signal.shape[down]))
    if signal.window is not None:
        return _line_piece(signal.window, down, line, [part])
    return np.moveaxis(signal.codes(), down, 0)[part, line]


def _line_piece(window: Window, down: int, line: int, key: Sequence[slice]) -> Array:
    return window([key[0], slice(line, line + 1)][:: 1 - 2 * down]).ravel()


def _line(signal: Signal, down: int, line: int, **known: object) -> Signal:
    return replace(
        signal,
        shape=(signal.shape[down],),
        load=lambda: np.moveaxis(signal.load(), down, 0)[:, line],
        window=signal.window and partial(_line_piece, signal.window, down, line),
        dims=(),
        legend=(),
        **known,  # type: ignore[arg-type]
    )


def _add_lines(
    contents: Contents, name: str, signal: Signal, down: int, legend: list[str], books: list[int], timed: list[int]
) -> None:
    for line in range(signal.shape[1 - down]):
        title, unit = units.split_label(legend[line]) if legend else (f"column {line + 1}", "")
        if line in timed and not any(map(names.is_time, legend)):
            title = "time"
        elif line in books and not legend:
            title = "index" if bookkeeping.counts(_head(signal, down, line)) else "shot"
        aside = line in books or names.is_time(title)
        unit = unit or signal.units * (not aside)
        contents.add(f"{name}/{title}", _line(signal, down, line, units=unit, coordinate=aside), channel=not aside)


def _add_rest(contents: Contents, name: str, signal: Signal, down: int, books: list[int], timed: list[int]) -> None:
    for line in timed:
        contents.add(f"{name}/time", _line(signal, down, line, units="", coordinate=True))
    axes = ("time", "shot")[:: 1 - 2 * down] if timed else None
    contents.add(name, signal.holding(np.delete(signal.codes(), books, 1 - down), axes=axes, dims=()), channel=True)
