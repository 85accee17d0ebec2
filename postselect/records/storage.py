"""Runs, filters and results as netCDF4 files."""

import json
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from postselect._typing import Array, PathLike
from postselect.errors import InputError
from postselect.records.chunks import record_chunks
from postselect.records.direct import DirectRecords
from postselect.records.files import atomic_write, existing_file, writable_file
from postselect.records.journal import Journaled, forget_journal, sole_writer, still_view
from postselect.records.lazy import LONG_SHOT, clock, even_in_pieces
from postselect.records.schema import FORMAT_VERSION, check_run, check_version

#: Smaller records are loaded at once, so that the run outlives its file.
LOAD_WHOLE_BYTES = 256_000_000
_PACKING = ("dtype", "scale_factor", "add_offset")
_RAW: dict[str, Any] = {"engine": "h5netcdf", "decode_cf": False, "cache": False, "phony_dims": "sort"}


def software_versions(*packages: str) -> str:
    """The versions that a stored number depends on, as JSON."""
    names = ("postselect", "numpy", "scipy", "xarray", *packages)
    return json.dumps({name: metadata.version(name) for name in names})


def write(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Check a run against the schema and store it. `read` and plain `xarray.open_dataset` read it back.

    Args:
        run: The run.
        path: Its netCDF file.
        overwrite: Whether an existing file at `path` may be replaced.

    Raises:
        InputError: If the run breaks the schema, or the file exists.
        OSError: If the disk is full. An earlier file is then left whole.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> ps.write(run, "run.nc")
    >>> ps.read("run.nc").record.equals(run.record)
    True
    """
    check_run(run)
    run = run.copy()
    run.encoding = {}
    for variable in run.variables.values():
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _PACKING}
    if "record" in run:
        # Every chunk is read, since that also refuses samples that are not finite.
        whole = [_packs_whole(chunk[:, : run.sizes["site"]], run.record.encoding) for _, chunk in record_chunks(run)]
        run.record.encoding = run.record.encoding if all(whole) else {}
    with sole_writer(writable_file(path, overwrite=overwrite)):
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
        # HDF5 cannot recover from a full disk, so it writes through a file that keeps the failure back.
        scratch.touch()
        with Journaled(scratch) as stream:
            dataset.assign_attrs(attrs).to_netcdf(stream, engine="h5netcdf")
            stream.settle()
    forget_journal(Path(path))


def open_stored(path: PathLike, *, kind: str, lazy: bool = False) -> xr.Dataset:
    """Open a file that should hold a `kind`. Records that are large, or `lazy`, stay on disk until they are used."""
    file = existing_file(path)
    try:
        dataset = _open(file, 0 if lazy else LOAD_WHOLE_BYTES)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{file} is not a whole netCDF4 file: {error}") from error
    check_version(dataset)
    found = dataset.attrs.get("kind", "run")
    if found != kind:
        dataset.close()
        raise InputError(f"{file} holds a {found}, but a {kind} is needed here.")
    return dataset


def stored_shots(file: Path, first: int, most: int) -> tuple[xr.Dataset, int]:
    """Up to `most` shots of a run from number `first` on, and how many it holds. The others are not read."""
    try:
        with still_view(file) as view, xr.open_dataset(view, **_RAW) as raw:  # type: ignore[arg-type]
            part = xr.decode_cf(
                raw.isel(shot=slice(first, first + most)).compute(), decode_times=False, decode_timedelta=False
            )
            total = raw.sizes["shot"]
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{file} is not a whole run: {error}") from error
    check_version(part)
    return part, total


def _open(file: Path, most: int) -> xr.Dataset:
    times = _long_clock(file)
    options: dict[str, Any] = _RAW | ({} if times is None else {"drop_variables": ["time"]})
    with still_view(file) as view, xr.open_dataset(view, **options) as raw:  # type: ignore[arg-type]
        large = [name for name in ("record", "input") if name in raw and raw[name].nbytes >= most]
        direct = {}
        if large:
            with h5py.File(view) as stored:
                found = {name: DirectRecords.of(file, stored[name], view.patches) for name in large}
            direct = {
                name: xr.Variable(raw[name].dims, LazilyIndexedArray(one), raw[name].attrs, raw[name].encoding)
                for name, one in found.items()
                if one is not None
            }
        if len(direct) == len(large):
            dataset = raw.drop_vars(large).compute().assign(direct)
        else:
            dataset = xr.open_dataset(file, **options)
    dataset.encoding = {"source": str(file)}
    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return dataset if times is None else dataset.assign_coords(times)


def _long_clock(file: Path) -> xr.Coordinates | None:
    """The times of a long shot, if they are even, so that they need not be held in memory."""
    with still_view(file) as view, h5py.File(view) as stored:
        times = stored.get("time")
        if (
            not isinstance(times, h5py.Dataset)
            or times.ndim != 1
            or len(times) <= LONG_SHOT
            or "scale_factor" in times.attrs
        ):
            return None
        if (found := even_in_pieces(times.__getitem__, len(times))) is None:
            return None
        attrs = {
            name: one.decode() if isinstance(one, bytes) else np.ravel(one)[0].item()
            for name in ("units", "step")
            if (one := times.attrs.get(name)) is not None
        }
        return clock(found[1], found[0], len(times), attrs)
