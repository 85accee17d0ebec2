"""The paper's lattice."""

import math
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.models import arguments
from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.lattice import dispersion
from postselect.models.normal_modes import NormalModes
from postselect.models.single_site import memory_time
from postselect.models.systems import base
from postselect.records.geometry import Geometry, parse_shape


def _stated_sites(value: Any) -> int | tuple[int, ...]:
    shape = parse_shape("sites", value)
    return shape[0] if len(shape) == 1 else shape


def _stated_hopping(value: Any) -> Any:
    return None if value is None else arguments.as_nested(arguments.hermitian("hopping", value))


class Lattice(base.System):
    """H = −J Σ⟨ij⟩ (a†ᵢaⱼ + h.c.) + J0 Σ a†ᵢaᵢ from the vacuum, with every x measured at rate `gamma`.

    `sites` is a length, or a shape such as "16x16" or (8, 8, 8). `disorder` adds to each J0 a number drawn evenly
    between ± `disorder`. A Hermitian matrix `hopping` replaces the neighbours: H = −Σ hoppingᵢⱼ a†ᵢaⱼ + J0 Σ a†ᵢaᵢ.

    >>> ps.simulate(ps.Lattice(sites=8), shots=10, duration=10, dt=0.5).run.record.shape
    (10, 8, 20)
    """

    name: ClassVar[str] = "lattice"
    default_measure: ClassVar[str] = "p"

    sites: Annotated[Any, BeforeValidator(_stated_sites), Field(title="Sites along each axis")] = 500
    j0: Annotated[float, base.rate("On-site frequency J0")] = 3.0
    j: Annotated[float, base.rate("Hopping J")] = 1.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    damping: base.Damping = 0.0
    bath_occupation: base.BathOccupation = 0.0
    periodic: Annotated[bool, Field(title="Whether the ends are joined")] = True
    disorder: Annotated[float, base.rate("Largest change of J0", ge=0)] = 0.0
    disorder_seed: Annotated[int, Field(title="Seed of the disorder", ge=0)] = 0
    hopping: Annotated[Any, BeforeValidator(_stated_hopping), base.rate("Hopping matrix")] = None

    def __init__(self, **settings: Any) -> None:
        if settings.get("hopping") is not None:
            settings.setdefault("sites", len(arguments.hermitian("hopping", settings["hopping"])))
        super().__init__(**settings)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        sites = self.geometry.sites
        if self.hopping is not None and len(self.hopping) != sites:
            raise InputError(f"hopping has {len(self.hopping)} rows, but there are {sites} sites.")
        size = 200 * sites if self.geometry.periodic else 64 * sites**2
        require_memory(size, f"The normal modes of {self.geometry}", "Use fewer sites.")
        return self

    @property
    def geometry(self) -> Geometry:
        shape = self.sites if isinstance(self.sites, tuple) else (self.sites,)
        return Geometry(shape, self.periodic and not self.disorder and self.hopping is None and math.prod(shape) > 1)

    def _matrix(self) -> Array:
        """h in H = Σ hᵢⱼ a†ᵢaⱼ."""
        geometry = self.geometry
        shifts = np.random.default_rng(self.disorder_seed).uniform(-1, 1, geometry.sites)
        matrix = np.diag(self.j0 + self.disorder * shifts)
        if self.hopping is not None:
            hopping = arguments.hermitian("hopping", self.hopping)
            return matrix - (hopping if hopping.imag.any() else hopping.real)
        return matrix - self.j * Geometry(geometry.shape, self.periodic).bonds()

    def _measured(self, hamiltonian: Array) -> GaussianModel:
        modes = len(hamiltonian) // 2
        return GaussianModel(
            hamiltonian,
            math.sqrt(self.gamma) * np.eye(modes, 2 * modes),
            efficiency=self.efficiency,
            damping=self.damping,
            bath_occupation=self.bath_occupation,
        )

    def _coupled(self) -> GaussianModel:
        """All sites as one Gaussian model."""
        h = self._matrix()
        return self._measured(np.block([[h.real, -h.imag], [h.imag, h.real]]))

    def _equations(self, duration: float) -> base.Equations:
        geometry, site = self.geometry, linear_system(self._measured(np.zeros((2, 2))))
        if geometry.periodic:
            return NormalModes(geometry, dispersion(geometry.shape, self.j0, self.j).ravel(), site)
        if np.iscomplexobj(matrix := self._matrix()):
            return self._coupled()
        frequencies, shapes = np.linalg.eigh(matrix)
        return NormalModes(geometry, frequencies, site, shapes)

    def _doubts(self, duration: float) -> list[str]:
        if self.damping or not self.gamma * self.efficiency:
            return []
        geometry = self.geometry
        h = dispersion(geometry.shape, self.j0, self.j) if geometry.periodic else np.linalg.eigvalsh(self._matrix())
        rounding = 1e-12 * np.abs(h).max()
        if h.min() <= rounding and h.max() >= -rounding:
            return [
                f"The lattice is gapless (its frequencies run from {h.min():z.3g} to {h.max():z.3g}), so no steady "
                "state is reached: the results depend on the duration and on the initial state."
            ]
        if duration < 2.5 * (memory := float(memory_time(h, self.gamma, self.efficiency).max())):
            return [
                f"The lattice's memory time is {memory:.3g}, so a shot of {duration:g} ends before the steady state."
            ]
        return []
