"""What a run with discrete outcomes may add: the readout's axes and errors, and shots of different lengths."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.context import as_labels
from postselect.records.quadratures import AXES

#: Outcomes that take no more values than this are discrete.
MOST_VALUES = 8
ReadoutErrors = float | Sequence[float] | Sequence[Sequence[float]]


def few_values(values: Array) -> Array | None:
    """The distinct values, rising, if they are few."""
    if values.dtype.kind not in "biuf" or len(np.unique(values.ravel()[:4000])) > MOST_VALUES:
        return None
    return found if len(found := np.unique(values)) <= MOST_VALUES else None


def with_basis(run: xr.Dataset, basis: Any) -> xr.Dataset:
    """`basis` holds 0, 1, 2 or "x", "y", "z", for each outcome or for each shot. A text such as "xz" names two."""
    if "outcome" not in run:
        raise InputError("The run has a basis but no outcome for it to describe.")
    given, shape = np.asarray(basis), run.outcome.shape
    if given.dtype.kind not in "biuf":
        texts = np.char.lower(np.char.strip(as_labels(given.ravel())))
        known = {text: [AXES.find(one) if one in AXES else "012".find(one) for one in text] for text in set(texts)}
        if len({len(one) for one in known.values()}) > 1 or any(min(one, default=-1) < 0 for one in known.values()):
            raise InputError(f"basis must name the axes x, y or z, and it holds {sorted(map(str, known))[:6]}.")
        given = np.array([known[text] for text in texts]).reshape(*given.shape, -1)
    given = np.squeeze(given)
    given = given.T if given.ndim == 2 and given.shape == shape[::-1] != shape else given
    if given.shape not in ((), shape[:1], shape, shape[1:]):
        raise InputError(f"basis must be shaped as outcome, {shape}, or have one axis a shot; got {given.shape}.")
    if not np.isin(given, (0, 1, 2)).all():
        odd = given.ravel()[np.argmin(np.isin(given, (0, 1, 2)))]
        raise InputError(f"basis must hold 0, 1 or 2 for the axes x, y or z, and it holds {odd:g}.")
    axes = np.broadcast_to(given[:, None] if given.shape == shape[:1] else given, shape).astype(np.int8)
    return run.assign(basis=(run.outcome.dims, axes, {"flag_values": [0, 1, 2], "flag_meanings": "x y z"}))


def padded_lengths(record: Array) -> Array | None:
    """The lengths of shots (shot, channel, time), if several end in NaN and there is no other NaN."""
    if record.dtype.kind not in "fc" or np.count_nonzero(np.isnan(record[:, :1, -1:])) < 2:
        return None
    missing = np.isnan(record)
    lengths = record.shape[2] - missing[:, 0].sum(1)
    whole = np.all(missing == (np.arange(record.shape[2]) >= lengths[:, None, None]))
    return lengths if whole and lengths.min() > 0 else None


def with_lengths(run: xr.Dataset, lengths: Any, *, aligned: bool = False) -> xr.Dataset:
    """Each shot's first `lengths` samples move to the end, unless they are `aligned` there already."""
    lengths, samples = np.ravel(lengths), run.sizes["time"]
    whole = lengths.dtype.kind in "iuf" and np.all((lengths == np.rint(lengths)) & (lengths > 0) & (lengths <= samples))
    if len(lengths) != run.sizes["shot"] or not whole:
        raise InputError(f"length must give each of the {run.sizes['shot']} shots its samples, from 1 to {samples}.")
    lengths = lengths.astype(np.int32)
    if np.all(lengths == samples):
        return run.drop_vars("length", errors="ignore")
    source = np.arange(samples) - (samples - lengths)[:, None, None]
    for name in {"record", "input"} & set(run):
        values = run[name].values if aligned else np.take_along_axis(run[name].values, source, 2)
        run = run.assign({name: run[name].copy(data=np.where(source >= 0, values, 0))})
        run[name].encoding = {}
    return run.assign(length=("shot", lengths))


def starts_of(run: xr.Dataset) -> Array:
    """Each shot's first sample."""
    return run.sizes["time"] - run["length"].values.astype(int) if "length" in run else np.zeros(run.sizes["shot"], int)


def of_one_length(runs: list[xr.Dataset]) -> list[xr.Dataset]:
    """Runs with fewer samples than the longest are filled up at their start."""
    longest = max(runs, key=lambda run: run.sizes["time"])
    if not any("length" in run or run.sizes["time"] < longest.sizes["time"] for run in runs):
        return runs
    filled = []
    for run in runs:
        lengths, extra = run.sizes["time"] - starts_of(run), longest.sizes["time"] - run.sizes["time"]
        step = float(run.time[1] - run.time[0]) if run.sizes["time"] > 1 else run.time.attrs.get("step", 1.0)
        times = ("time", float(longest.time[0]) + step * np.arange(longest.sizes["time"]), run.time.attrs)
        timed = {
            name: run[name].variable.pad(time=(extra, 0), constant_values=0) for name in {"record", "input"} & set(run)
        }
        bare = run.drop_vars([*timed, "time"]).assign_coords(time=times)
        filled.append(bare.assign(timed).assign(length=("shot", lengths.astype(np.int32))))
    return filled


@dataclass(frozen=True)
class ReadoutError:
    """The chances that a final readout gives the next higher value than the true one, or the next lower."""

    up: float
    down: float
    #: The uncertainty of each.
    error: float = 0.0

    def confusion(self, values: int) -> Array:
        """(value read, true value), both rising."""
        moved = self.up * np.eye(values, k=-1) + self.down * np.eye(values, k=1)
        return moved + np.diag(1 - moved.sum(0))

    def varied(self) -> list["ReadoutError"]:
        """With each chance raised by its uncertainty."""
        return [ReadoutError(self.up + self.error, self.down), ReadoutError(self.up, self.down + self.error)]


def with_readout_errors(run: xr.Dataset, stated: ReadoutErrors) -> xr.Dataset:
    """`stated` is a chance, or (up, down), or (up, down, error); or a list of those tuples, one for each outcome."""
    if "outcome" not in run or few_values(run.outcome.values) is None:
        raise InputError("A readout error applies to discrete outcomes. Classify analogue ones with --classify N.")
    rows: Any = [stated] if not isinstance(stated, list | tuple) else stated
    rows = rows if rows and all(isinstance(one, list | tuple) for one in rows) else [rows]
    rows = [list(one) * 2 if len(one) == 1 else list(one) for one in rows]
    sites = run.outcome.shape[1]
    for row in rows:
        if len(row) not in (2, 3) or not all(isinstance(one, Real) and 0 <= float(one) < 0.5 for one in row):
            raise InputError(
                f"A readout error is UP[,DOWN[,ERROR]], each a chance from 0 to below 0.5; got {stated!r}."
            )
    if len(rows) not in (1, sites):
        raise InputError(f"State one readout error, or one for each of the {sites} outcome(s); got {len(rows)}.")
    return run.assign_attrs(readout_error=json.dumps([list(map(float, one)) for one in rows * (sites // len(rows))]))


def readout_errors(run: xr.Dataset) -> list[ReadoutError]:
    """One for each outcome, or none."""
    try:
        found = [ReadoutError(*map(float, one)) for one in json.loads(run.attrs.get("readout_error", "[]"))]
    except (TypeError, ValueError) as error:
        raise InputError(f"The attribute readout_error is damaged: {error}.") from error
    if found and len(found) != run.outcome.shape[1]:
        raise InputError(f"The attribute readout_error is for {len(found)} outcome(s), not {run.outcome.shape[1]}.")
    return found
