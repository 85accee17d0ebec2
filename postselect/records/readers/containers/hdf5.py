"""Any HDF5 file, which takes in netCDF4 and the files of Quantify, plottr, PycQED, LIGO and LabOne."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from postselect._typing import Array
from postselect.records.lazy import LONG_SHOT
from postselect.records.readers.containers import hdf5_layouts, labelled
from postselect.records.readers.containers.hdf5_datasets import COMPLEX, attributes, load, written_shape
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile
from postselect.records.readers.settings import text_of

NAME = "HDF5"
_MARK = b"\x89HDF\r\n\x1a\n"


def recognises(head: bytes) -> bool:
    return any(head[start:].startswith(_MARK) for start in (0, 512, 1024, 2048))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb"))))
    if (contents := hdf5_layouts.of_a_maker(file)) is not None:
        return contents
    contents, nodes = Contents(), {"": file}
    file.visititems(lambda name, one: nodes.update({name: one}))  # This follows no link to another file.
    datasets = {name: one for name, one in nodes.items() if isinstance(one, h5py.Dataset) and not name.startswith("#")}
    for name, one in nodes.items():
        if isinstance(one, h5py.Group):
            contents.settings |= {f"{name}/{key}".lstrip("/"): value for key, value in attributes(one).items()}
    for name, one in datasets.items():
        if one.size and not text_of(one.attrs.get("NAME", "")).startswith("This is a netCDF dimension"):
            _add(contents, name, one, datasets, path)
    for name, one in list(contents.arrays.items()):
        for other in one.setpoints:
            if other in contents.arrays:
                contents.set_aside(other)
        if "axes" in one.attrs:
            hdf5_layouts.plottr(contents, name)
    hdf5_layouts.pycqed(contents)
    return contents


def _add(contents: Contents, name: str, dataset: h5py.Dataset, others: Mapping[str, h5py.Dataset], path: Path) -> None:
    attrs, fields, shape = attributes(dataset), dataset.dtype.names or (), written_shape(dataset)
    short = shape != dataset.shape
    notes = (f"{name} was laid out as {dataset.shape}, and only its first {shape} were ever written.",) * short
    known: dict[str, Any] = {"interrupted": short, "notes": notes}
    if fields and fields not in COMPLEX:
        for field in fields:
            if (kind := dataset.dtype[field]).base.kind in "biufc":
                signal = Signal(shape + kind.shape, partial(load, dataset, field, shape=shape), attrs=attrs)
                contents.add(f"{name}/{field}", replace(signal, **known))
    elif dataset.size == 1 and name.lower() not in ("angle", "basis"):
        if dataset.id.get_storage_size() and not dataset.external:
            contents.settings[labelled.with_units(name, attrs)] = load(dataset)
    elif fields or dataset.dtype.kind in "biufc":
        scales = [dim[0].name.lstrip("/") if len(dim) else dim.label for dim in dataset.dims]
        scales = [name] if dataset.is_scale and dataset.ndim == 1 else scales
        dims = {one or f"axis {n}": attributes(others[one]) if one in others else {} for n, one in enumerate(scales)}
        setpoint = "tuid" in contents.settings and bool(re.fullmatch(r"x\d+", name))
        signal = labelled.signal(shape, partial(load, dataset, shape=shape), attrs, dims)
        window = InFile.of(partial(_piece, name, shape), path) if np.prod(shape) > LONG_SHOT else None
        known["notes"] = (*signal.notes, *notes)
        contents.add(name, replace(signal, coordinate=dataset.is_scale or setpoint, window=window, **known))
    elif h5py.check_string_dtype(dataset.dtype):
        signal = Signal(
            shape, partial(load, dataset, shape=shape), dims=tuple(one[0].name[1:] for one in dataset.dims if len(one))
        )
        contents.add_text(name, signal)


def _piece(name: str, shape: tuple[int, ...], path: Path, key: Sequence[slice]) -> Array:
    with path.open("rb") as stream, h5py.File(stream) as file:
        return labelled.unmasked(load(file[name], key=tuple(key), shape=shape), attributes(file[name]))
