"""Long records and their clocks as arrays that are read, or computed, only where they are asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from postselect._typing import Array

#: A shot with more samples than these is long: it is read in pieces, and its times are not held in memory.
LONG_SHOT = 2**22
#: From a rising slice along each axis to the values there.
Window = Callable[[Sequence[slice]], Array]


class _Windowed(BackendArray):
    def __init__(self, window: Window, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._window, self.shape, self.dtype = window, shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._values)

    def _values(self, key: tuple[Any, ...]) -> Array:
        spans = [
            range(size)[one] if isinstance(one, slice) else range(size)[one : one + 1 or None]
            for one, size in zip(key, self.shape, strict=True)
        ]
        if not all(spans):
            values = np.empty([len(one) for one in spans], self.dtype)
        else:
            values = self._window([slice(one.start, one[-1] + 1) for one in spans])[
                tuple(np.s_[:: one.step] for one in spans)
            ]
        return np.asarray(values[tuple(slice(None) if isinstance(one, slice) else 0 for one in key)], self.dtype)


def windowed(
    dims: Sequence[str], window: Window, shape: tuple[int, ...], dtype: Any, attrs: dict[str, Any]
) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Windowed(window, shape, np.dtype(dtype))), attrs)


class _Clock:
    def __init__(self, start: float, step: float) -> None:
        self._start, self._step = start, step

    def __call__(self, key: Sequence[slice]) -> Array:
        return self._start + self._step * np.arange(key[0].start, key[0].stop)


def clock(start: float, step: float, samples: int, attrs: dict[str, Any]) -> xr.Coordinates:
    """The coordinate `time`. That of a long shot has no index, so it is selected from by position."""
    if samples <= LONG_SHOT:
        return xr.Coordinates({"time": ("time", start + step * np.arange(samples), attrs)})
    return xr.Coordinates({"time": windowed(["time"], _Clock(start, step), (samples,), float, attrs)}, indexes={})


def even_in_pieces(read: Callable[[slice], Array], count: int) -> tuple[float, float] | None:
    """The step and the start of so many stored times, or None unless they rise evenly."""
    start, end = (float(read(slice(place, place + 1))[0].real) for place in (0, count - 1))
    step = (end - start) / (count - 1)
    for first in range(0, count, 2**20):
        times = read(slice(first, min(first + 2**20, count)))
        if not np.abs(times - start - step * np.arange(first, first + len(times))).max() < 1e-3 * step:
            return None
    return float(f"{step:.14g}"), start
