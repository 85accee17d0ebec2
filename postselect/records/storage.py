"""Runs, filters and results as netCDF4 files."""

import json
import warnings
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array, PathLike
from postselect.errors import InputError
from postselect.records.chunks import record_chunks
from postselect.records.files import atomic_write, existing_file
from postselect.records.schema import FORMAT_VERSION, check_run, check_version

#: Smaller files are loaded and closed, so that no handle stays open on them.
_LOAD_WHOLE_BYTES = 256_000_000


def software_versions(*packages: str) -> str:
    """The versions that a stored number depends on, as JSON."""
    names = ("postselect", "numpy", "scipy", "xarray", *packages)
    return json.dumps({name: metadata.version(name) for name in names})


def write(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Check a run against the schema and store it. `read` and plain `xarray.open_dataset` read it back."""
    check_run(run)
    lossless = [_packs_whole(chunk, run.record.encoding) for _, chunk in record_chunks(run)]
    if not all(lossless):
        run = run.copy()
        run.record.encoding = {}
    store(run, path, kind="run", overwrite=overwrite)


def _packs_whole(values: Array, encoding: Mapping[Any, Any]) -> bool:
    """Whether `values` are still the ADC codes that `encoding` describes. Edited ones would be rounded."""
    dtype = np.dtype(encoding.get("dtype", float))
    if dtype.kind == "f":
        return True
    codes = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    whole = np.clip(np.rint(codes), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return bool(np.abs(codes - whole).max() < 0.01)


def store(dataset: xr.Dataset, path: PathLike, *, kind: str, overwrite: bool) -> None:
    """Store a dataset, marked as a "run", a "filter" or a "result"."""
    attrs = {"software_versions": software_versions(), **dataset.attrs}
    attrs |= {"format_version": FORMAT_VERSION, "kind": kind}
    for name, value in attrs.items():
        if isinstance(value, bool):  # netCDF has no booleans.
            attrs[name] = int(value)
        elif value is None or isinstance(value, dict):
            raise InputError(f"The attribute {name} cannot be stored in netCDF; turn it into JSON text.")
    with atomic_write(path, overwrite=overwrite) as scratch, warnings.catch_warnings():
        # Packed records are finite, and every ADC code is a valid one.
        warnings.filterwarnings("ignore", "saving variable record .* without any _FillValue")
        dataset.assign_attrs(attrs).to_netcdf(scratch, engine="h5netcdf")


def open_stored(path: PathLike, *, kind: str) -> xr.Dataset:
    """Open a file that should hold a `kind`. A large one stays on disk until its values are used."""
    file = existing_file(path)
    try:
        dataset = xr.open_dataset(
            file,
            engine="h5netcdf",
            decode_times=False,
            decode_timedelta=False,
            cache=False,
            phony_dims="sort",
        )
        if dataset.nbytes < _LOAD_WHOLE_BYTES:
            with dataset:
                dataset.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{file} is not a whole netCDF4 file: {error}") from error
    check_version(dataset)
    found = dataset.attrs.get("kind", "run")
    if found != kind:
        dataset.close()
        raise InputError(f"{file} holds a {found}, but a {kind} is needed here.")
    return dataset
