"""Telling clipped and broken shots from good ones."""

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import loaded_records

#: Data with fewer levels are states, not a converter's codes.
_FEWEST_LEVELS = 6
#: Instruments write about 9.9e37 for a sample beyond their range.
OVERLOAD = 1e30


def overloaded(values: Array) -> Array | None:
    """Where the mark of an overload stands, or None if nowhere."""
    marked = (
        values.dtype.kind == "f"
        and values.size
        and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) > OVERLOAD
    )
    return np.abs(values) > OVERLOAD if marked else None


def overload_notes(run: xr.Dataset) -> list[str]:
    if "input" in run:
        refuse_overloads("input", run.input.values)
    if (marks := overloaded(run.record.values)) is None:
        return []
    shot, site, sample = np.argwhere(marks)[0]
    return [
        f"{marks.sum()} sample(s) hold {run.record.values[shot, site, sample]:.3g}, an instrument's mark for an "
        f"overload and no reading. The first is sample {sample} of shot {shot}. --drop-bad leaves such shots out."
    ]


def refuse_overloads(name: str, values: Array) -> None:
    if (marks := overloaded(values)) is not None:
        raise InputError(
            f"The {name} of shot {np.argwhere(marks)[0, 0]} holds {values[marks][0]:.3g}, an instrument's mark for an "
            "overload. --drop-bad leaves such shots out; --shot-length SAMPLES cuts a single trace into shots for that."
        )


def at_rails(values: Array) -> Array:
    """For one channel, where it sits at an end of its range that holds far more samples than the levels next to it."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return np.zeros(values.shape, bool)
    ends = [(levels[0], counts[:4]), (levels[-1], counts[:-5:-1])]
    # An oscillation also lingers at its turning points, though less.
    return np.isin(values, [level for level, own in ends if own[0] >= 3 and own[0] > 3 * own[1:].max() - 1])


def without_bad_shots(run: xr.Dataset) -> xr.Dataset:
    record = loaded_records(run)
    broken = ~np.isfinite(record).all((1, 2))
    for name in ("outcome", "input", "label"):
        if name in run and run[name].dtype.kind == "f":
            broken |= ~np.isfinite(run[name].values).reshape(len(record), -1).all(1)
    clipped = np.any([at_rails(record[:, site]).any(1) for site in range(record.shape[1])], axis=0)
    for name in [name for name in ("record", "outcome", "input") if name in run]:
        if (marks := overloaded(record if name == "record" else run[name].values)) is not None:
            clipped |= marks.reshape(len(record), -1).any(1)
    clipped |= run.clipped.values > 0 if "clipped" in run else False
    varied = np.unique(record[:1000, 0, :1000]).size >= _FEWEST_LEVELS and record.shape[2] >= 8
    constant = (record == record[..., :1]).all(2).any(1) & varied
    kinds = {"not_finite": broken, "clipped": clipped & ~broken, "constant": constant & ~clipped & ~broken}
    counts, bad = {kind: int(found.sum()) for kind, found in kinds.items()}, broken | clipped | constant
    listed = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in counts.items() if count)
    if bad.all():
        raise InputError(f"No shot is left: {listed}. --shot-length cuts a long trace into shots.")
    kept = run.isel(shot=np.flatnonzero(~bad)) if bad.any() else run
    kept = schema.with_step(kept, "bad shots left out", **counts)
    if bad.any():
        bias = " Clipped shots are the largest, so the unconditional variance is too low." * bool(counts["clipped"])
        schema.add_warnings(kept, [f"{bad.sum()} of {len(bad)} shots were left out: {listed}.{bias}"])
    return kept
