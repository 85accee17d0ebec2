"""One time step in Hilbert space: half of the unitary, the measurements, and the other half.

States are kept in a working basis in which the commuting Hermitian channels are diagonal. Their measurement is then
a Gaussian Kraus operator, exact at any strength. Neighbouring halves of the unitary are merged, so a batch of
states costs one matrix product a step. The error of averages is of second order in the step.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models import arguments
from postselect.models.quantum import Operators, joint_eigenbasis


class Splitting(ABC):
    """Its methods act on the columns of a matrix, and may overwrite it."""

    #: The channels that are diagonal in the working basis, and their eigenvalues (channel, state).
    diagonal: list[int]
    values: Array
    #: Every other channel, as a matrix in the working basis.
    general: dict[int, Array]

    def __init__(self, model: Operators, step: float, dtype: type) -> None:
        self.model, self.step = model, step
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.real = np.finfo(self.dtype).dtype

    @abstractmethod
    def enter(self, states: Array) -> Array:
        """From the model's basis at the start of a step to the working basis in its middle."""

    @abstractmethod
    def advance(self, states: Array, steps: int) -> Array:
        """From the middle of one step to the middle of the next, after so many `steps`."""

    @abstractmethod
    def leave(self, states: Array, steps: int, rows: Array | slice = slice(None)) -> Array:
        """From the middle of a step to these rows of the model's basis at its end. `states` is left alone."""

    @functools.cached_property
    def kraus(self) -> dict[int, Array]:
        """For each general channel, as if all of it were seen."""
        return {index: jump_kraus(one, self.step).astype(self.dtype) for index, one in self.general.items()}

    @functools.cached_property
    def partial_kraus(self) -> dict[int, tuple[Array, Array]]:
        """For the seen and for the lost part of each general channel."""
        return {
            index: tuple(jump_kraus(one, share * self.step).astype(self.dtype) for share in (seen, 1 - seen))  # type: ignore[misc]
            for index, one in self.general.items()
            for seen in [self.model.efficiency[index]]
        }


def split(model: Operators, step: float, dtype: type = np.complex64) -> Splitting:
    if model.chain is not None:
        return _SiteBySite(model, step, dtype)
    require_memory(
        160 * model.size**2 * len(model.channels), f"The propagator of {model.size} states", "Use a smaller model."
    )
    if model.schedule is not None:
        return _Driven(model, step, dtype)
    odd = np.indices(model.dims).sum(0).ravel() % 2 == 1
    channel = model.channels[0]
    if len(model.channels) == 1 and model.size > 8 and arguments.is_hermitian(channel):
        breaks = [model.hamiltonian[odd][:, ~odd], channel[odd][:, odd], channel[~odd][:, ~odd]]
        if not any(part.count_nonzero() for part in breaks):
            return Folded(model, step, dtype, odd)
    return _Dense(model, step, dtype)


def jump_kraus(channel: Array, step: float) -> Array:
    """Kraus operators (3, size, size) for sending 0, 1 or 2 quanta into the detector's mode in one step.

    The jumps happen in the middle of the step, which is right to second order. Together they keep the trace exactly.
    """
    rates, basis = np.linalg.eigh(channel.conj().T @ channel)
    # The floor keeps the sum below invertible on states that would jump many times in a step.
    wait = (basis * np.exp(-np.minimum(rates * step / 4, 3))) @ basis.conj().T
    jump = math.sqrt(step) * channel
    kraus = np.stack([wait @ wait, wait @ jump @ wait, wait @ jump @ jump @ wait / math.sqrt(2)])
    left, _, right = np.linalg.svd(kraus.reshape(-1, len(channel)), full_matrices=False)
    return (left @ right).reshape(kraus.shape)


def _half_unitary(hamiltonian: Any, step: float) -> Array:
    energies, basis = np.linalg.eigh(hamiltonian.toarray())
    return (basis * np.exp(-0.5j * step * energies)) @ basis.conj().T


def _rounded(matrix: Array, dtype: Any) -> Array:
    """Entries far below rounding become 0: products of them would be subnormal, which many processors handle slowly."""
    return np.ascontiguousarray(np.where(np.abs(matrix) < 1e-4 * np.finfo(dtype).eps, 0, matrix), dtype)


class _Dense(Splitting):
    def __init__(self, model: Operators, step: float, dtype: type) -> None:
        super().__init__(model, step, dtype)
        self.diagonal = []
        for index, one in enumerate(model.channels):
            if arguments.is_hermitian(one) and all(arguments.commute(one, model.channels[i]) for i in self.diagonal):
                self.diagonal.append(index)
        values, basis = joint_eigenbasis([model.channels[index] for index in self.diagonal], model.size)
        self.values = values.astype(self.real)
        self.general = {
            i: basis.conj().T @ (one @ basis) for i, one in enumerate(model.channels) if i not in self.diagonal
        }
        self._use(basis)

    def _use(self, basis: Array) -> None:
        half = _half_unitary(self.model.hamiltonian, self.step)
        enter, leave = basis.conj().T @ half, half @ basis
        self._enter, self._leave, self._advance = (_rounded(one, self.dtype) for one in (enter, leave, enter @ leave))

    def enter(self, states: Array) -> Array:
        return self._enter @ states

    def advance(self, states: Array, steps: int) -> Array:
        return self._advance @ states

    def leave(self, states: Array, steps: int, rows: Array | slice = slice(None)) -> Array:
        return self._leave[rows] @ states


