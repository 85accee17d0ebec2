"""Many files as the shots of one run."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postselect.errors import InputError
from postselect.records import readout, schema, station_report
from postselect.records.context import input_count
from postselect.records.outcomes import outcome_geometry
from postselect.records.stacked import stacked

_CONTENT = ("record", "estimator", "outcome", "angle", "basis", "label")


def join(runs: list[xr.Dataset], files: list[Path]) -> xr.Dataset:
    _refuse_repeats(runs, files)
    orders = [str(run.attrs.get("channels", "")).split(", ") for run in runs]
    for order, file in zip(orders, files, strict=True):
        if order != orders[0] and set(order) == set(orders[0]):
            raise InputError(
                f"{file} lists its channels in another order than {files[0]}. --record A,B fixes the order."
            )
    expected = _layout(runs[0])
    for run, file in zip(runs[1:], files[1:], strict=True):
        for what, found in _layout(run).items():
            wanted = expected[what]
            if not (math.isclose(found, wanted, rel_tol=1e-6) if isinstance(found, float) else found == wanted):
                raise InputError(f"{file} does not match {files[0]}: its {what} is {found}, not {wanted}.")
    first = runs[0]
    grown = [name for name, one in first.items() if one.dims[:1] == ("shot",)]
    joined = first.drop_vars([*grown, "shot"], errors="ignore")
    joined = joined.assign(
        {name: stacked([run[name].variable for run in runs]) for name in grown if all(name in run for run in runs)}
    )
    shared = {
        key: value
        for key, value in first.attrs.items()
        if all(np.array_equal(run.attrs.get(key, ()), value) for run in runs)
    }
    shared.pop("warnings", None)
    joined.attrs = (
        shared
        | {"complete": 1, **readout.for_joined(runs)}
        | station_report.as_attribute([station_report.of(run) for run in runs])
        | {key: first.attrs[key] for key in ["design"] if key in first.attrs}
    )
    schema.add_warnings(joined, (note for run in runs for note in schema.run_warnings(run)))
    if len({run.attrs.get("nominal_model") for run in runs}) > 1:
        schema.add_warnings(joined, ["The files were taken with different settings; one filter serves them all."])
    return joined


def _layout(run: xr.Dataset) -> dict[str, Any]:
    return {
        "geometry": str(schema.geometry_of(run)),
        "number of samples": run.sizes["time"],
        "unit of time": schema.time_units(run),
        "sample interval": schema.sample_interval(run),
        "unit of the record": run["record"].attrs.get("units") if "record" in run else None,
        "content": " and ".join(name for name in _CONTENT if name in run),
        "stated readout error": run.attrs.get("readout_error"),
        "number of inputs": input_count(run),
        "layout of outcomes": str(outcome_geometry(run)),
    }


def _refuse_repeats(runs: list[xr.Dataset], files: list[Path]) -> None:
    """Shots counted twice would shrink the error bars, and put a filter's training shots among its tests."""
    seen: dict[bytes, Path] = {}
    for run, file in zip(runs, files, strict=True):
        start = np.asarray(run.record[:1, :1, :4096] if "record" in run else run.outcome[:30], float)
        if np.unique(start).size > 16 and start.tobytes() in seen:
            raise InputError(
                f"{file} starts with the same shot as {seen[start.tobytes()]}: it is a copy, or was "
                "simulated with the same seed."
            )
        seen[start.tobytes()] = file
