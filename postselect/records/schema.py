"""What a run is: an `xarray.Dataset` with `record`, `time`, and perhaps `outcome`, `input`, `label` and more."""

import json
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
import xarray as xr

from postselect._checks import positive_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import discrete
from postselect.records.context import INPUT_DIMS, with_inputs, with_labels
from postselect.records.geometry import Geometry
from postselect.records.lazy import LONG_SHOT, clock
from postselect.records.outcomes import TARGET, outcome_geometry, with_outcome_geometry, with_outcomes_of

FORMAT_VERSION = 1
#: The unit of `time` when the sample interval is not known.
SAMPLES = "samples"
#: The unit of `time` in the ideal models: the inverse of the unit that their rates are given in.
MODEL_UNITS = "model units"
#: A long clock is first tried in pieces of so many steps, which stay in the cache.
_PIECE = 2**15

_DIMENSIONS: dict[str, list[tuple[str, ...]]] = {
    "record": [("shot", "site", "time")],
    "outcome": [("shot", "site"), ("shot", TARGET)],
    "angle": [("shot",), ("shot", "site"), ("shot", TARGET)],
    "basis": [("shot", "site"), ("shot", TARGET)],
    "length": [("shot",)],
    "estimator": [("shot", "site")],
    "input": [INPUT_DIMS],
    "label": [("shot",)],
    "clipped": [("shot",)],
    "glitch": [("shot",)],
    "time": [("time",)],
}


def make_run(
    record: npt.ArrayLike,
    outcome: npt.ArrayLike | None = None,
    *,
    dt: float | None = None,
    angle: npt.ArrayLike | None = None,
    units: str = "arbitrary",
    time_units: str = "s",
    lattice_shape: Iterable[int] | None = None,
    periodic: bool = False,
    input: npt.ArrayLike | None = None,
    label: npt.ArrayLike | None = None,
    basis: npt.ArrayLike | None = None,
    length: npt.ArrayLike | None = None,
    readout_error: discrete.ReadoutErrors | None = None,
) -> xr.Dataset:
    """Build a run from plain arrays.

    Args:
        record: Detector signal, shaped (time), (shot, time) or (shot, site, time). A complex one gives two channels,
            I and Q.
        outcome: Final measurement, shaped (shot) or (shot, outcome). There may be any number of outcomes a shot.
        dt: Sample interval. Without it, time is counted in samples.
        angle: Quadrature of the outcome in radians: one number, (shot) or shaped as `outcome`.
        units: Unit of the record.
        time_units: Unit of `dt`.
        lattice_shape: Grid that the sites fill in C order. The default is a chain.
        periodic: Whether the sites form a uniform ring or torus.
        input: Logged signals that act on the system, sampled as the record is: (time), (shot, time) or
            (shot, signal, time).
        label: One number or text a shot that the experimenter chose, such as a preparation or a swept setting.
        basis: For qubits, the axis of each final readout: 0, 1, 2 or "x", "y", "z", shaped as `outcome`.
        length: For discrete outcomes, how many of each shot's first samples were recorded. Shots that end in NaN
            need none. In the run they are moved, so that all shots end together.
        readout_error: For discrete outcomes, the chance of a wrong one. See `read`.

    Returns:
        The run, with `record` (shot, site, time) and perhaps `outcome` (shot, site).

    Raises:
        InputError: If the shapes do not match, or a value is not finite.

    >>> run = ps.make_run(np.ones((5, 100)), np.arange(5), dt=1e-6)
    >>> run.record.dims, run.record.shape
    (('shot', 'site', 'time'), (5, 1, 100))
    """
    paired = isinstance(record, np.ndarray | xr.DataArray) and record.dtype.kind == "c"
    signal = np.asarray(record) if paired else _real_array("record", record)
    if not 1 <= signal.ndim <= 3:
        raise InputError(f"record must be shaped (time), (shot, time) or (shot, site, time), got shape {signal.shape}.")
    signal = np.expand_dims(signal, {1: (0, 1), 2: (1,), 3: ()}[signal.ndim])
    run = unchecked_run(signal, dt=dt, units=units, time_units=time_units)
    if outcome is not None:
        run = with_outcomes(run, outcome, angle)
    elif angle is not None:
        raise InputError("The run has an angle but no outcome for it to describe.")
    shape = outcome_geometry(run).shape if lattice_shape is None else tuple(lattice_shape)
    run = with_outcome_geometry(run, Geometry(shape, periodic and math.prod(shape) > 1))
    run = run if input is None else with_inputs(run, {"input": input})
    run = run if label is None else with_labels(run, {"label": label})
    run = run if basis is None else discrete.with_basis(run, basis)
    if length is None and outcome is not None and discrete.few_values(run.outcome.values) is not None:
        length = discrete.padded_lengths(signal)
    run = run if length is None else discrete.with_lengths(run, length)
    run = run if readout_error is None else discrete.with_readout_errors(run, readout_error)
    check_run(run)
    require_finite_signals(run)
    return run


