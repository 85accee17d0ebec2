"""Any model on a finite Hilbert space under homodyne detection."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models import arguments
from postselect.models.gaussian import quadrature_labels
from postselect.models.ladder import Ladder
from postselect.models.qubits.algebra import PAULI
from postselect.models.schedule import schedule_of
from postselect.records.geometry import Geometry
from postselect.records.quadratures import AXES, axis_patterns


@dataclass(frozen=True)
class Chain:
    """Equal oscillators in a row, with energies `onsite` and H = −hopping Σ (a†ᵢaᵢ₊₁ + h.c.), each measured in x."""

    onsite: Array
    hopping: float
    gamma: float


@dataclass(frozen=True, eq=False)
class MovingFrame:
    """For an oscillator with H = `frequency` n, and x measured at the rate `gamma`.

    After each `interval`, a shot's frame moves until its mean is no further from the origin than `slack`, which is
    given at `times`.
    """

    frequency: float
    gamma: float
    interval: float
    times: Array
    slack: Array


@dataclass(frozen=True, eq=False)
class Operators:
    """A checked model. All operators are sparse matrices on the whole space."""

    hamiltonian: Any
    #: The measured operators, one a site, and then the losses.
    channels: list[Any]
    #: One for each channel; 0 for a loss.
    efficiency: Array
    initial: Array
    dims: tuple[int, ...]
    #: The tensor factors that are oscillators or collective spins.
    ladders: dict[int, Ladder]
    x: list[Any]
    #: Empty if the model has no conjugate quadrature.
    p: list[Any]
    #: The factor whose quadratures are each site's x and p, if there is one for every site.
    site_factors: tuple[int, ...] | None = None
    #: The structure that lets a chain be stepped one site at a time.
    chain: Chain | None = None
    #: If a shot ends with a readout of every qubit along an axis, their number. `x` is then what the channels see.
    qubits: int = 0
    #: The Hamiltonian at any time, if it changes. `hamiltonian` is then the first.
    schedule: Callable[[float], Any] | None = None
    #: The same model on fewer levels, which are enough in its `frame`. It serves to draw shots, and for nothing else.
    narrow: "Operators | None" = None
    frame: MovingFrame | None = None

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    @property
    def sites(self) -> int:
        return len(self.x)

    @property
    def geometry(self) -> Geometry:
        return Geometry((self.sites,))

    @property
    def labels(self) -> list[str]:
        if self.qubits:
            return [f"{axis}{qubit if self.qubits > 1 else ''}" for qubit in range(self.qubits) for axis in AXES]
        return quadrature_labels(self.sites)[: len(self.x) + len(self.p)]

    @cached_property
    def observables(self) -> list[Any]:
        """The operators that `labels` names."""
        paulis = [embed(one, qubit, self.dims) for qubit in range(self.qubits) for one in PAULI[1:]]
        return paulis or [*self.x, *self.p]

    @cached_property
    def mixture(self) -> tuple[Array, Array]:
        """Probabilities, and kets as columns, that make up the initial state."""
        if self.initial.ndim == 1:
            return np.ones(1), self.initial[:, None]
        weights, kets = np.linalg.eigh(self.initial)
        kept = weights > 1e-12
        return weights[kept] / weights[kept].sum(), kets[:, kept]

    @property
    def initial_density(self) -> Array:
        weights, kets = self.mixture
        return (kets * weights) @ kets.conj().T

    @property
    def stays_pure(self) -> bool:
        """Whether the record leaves nothing unknown about the state."""
        return len(self.mixture[0]) == 1 and bool(np.all(self.efficiency == 1))

    @cached_property
    def at_cutoff(self) -> Array:
        """The basis states in which some truncated ladder is on one of its two highest levels."""
        index = np.indices(self.dims).reshape(len(self.dims), -1)
        tops = [index[factor] >= one.levels - 2 for factor, one in self.ladders.items() if one.truncated]
        return np.flatnonzero(np.any(tops, axis=0)) if tops else np.empty(0, int)

    def quadratures(self, angle: float) -> list[Any]:
        """Each site's x cos θ + p sin θ; or each qubit's Pauli operator in the pattern of axes with this number."""
        if self.qubits:
            return [
                self.observables[3 * qubit + axis] for qubit, axis in enumerate(axis_patterns(self.qubits)[int(angle)])
            ]
        if not self.p and abs(math.sin(angle)) > 1e-12:
            raise InputError("This model can only end in its outcome operators. Give it `conjugate` to measure p.")
        if not self.p:
            return [math.cos(angle) * x for x in self.x]
        return [math.cos(angle) * x + math.sin(angle) * p for x, p in zip(self.x, self.p, strict=True)]

    @cached_property
    def signals(self) -> list[Any]:
        """For each site, the operator whose mean is that of dI/dt."""
        return [
            math.sqrt(seen) * (c + c.conj().T)
            for c, seen in zip(self.channels[: self.sites], self.efficiency, strict=False)
        ]

    def moments(self, states: Array, operators: Sequence[Any] = ()) -> tuple[Array, Array]:
        """Means and covariances of `operators` or `observables`, in kets or density matrices with the shot last."""
        r = operators or self.observables
        if states.ndim == 2:
            applied = np.stack([one @ states for one in r])
            mean = np.einsum("ds,ids->si", states.conj(), applied).real
            second = np.einsum("ids,jds->sij", applied.conj(), applied).real
        else:
            rows = states.reshape(self.size**2, -1)
            products = [one @ other for one, other in itertools.product(r, r)]
            traces = (scipy.sparse.vstack([one.T.reshape(1, -1) for one in (*r, *products)]) @ rows).real.T
            mean, second = traces[:, : len(r)], traces[:, len(r) :].reshape(-1, len(r), len(r))
        return mean, second - mean[:, :, None] * mean[:, None]


class QuantumModel:
    """Your own Hamiltonian, measured operators and losses, as arrays, sparse matrices or QuTiP objects.

    Each measured operator c, with its rate included, makes one site of the record: dI = √η ⟨c + c†⟩ dt + dW. It
    need not be Hermitian, nor commute with the others. A tensor factor is taken for a truncated oscillator if it
    has more than two levels and some measured operator or loss is a sum of its a and a†. The engine then watches
    its cutoff.

    Args:
        hamiltonian: H, with ħ = 1. If it depends on time, give a function of the time, or a list such as
            `[H0, (H1, f)]` for H0 + f(t) H1.
        measured: One operator, or a list.
        initial: A ket or a density matrix.
        efficiency: Detection efficiency η: one number, or one a site.
        losses: Jump operators that nobody watches.
        outcome: For each site, the Hermitian operator "x" that is measured at the end. They must commute. The
            default is the oscillators' x if each site measures its own oscillator, and else (c + c†)/2.
        conjugate: For each site, the operator "p" that goes with `outcome`.
        dims: Sizes of the tensor factors. QuTiP objects state their own.
        qubits: Whether the system consists of qubits, each of which is read along x, y or z at the end. That takes
            the place of `outcome`.

    >>> sigma_x, sigma_z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> ps.QuantumModel(sigma_x / 2, measured=0.5 * sigma_z, initial=[1, 0], outcome=sigma_z).geometry.sites
    1
    """

    def __init__(
        self,
        hamiltonian: Any,
        measured: Any,
        initial: Any,
        *,
        efficiency: npt.ArrayLike = 1.0,
        losses: Any = (),
        outcome: Any = None,
        conjugate: Any = None,
        dims: Sequence[int] | None = None,
        qubits: bool = False,
    ) -> None:
        hamiltonian, schedule = schedule_of(hamiltonian)
        energy = (
            schedule(0.0) if schedule else _observable("hamiltonian", arguments.operator("hamiltonian", hamiltonian))
        )
        size = energy.shape[0]
        factors = tuple(getattr(hamiltonian, "dims", [[size]])[0] if dims is None else dims)
        if not all(isinstance(one, int | np.integer) and one > 0 for one in factors) or math.prod(factors) != size:
            raise InputError(f"dims must be whole numbers whose product is {size}, got {list(factors)}.")
        watched, lost = arguments.operators("measured", measured, size), arguments.operators("losses", losses, size)
        if not watched:
            raise InputError("measured must hold at least one operator.")
        state = arguments.state("initial", initial)
        if len(state) != size:
            raise InputError(f"initial has {len(state)} levels, but the Hamiltonian has {size}.")
        if outcome is None and conjugate is not None:
            raise InputError("conjugate needs outcome, the operators that it is conjugate to.")

        seen = np.append(arguments.efficiencies(efficiency, len(watched)), np.zeros(len(lost)))
        if qubits:
            if outcome is not None or size not in (2, 4, 8, 16, 32, 64):
                raise InputError(
                    f"qubits excludes outcome, and takes from 1 to 6 of them; the Hamiltonian has {size} levels."
                )
            self._operators = replace(on_qubits(energy, watched, lost, seen, state), schedule=schedule)
            self.geometry = self._operators.geometry
            return
        modes = [_oscillator_of(one, factors) for one in (*watched, *lost)]
        ladders = {mode: Ladder(factors[mode]) for mode in modes if mode is not None}
        own = tuple(dict.fromkeys(mode for mode in modes[: len(watched)] if mode is not None))
        site_factors = own if outcome is None and len(own) == len(watched) else None
        if site_factors is not None:
            x, p = ([embed(ladders[m].quadrature(angle), m, factors) for m in own] for angle in (0, math.pi / 2))
        else:
            final = [(one + one.conj().T) / 2 for one in watched] if outcome is None else outcome
            x = _site_observables("outcome", final, len(watched), size)
            p = [] if conjugate is None else _site_observables("conjugate", conjugate, len(watched), size)
            sites = itertools.combinations(zip(x, p or x, strict=True), 2)
            if not all(arguments.commute(a, b) for one, other in sites for a in one for b in other):
                raise InputError("The final measurements of different sites must commute. Give others as outcome.")
        self._operators = Operators(
            energy, watched + lost, seen, state, factors, ladders, x, p, site_factors, schedule=schedule
        )
        self.geometry = self._operators.geometry


def on_qubits(
    energy: Any, measured: Sequence[Any], losses: Sequence[Any], efficiency: Array, initial: Array
) -> Operators:
    """`efficiency` has a 0 for each loss."""
    count, channels = (
        len(initial).bit_length() - 1,
        [scipy.sparse.csr_array(one, dtype=complex) for one in (*measured, *losses)],
    )
    seen = [(one + one.conj().T) / 2 for one in channels[: len(measured)]]
    energy = scipy.sparse.csr_array(energy, dtype=complex)
    return Operators(energy, channels, efficiency, initial, (2,) * count, {}, seen, [], qubits=count)


def on_ladders(
    ladder: Ladder,
    onsite: Array,
    initial: Array,
    *,
    gamma: float,
    efficiency: float,
    losses: Sequence[Any] = (),
    sites: int = 1,
    hopping: float = 0.0,
) -> Operators:
    """A row of equal ladders with energies `onsite`, on each of which x is measured and the `losses` act."""
    dims = (ladder.levels,) * sites

    def each(local: Any) -> list[Any]:
        return [embed(local, site, dims) for site in range(sites)]

    energy = sum(each(scipy.sparse.diags_array(onsite, dtype=complex)))
    for one, other in itertools.pairwise(each(ladder.lowering)):
        energy = energy - hopping * (one.T @ other + other.T @ one)
    x, p = each(ladder.quadrature(0)), each(ladder.quadrature(math.pi / 2))
    lost = [one for local in losses for one in each(local)]
    return Operators(
        hamiltonian=energy,
        channels=[math.sqrt(gamma) * one for one in x] + lost,
        efficiency=np.append(np.full(sites, efficiency), np.zeros(len(lost))),
        initial=arguments.state("initial", initial),
        dims=dims,
        ladders=dict.fromkeys(range(sites), ladder),
        x=x,
        p=p,
        site_factors=tuple(range(sites)),
        chain=Chain(onsite, hopping, gamma) if sites > 1 and not lost else None,
    )


def embed(local: Any, factor: int, dims: tuple[int, ...]) -> Any:
    """An operator on one tensor factor, as one on the whole space."""
    before, after = (scipy.sparse.eye_array(math.prod(part)) for part in (dims[:factor], dims[factor + 1 :]))
    return scipy.sparse.kron(scipy.sparse.kron(before, local, format="csr"), after, format="csr")


def _oscillator_of(operator: Any, dims: tuple[int, ...]) -> int | None:
    """The factor of whose a and a† the operator is a sum."""
    for factor, levels in enumerate(dims):
        if levels > 2 and (size := abs(operator).max()):
            lowering, stride = embed(Ladder(levels).lowering, factor, dims), math.prod(dims[factor + 1 :])
            if abs(operator - operator[0, stride] * lowering - operator[stride, 0] * lowering.T).max() < 1e-10 * size:
                return factor
    return None


def _observable(name: str, operator: Any) -> Any:
    if not arguments.is_hermitian(operator):
        raise InputError(f"{name} must equal its conjugate transpose.")
    return operator


def _site_observables(name: str, values: Any, sites: int, size: int) -> list[Any]:
    found = [_observable(name, one) for one in arguments.operators(name, values, size)]
    if len(found) != sites:
        raise InputError(f"{name} must hold one operator for each of the {sites} measured ones, got {len(found)}.")
    return found


def joint_eigenbasis(operators: Sequence[Any], size: int) -> tuple[Array, Array]:
    """Eigenvalues (operator, state) and shared eigenvectors (size, state) of commuting Hermitian operators."""
    # Unrelated weights separate every pair of states that any one operator tells apart.
    weights = np.random.default_rng(0).uniform(1, 2, len(operators))
    scaled = [weight * one / (abs(one).max() or 1) for weight, one in zip(weights, operators, strict=True)]
    basis = np.linalg.eigh(sum(scaled[1:], scaled[0]).toarray())[1] if operators else np.eye(size, dtype=complex)
    values = [np.sum(basis.conj() * (one @ basis), axis=0).real for one in operators]
    return np.reshape(values, (len(operators), size)), basis


def cutoff_doubts(model: Operators, population: Array) -> list[str]:
    """A warning if these populations of the highest levels, one a shot, are enough to spoil a result."""
    if not (population.max() > 1e-3 or population.mean() > 1e-5):
        return []
    levels = max(ladder.levels for ladder in model.ladders.values() if ladder.truncated)
    which = "most shots" if np.median(population) > 1e-5 else "some shots"
    return [f"POPULATION REACHED THE CUTOFF of {levels} levels in {which}, which are therefore wrong. Use more levels."]