class _Driven(_Dense):
    """Each half of a step has the Hamiltonian of its own middle."""

    def _use(self, basis: Array) -> None:
        self._basis = basis
        self._around = functools.lru_cache(max(1, 2**27 // (16 * self.model.size**2)))(self._halves)
        self._enter = self._around(0)[0]

    def _halves(self, index: int) -> tuple[Array, Array]:
        """Into the working basis before this step's measurement, and out of it afterwards."""
        assert self.model.schedule is not None
        before, after = (
            _half_unitary(self.model.schedule((index + share) * self.step), self.step) for share in (0.25, 0.75)
        )
        return _rounded(self._basis.conj().T @ before, self.dtype), _rounded(after @ self._basis, self.dtype)

    def advance(self, states: Array, steps: int) -> Array:
        return self._around(steps)[0] @ (self._around(steps - 1)[1] @ states)

    def leave(self, states: Array, steps: int, rows: Array | slice = slice(None)) -> Array:
        return self._around(max(steps - 1, 0))[1][rows] @ states


class Folded(_Dense):
    """One Hermitian channel that flips a parity which the Hamiltonian keeps.

    Its eigenstates come in pairs (even ± odd)/√2 with eigenvalues ±λ. On the even and odd states the unitary is two
    blocks of half the size, which halves the work. The plain methods use the pairs; `fold` leads to the blocks.
    """

    def __init__(self, model: Operators, step: float, dtype: type, odd: Array) -> None:
        Splitting.__init__(self, model, step, dtype)
        left, sizes, right = np.linalg.svd(model.channels[0][~odd][:, odd].toarray())
        half = len(left)  # There may be one more even state than odd ones. Its partner stays empty.
        sectors = np.zeros((2, model.size, half), complex)
        sectors[0, ~odd], sectors[1, odd, : len(right)] = left, right.conj().T
        self.magnitudes = np.pad(sizes, (0, half - len(sizes))).astype(self.real)
        self.diagonal, self.general = [0], {}
        self.values = np.concatenate([self.magnitudes, -self.magnitudes])[None]
        self._use(np.hstack([sectors[0] + sectors[1], sectors[0] - sectors[1]]) / math.sqrt(2))
        self._sectors = sectors
        self.blocks = self._blocks_of(_half_unitary(model.hamiltonian, 2 * step))
        plus, minus = np.split(self._leave * math.sqrt(0.5), 2, axis=1)
        leave = np.hstack([plus + minus, 1j * (plus + minus), plus - minus, 1j * (plus - minus)])
        self._leave_folded = np.stack([leave.real, leave.imag])

    def _blocks_of(self, unitary: Array) -> Array:
        """(parity, 2·half, 2·half): acts on real parts stacked above imaginary parts."""
        blocks = self._sectors.conj().mT @ unitary @ self._sectors
        return _rounded(np.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]]), self.real)

    @functools.cached_property
    def quarter_turn(self) -> Array:
        """The blocks that take one oscillator's p to x."""
        return self._blocks_of(np.diag((-1j) ** np.arange(self.model.size)))

    def fold(self, states: Array) -> Array:
        """To real arrays shaped (parity, real or imaginary, pair, shot)."""
        plus, minus = np.split(states, 2)
        both = np.stack([plus + minus, plus - minus]) * self.real.type(math.sqrt(0.5))
        return np.stack([both.real, both.imag], axis=1)

    def leave_folded(self, folded: Array, rows: Array | slice) -> Array:
        real, imaginary = self._leave_folded[:, rows] @ folded.reshape(-1, folded.shape[-1])
        return real + 1j * imaginary


class _SiteBySite(Splitting):
    """Hopping is −J (xᵢxⱼ + pᵢpⱼ). Each term is diagonal in a basis that is reached one site at a time."""

    def __init__(self, model: Operators, step: float, dtype: type) -> None:
        super().__init__(model, step, dtype)
        chain = model.chain
        assert chain is not None
        positions, x_basis = np.linalg.eigh(model.ladders[0].quadrature(0).toarray().real)
        p_basis = 1j ** np.arange(len(positions))[:, None] * x_basis
        grid = np.stack(np.meshgrid(*[positions] * model.sites, indexing="ij")).reshape(model.sites, -1)
        self.diagonal, self.general = list(range(model.sites)), {}
        self.values = (math.sqrt(chain.gamma) * grid).astype(self.real)
        bonds = chain.hopping * step * (grid[1:] * grid[:-1]).sum(0)[:, None]
        self._hop, self._half_hop = (np.exp(1j * share * bonds).astype(dtype) for share in (1, 0.5))
        onsite = np.exp(-0.5j * step * chain.onsite)[:, None]
        matrices = (p_basis, p_basis.conj().T, x_basis.T @ (onsite * p_basis), p_basis.conj().T @ (onsite * x_basis))
        self._p_to_fock, self._fock_to_p, self._p_to_x, self._x_to_p = (_rounded(one, dtype) for one in matrices)

    def _on_each_site(self, matrix: Array, states: Array) -> Array:
        shape, levels = states.shape, len(matrix)
        for site in range(self.model.sites):
            states = matrix @ states.reshape(levels**site, levels, -1)
        return states.reshape(shape)

    def enter(self, states: Array) -> Array:
        return self._on_each_site(self._p_to_x, self._half_hop * self._on_each_site(self._fock_to_p, states))

    def advance(self, states: Array, steps: int) -> Array:
        states *= self._hop
        states = self._on_each_site(self._x_to_p, states)
        states *= self._hop
        return self._on_each_site(self._p_to_x, states)

    def leave(self, states: Array, steps: int, rows: Array | slice = slice(None)) -> Array:
        in_p = self._on_each_site(self._x_to_p, self._hop * states)
        return self._on_each_site(self._p_to_fock, self._half_hop * in_p)[rows]
