"""Runs in postselect's own format."""

from pathlib import Path

import numpy as np
import xarray as xr

from postselect.errors import InputError
from postselect.records.readers.options import ReadOptions
from postselect.records.schema import check_run
from postselect.records.storage import open_stored

NAME = "netCDF4"


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x89HDF\r\n\x1a\n")


def read(path: Path, options: ReadOptions) -> xr.Dataset:
    run = open_stored(path, kind="run")
    for role, name in (("record", options.record), ("outcome", options.outcome)):
        if name is not None:
            if name not in run:
                found = ", ".join(map(str, run.data_vars))
                raise InputError(f"There is no variable called {name} for --{role}. Found: {found}.")
            run[role] = run[name]
    if options.dt is not None and "time" in run.dims:
        times = options.dt * np.arange(run.sizes["time"])
        run = run.assign_coords(time=("time", times, {"units": "s", "step": options.dt}))
    check_run(run)
    return run
