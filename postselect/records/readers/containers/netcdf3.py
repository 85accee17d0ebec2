"""The classic netCDF format, whatever the file's name ends in."""

import io
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.records.readers.containers import labelled
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions

NAME = "netCDF3"


def recognises(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02"))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    import scipy.io

    require_memory(3 * path.stat().st_size, "Reading this file", "Convert it to netCDF4.")
    # From memory, so that a header which claims too much allocates nothing.
    file = stack.enter_context(scipy.io.netcdf_file(io.BytesIO(path.read_bytes())))
    contents, attrs = Contents(), {name: one._attributes for name, one in file.variables.items()}
    contents.settings |= file._attributes
    for name, one in file.variables.items():

        def load(name: str = name) -> Array:
            return np.array(file.variables[name].data)

        if one.data.size == 1:
            contents.settings[labelled.with_units(name, attrs[name])] = load()
        elif one.data.dtype.kind in "iuf":
            signal = labelled.signal(one.shape, load, attrs[name], {dim: attrs.get(dim, {}) for dim in one.dimensions})
            contents.add(name, replace(signal, coordinate=name in file.dimensions))
    for name in {name for one in contents.arrays.values() for name in one.setpoints} & set(contents.arrays):
        contents.set_aside(name)
    return contents
