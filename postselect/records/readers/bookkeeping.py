"""Telling numbers that keep the books of a measurement from its signal."""

import numpy as np

from postselect._typing import Array
from postselect.records.readers import names

#: Noise does not rise evenly for so many values by chance.
_FEWEST = 8
_PROBED = 4096


def rises_evenly(values: Array) -> bool:
    """Whether most of the first steps are about the same, and upward. A clock with a gap still does."""
    if len(values) < 4 or values.dtype.kind not in "iuf":
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values[:_PROBED].astype(float))
        return bool((usual := np.median(steps)) > 0 and np.mean(np.abs(steps - usual) < 0.3 * usual) > 0.8)


def is_ramp(values: Array) -> bool:
    """Whether it rises throughout its start, and so evenly that no detector can have given it."""
    if len(values) < _FEWEST or not rises_evenly(values):
        return False
    steps = np.diff(values[:_PROBED].astype(float))
    return bool(steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.02) > 0.9)


def only_rises(values: Array) -> bool:
    """Whether it goes up at every step, as time stamps do however uneven they are."""
    head = values[:_PROBED]
    return len(head) >= 2 * _FEWEST and head.dtype.kind in "iuf" and bool(np.all(head[1:] > head[:-1]))


def is_whole(values: Array) -> bool:
    head = values[:_PROBED]
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and bool(np.all(head == np.rint(head))))


def counts(values: Array) -> bool:
    """Whether it mostly goes up by one."""
    return is_whole(values) and len(values) > 2 and np.mean(np.diff(values[:_PROBED].astype(float)) == 1) > 0.6


def numbers_rows(name: str, values: Array) -> bool:
    """Whether a column numbers its rows, or the shots or batches that they belong to."""
    if len(values) < 2 or not is_whole(values):
        return False
    steps = np.diff(values[:_PROBED].astype(float))
    if not names.counts_rows(name):
        return len(values) >= _FEWEST and bool(np.all(steps == 1))
    # Such a name, as x or n, may also be that of a converter's codes, which go down as often as up.
    sure = names.counts_shots(name) and name.casefold() not in ("record", "trace", "measurement", "trigger")
    if name.casefold() in ("x", "n", "k", "", "trigger") or name.startswith("column "):
        return counts(values) and (len(values) >= _FEWEST or bool(np.all(steps == 1)))
    return bool(sure or np.mean(steps < 0) < 0.01 or counts(values))


def is_stamp(name: str, values: Array) -> bool:
    """Whether a column of a table of shots says when each was taken."""
    rising = len(values) >= 3 and values.dtype.kind in "iuf" and bool(np.all(values[1:] >= values[:-1]))
    return names.is_stamp(name) or names.is_time(name) or (rising and float(values[0]) > 1e8)
