"""Checks of the arrays that define a user's own model."""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from postselect._typing import Array
from postselect.errors import InputError


def finite_array(name: str, values: Any, shape: tuple[int | None, ...] | None) -> Array:
    """Return `values` as a complex array of `shape`, in which None stands for any length. QuTiP objects are read."""
    try:
        array = np.array(values.full() if hasattr(values, "full") else values, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    shape = array.shape if shape is None else shape
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have shape ({wanted}), got {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or an infinite value.")
    return array


def real_part(name: str, array: Array) -> Array:
    if array.imag.any():
        raise InputError(f"{name} must be real.")
    return array.real.copy()


def is_hermitian(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= 1e-10 * abs(matrix).max())


def hermitian(name: str, values: npt.ArrayLike, size: int | None = None) -> Array:
    matrix = finite_array(name, values, (size, size))
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    if not is_hermitian(matrix):
        raise InputError(f"{name} must equal its conjugate transpose.")
    return matrix


def efficiencies(values: npt.ArrayLike, channels: int) -> Array:
    """One detection efficiency for each channel."""
    shape = () if np.ndim(values) == 0 else (channels,)
    efficiency = real_part("efficiency", finite_array("efficiency", values, shape))
    if efficiency.min() < 0 or efficiency.max() > 1:
        raise InputError(f"efficiency must lie between 0 and 1, got {values!r}.")
    return np.broadcast_to(efficiency, channels)


def operator(name: str, value: Any, size: int | None = None) -> Any:
    """An array, a sparse matrix or a QuTiP object, as a sparse square matrix."""
    if scipy.sparse.issparse(value):
        finite_array(name, value.tocoo().data, (None,))
    else:
        value = finite_array(name, value, (None, None))
    if value.shape != (size or value.shape[0],) * 2 or not value.shape[0]:
        wanted = "a square matrix" if size is None else f"{size} by {size}, as the Hamiltonian is"
        raise InputError(f"{name} must be {wanted}; got shape {value.shape}.")
    return scipy.sparse.csr_array(value, dtype=complex)


def operators(name: str, values: Any, size: int) -> list[Any]:
    """One operator or several, as a list."""
    if not isinstance(values, list | tuple | np.ndarray) or (len(values) and _is_row(values[0])):
        values = [values]
    return [operator(f"{name}[{index}]", value, size) for index, value in enumerate(values)]


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and all(np.isscalar(entry) for entry in value)


def commute(one: Any, other: Any) -> bool:
    return bool(abs(one @ other - other @ one).max() <= 1e-10 * abs(one).max() * abs(other).max())


def state(name: str, value: Any) -> Array:
    """A ket or a density matrix, normalised."""
    array = finite_array(name, value, None)
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        if not array.any():
            raise InputError(f"{name} is the zero vector, which is no state.")
        return _scaled(array.ravel(), np.linalg.norm(array))
    if array.ndim != 2:
        raise InputError(f"{name} must be a ket or a density matrix, got shape {array.shape}.")
    values = np.linalg.eigvalsh(hermitian(name, array))
    if not values.min() >= -1e-9 * values.max() or not values.max() > 0:
        raise InputError(f"{name} is no density matrix: its eigenvalues must be at least 0, and not all 0.")
    return _scaled(array, values.sum())


def _scaled(array: Array, norm: Any) -> Array:
    """A state that is normalised already stays the same to the last bit."""
    return array if abs(norm - 1) < 1e-14 else array / norm


def as_nested(array: Array) -> tuple[Any, ...]:
    """An array in a form that JSON can hold and `finite_array` reads back. Complex numbers become text."""
    if array.ndim > 1:
        return tuple(as_nested(row) for row in array)
    return tuple(str(value) if value.imag else value.real for value in array.tolist())
