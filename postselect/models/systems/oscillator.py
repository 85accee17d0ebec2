"""The paper's single site."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.initial import Initial, stated_initial
from postselect.models.ladder import Ladder
from postselect.models.quantum import on_ladders
from postselect.models.systems import base


class Oscillator(base.System):
    """H = h0 n + (kerr/2) n (n − 1), with x measured at rate `gamma`, and optional damping into a thermal bath.

    `initial` is "vacuum", a level such as "3", an equal superposition such as "0+5", "coherent:1+2j", "cat:2",
    "squeezed:0.5" (of x), "thermal:2", or a ket or density matrix in the number basis. A Kerr term, a state that is
    not Gaussian, or a stated number of `levels` moves the simulation into Fock space.
    """

    name: ClassVar[str] = "oscillator"

    h0: Annotated[float, base.rate("Frequency h0")] = 1.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    damping: base.Damping = 0.0
    bath_occupation: base.BathOccupation = 0.0
    kerr: Annotated[float, base.rate("Kerr shift K")] = 0.0
    initial: Annotated[Any, BeforeValidator(stated_initial), Field(title="Initial state")] = "vacuum"
    levels: base.Levels = None

    def _equations(self, duration: float) -> base.Equations:
        initial = Initial.of(self.initial)
        if initial.gaussian and not self.kerr and self.levels is None:
            return self._quadratic(initial)
        # The Kerr term keeps n, so it heats no faster; but it can stop the rotation that shares the heat out.
        twin = self.model_copy(update={"h0": 0.0}) if self.kerr * self.h0 < 0 else self
        heated = linear_system(twin._quadratic(initial if initial.gaussian else Initial.of("vacuum")))
        ladder = Ladder(self.levels or base.cutoff(heated, duration, initial.occupied))
        n, lowering = np.arange(ladder.levels), ladder.lowering
        rates = self.damping * (self.bath_occupation + 1), self.damping * self.bath_occupation
        return on_ladders(
            ladder,
            self.h0 * n + self.kerr / 2 * n * (n - 1),
            initial.fock(ladder.levels),
            gamma=self.gamma,
            efficiency=self.efficiency,
            losses=[math.sqrt(rate) * jump for rate, jump in zip(rates, (lowering, lowering.T), strict=True) if rate],
        )

    def _linear_equations(self, duration: float) -> base.Equations:
        return self._equations(duration) if self.kerr else self._quadratic(Initial.of(self.initial))

    def _quadratic(self, initial: Initial) -> GaussianModel:
        return GaussianModel(
            self.h0 * np.eye(2),
            [[math.sqrt(self.gamma), 0]],
            efficiency=self.efficiency,
            damping=self.damping,
            bath_occupation=self.bath_occupation,
            mean=initial.mean,
            covariance=initial.covariance,
        )
