"""Reading a run's records a few shots at a time, whether they are in memory or on disk."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.schema import require_finite

_SAMPLES_PER_CHUNK = 1 << 21


def records_of(run: xr.Dataset) -> xr.Variable:
    if "record" not in run:
        raise InputError("The run kept only estimators, so it has no records for another filter or method to use.")
    return run.record.variable


def loaded_records(run: xr.Dataset) -> Array:
    """All of them at once, with room for a few copies."""
    records = records_of(run)
    require_memory(32 * records.size, "Reshaping or cleaning these records", "Convert fewer shots at a time.")
    return records.values


def record_chunks(run: xr.Dataset, shots: int | None = None) -> Iterator[tuple[slice, Array]]:
    """Yield the first `shots` records (all, by default) as finite floats shaped (shot, site, time).

    A chunk may be a view of the run's own data: do not write to it.
    """
    for rows in chunk_rows(run, shots):
        yield rows, load_chunk(records_of(run)[rows], rows.start)


def chunk_rows(run: xr.Dataset, shots: int | None = None) -> list[slice]:
    total, sites, samples = records_of(run).shape
    total = total if shots is None else min(shots, total)
    size = max(1, _SAMPLES_PER_CHUNK // (sites * samples))
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def load_chunk(records: xr.Variable, first_shot: int) -> Array:
    # The caller is already one of several threads or workers.
    chunk = (records if records.chunks is None else records.compute(scheduler="synchronous")).values
    chunk = chunk.astype(np.result_type(chunk.dtype, np.float32), copy=False)
    if not np.isfinite(np.vdot(chunk, chunk)):  # Far quicker than looking at each sample.
        require_finite("record", chunk, first_shot=first_shot)
    return chunk


def first_records(run: xr.Dataset, samples: int, *, least: int = 1) -> Array:
    """The first records in double precision: about `samples` values, and `least` shots if there are any."""
    _, sites, length = records_of(run).shape
    shots = max(least, samples // (sites * length))
    return np.concatenate([chunk for _, chunk in record_chunks(run, shots)], dtype=float)
