"""From a set of named arrays to a run. Shared by every format that is such a set."""

from collections.abc import Mapping

import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers.options import ReadOptions
from postselect.records.schema import add_warnings, even_step, make_run, require_finite


def run_from_arrays(arrays: Mapping[str, Array], options: ReadOptions) -> xr.Dataset:
    """Use the arrays called `record`, `outcome`, `angle`, and `dt` or `time`, unless `options` names others."""
    record = _find(arrays, options.record or "record", exact=options.record is not None)
    if record is None:
        if options.record is not None or len(arrays) != 1:
            raise _not_found(arrays, options.record or "record", "--record")
        (record,) = arrays
    outcome = _find(arrays, options.outcome or "outcome", exact=options.outcome is not None)
    if outcome is None and options.outcome is not None:
        raise _not_found(arrays, options.outcome, "--outcome")
    angle = _find(arrays, "angle") if outcome is not None else None
    signal = arrays[record]
    samples = signal.shape[-1] if signal.ndim else 0
    run = make_run(
        signal,
        None if outcome is None else arrays[outcome],
        dt=options.dt if options.dt is not None else _stated_interval(arrays, samples),
        angle=None if angle is None else arrays[angle],
    )
    if outcome is None and run.sizes["shot"] > 1:
        shapes = (run.record.shape[:1], run.record.shape[:2])
        add_warnings(
            run,
            (
                f"The array {name} has one value a shot and was not used. If it is the final measurement, "
                f"pass --outcome {name}."
                for name in arrays
                if name != record and arrays[name].shape in shapes
            ),
        )
    return run


def _find(arrays: Mapping[str, Array], name: str, *, exact: bool = False) -> str | None:
    if name in arrays:
        return name
    matches = [] if exact else [key for key in arrays if key.lower() == name]
    return matches[0] if len(matches) == 1 else None


def _not_found(arrays: Mapping[str, Array], name: str, flag: str) -> InputError:
    found = ", ".join(f"{key} {arrays[key].shape}" for key in arrays) or "no arrays"
    return InputError(f"There is no array called {name}. Found: {found}. Choose one with {flag} NAME.")


def _stated_interval(arrays: Mapping[str, Array], samples: int) -> float | None:
    if (name := _find(arrays, "dt")) is not None:
        step = arrays[name]
        if step.size != 1 or step.dtype.kind not in "iuf":
            raise InputError(f"{name} must be one number, got shape {step.shape} and type {step.dtype}.")
        return float(step.item())
    if (name := _find(arrays, "time")) is not None and samples > 1:
        times = arrays[name]
        # Solvers often give the edges of the intervals, which are one more than the samples.
        if times.shape not in ((samples,), (samples + 1,)) or times.dtype.kind not in "iuf":
            raise InputError(
                f"{name} has shape {times.shape} and type {times.dtype}, but the last axis of the record "
                f"has {samples} samples. Time must be the last axis; --dt SECONDS overrides {name}."
            )
        require_finite(name, times, dims=("time",))
        return even_step(times)
    return None
