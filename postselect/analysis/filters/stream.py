"""Applying a filter to samples as they arrive."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.schema import require_finite

if TYPE_CHECKING:
    from postselect.analysis.filters.base import Filter

_SAMPLES_AT_ONCE = 2**21


class Stream:
    """Made by `Filter.stream`. How the samples are cut into chunks changes nothing but the last digit."""

    def __init__(self, one: "Filter", setting: int) -> None:
        self._filter, self._setting = one, setting
        self.reset()

    def reset(self) -> None:
        """Forget the past, as before a new shot. It then counts as the detector's usual level."""
        one = self._filter
        self._past = np.full((one._sampling.geometry.sites, one.samples - 1), getattr(one, "_level", 0.0), float)

    def process(self, chunk: npt.ArrayLike) -> Array:
        """Take the next samples, shaped (time) or (site, time), and return the estimate after each."""
        given, (sites, memory) = np.asarray(chunk), self._past.shape
        if given.dtype.kind not in "biuf" or given.shape[:-1] not in [(sites,), *[()] * (sites == 1)] or not given.ndim:
            raise InputError(
                f"chunk must be real and shaped {'(time)' if sites == 1 else f'({sites}, time)'}, got {given.shape}."
            )
        require_finite("chunk", given, dims=("site", "time")[-given.ndim :])
        joined = np.concatenate([self._past, np.atleast_2d(given)], axis=1)
        estimates, step = np.empty((given.shape[-1], sites)), max(1, _SAMPLES_AT_ONCE // (sites * (memory + 1)))
        for start in range(0, len(estimates), step):
            windows = np.lib.stride_tricks.sliding_window_view(
                joined[:, start : start + step + memory], memory + 1, axis=1
            )
            settings = np.full(windows.shape[1], self._setting)
            estimates[start : start + step] = self._filter._filter(windows.swapaxes(0, 1), settings)
        self._past = joined[:, joined.shape[1] - memory :].copy()
        return estimates.T.reshape(given.shape)
