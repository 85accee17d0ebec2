"""Samples that lie far beyond all levels of a record that jumps. A fit would take them for a level, or for noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from postselect._typing import Array
from postselect.records.discrete import few_values
from postselect.records.screening import OVERLOAD

#: The levels span what a running median of so many samples reaches. Spikes lie so many standard deviations beyond.
_WIDTH, _BEYOND = 5, 6.0
#: Beyond this share of the samples, what looks like spikes is the nature of the record.
_MOST = 0.005


@dataclass(frozen=True, eq=False)
class Range:
    """For each channel, the lowest and the highest value that is no spike."""

    low: Array
    high: Array

    @classmethod
    def of(cls, record: Array) -> Self:
        """From records (shot, channel, time)."""
        return cls(*np.array([_ends(one.ravel()) for one in record.swapaxes(0, 1)]).T)

    @classmethod
    def of_instruments(cls, channels: int) -> Self:
        """It leaves out only the marks of an overload."""
        return cls(np.full(channels, -OVERLOAD), np.full(channels, OVERLOAD))

    def outside(self, record: Array) -> Array:
        return (record < self.low[:, None]) | (record > self.high[:, None])

    def bridged(self, record: Array) -> Array:
        """Each spike takes the value of the last good sample before it, or else of the first after it."""
        if not (bad := self.outside(record)).any():
            return record
        record = record.copy()
        for shot, channel in np.argwhere(bad.any(2)):
            good, places = np.flatnonzero(~(own := bad[shot, channel])), np.flatnonzero(own)
            row = record[shot, channel]
            row[places] = row[good[np.maximum(np.searchsorted(good, places) - 1, 0)]] if good.size else 0
        return record


def _ends(samples: Array) -> tuple[float, float]:
    samples = samples[np.abs(samples) <= OVERLOAD].astype(float)
    if not samples.size or few_values(samples) is not None:
        return -OVERLOAD, OVERLOAD
    smooth = scipy.ndimage.median_filter(samples, _WIDTH, mode="mirror")
    step, ends = np.diff(np.unique(samples[:100_000])).min(initial=np.ptp(samples)), []
    for sign, end in ((-1, smooth.min()), (1, smooth.max())):
        # The outermost level may be the noisiest, as a bright state's photon counts are.
        near = np.abs(smooth - end) <= np.ptp(smooth) / 3
        noise = max(np.quantile(np.abs(samples[near] - smooth[near]), 0.95) / 1.96, step, np.ptp(smooth) / 50)
        ends.append(float(end + sign * _BEYOND * noise))
    return (ends[0], ends[1]) if np.mean((samples < ends[0]) | (samples > ends[1])) <= _MOST else (-OVERLOAD, OVERLOAD)
