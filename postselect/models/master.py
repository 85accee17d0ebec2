"""The master equation of a model on a finite Hilbert space."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models.quantum import Operators


def liouvillian(model: Operators) -> Any:
    """The generator, as a sparse matrix that acts on ρ laid out row by row."""
    size = model.size
    effective = -1j * model.hamiltonian - sum(one.conj().T @ one for one in model.channels) / 2
    entries = 2 * size * effective.nnz + sum(one.nnz**2 for one in model.channels)
    require_memory(100 * entries, f"The master equation of {size} states", "Use a smaller model.")
    # A ρ B† is the Kronecker product of A and the conjugate of B.
    unit = scipy.sparse.eye_array(size)
    pairs = [(effective, unit), (unit, effective), *((one, one) for one in model.channels)]
    return sum(scipy.sparse.kron(left, right.conj(), format="csr") for left, right in pairs)


def average_states(model: Operators, times: Array) -> Array:
    """Density matrices (time, size, size) at rising times."""
    require_memory(48 * model.size**2 * len(times), f"{len(times)} density matrices", "Ask for fewer times.")
    generator, states = liouvillian(model), [model.initial_density.astype(complex).ravel()]
    if model.schedule is not None:
        return _driven(model, generator, states[0], times).reshape(-1, model.size, model.size)
    for interval in np.diff(times, prepend=0):
        states.append(scipy.sparse.linalg.expm_multiply(generator * interval, states[-1]) if interval else states[-1])
    return np.reshape(states[1:], (-1, model.size, model.size))


def _driven(model: Operators, first: Any, state: Array, times: Array) -> Array:
    """`first` is the generator at time 0. No step is longer than a thousandth of the whole, so no pulse is missed."""
    import scipy.integrate

    def change(time: float, flat: Array) -> Array:
        assert model.schedule is not None
        extra, density = model.schedule(time) - model.hamiltonian, flat.reshape(model.size, -1)
        return first @ flat - 1j * (extra @ density - density @ extra).ravel()

    if not times[-1]:
        return state
    options = {"t_eval": times, "rtol": 1e-8, "atol": 1e-10, "max_step": times[-1] / 1000}
    return scipy.integrate.solve_ivp(change, (0, times[-1]), state, **options).y.T
