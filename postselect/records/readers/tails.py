"""The blank end of an array that was laid out in full, and whose filling stopped early."""

import bisect
from collections.abc import Callable

import numpy as np

from postselect._typing import Array

#: So many zeros in a row are no chance, in data that are seldom zero.
_RUN = 16


def _blank(values: Array) -> Array:
    return (values == 0) | (values != values)


def _seldom_blank(values: Array) -> bool:
    """States that are 0 or 1, and counts of photons, are often zero by right."""
    return bool(_blank(values).mean() < 0.2) and len(np.unique(values)) > 5


def written(record: Array) -> tuple[int, int]:
    """How many whole shots there are in (shot, site, time), and how many samples if there is only one."""
    shots, _, samples = record.shape
    if shots == 1:
        return 1, written_length(lambda part: record[0, :, part], samples)
    end = min(_RUN, samples)
    ends_blank = np.asarray(np.any(_blank(record[..., -end:]).all(2), axis=1))
    if not ends_blank[-1] or ends_blank.all():
        return shots, samples
    whole = shots - int(np.argmin(ends_blank[::-1]))
    enough = (shots - whole) * end >= _RUN or bool(np.isnan(record[whole:, :, -1]).any())
    return whole if enough and _seldom_blank(record[max(0, whole - 64) : whole, :, -64:]) else shots, samples


def written_length(read: Callable[[slice], Array], samples: int) -> int:
    """That of one trace, of which `read` gives stretches (site, time)."""

    def blank_from(place: int) -> bool:
        return bool(_blank(read(slice(place, place + _RUN))).all(1).any())

    if samples < 4 * _RUN or not blank_from(samples - _RUN):
        return samples
    length = bisect.bisect_left(range(samples - _RUN), True, key=blank_from)
    rest = range(length, samples, 2**20)
    if length < _RUN or not _seldom_blank(read(slice(max(0, length - 64), length))):
        return samples
    return length if all(_blank(read(slice(one, min(samples, one + 2**20)))).all(1).any() for one in rest) else samples


def written_outcomes(outcome: Array) -> int:
    """The outcome of the last shot may not have been stored with its record."""
    rows = outcome.reshape(len(outcome), -1)
    return len(rows) - bool(
        len(rows) > 6 and _blank(rows[-1]).all() and not _blank(rows[:-1]).any() and _seldom_blank(rows)
    )
