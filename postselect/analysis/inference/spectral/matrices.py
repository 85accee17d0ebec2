"""Small complex matrices, one for each frequency, with the frequencies along the last axis."""

import numpy as np

from postselect._typing import Array


def times(matrix: Array, vectors: Array) -> Array:
    """From (row, column, frequency) and (..., column, frequency) to (..., row, frequency)."""
    total = matrix[:, 0] * vectors[..., :1, :]
    for column in range(1, matrix.shape[1]):
        total = total + matrix[:, column] * vectors[..., column : column + 1, :]
    return total


def adjoint(matrix: Array) -> Array:
    return matrix.swapaxes(-2, -3).conj()


def product(left: Array, right: Array) -> Array:
    """Only `right` may have leading axes."""
    return times(left, right.swapaxes(-2, -3)).swapaxes(-2, -3)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer · inner · outer†, for a Hermitian `inner`, which may have leading axes."""
    if outer.shape[:2] == (1, 1):
        return inner.real * (outer * outer.conj()).real
    return product(outer, adjoint(product(outer, inner)))


def outer_sum(vectors: Array) -> Array:
    """Σ v v† over the first axis of (row, entry, frequency)."""
    if vectors.shape[1] == 1:
        return (vectors.real**2 + vectors.imag**2).sum(0)[None]
    return np.einsum("raf,rbf->abf", vectors, vectors.conj())


def whitening(spectrum: Array) -> Array:
    """The inverse of the lower Cholesky root. It raises `LinAlgError` unless the spectrum is positive."""
    if len(spectrum) > 1:
        return np.moveaxis(np.linalg.inv(np.linalg.cholesky(np.moveaxis(spectrum, -1, 0))), 0, -1)
    if not np.all(spectrum.real > 0):
        raise np.linalg.LinAlgError("The spectrum is not positive.")
    return spectrum.real**-0.5


def diagonal(matrix: Array) -> Array:
    return np.einsum("ccf->cf", matrix).real


def flat(vectors: Array) -> Array:
    """Complex (row, ...) as real (row, all else), so that a dot product is the real part of the Hermitian one."""
    rows = np.ascontiguousarray(vectors, complex)
    return rows.reshape(len(rows), np.prod(rows.shape[1:], dtype=int)).view(float)


def unflat(rows: Array, shape: tuple[int, ...]) -> Array:
    return np.ascontiguousarray(rows).view(complex).reshape(len(rows), *shape)
