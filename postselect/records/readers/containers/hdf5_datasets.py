"""Reading one dataset of an HDF5 file, of which only a part may ever have been written."""

from typing import Any

import h5py
import numpy as np

from postselect._resources import format_bytes
from postselect._typing import Array
from postselect.errors import InputError

COMPLEX = (("real", "imag"), ("r", "i"), ("re", "im"))


def attributes(node: Any) -> dict[str, Any]:
    found = {key: node.attrs[key] for key in node.attrs if key not in ("DIMENSION_LIST", "REFERENCE_LIST")}
    return {key: value for key, value in found.items() if not isinstance(value, h5py.Empty)}


def _written_share(dataset: h5py.Dataset, shape: tuple[int, ...]) -> float:
    if dataset.chunks is None:
        return float(dataset.id.get_storage_size() > 0)
    return dataset.id.get_num_chunks() / np.prod(-(-np.array(shape) // dataset.chunks), dtype=float)


def written_shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    """That of the block from the start that was written, if there is one; and else the dataset's own."""
    if dataset.chunks is None or not 0 < _written_share(dataset, dataset.shape) < 1:
        return dataset.shape
    corners: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    ends = np.array(corners) + dataset.chunks
    shape = np.minimum(ends.max(0), dataset.shape)
    for axis in np.argsort(-np.array(dataset.shape) / shape, stable=True).tolist():
        # The last layer of chunks may be incomplete.
        for length in (shape[axis], ends[:, axis].max() - dataset.chunks[axis]):
            block = np.where(np.arange(len(shape)) == axis, length, shape)
            if length and np.sum(ends[:, axis] - dataset.chunks[axis] < length) == np.prod(-(-block // dataset.chunks)):
                return tuple(block.tolist())
    return dataset.shape


def load(
    dataset: h5py.Dataset, field: str | None = None, key: tuple[slice, ...] = (), shape: tuple[int, ...] = ()
) -> Array:
    """`shape` is the part that is known to be written."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its values in other files, which are not followed.")
    if (share := _written_share(dataset, shape or dataset.shape)) < 1:
        raise InputError(
            f"{dataset.name} claims {format_bytes(dataset.nbytes)}, but only {share:.0%} of it was ever written."
        )
    key = key or tuple(map(slice, shape))
    values = np.asarray((dataset if field is None else dataset.fields(field))[key])
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names in COMPLEX and names else values
