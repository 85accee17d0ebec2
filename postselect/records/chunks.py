"""Reading a run's records a few shots at a time, whether they are in memory or on disk."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.records.schema import require_finite

_SAMPLES_PER_CHUNK = 1 << 21


def record_chunks(run: xr.Dataset, shots: int | None = None) -> Iterator[tuple[slice, Array]]:
    """Yield the first `shots` records (all, by default) as finite floats shaped (shot, site, time).

    A chunk may be a view of the run's own data: do not write to it.
    """
    variable = run.record.variable
    total, sites, samples = variable.shape
    total = total if shots is None else min(shots, total)
    size = max(1, _SAMPLES_PER_CHUNK // (sites * samples))
    for start in range(0, total, size):
        rows = slice(start, min(start + size, total))
        chunk = variable[rows].values
        require_finite("record", chunk, first_shot=start)
        yield rows, chunk.astype(np.result_type(chunk.dtype, np.float32), copy=False)


def first_records(run: xr.Dataset, samples: int, *, least: int = 1) -> Array:
    """The first records in double precision: about `samples` values, and `least` shots if there are any."""
    _, sites, length = run.record.shape
    shots = max(least, samples // (sites * length))
    return np.concatenate([chunk for _, chunk in record_chunks(run, shots)], dtype=float)
