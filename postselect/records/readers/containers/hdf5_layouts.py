"""What some makers' HDF5 files mean by their groups and attributes."""

from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import names, units
from postselect.records.readers.containers.hdf5_datasets import attributes, load
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.settings import text_of

_PYCQED = "Experimental Data"


def of_a_maker(file: h5py.File) -> Contents | None:
    """None unless the file is Keysight's or Labber's."""
    for group, add in (("Waveforms", _keysight), ("Traces", _labber)):
        if isinstance(file.get(group, getlink=True), h5py.HardLink) and isinstance(file[group], h5py.Group):
            add(file, contents := Contents())
            if contents.arrays:
                return contents
    return None


def _keysight(file: h5py.File, contents: Contents) -> None:
    """Waveforms/NAME/NAMEData, or one dataset NAME SegNData for each segment."""
    for name, group in file["Waveforms"].items():
        if not isinstance(group, h5py.Group) or "XInc" not in group.attrs:
            continue
        segments = [group[key] for key in sorted(group, key=names.natural) if key.endswith("Data")]
        if len({one.shape for one in segments}) != 1:
            raise InputError(f"The waveform {name} has no samples, or segments of different lengths.")
        attrs = attributes(group)
        if units.scale_of(text_of(attrs.get("XUnits", "s")))[1] != "s":
            contents.notes.append(f"The waveform {name} does not run over time, and was not read.")
            continue
        scale, zero, dt, start = (float(np.ravel(attrs.get(key, 0))[0]) for key in ("YInc", "YOrg", "XInc", "XOrg"))
        signal = Signal(
            (len(segments), segments[0].size),
            partial(lambda parts: np.stack([load(one).ravel() for one in parts]), segments),
            text_of(attrs.get("YUnits", "V")),
            dt,
            start,
            ("shot", "time"),
            None if segments[0].dtype.kind == "f" else (scale, zero),
        )
        contents.add(name, signal, channel=True)


def _labber(file: h5py.File, contents: Contents) -> None:
    """Traces/NAME is shaped (sample, real or imaginary, step), and Data/Data (step, channel, outer step)."""
    traces, stepped = file["Traces"], []
    if "Data/Data" in file and "Data/Channel names" in file:
        steps = load(file["Data/Data"])
        for index, (name, part, *_) in enumerate(file["Data/Channel names"][()].tolist()):
            values = steps[:, index].ravel("F")
            stepped.append((f"{text_of(name)} {text_of(part)}".strip(), Signal.of(values, coordinate=True)))
    for name in [name for name in traces if f"{name}_t0dt" in traces]:
        trace, clock = traces[name], load(traces[f"{name}_t0dt"]).reshape(-1, 2)
        counts = load(traces[f"{name}_N"]).ravel() if f"{name}_N" in traces else np.array([len(trace)])
        if np.ptp(clock[:, 1]) or np.ptp(counts):
            raise InputError(f"The traces of {name} differ in their sample interval or their length.")
        factor, unit = units.scale_of(text_of(trace.attrs.get("x, unit", "s")))
        start, dt = (factor * clock[0]).tolist()
        signal = Signal(
            (trace.shape[2], int(counts[0])),
            partial(_labber_values, trace, int(counts[0])),
            _labber_unit(file, name),
            dt if unit in ("s", "") else None,
            start,
            ("shot", "time"),
            setpoints=tuple(key for key, _ in stepped),
        )
        if clock[0].tolist() == [0, 1]:
            note = f"{name} has the clock (0, 1), which Labber writes for none. If its points are samples, give --dt."
            signal = replace(signal, dt=None, notes=(note,))
        contents.add(name, signal, channel=True)
    for name, signal in stepped if contents.arrays else ():
        contents.add(name, signal)


def _labber_values(trace: h5py.Dataset, count: int) -> Array:
    values = load(trace)[:count]
    return (values[:, 0] + 1j * values[:, 1] if values.shape[1] == 2 else values[:, 0]).T


def _labber_unit(file: h5py.File, name: str) -> str:
    channels = file.get("Channels")
    if channels is None or not {"name", "unitPhys"} <= set(channels.dtype.names or ()):
        return ""
    return next((text_of(row["unitPhys"]) for row in channels[()] if text_of(row["name"]) == name), "")


def plottr(contents: Contents, name: str) -> None:
    """The attribute `axes` names the arrays that one depends on. Each has a row for every record."""
    signal, group = contents.arrays[name], name[: name.rfind("/") + 1]
    listed = [group + text_of(one) for one in np.ravel(signal.attrs["axes"])]
    listed = [one for one in listed if one in contents.arrays and one != name]
    for one in listed:
        contents.set_aside(one)
    timed = [one for one in listed if names.role_of(one, contents.arrays[one].units) == "time"]
    timed = [one for one in timed if contents.arrays[one].size > signal.shape[0] or len(signal.shape) == 1]
    clock = max(timed, key=names.is_time, default=None)
    signal = replace(signal, setpoints=tuple(one for one in listed if one != clock), clock=clock)
    if clock and len(signal.shape) > 1 and (times := contents.arrays[clock]).shape == signal.shape:
        values = times.codes()
        along = [
            axis
            for axis in range(1, values.ndim)
            if np.ptp(values[(0,) * axis + (slice(None),) + (0,) * (values.ndim - axis - 1)])
        ]
        if len(along) == 1:
            signal = replace(signal, axes=tuple("time" if axis in along else "shot" for axis in range(values.ndim)))
    contents.arrays[name] = signal


def pycqed(contents: Contents) -> None:
    """The columns of its one matrix are the swept parameters, and then the measured values."""
    listed = {
        kind: [
            text_of(one)
            for part in ("sweep_parameter", "value")
            for one in np.ravel(contents.settings.get(f"{_PYCQED}/{part}_{kind}", []))
        ]
        for kind in ("names", "units")
    }
    if (name := f"{_PYCQED}/Data") in contents.arrays and len(listed["names"]) == len(listed["units"]) > 0:
        legend = [
            title if units.is_placeholder(unit) else f"{title} ({unit})"
            for title, unit in zip(*listed.values(), strict=True)
        ]
        contents.arrays[name] = replace(contents.arrays[name], legend=tuple(legend))
        contents.channels = [name]
