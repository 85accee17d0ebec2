"""From traces as they were recorded to shots with outcomes."""

import math
from numbers import Real

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import loaded_records


def cut_into_shots(run: xr.Dataset, length: int | None) -> xr.Dataset:
    """At the rising edges of the variable `trigger` if there is one, and else every `length` samples."""
    if "outcome" in run:
        raise InputError("The run already has outcomes, so its shots cannot be cut again.")
    record, samples = loaded_records(run), run.sizes["time"]
    if "trigger" in run:
        starts = [_rising_edges(one) for one in run.trigger.values]
        gaps = np.concatenate([np.diff(one) for one in starts])
        if not gaps.size and (length is None or not any(map(len, starts))):
            raise InputError(
                f"The trigger channel has {sum(map(len, starts))} rising edge(s). Check --trigger, or add "
                "--shot-length."
            )
        shortest = int(gaps.min()) if gaps.size else samples
        if length is None and shortest < 0.9 * np.median(gaps):
            raise InputError(
                f"The triggers are {shortest} to {gaps.max()} samples apart. Say how long a shot is with --shot-length."
            )
        if (length := length or shortest) > shortest:
            raise InputError(f"Shots of {length} samples would overlap: some triggers are only {shortest} apart.")
    else:
        assert length is not None
        starts = [np.arange(0, samples, length)] * len(record)
    whole = [one[one + length <= samples] for one in starts]
    if not any(map(len, whole)):
        raise InputError(f"The trace has {samples} samples, which hold no whole shot of {length}.")
    shots = np.concatenate(
        [trace[:, one[:, None] + np.arange(length)] for trace, one in zip(record, whole, strict=True)], 1
    )
    cut = schema.with_record(run.drop_vars("trigger", errors="ignore"), shots.swapaxes(0, 1), start=0.0)
    if dropped := sum(map(len, starts)) - shots.shape[1]:
        schema.add_warnings(cut, [f"{dropped} last shot(s) with fewer than {length} samples were left out."])
    return schema.with_step(cut, "cut", shots=shots.shape[1], samples=length)


def _rising_edges(signal: Array) -> Array:
    """The first samples above the middle, for swings that come from the lowest quarter and reach the highest."""
    low, high = np.nanmin(signal), np.nanmax(signal)
    level = (signal - low) / ((high - low) or 1)
    decided = np.flatnonzero((level < 0.25) | (level > 0.75))
    rises = np.flatnonzero((level[decided[1:]] > 0.5) & (level[decided[:-1]] < 0.5))
    above = np.flatnonzero(level > 0.5)
    edges = above[np.searchsorted(above, decided[rises])]
    # A trace that starts high starts with a shot only if that fits the spacing of the others.
    if level[0] > 0.5 and len(edges) > 1 and edges[0] == edges[1] - edges[0]:
        return np.append(0, edges)
    return edges


def last_as_outcome(run: xr.Dataset, count: int) -> xr.Dataset:
    """The samples leave the record before anything else is done to it, so nothing can carry them into an estimator."""
    if "outcome" in run:
        raise InputError("The run has outcomes of its own, so its last samples cannot be them.")
    if not 1 <= count < run.sizes["time"]:
        raise InputError(f"The outcome cannot be the last {count} of {run.sizes['time']} samples.")
    outcome = run.record[..., -count:].values.mean(-1, dtype=float)
    run = schema.with_outcomes(run.isel(time=slice(-count)), outcome)
    run.outcome.attrs["units"] = run.record.attrs.get("units", "arbitrary")
    return schema.with_step(run, "outcome from the last samples", samples=count)


def one_quadrature(run: xr.Dataset, angle: str | float | None) -> xr.Dataset:
    """I cos θ + Q sin θ, from two sites. By default θ is the direction in which the samples spread most."""
    if run.sizes["site"] != 2 or "outcome" in run:
        raise InputError(
            f"One quadrature is taken from one pair of I and Q, and there are {run.sizes['site']} channel(s). Choose "
            "with --record."
        )
    record, notes = loaded_records(run), []
    if angle in (None, "principal"):
        points = record.swapaxes(0, 1).reshape(2, -1)
        (ii, iq), (_, qq) = np.cov(points[:, np.isfinite(points).all(0)])
        degrees = math.degrees(math.atan2(2 * iq, ii - qq) / 2)
        notes = [
            f"I and Q were projected on their principal axis, at {degrees:.1f}°. --iq DEGREES chooses another."
        ] * (angle is None)
    elif isinstance(angle, Real) and math.isfinite(angle):
        degrees = float(angle)
    else:
        raise InputError(f"iq must be principal or an angle in degrees, got {angle!r}.")
    turned = record[:, :1] * math.cos(math.radians(degrees)) + record[:, 1:] * math.sin(math.radians(degrees))
    run = schema.with_record(run, turned)
    for name in ("iq", "channels"):
        run.attrs.pop(name, None)
    schema.add_warnings(run, notes)
    return schema.with_step(run, "one quadrature of I and Q", degrees=round(degrees, 3))
