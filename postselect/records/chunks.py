"""Reading a run's records a few shots at a time, whether they are in memory or on disk.

In what is read here, any logged inputs follow the record's own channels.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.schema import require_finite

_SAMPLES_PER_CHUNK = 1 << 21


def records_of(run: xr.Dataset) -> xr.Variable:
    if "record" not in run:
        raise InputError(
            "The run kept only estimators (--keep estimates), and this needs its records. Take it with --keep records."
        )
    return run.record.variable


def signals_of(run: xr.Dataset) -> list[xr.Variable]:
    return [records_of(run), *([run.input.variable] if "input" in run else [])]


def channel_count(run: xr.Dataset) -> int:
    return sum(one.shape[1] for one in signals_of(run))


def loaded_records(run: xr.Dataset) -> Array:
    """The record alone, all at once, with room for a few copies."""
    records = records_of(run)
    require_memory(32 * records.size, "Reshaping or cleaning these records", "Convert fewer shots at a time.")
    return records.values


def record_chunks(run: xr.Dataset, shots: int | None = None) -> Iterator[tuple[slice, Array]]:
    """Yield the first `shots` records (all, by default) as finite floats shaped (shot, site, time).

    A chunk may be a view of the run's own data: do not write to it.
    """
    for rows in chunk_rows(run, shots):
        yield rows, load_chunk([one[rows] for one in signals_of(run)], rows.start)


def _chunk_shots(run: xr.Dataset) -> int:
    return max(1, _SAMPLES_PER_CHUNK // (channel_count(run) * run.sizes["time"]))


def chunk_rows(run: xr.Dataset, shots: int | None = None) -> list[slice]:
    total, size = len(records_of(run)), _chunk_shots(run)
    total = total if shots is None else min(shots, total)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def load_chunk(signals: Sequence[xr.Variable], first_shot: int, first_sample: int = 0) -> Array:
    parts = [
        _loaded(name, one, first_shot, first_sample) for name, one in zip(("record", "input"), signals, strict=False)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _loaded(name: str, records: xr.Variable, first_shot: int, first_sample: int) -> Array:
    # The caller is already one of several threads or workers.
    chunk = (records if records.chunks is None else records.compute(scheduler="synchronous")).values
    chunk = chunk.astype(np.result_type(chunk.dtype, np.float32), copy=False)
    if not np.isfinite(np.vdot(chunk, chunk)):  # Far quicker than looking at each sample.
        require_finite(name, chunk, first_shot=first_shot, first_sample=first_sample)
    return chunk


def first_records(run: xr.Dataset, samples: int, *, least: int = 1) -> Array:
    """The first records in double precision: about `samples` values, and `least` shots if there are any."""
    shots = max(least, samples // (channel_count(run) * run.sizes["time"]))
    return np.concatenate([chunk for _, chunk in record_chunks(run, shots)], dtype=float)


def spread_shots(total: int, wanted: int, stretches: int = 120) -> Array:
    """About `wanted` shots from all over a run, in stretches, so that a cycle of settings is kept whole."""
    if wanted >= total:
        return np.arange(total)
    length = -(-wanted // min(stretches, max(1, wanted // 3)))
    starts = np.linspace(0, total - length, -(-wanted // length)).astype(int)
    return np.unique(starts[:, None] + np.arange(length))


def some_records(run: xr.Dataset, shots: Array, channels: Array | None = None) -> Array:
    """These rising shots, and of them only these channels."""
    signals, size, parts = signals_of(run), _chunk_shots(run), []
    for rows in np.split(shots, np.arange(size, len(shots), size)):
        whole = rows[-1] - rows[0] == len(rows) - 1
        try:
            chunk = load_chunk([one[slice(rows[0], rows[-1] + 1) if whole else rows] for one in signals], 0)
        except InputError:
            for _ in record_chunks(run):  # It names the shot by its number in the run.
                pass
            raise
        parts.append(chunk if channels is None else chunk[:, channels])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