def unchecked_run(
    record: Array | xr.Variable, *, dt: float | None, start: float = 0.0, units: str, time_units: str = "s"
) -> xr.Dataset:
    """A run of these records (shot, site, time), whose values may still be broken. Complex ones give I and Q."""
    if paired := record.dtype.kind == "c":
        record = np.stack([record.real, record.imag], 2).reshape(len(record), -1, record.shape[2])
    step, time_units = (1.0, SAMPLES) if dt is None else (positive_number("dt", dt), time_units)
    # A clock that has run for years would leave no digits for the step.
    times = clock(start if abs(start) < 1e9 * step else 0.0, step, record.shape[2], {"units": time_units, "step": step})
    if not isinstance(record, xr.Variable):
        record = xr.Variable(("shot", "site", "time"), _real_array("record", record), {"units": units})
    return xr.Dataset(
        {"record": record},
        coords=times,
        attrs={
            "format_version": FORMAT_VERSION,
            "kind": "run",
            "complete": 1,
            **Geometry(record.shape[1:2]).to_attrs(),
            **({"iq": 1} if paired else {}),
        },
    )


def with_outcomes(run: xr.Dataset, outcome: Any, angle: Any = None) -> xr.Dataset:
    """A complex outcome gives two, I and Q."""
    if paired := np.iscomplexobj(outcome) if isinstance(outcome, np.ndarray) else False:
        rows = outcome.reshape(-1, 1) if outcome.size == run.sizes["shot"] else np.atleast_2d(outcome)
        outcome = np.stack([rows.real, rows.imag], -1).reshape(len(rows), -1)
    (shots, sites, _), final = shape_of(run), _real_array("outcome", outcome)
    if final.shape in ((shots,), (1, shots)) and (shots > 1 or final.size == 1):
        final = final.reshape(shots, 1)
    if final.ndim != 2 or len(final) != shots or not final.size:
        raise InputError(
            f"outcome has shape {final.shape}, but the record holds {shots} shot(s) of {sites} site(s) and "
            f"{run.sizes['time']} samples, so outcome must have shape {(shots,)}, or {shots} rows with one column for "
            "each outcome."
        )
    axis = "site" if final.shape[1] == sites and not run.attrs.get("iq") else TARGET
    run = run.assign(outcome=(("shot", axis), final, {"iq": 1} if paired else {}))
    if angle is None:
        return run
    angles = _real_array("angle", angle).astype(float)
    angles = (
        np.full(shots, angles.item()) if angles.size == 1 else angles.ravel() if angles.shape == (1, shots) else angles
    )
    if angles.shape not in ((shots,), final.shape):
        raise InputError(f"angle must be one number, or have shape {(shots,)} or {final.shape}, got {angles.shape}.")
    return run.assign(angle=(("shot", axis)[: angles.ndim], angles, {"units": "rad"}))


def with_record(run: xr.Dataset, record: Array, *, dt: float | None = None, start: float | None = None) -> xr.Dataset:
    """The run with other records, of which complex ones give I and Q. What no longer fits their shape is dropped."""
    dt, start = dt or sample_interval(run), float(run.time[0]) if start is None else start
    new = unchecked_run(
        record, dt=dt, start=start, units=run.record.attrs.get("units", "arbitrary"), time_units=time_units(run)
    )
    same = new.sizes["site"] == run.sizes["site"] and record.dtype.kind != "c"
    kept = {name: one for name, one in run.attrs.items() if same or name not in (*Geometry().to_attrs(), "iq")}
    new.attrs |= kept
    fitting = {
        name: one.variable
        for name, one in run.items()
        if name != "record" and all(new.sizes.get(dim, size) == size for dim, size in one.sizes.items())
    }
    if same:
        return new.assign(fitting)
    plain = {name: one for name, one in fitting.items() if name not in ("outcome", "angle", "basis")}
    plain = {name: one for name, one in plain.items() if "site" not in one.dims}
    return with_outcomes_of(new.assign(plain), run)


