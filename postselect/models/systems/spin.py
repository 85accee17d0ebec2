"""The paper's cavity-QED proposal: N driven atoms whose inversion is measured."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.ladder import Ladder
from postselect.models.quantum import on_ladders
from postselect.models.systems import base

Rabi = Annotated[float, base.rate("Rabi frequency Ω")]


class Spin(base.System):
    """The full collective spin: H = `rabi` S_x from the state along +x, with x = S_z/√(N/2) measured at rate `gamma`.

    The rate at which S_z itself is measured is Γ' = 2 `gamma` / N, and p = −S_y/√(N/2). With many atoms only the
    `levels` states nearest to the start are kept.

    >>> ps.simulate(ps.Spin(atoms=20), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
    """

    name: ClassVar[str] = "spin"

    atoms: Annotated[int, Field(title="Number of atoms N", ge=1, le=10**9)] = 10
    rabi: Rabi = 1.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    levels: base.Levels = None

    def _equations(self, duration: float) -> base.Equations:
        boson = linear_system(LargeSpin(rabi=self.rabi, gamma=self.gamma)._equations(duration))
        levels = min(self.levels or base.cutoff(boson, duration, whole=self.atoms + 1), self.atoms + 1)
        n = np.arange(levels)
        return on_ladders(
            Ladder(levels, self.atoms), -self.rabi * n, n == 0, gamma=self.gamma, efficiency=self.efficiency
        )


class LargeSpin(base.System):
    """The Holstein-Primakoff limit of `Spin`: an oscillator with h0 = − `rabi`, and spontaneous emission.

    Each atom leaves the two levels at the rate `loss`, and loses its coherence at the rate `dephasing`. Both shorten
    the mean spin, and so weaken the back-action as the shot goes on. x and p keep the initial N in their scale.

    >>> ps.simulate(ps.LargeSpin(rabi=2), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
    """

    name: ClassVar[str] = "large-spin"

    rabi: Rabi = 1.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    loss: Annotated[float, base.rate("Loss rate of one atom", ge=0)] = 0.0
    dephasing: Annotated[float, base.rate("Dephasing rate of one atom", ge=0)] = 0.0

    def _equations(self, duration: float) -> GaussianModel:
        model = GaussianModel(-self.rabi * np.eye(2), [[math.sqrt(self.gamma), 0]], efficiency=self.efficiency)
        if self.loss or self.dephasing:
            ideal = linear_system(model)
            # The atoms' own noise goes with their number, and the back-action with the square of the mean spin.
            scattering = self.loss, np.diag([self.loss / 2, self.loss / 2 + self.dephasing])
            back_action = 2 * (self.loss + self.dephasing), ideal.diffusion
            drift = ideal.drift - np.diag([self.loss, self.loss + self.dephasing])
            model._linear = replace(ideal, drift=drift, diffusion=np.zeros((2, 2)), fading=(scattering, back_action))
        return model
