"""The records of several files as one array, which reads only the shots that are asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from postselect._typing import Array


class _Stacked(BackendArray):
    def __init__(self, parts: Sequence[xr.Variable]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        self.shape = (int(self._starts[-1]), *parts[0].shape[1:])
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._values)

    def _values(self, key: tuple[Any, ...]) -> Array:
        shots = np.atleast_1d(key[0] if np.ndim(key[0]) else np.array(range(self.shape[0])[key[0]], int))
        owner = np.searchsorted(self._starts, shots, side="right") - 1
        pieces = [
            self._parts[index][(shots[owner == index] - self._starts[index], *key[1:])].values
            for index in np.unique(owner).tolist() or [0]
        ]
        values = (
            np.concatenate(pieces, dtype=self.dtype) if len(pieces) > 1 else pieces[0].astype(self.dtype, copy=False)
        )
        return values[0] if isinstance(key[0], int | np.integer) else values


def stacked(parts: Sequence[xr.Variable]) -> xr.Variable:
    """Arrays that are already in memory are simply joined."""
    if all(part._in_memory for part in parts):
        return xr.Variable(parts[0].dims, np.concatenate([part.values for part in parts]), parts[0].attrs)
    return xr.Variable(parts[0].dims, indexing.LazilyIndexedArray(_Stacked(parts)), parts[0].attrs)