def with_step(run: xr.Dataset, step: str, **details: Any) -> xr.Dataset:
    """Note what was done to the records."""
    history = [*steps_of(run), {"step": step, **details}]
    return run.assign_attrs(history=json.dumps(history))


def steps_of(run: xr.Dataset) -> list[dict[str, Any]]:
    """Other programs write plain text under `history`, which counts as one step."""
    text = str(run.attrs.get("history", "[]"))
    return json_attr(run, "history", []) if text.startswith(("[]", '[{"step"')) else [{"step": text}]


def check_run(run: xr.Dataset) -> None:
    """Raise `InputError` unless `run` follows the schema.

    The samples of `record` are not read, since they may be on disk: they are checked as they are used.

    Args:
        run: A dataset that you built or changed yourself.

    Raises:
        InputError: If a variable is missing or has the wrong dimensions, or if the samples are not evenly spaced.

    >>> ps.check_run(ps.make_run([[0.1, 0.2, 0.3]], dt=1e-6))
    """
    if not isinstance(run, xr.Dataset):
        raise InputError(f"A run must be an xarray.Dataset, got {type(run).__name__}; make_run builds one.")
    check_version(run)
    for name in ("outcome" if "estimator" in run else "record", "time"):
        if name not in run.variables:
            found = ", ".join(map(str, run.variables)) or "nothing"
            raise InputError(f"A run needs a variable called {name}; this one holds {found}.")
    for name, allowed in _DIMENSIONS.items():
        if name not in run.variables:
            continue
        if run[name].dims not in allowed:
            expected = " or ".join(f"({', '.join(dims)})" for dims in allowed)
            raise InputError(f"{name} must have dimensions {expected}, got {run[name].dims}.")
        if name != "label":
            _require_real(name, run[name].dtype)
        if name not in ("record", "input") and not (name == "time" and run.sizes["time"] > LONG_SHOT):
            require_finite(name, run[name].values, dims=tuple(map(str, run[name].dims)))
    if 0 in shape_of(run):
        raise InputError(f"record is empty: its shape (shot, site, time) is {shape_of(run)}.")
    if "angle" in run and "outcome" not in run:
        raise InputError("The run has an angle but no outcome for it to describe.")
    if "angle" in run and not set(run.angle.dims) <= set(run.outcome.dims):
        raise InputError(f"angle must have the dimensions (shot) or those of outcome, got {run.angle.dims}.")
    _check_discrete(run)
    sample_interval(run)
    geometry_of(run)
    outcome_geometry(run)


def _check_discrete(run: xr.Dataset) -> None:
    if "basis" in run and ("outcome" not in run or "angle" in run or run.basis.dims != run.outcome.dims):
        raise InputError("basis must have the dimensions of outcome, and excludes angle.")
    if "basis" in run and not np.isin(run.basis.values, (0, 1, 2)).all():
        raise InputError("basis must hold 0, 1 or 2 for the axes x, y or z.")
    if "length" in run and not np.all((run["length"] >= 1) & (run["length"] <= run.sizes["time"])):
        raise InputError(f"length must be from 1 to {run.sizes['time']} samples.")


def shape_of(run: xr.Dataset) -> tuple[int, int, int]:
    """The shape of the record, also if only estimators were kept."""
    return run.sizes["shot"], run.sizes["site"], run.sizes["time"]


def check_version(stored: xr.Dataset) -> None:
    """Refuse a format that only a later release knows."""
    version = stored.attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"format_version must be a whole number from 1 up, got {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The data have format version {version}, and this release of postselect reads up to "
            f"version {FORMAT_VERSION}. Upgrade postselect."
        )


def require_finite(
    name: str,
    values: Array,
    *,
    dims: tuple[str, ...] = ("shot", "site", "time"),
    first_shot: int = 0,
    first_sample: int = 0,
    remedy: str = "",
) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return
    index = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
    what = "NaN" if np.isnan(values[index]) else "an infinite value"
    place = ", ".join(
        f"{'sample' if dim == 'time' else dim} {i + first_shot * (dim == 'shot') + first_sample * (dim == 'time')}"
        for dim, i in zip(dims, index, strict=False)
    )
    raise InputError(f"{name} holds {what} at {place} (counting from 0).{remedy}")


