"""Any quadratic model of bosonic modes under homodyne detection."""

import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models import arguments
from postselect.models.statespace.system import LinearSystem
from postselect.records.geometry import Geometry


class GaussianModel:
    """A quadratic Hamiltonian with linear measured operators and losses, from a Gaussian state.

    The quadratures are r = (x₁, …, xₙ, p₁, …, pₙ), with ħ = 1 and vacuum variance ½. An operator c = C·r is
    given by its row C. Each measured operator makes one site of the record, dI = √η ⟨c + c†⟩ dt + dW, so the
    row (√Γ, 0) is the paper's measurement of x.

    Args:
        hamiltonian: The real symmetric matrix in H = ½ rᵀ·hamiltonian·r, shaped (2n, 2n).
        measured: Rows of the measured operators, shaped (site, 2n).
        efficiency: Detection efficiency η: one number, or one a site.
        losses: Rows of further jump operators that nobody watches, shaped (any, 2n).
        damping: Rate at which each mode loses energy to a thermal bath: one number, or one a mode.
        bath_occupation: Mean occupation of that bath.
        mean: Initial ⟨r⟩. The default is 0.
        covariance: Initial covariance of r. The default is the vacuum's.
        outcome_modes: The mode whose quadrature is each site's outcome. The default is site i to mode i.

    >>> model = ps.GaussianModel(np.eye(2), measured=[[1, 0]], efficiency=0.5)
    >>> model.modes, model.geometry.sites
    (1, 1)
    """

    def __init__(
        self,
        hamiltonian: npt.ArrayLike,
        measured: npt.ArrayLike,
        *,
        efficiency: npt.ArrayLike = 1.0,
        losses: npt.ArrayLike | None = None,
        damping: npt.ArrayLike = 0.0,
        bath_occupation: npt.ArrayLike = 0.0,
        mean: npt.ArrayLike | None = None,
        covariance: npt.ArrayLike | None = None,
        outcome_modes: Sequence[int] | None = None,
    ) -> None:
        energy = arguments.real_part("hamiltonian", arguments.hermitian("hamiltonian", hamiltonian))
        size = len(energy)
        if size % 2:
            raise InputError(f"hamiltonian must have two rows for each mode, x and p; got {size} rows.")
        self.modes = size // 2
        watched = arguments.finite_array("measured", measured, (None, size))
        if not len(watched):
            raise InputError("measured must hold at least one row.")
        lost = arguments.finite_array("losses", np.zeros((0, size)) if losses is None else losses, (None, size))
        jumps = np.concatenate([watched, lost])
        products = jumps.conj().T @ jumps
        rate, occupation = (
            self._per_mode("damping", damping),
            self._per_mode("bath_occupation", bath_occupation),
        )
        seen = np.sqrt(arguments.efficiencies(efficiency, len(watched)))[:, None] * watched
        omega = symplectic_form(self.modes)
        start = arguments.finite_array("mean", np.zeros(size) if mean is None else mean, (size,))
        self._linear = LinearSystem(
            drift=omega @ (energy + products.imag) - np.diag(rate / 2),
            diffusion=omega @ products.real @ omega.T + np.diag(rate * (occupation + 0.5)),
            readout=2 * seen.real,
            cross=-omega @ seen.imag.T,
            mean=arguments.real_part("mean", start),
            covariance=np.eye(size) / 2 if covariance is None else _physical(covariance, omega),
        )
        self.geometry = Geometry((len(watched),))
        chosen = range(len(watched)) if outcome_modes is None else outcome_modes
        if len(chosen) != len(watched) or any(mode not in range(self.modes) for mode in chosen):
            raise InputError(
                f"outcome_modes must name one of the {self.modes} modes for each of the {len(watched)} "
                f"measured operators, got {list(chosen)}."
            )
        self._outcome_modes = np.array(chosen, int)

    def _per_mode(self, name: str, values: npt.ArrayLike) -> Array:
        shape = () if np.ndim(values) == 0 else (self.modes,)
        array = arguments.real_part(name, arguments.finite_array(name, values, shape))
        if array.min() < 0:
            raise InputError(f"{name} must not be negative, got {values!r}.")
        return np.tile(np.broadcast_to(array, self.modes), 2)


def linear_system(model: GaussianModel) -> LinearSystem:
    return model._linear


def outcome_rows(model: GaussianModel, angle: float) -> Array:
    """The matrix that takes r to each site's final quadrature x cos θ + p sin θ."""
    chosen = np.eye(model.modes)[model._outcome_modes]
    return np.hstack([math.cos(angle) * chosen, math.sin(angle) * chosen])


def symplectic_form(modes: int) -> Array:
    """Ω in [r, rᵀ] = iΩ."""
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes))


def quadrature_labels(modes: int) -> list[str]:
    """Names of the entries of r.

    >>> quadrature_labels(1), quadrature_labels(2)
    (['x', 'p'], ['x0', 'x1', 'p0', 'p1'])
    """
    return [f"{name}{mode if modes > 1 else ''}" for name in "xp" for mode in range(modes)]


def _physical(values: npt.ArrayLike, omega: Array) -> Array:
    covariance = arguments.real_part("covariance", arguments.hermitian("covariance", values, len(omega)))
    if np.linalg.eigvalsh(covariance + 0.5j * omega).min() < -1e-9 * np.abs(covariance).max():
        raise InputError("covariance breaks the uncertainty relation. The vacuum's is ½ times the identity.")
    return covariance
