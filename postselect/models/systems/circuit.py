"""The paper's circuit-QED proposal: a resonator that is read through a second one by two pumps."""

import cmath
import math
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from postselect.models.gaussian import GaussianModel
from postselect.models.systems import base


def _phase(title: str) -> object:
    return Field(title=title, json_schema_extra={"unit": "rad"})


class Circuit(base.System):
    """H = h0 a†a + Δ r†r + (r†B + h.c.), with B = g exp(iφ_Δ) a + g' exp(iφ_Σ) a†. The readout r leaks at `kappa`.

    The detector measures c = i exp(iθ) √κ r, so θ = 0 is the phase quadrature of r. With g = g' and no phases, that
    measures x at the rate Γ = 8g²/κ once κ is large. `adiabatic` takes that limit, for any pumps and phases.

    >>> ps.simulate(ps.Circuit(), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
    """

    name: ClassVar[str] = "circuit"

    h0: Annotated[float, base.rate("Frequency h0")] = 1.0
    g: Annotated[float, base.rate("Swapping rate g", ge=0)] = math.sqrt(100 / 8)
    g_sum: Annotated[float | None, base.rate("Two-mode squeezing rate g'; none for g", ge=0)] = None
    kappa: Annotated[float, base.rate("Readout linewidth κ", gt=0)] = 100.0
    readout_detuning: Annotated[float, base.rate("Readout detuning Δ")] = 0.0
    difference_phase: Annotated[float, _phase("Phase of the difference pump")] = 0.0
    sum_phase: Annotated[float, _phase("Phase of the sum pump")] = 0.0
    homodyne_phase: Annotated[float, _phase("Homodyne phase θ")] = 0.0
    efficiency: base.Efficiency = 1.0
    damping: base.Damping = 0.0
    bath_occupation: base.BathOccupation = 0.0
    adiabatic: Annotated[bool, Field(title="Whether the readout is eliminated")] = False

    def _equations(self, duration: float) -> GaussianModel:
        modes = 1 if self.adiabatic else 2
        lowering = np.hstack([np.eye(modes), 1j * np.eye(modes)]) / math.sqrt(2)
        a, r = lowering[0], lowering[-1]
        squeezing = self.g if self.g_sum is None else self.g_sum
        source = (
            self.g * cmath.exp(1j * self.difference_phase) * a + squeezing * cmath.exp(1j * self.sum_phase) * a.conj()
        )
        if self.adiabatic:
            r = -1j * source / (self.kappa / 2 + 1j * self.readout_detuning)
        energy = self.h0 * np.outer(a.conj(), a) + self.readout_detuning * np.outer(r.conj(), r)
        energy += 2 * np.outer(r.conj(), source)
        return GaussianModel(
            (energy + energy.T).real,
            [1j * cmath.exp(1j * self.homodyne_phase) * math.sqrt(self.kappa) * r],
            efficiency=self.efficiency,
            damping=[self.damping, 0][:modes],
            bath_occupation=self.bath_occupation,
        )