def require_finite_signals(run: xr.Dataset, remedy: str = "") -> None:
    for name in ("record", "input"):
        if name in run:
            require_finite(name, run[name].values, dims=tuple(map(str, run[name].dims)), remedy=remedy)


def even_step(times: Array, place: Callable[[int], str] | None = None) -> float:
    """The spacing of sample times, which must rise evenly. `place` names where a sample stands in its file."""
    if len(times) > _PIECE and (mean := (float(times[-1]) - float(times[0])) / (len(times) - 1)) > 0:
        pieces = (np.diff(times[start : start + _PIECE + 1]) for start in range(0, len(times) - 1, _PIECE))
        if all(0.996 * mean < one.min() and one.max() < 1.004 * mean for one in pieces):
            return float(f"{mean:.12g}")
    steps = np.diff(times.astype(float))
    typical = float(np.median(steps))
    if not typical > 0:
        raise InputError(f"time must rise from sample to sample, but its usual step is {typical:g}.")
    rounding = 2 * float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0
    uneven = np.flatnonzero(np.abs(steps - typical) > max(0.01 * typical, rounding))
    if uneven.size:
        index = int(uneven[0])
        where = f"sample {index}" + (f" ({place(index)})" if place else "")
        what = "has a gap" if steps[index] > 1.9 * typical else "is uneven"
        raise InputError(
            f"time {what}: it steps unevenly by {steps[index]:g} after {where}, and by {typical:g} elsewhere."
        )
    return float(f"{steps.mean():.12g}")


def sample_interval(run: xr.Dataset) -> float:
    """The time between samples, in the units of `time`."""
    if run.sizes["time"] == 1:
        return float(run.time.attrs.get("step", 1.0))
    times = run.variables["time"]
    if times.size <= LONG_SHOT:
        return even_step(times.values)
    # A gap anywhere in a long clock shows in how its stretches lie.
    step, stride = even_step(times[: 2**16].values), times.size // 64
    places = np.append(np.arange(0, times.size, stride), times.size - 1)
    ticks = np.array([times[place].values for place in places], float)
    mean = (ticks[-1] - ticks[0]) / places[-1]
    if not (np.abs(ticks - ticks[0] - mean * places) < 0.02 * step).all() or not math.isclose(mean, step, rel_tol=1e-3):
        return even_step(times.values)
    return float(f"{mean:.12g}")


def time_units(run: xr.Dataset) -> str:
    return str(run.time.attrs.get("units", "s"))


def geometry_of(run: xr.Dataset) -> Geometry:
    return Geometry.from_attrs(run.attrs, run.sizes["site"])


def json_attr(stored: xr.Dataset | xr.DataArray, name: str, default: Any = None) -> Any:
    """The value of an attribute that holds JSON text."""
    if name not in stored.attrs:
        return default
    try:
        return json.loads(stored.attrs[name])
    except (TypeError, ValueError) as error:
        raise InputError(f"The attribute {name} must hold JSON text: {error}.") from error


def run_warnings(run: xr.Dataset) -> list[str]:
    """What the acquisition or the reader wants every user of this run to know."""
    stored = json_attr(run, "warnings", [])
    notes = [str(note) for note in (stored if isinstance(stored, list) else [stored])]
    if not run.attrs.get("complete", 1):
        notes.append(f"The run is incomplete: it has stopped, or is still going, at {run.sizes['shot']} shots.")
    return notes


def add_warnings(run: xr.Dataset, notes: Iterable[str]) -> None:
    """Store sentences with the run, so that every later analysis repeats them."""
    merged = list(dict.fromkeys([*json_attr(run, "warnings", []), *notes]))
    if merged:
        run.attrs["warnings"] = json.dumps(merged)


def _require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{name} must hold real numbers, but it holds {kind}.")


def _real_array(name: str, values: npt.ArrayLike) -> Array:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Drop the shots that hold them.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array: its rows differ in length.") from error
    _require_real(name, array.dtype)
    if array.dtype.kind == "b" or array.dtype == np.float16:
        return array.astype(np.float32)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
