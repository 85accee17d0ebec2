"""Any HDF5 file, which takes in netCDF4, Quantify and MAT 7.3; and the layouts of Keysight and Labber."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from postselect._resources import format_bytes
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.lazy import LONG_SHOT
from postselect.records.readers import labelled, units
from postselect.records.readers.contents import Contents, Signal, stated_interval, text_of
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.pieces import InFile

NAME = "HDF5"
_MARK = b"\x89HDF\r\n\x1a\n"
_COMPLEX = (("real", "imag"), ("r", "i"), ("re", "im"))


def recognises(head: bytes) -> bool:
    return any(head[start:].startswith(_MARK) for start in (0, 512, 1024, 2048))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb"))))
    contents = Contents()
    if isinstance(file.get("Waveforms", getlink=True), h5py.HardLink) and _keysight(file, contents):
        return contents
    if isinstance(file.get("Traces", getlink=True), h5py.HardLink) and _labber(file, contents):
        return contents
    datasets: dict[str, h5py.Dataset] = {}
    # This follows no link to another file.
    file.visititems(lambda name, one: datasets.update({name: one}) if isinstance(one, h5py.Dataset) else None)
    for name, one in datasets.items():
        placeholder = text_of(one.attrs.get("NAME", "")).startswith("This is a netCDF dimension")
        if one.size and not placeholder and not name.startswith("#"):
            _add(contents, name, one, datasets)
            if name in contents.arrays and one.size > LONG_SHOT and "MATLAB_class" not in one.attrs:
                contents.arrays[name] = replace(contents.arrays[name], window=InFile.of(partial(_piece, name), path))
    return contents


def _add(contents: Contents, name: str, dataset: h5py.Dataset, others: Mapping[str, h5py.Dataset]) -> None:
    attrs, fields = _attributes(dataset), dataset.dtype.names or ()
    matlab = text_of(attrs.get("MATLAB_class", ""))
    if matlab == "char":
        contents.settings[name] = "".join(map(chr, _load(dataset).ravel()[:200]))
    elif fields and fields not in _COMPLEX:
        for field in fields:
            if dataset.dtype[field].base.kind in "biufc":
                contents.add(
                    f"{name}/{field}",
                    Signal(dataset.shape + dataset.dtype[field].shape, partial(_load, dataset, field)),
                )
    elif dataset.size == 1 and name.lower() != "angle":
        contents.settings[labelled.with_units(name, attrs)] = _load(dataset)
    elif matlab and (fields or dataset.dtype.kind in "biuf"):  # MATLAB counts its axes from the other end.
        contents.add(name, Signal(dataset.shape[::-1], lambda: _load(dataset).T))
    elif fields or dataset.dtype.kind in "biufc":
        scales = [dim[0].name.lstrip("/") if len(dim) else dim.label for dim in dataset.dims]
        dims = {
            scale or f"axis {n}": _attributes(others[scale]) if scale in others else {}
            for n, scale in enumerate(scales)
        }
        inherited = attrs | _attributes(dataset.parent) | _attributes(dataset.file) | attrs
        coordinate = dataset.is_scale or ("tuid" in inherited and bool(re.fullmatch(r"x\d+", name)))
        signal = labelled.signal(dataset.shape, partial(_load, dataset), attrs, dims)
        contents.add(name, replace(signal, dt=stated_interval(inherited), coordinate=coordinate))
    elif h5py.check_string_dtype(dataset.dtype):
        contents.texts[name] = Signal(dataset.shape, partial(_load, dataset))


def _attributes(node: Any) -> dict[str, Any]:
    return {key: node.attrs[key] for key in node.attrs if key not in ("DIMENSION_LIST", "REFERENCE_LIST")}


def _piece(name: str, path: Path, key: Sequence[slice]) -> Array:
    with path.open("rb") as stream, h5py.File(stream) as file:
        return labelled.unmasked(_load(file[name], key=tuple(key)), _attributes(file[name]))


def _load(dataset: h5py.Dataset, field: str | None = None, key: tuple[slice, ...] = ()) -> Array:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its values in other files, which are not followed.")
    if dataset.chunks is None:
        share = float(dataset.id.get_storage_size() > 0)
    else:
        share = dataset.id.get_num_chunks() / np.prod(-(-np.array(dataset.shape) // dataset.chunks), dtype=float)
    if share < 1:
        raise InputError(
            f"{dataset.name} claims {format_bytes(dataset.nbytes)}, but only {share:.0%} of it was ever written."
        )
    values = np.asarray(dataset[key] if field is None else dataset[field])
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names else values


def _keysight(file: h5py.File, contents: Contents) -> bool:
    """Waveforms/NAME/NAMEData, or one dataset NAME SegNData for each segment."""
    for name, group in file["Waveforms"].items():
        if not isinstance(group, h5py.Group) or "XInc" not in group.attrs:
            continue
        keys = [key for key in group if key.endswith("Data")]
        segments = [group[key] for key in sorted(keys, key=lambda key: [int(one) for one in re.findall(r"\d+", key)])]
        if len({one.shape for one in segments}) != 1:
            raise InputError(f"The waveform {name} has no samples, or segments of different lengths.")
        attrs = _attributes(group)
        if units.scale_of(text_of(attrs.get("XUnits", "s")))[1] != "s":
            contents.notes.append(f"The waveform {name} does not run over time, and was not read.")
            continue
        scale, zero, dt, start = (float(np.ravel(attrs.get(key, 0))[0]) for key in ("YInc", "YOrg", "XInc", "XOrg"))
        signal = Signal(
            (len(segments), segments[0].size),
            partial(lambda parts: np.stack([_load(one).ravel() for one in parts]), segments),
            text_of(attrs.get("YUnits", "V")),
            dt,
            start,
            ("shot", "time"),
            None if segments[0].dtype.kind == "f" else (scale, zero),
        )
        contents.add(name, signal, channel=True)
    return bool(contents.arrays)


def _labber(file: h5py.File, contents: Contents) -> bool:
    """Traces/NAME is shaped (sample, real or imaginary, step), and Data/Data (step, channel, outer step)."""
    traces = file["Traces"]
    for name in [name for name in traces if f"{name}_t0dt" in traces] if isinstance(traces, h5py.Group) else ():
        trace, clock = traces[name], _load(traces[f"{name}_t0dt"]).reshape(-1, 2)
        counts = _load(traces[f"{name}_N"]).ravel() if f"{name}_N" in traces else np.array([len(trace)])
        if np.ptp(clock[:, 1]) or np.ptp(counts):
            raise InputError(f"The traces of {name} differ in their sample interval or their length.")
        factor, unit = units.scale_of(text_of(trace.attrs.get("x, unit", "s")))

        def load(trace: h5py.Dataset = trace, count: int = int(counts[0])) -> Array:
            values = _load(trace)[:count]
            return (values[:, 0] + 1j * values[:, 1] if values.shape[1] == 2 else values[:, 0]).T

        start, dt = (factor * clock[0]).tolist()
        shape, known = (trace.shape[2], int(counts[0])), unit in ("s", "")
        contents.add(
            name,
            Signal(shape, load, _labber_unit(file, name), dt if known else None, start, ("shot", "time")),
            channel=True,
        )
    if contents.arrays and "Data/Data" in file and "Data/Channel names" in file:
        for index, (name, part, *_) in enumerate(file["Data/Channel names"][()].tolist()):
            values = _load(file["Data/Data"])[:, index].ravel("F")
            contents.add(f"{text_of(name)} {text_of(part)}".strip(), Signal.of(values, coordinate=True))
    return bool(contents.arrays)


def _labber_unit(file: h5py.File, name: str) -> str:
    channels = file.get("Channels")
    if channels is None or not {"name", "unitPhys"} <= set(channels.dtype.names or ()):
        return ""
    return next((text_of(row["unitPhys"]) for row in channels[()] if text_of(row["name"]) == name), "")
