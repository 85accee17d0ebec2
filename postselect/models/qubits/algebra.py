"""Density matrices as real vectors, and the maps between them as real matrices.

A state is ρ = Σ rₐ Gₐ / d, where G₀ = 1 and Tr(GₐG_b) = d δₐ_b. For qubits the G are products of Pauli operators, so
r holds 1 and then the Bloch components. Every function works on the last axes, and keeps any before them.
"""

import functools
import itertools
import math

import numpy as np

from postselect._typing import Array

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def qubits_in(size: int) -> int:
    """0 for a qutrit."""
    return {2: 1, 4: 2}.get(size, 0)


def on_levels(local: Array, pair: tuple[int, int], size: int) -> Array:
    """A qubit's operator that acts on two of the levels, and gives 0 on the others."""
    whole = np.zeros((size, size), complex)
    whole[np.ix_(pair, pair)] = local
    return whole


@functools.cache
def basis(size: int) -> Array:
    if qubits := qubits_in(size):
        return np.array([functools.reduce(np.kron, one) for one in itertools.product(PAULI, repeat=qubits)])
    pairs = [on_levels(one, pair, 3) for pair in ((0, 1), (1, 2), (0, 2)) for one in PAULI[1:3]]
    traceless = np.array([*pairs, np.diag([1, -1, 0]), np.diag([1, 1, -2]) / math.sqrt(3)])
    return np.concatenate([np.eye(3)[None], math.sqrt(1.5) * traceless])


def names(size: int) -> list[str]:
    """Of the components after the first.

    >>> names(2), names(4)[:5]
    (['x', 'y', 'z'], ['1x', '1y', '1z', 'x1', 'xx'])
    """
    if qubits := qubits_in(size):
        return ["".join(one) for one in itertools.product("1xyz", repeat=qubits)][1:]
    return ["x01", "y01", "x12", "y12", "x02", "y02", "z01", "z2"]


def vector(operator: Array) -> Array:
    """Tr(operator Gₐ) of a Hermitian operator."""
    size = operator.shape[-1]
    return (operator.reshape(*operator.shape[:-2], -1) @ basis(size).reshape(size**2, -1).conj().T).real


def matrix(components: Array) -> Array:
    size = math.isqrt(components.shape[-1])
    return (components @ basis(size).reshape(size**2, -1) / size).reshape(*components.shape[:-1], size, size)


def dagger(operator: Array) -> Array:
    return operator.conj().mT


@functools.cache
def _sandwiches(size: int) -> Array:
    """From the real and imaginary parts of A ⊗ B* to the real part of the map ρ → A ρ B†."""
    columns = basis(size)
    whole = np.einsum("aik,bjl->ijklab", columns.conj(), columns).reshape(size**4, -1) / size
    return np.stack([whole.real, -whole.imag], 1).reshape(2 * size**4, -1)


def sandwich(left: Array, right: Array | None = None) -> Array:
    """The map ρ → (A ρ B† + B ρ A†)/2. B is A unless it is given."""
    size, right = left.shape[-1], left if right is None else right
    products = np.asarray(left[..., :, :, None, None] * right.conj()[..., None, None, :, :], complex)
    flat = np.ascontiguousarray(products).reshape(-1, size**4).view(float)
    return (flat @ _sandwiches(size)).reshape(*products.shape[:-4], size**2, size**2)


def commutator(hamiltonian: Array) -> Array:
    """The map ρ → −i[H, ρ]."""
    return 2 * sandwich(-1j * hamiltonian, np.eye(hamiltonian.shape[-1]))


def dissipator(jump: Array) -> Array:
    """The map ρ → c ρ c† − {c†c, ρ}/2."""
    return sandwich(jump) - sandwich(dagger(jump) @ jump, np.eye(jump.shape[-1]))


def of_eigenvalues(function: "np.ufunc | functools.partial[Array]", hermitian: Array, factor: complex = 1) -> Array:
    """function(factor × H)."""
    values, vectors = np.linalg.eigh(hermitian)
    return (vectors * function(factor * values)[..., None, :]) @ dagger(vectors)


def physical(components: Array, floor: float = 0.0) -> Array:
    """The density matrices of these vectors, with eigenvalues raised to `floor` and the trace set to 1 again."""
    raised = of_eigenvalues(functools.partial(np.maximum, floor), matrix(components))
    return raised / np.trace(raised, axis1=-2, axis2=-1).real[..., None, None]
