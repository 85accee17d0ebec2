"""Runs in postselect's own format."""

from pathlib import Path

import h5py
import xarray as xr

from postselect.errors import InputError
from postselect.records.context import INPUT_DIMS, with_inputs, with_labels
from postselect.records.journal import still_view
from postselect.records.lazy import clock
from postselect.records.readers import units
from postselect.records.readers.options import ROLES, ReadOptions
from postselect.records.readers.settings import text_of
from postselect.records.storage import open_stored


def recognises(path: Path) -> bool:
    """Whether an HDF5 file was stored by postselect, or at least follows its schema and needs no change of units."""
    with still_view(path) as view, h5py.File(view) as file:
        if text_of(file.attrs.get("kind", "")) in ("run", "filter", "result") and "format_version" in file.attrs:
            return True
        record = file.get("record")
        dims = [dim[0].name[1:] for dim in record.dims if len(dim)] if isinstance(record, h5py.Dataset) else []
        if tuple(dims) != ROLES or text_of(file["time"].attrs.get("NAME", "")).startswith("This is a netCDF dimension"):
            return False
        return all(units.scale_of(text_of(file[name].attrs.get("units", "")))[0] == 1 for name in ("record", "time"))


def read(path: Path, options: ReadOptions, *, lazy: bool) -> xr.Dataset:
    run = open_stored(path, kind="run", lazy=lazy)
    if options.axes not in (None, ROLES) or options.trigger is not None:
        raise InputError("--axes and --trigger do not apply to a stored run.")
    for role, name in (("record", options.record), ("outcome", options.outcome)):
        if name is not None:
            run[role] = _variable(run, name, role)
    if options.inputs and (options.inputs != ("input",) or _variable(run, "input", "input").dims != INPUT_DIMS):
        run = with_inputs(
            run,
            {
                name: _variable(run, name, "input").transpose(..., "time", missing_dims="ignore").values
                for name in options.inputs
            },
        )
    if options.labels:
        run = with_labels(run, {name: _variable(run, name, "label").values for name in options.labels})
    if options.dt is not None and "time" in run.dims:
        run = run.drop_vars("time").assign_coords(
            clock(0.0, options.dt, run.sizes["time"], {"units": "s", "step": options.dt})
        )
    return run


def _variable(run: xr.Dataset, name: str, role: str) -> xr.DataArray:
    if name not in run:
        raise InputError(
            f"There is no variable called {name} for --{role}. Found: {', '.join(map(str, run.data_vars))}."
        )
    return run[name]
