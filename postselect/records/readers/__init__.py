"""Reading files as runs. The format is told by a file's content, never by its name.

A reader is a module with `NAME`, `recognises(head)` and `read(path, options)`, listed in `_READERS`.
"""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postselect._checks import positive_number
from postselect._resources import require_memory
from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.records import readout, schema
from postselect.records.files import existing_file
from postselect.records.geometry import Geometry, parse_shape
from postselect.records.quadratures import shot_angles
from postselect.records.readers import lecroy, netcdf, npz
from postselect.records.readers.options import ReadOptions

_READERS = (netcdf, npz, lecroy)


def read(
    paths: PathLike | Iterable[PathLike],
    *,
    record: str | None = None,
    outcome: str | None = None,
    dt: float | None = None,
    measure: str | float | None = None,
    site: int | None = None,
    periodic: bool = False,
    shape: str | Sequence[int] | None = None,
) -> xr.Dataset:
    """Read a stored run, an .npz archive or a LeCroy trace. Several files give their shots in turn.

    Args:
        paths: One file or several.
        record: Name of the array that holds the detector signal, if it is not called `record`.
        outcome: Name of the array that holds the final measurement, if it is not called `outcome`.
        dt: Sample interval in seconds. It overrides the file's.
        measure: The quadrature that the outcomes measure, for files that do not say.
        site: Keep this site alone, counting from 0.
        periodic: The sites form a uniform ring or torus.
        shape: The grid that the sites fill in C order, such as (16, 16) or "16x16".
    """
    files = [existing_file(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise InputError("No file was given.")
    options = ReadOptions(record, outcome, None if dt is None else positive_number("dt", dt))
    runs = [_read_one(file, options, measure) for file in files]
    run = runs[0] if len(runs) == 1 else _join(runs, files)
    if periodic or shape is not None:
        stated = schema.geometry_of(run)
        geometry = Geometry(stated.shape if shape is None else parse_shape("shape", shape), periodic)
        if geometry.sites != stated.sites:
            raise InputError(f"The shape {shape} has {geometry.sites} sites, but the data have {stated.sites}.")
        run = run.assign_attrs(geometry.to_attrs())
    if site is not None:
        run = _one_site(run, site)
    run.encoding["source"] = ", ".join(file.name for file in files)
    return run


def _read_one(file: Path, options: ReadOptions, measure: str | float | None) -> xr.Dataset:
    with file.open("rb") as stream:
        head = stream.read(512)
    reader = next((reader for reader in _READERS if reader.recognises(head)), None)
    if reader is None:
        known = ", ".join(reader.NAME for reader in _READERS)
        raise InputError(f"{file} is in none of the formats that postselect reads: {known}.")
    try:
        run: xr.Dataset = reader.read(file, options)
        if measure is not None:
            _state_angle(run, measure)
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from error
    return run


def _state_angle(run: xr.Dataset, measure: str | float) -> None:
    if "outcome" not in run:
        raise InputError("--measure describes the outcomes, and there are none.")
    angle = xr.DataArray(shot_angles(measure, 0, run.sizes["shot"]), dims="shot", attrs={"units": "rad"})
    if "angle" in run and float(abs(run.angle - angle).max()) > 1e-6:
        raise InputError(f"--measure {measure} contradicts the angles that the file states.")
    run["angle"] = angle


def _one_site(run: xr.Dataset, site: int) -> xr.Dataset:
    if site not in range(run.sizes["site"]):
        raise InputError(f"site must be from 0 to {run.sizes['site'] - 1}, got {site!r}.")
    if run.sizes["site"] > 1:
        run = run.isel(site=[site]).assign_attrs(Geometry().to_attrs() | readout.for_one_site(run, site))
        run.attrs.pop("nominal_model", None)
    return run


def _join(runs: list[xr.Dataset], files: list[Path]) -> xr.Dataset:
    _refuse_repeats(runs, files)
    expected = _layout(runs[0])
    for run, file in zip(runs[1:], files[1:], strict=True):
        for what, found in _layout(run).items():
            wanted = expected[what]
            if not (math.isclose(found, wanted, rel_tol=1e-6) if isinstance(found, float) else found == wanted):
                raise InputError(f"{file} does not match {files[0]}: its {what} is {found}, not {wanted}.")
    require_memory(2 * sum(run.nbytes for run in runs), "Joining these files", "Analyse fewer at a time.")
    names = [name for name in ("record", "outcome", "angle") if name in runs[0]]
    joined = xr.concat([run[names] for run in runs], "shot", join="override", combine_attrs="drop_conflicts")
    joined.record.encoding = {}  # The files may be packed with different scales.
    joined.attrs.pop("warnings", None)
    joined.attrs |= {"complete": 1, **readout.for_joined(runs)}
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
        "unit of the record": run.record.attrs.get("units"),
        "content": " and ".join(name for name in ("record", "outcome", "angle") if name in run),
    }


def _refuse_repeats(runs: list[xr.Dataset], files: list[Path]) -> None:
    """Shots counted twice would shrink the error bars, and put a filter's training shots among its tests."""
    seen: dict[bytes, Path] = {}
    for run, file in zip(runs, files, strict=True):
        start = np.asarray(run.record[:1, :1, :4096], float)
        if np.unique(start).size > 16 and start.tobytes() in seen:
            raise InputError(
                f"{file} starts with the same shot as {seen[start.tobytes()]}: it is a copy, or was "
                "simulated with the same seed."
            )
        seen[start.tobytes()] = file
