"""What the experimenter knows of each shot besides its record: the logged inputs, and a label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError

INPUT_DIMS = ("shot", "signal", "time")


def input_count(run: xr.Dataset) -> int:
    return run.input.shape[1] if "input" in run else 0


def with_inputs(run: xr.Dataset, inputs: Mapping[str, Any]) -> xr.Dataset:
    """Each is shaped (time), (shot, time) or (shot, signal, time). A complex one gives two signals."""
    shots, samples = run.sizes["shot"], run.sizes["time"]
    parts = []
    for name, given in inputs.items():
        values = np.asarray(given)
        if values.dtype.kind not in "biufc":
            raise InputError(f"The input {name} must hold numbers, but it holds values of type {values.dtype}.")
        shaped = np.expand_dims(values, {1: (0, 1), 2: (1,)}.get(values.ndim, ()))
        if shaped.ndim != 3 or shaped.shape[2] != samples or len(shaped) not in (1, shots):
            hint = " One value a shot is a label: use --label." * (values.size == shots)
            raise InputError(
                f"The input {name} has shape {values.shape}, but it must be sampled as the record is: {shots} shot(s) "
                f"of {samples} samples.{hint}"
            )
        shaped = np.broadcast_to(shaped, (shots, *shaped.shape[1:]))
        parts += [shaped.real, shaped.imag] if values.dtype.kind == "c" else [shaped]
    joined = np.concatenate(parts, axis=1, dtype=np.result_type(*parts, np.float32))
    return run.assign(input=(INPUT_DIMS, joined, {"long_name": ", ".join(inputs)}))


def with_labels(run: xr.Dataset, labels: Mapping[str, Any]) -> xr.Dataset:
    """Each has one number or text a shot. Several are joined into one text."""
    shots, columns = run.sizes["shot"], {}
    for name, given in labels.items():
        values = np.asarray(given)
        if values.size != shots or max(values.shape, default=1) != shots:
            hint = " A signal that changes within the shot is an input: use --input." * (
                run.sizes["time"] in values.shape
            )
            raise InputError(f"The label {name} has shape {values.shape}, but there are {shots} shot(s).{hint}")
        columns[name] = as_labels(values.ravel())
    if len(columns) == 1:
        (joined,) = columns.values()
    else:
        rows = zip(*(one.tolist() for one in columns.values()), strict=True)
        joined = np.array([", ".join(f"{name}={one}" for name, one in zip(columns, row, strict=True)) for row in rows])
    return run.assign(label=("shot", joined, {"long_name": ", ".join(columns)}))


def as_labels(values: Array) -> Array:
    """Real numbers, or else text."""
    if values.dtype.kind in "biuf":
        return values.astype(np.int8) if values.dtype.kind == "b" else values
    return np.array([one.decode("utf-8", "replace") if isinstance(one, bytes) else str(one) for one in values.tolist()])
