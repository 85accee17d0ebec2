"""Checks of the arrays that define a user's own model."""

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError


def finite_array(name: str, values: npt.ArrayLike, shape: tuple[int | None, ...]) -> Array:
    """Return `values` as a complex array of `shape`, in which None stands for any length."""
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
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


def is_hermitian(matrix: Array) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-10 * np.abs(matrix).max())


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
