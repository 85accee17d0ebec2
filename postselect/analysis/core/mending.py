"""Finding glitches and overload marks in a trace, and bridging them.

A glitch is a sample that lies far from what a short autoregression predicts. It is replaced by the values that the
autoregression finds most likely, given the samples on both sides.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.records.screening import OVERLOAD

_ORDER, _PILOT, _CHANCE = 10, 30_000, 1e-5
#: The noise around a suspect is measured over so many samples to each side.
_AROUND = 150
#: Longer glitches are bridged by a straight line; and with more than this share of suspects, nothing is a glitch.
_LONGEST, _MOST = 300, 0.02
_MEDIAN_SIZE = 0.6745


class Glitch(NamedTuple):
    shot: int
    sample: int
    length: int
    overload: bool


@dataclass(frozen=True, eq=False)
class Mender:
    #: For each channel: the taps that whiten it, its level, and the spread of what the taps leave.
    taps: Array
    levels: Array
    spreads: Array
    limit: float
    #: Whether glitches are bridged. Overload marks always are.
    active: bool
    #: All that has been met so far.
    glitches: set[Glitch] = field(default_factory=set)

    @classmethod
    def learn(cls, pilot: Array, samples: int, *, active: bool) -> Self:
        """From records (shot, channel, time) of a run with so many samples in all."""
        pilot = pilot[: max(1, _PILOT // pilot.shape[2]), :, :_PILOT]
        found = [_autoregression(one, min(_ORDER, pilot.shape[2] // 8)) for one in pilot.swapaxes(0, 1)]
        limit = -1.1 * float(scipy.special.ndtri(_CHANCE / samples))
        taps, levels, spreads = (np.array(one) for one in zip(*found, strict=True))
        return cls(taps, levels, spreads, limit, active)

    def mended(self, values: Array, first_shot: int, first_sample: int) -> Array:
        """`values` (shot, source, time) itself, or a copy if anything had to change."""
        given, order = values, self.taps.shape[1] - 1
        for channel, (taps, level, spread) in enumerate(zip(self.taps, self.levels, self.spreads, strict=True)):
            own = values[:, channel]
            marks = np.abs(own) > OVERLOAD if max(own.max(), -own.min()) > OVERLOAD else None
            centred = own - level if marks is None else np.where(marks, 0, own - level)
            left = np.convolve(centred.ravel(), taps)[: own.size].reshape(own.shape)
            left[:, :order] = 0
            suspects = np.abs(left) > self.limit * spread if spread > 0 else np.zeros(own.shape, bool)
            suspects &= np.count_nonzero(suspects) < _MOST * suspects.size + 4 * order
            for shot in np.flatnonzero((suspects if marks is None else suspects | marks).any(1)):
                marked = np.zeros(own.shape[1], bool) if marks is None else marks[shot]
                row = centred[shot].astype(float)
                _bridge(row, marked, taps)
                found = [Glitch(first_shot + int(shot), first_sample + a, b - a, True) for a, b in _runs(marked, 1)]
                bad = self._confirmed(row, taps, spread, marked)
                found += [Glitch(first_shot + int(shot), first_sample + a, b - a, False) for a, b in _runs(bad, order)]
                self.glitches.update(found)
                if marked.any() or (self.active and bad.any()):
                    _bridge(row, bad & self.active, taps)
                    values = values.astype(float) if values is given else values
                    values[shot, channel] = row + level
        return values

    def _confirmed(self, row: Array, taps: Array, spread: float, marked: Array) -> Array:
        """A stretch that is noisier as a whole is no glitch, nor one that predicts itself, such as a ring-down."""
        sizes, bad = np.abs(np.convolve(row, taps)[: len(row)]), np.zeros(len(row), bool)
        sizes[: len(taps) - 1] = 0
        for start, stop in _runs((sizes > self.limit * spread) & (spread > 0), len(taps)):
            sides = sizes[max(len(taps), start - _AROUND) : start], sizes[stop + len(taps) : stop + _AROUND]
            usual = max((np.median(one) for one in sides if len(one) > 3), default=0) / _MEDIAN_SIZE
            if sizes[start:stop].max() < self.limit * usual / 1.3 or marked[max(0, start - len(taps)) : stop + 1].any():
                continue
            rows = _changes(row[max(0, start - _AROUND) : stop + _AROUND], len(taps) - 1)
            left = rows[:, 0] - rows[:, 1:] @ np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
            bad[start:stop] = stop - start < 3 * len(taps) or np.abs(left).max() > self.limit * spread
        return bad


def _runs(flags: Array, gap: int) -> list[tuple[int, int]]:
    """Starts and stops of the stretches of flags that lie no more than `gap` apart."""
    places = np.flatnonzero(flags)
    return [
        (int(one[0]), int(one[-1]) + 1)
        for one in np.split(places, np.flatnonzero(np.diff(places) > gap) + 1)
        if one.size
    ]


def _bridge(row: Array, bad: Array, taps: Array) -> None:
    order = len(taps) - 1
    for start, stop in _runs(bad, order):
        ends = [index for index in (start - 1, stop) if 0 <= index < len(row)]
        unknown = start + np.flatnonzero(bad[start:stop])
        row[unknown] = np.interp(unknown, ends, row[ends]) if ends else 0.0
        if stop - start <= _LONGEST:
            times = np.arange(max(start, order), min(stop + order, len(row)))
            lag = times[:, None] - unknown
            effect = np.where((lag >= 0) & (lag <= order), taps[lag.clip(0, order)], 0)
            row[unknown] -= np.linalg.lstsq(effect, row[times[:, None] - np.arange(order + 1)] @ taps, rcond=1e-4)[0]


def _changes(records: Array, order: int) -> Array:
    """Rows of so many successive differences, the latest first."""
    return np.lib.stride_tricks.sliding_window_view(np.diff(records), order, axis=-1)[..., ::-1].reshape(-1, order)


def _autoregression(records: Array, order: int) -> tuple[Array, float, float]:
    """It is one of the changes between samples, which no drift disturbs. Outliers are left out, again and again."""
    usable = np.abs(records) <= OVERLOAD
    level = float(np.median(records[usable])) if usable.any() else 0.0
    centred = np.where(usable, records.astype(float) - level, 0)
    rows = _changes(centred, order)
    good = np.abs(rows).max(1) <= 6 * np.quantile(np.abs(rows[:, 0]), 0.9)
    for _ in range(3):
        taps = np.append(1, -np.linalg.lstsq(rows[good, 1:], rows[good, 0])[0])
        sizes = np.abs(rows @ taps)
        # Where most samples are predicted exactly, as with a few clean levels, there is no noise to judge by.
        spread = max(float(np.median(sizes)) / _MEDIAN_SIZE, float(np.quantile(sizes, 0.95)) / 1.96)
        far = np.convolve(sizes > 5 * spread, np.ones(2 * order + 1), "same") > 0
        if not np.any(far & good) or far.mean() > 0.5:
            break
        good &= ~far
    steps = np.diff(np.unique(centred))
    return np.convolve(taps, [1, -1]), level, max(spread, float(steps.min()) / 3 if steps.size else 0.0)
