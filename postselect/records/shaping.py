"""From traces as they were recorded to shots with outcomes."""

import math
from numbers import Real

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import loaded_records, records_of
from postselect.records.context import INPUT_DIMS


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
    if "label" in run:
        raise InputError("The run already has a label for each shot, so its shots cannot be cut again.")

    def pieces(traces: Array) -> Array:
        parts = [trace[:, one[:, None] + np.arange(length)] for trace, one in zip(traces, whole, strict=True)]
        return np.concatenate(parts, 1).swapaxes(0, 1)

    shots = pieces(record)
    cut = schema.with_record(run.drop_vars(["trigger", "input"], errors="ignore"), shots, start=0.0)
    if "input" in run:
        cut["input"] = INPUT_DIMS, pieces(run.input.values), run.input.attrs
    if dropped := sum(map(len, starts)) - len(shots):
        schema.add_warnings(cut, [f"{dropped} last shot(s) with fewer than {length} samples were left out."])
    return schema.with_step(cut, "cut", shots=len(shots), samples=length)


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


def last_as_outcome(run: xr.Dataset, count: int, *, both: bool = False) -> xr.Dataset:
    """The samples leave the record before anything else is done to it, so nothing can carry them into an estimator.

    Of I and Q one quadrature is taken, unless `both` are wanted.
    """
    if "outcome" in run:
        raise InputError("The run has outcomes of its own, so its last samples cannot be them.")
    if not 1 <= count < run.sizes["time"]:
        raise InputError(f"The outcome cannot be the last {count} of {run.sizes['time']} samples.")
    outcome = records_of(run)[..., -count:].values.mean(-1, dtype=float)
    run = first_samples(run, run.sizes["time"] - count)
    if run.attrs.get("iq") and both:
        outcome = outcome[:, ::2] + 1j * outcome[:, 1::2]
    elif run.attrs.get("iq"):
        turns, which = _telling_axes(loaded_records(run))
        outcome = outcome[:, ::2] * np.cos(turns) + outcome[:, 1::2] * np.sin(turns)
        note = f"The outcome is the last readout along the {which} axis of I and Q, at {np.degrees(turns[0]):.1f}°."
        schema.add_warnings(run, [f"{note} --iq DEGREES chooses another, for the record too."])
    run = schema.with_outcomes(run, outcome)
    run.outcome.attrs["units"] = run.record.attrs.get("units", "arbitrary")
    return schema.with_step(run, "outcome from the last samples", samples=count)


def first_samples(run: xr.Dataset, count: int) -> xr.Dataset:
    dropped, run = run.sizes["time"] - count, run.isel(time=slice(count))
    if "length" in run and run["length"].min() <= dropped:
        raise InputError(f"The shortest shot has {int(run['length'].min())} sample(s), too few to lose {dropped}.")
    return run.assign(length=run["length"] - dropped) if "length" in run else run


def one_quadrature(run: xr.Dataset, angle: str | float) -> xr.Dataset:
    """I cos θ + Q sin θ of each pair of channels. "principal" is the direction in which its samples spread most."""
    if run.sizes["site"] != 2 and not run.attrs.get("iq"):
        raise InputError(
            f"One quadrature is taken from one pair of I and Q, and there are {run.sizes['site']} channel(s). Choose "
            "with --record."
        )
    record = loaded_records(run)
    if angle == "principal":
        turns = _principal_axes(record)
    elif isinstance(angle, Real) and math.isfinite(angle):
        turns = np.radians([float(angle)])
    else:
        raise InputError(f"The quadrature of I and Q must be principal or an angle in degrees, got {angle!r}.")
    cosine, sine = (wave(turns)[:, None].astype(np.result_type(record, np.float32)) for wave in (np.cos, np.sin))
    run = schema.with_record(run, record[:, ::2] * cosine + record[:, 1::2] * sine)
    run.attrs = {key: one for key, one in run.attrs.items() if key not in ("channels", "channel_units")}
    return schema.with_step(run, "one quadrature of I and Q", degrees=round(float(np.degrees(turns[0])), 3))


def for_one_channel(run: xr.Dataset, user: str) -> xr.Dataset:
    """One pair of I and Q on its principal axis, for a `user` that takes one channel; any other run as it is."""
    if not (run.attrs.get("iq") and run.sizes["site"] == 2):
        return run
    turns, which = _telling_axes(loaded_records(run))
    run = one_quadrature(run, "principal" if which == "principal" else math.degrees(turns[0]))
    degrees = schema.steps_of(run)[-1]["degrees"]
    note = f"{user} takes one channel, so I and Q were projected on their {which} axis, at {degrees:.1f}°."
    schema.add_warnings(run, [f"{note} --iq DEGREES chooses another."])
    return run


def _telling_axes(record: Array) -> tuple[Array, str]:
    """The principal axes; or, if those hold mostly noise, the axes along which a sample tells most about the next."""
    turns, which = _principal_axes(record), "principal"
    angles = np.radians(np.arange(-90, 90, 0.5))
    for index, pair in enumerate(np.split(record[: max(1, 2**20 // record.shape[2]), :, : 2**20], len(turns), axis=1)):
        centred = np.nan_to_num(pair - np.nanmean(pair, (0, 2), keepdims=True)).astype(float)
        along = np.stack([wave(np.append(angles, turns[index])) for wave in (np.cos, np.sin)])
        lagged, total = (
            np.einsum("ia,ij,ja->a", along, np.einsum("sit,sjt->ij", centred[..., 1:], other), along)
            for other in (centred[..., :-1], centred[..., 1:])
        )
        memory = np.abs(lagged) / (total + 1e-9 * total.max() + 1e-300)
        if memory.max() > 1.5 * memory[-1] + 5 / math.sqrt(centred[:, 0].size):
            turns[index], which = angles[np.argmax(memory)], "most predictable"
    return turns, which


def _principal_axes(record: Array) -> Array:
    """For each pair of I and Q, in radians."""
    turns = []
    for pair in record.swapaxes(0, 1).reshape(record.shape[1] // 2, 2, -1):
        (ii, iq), (_, qq) = np.cov(pair[:, np.isfinite(pair).all(0)])
        turns.append(math.atan2(2 * iq, ii - qq) / 2)
    return np.array(turns)
