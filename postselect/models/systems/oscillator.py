"""The paper's single site."""

import math
from typing import Annotated, ClassVar

import numpy as np

from postselect.models.gaussian import GaussianModel
from postselect.models.systems import base


class Oscillator(base.System):
    """H = h0 a†a, with x measured at rate `gamma`, and optional damping into a thermal bath."""

    name: ClassVar[str] = "oscillator"

    h0: Annotated[float, base.rate("Frequency h0")] = 1.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    damping: base.Damping = 0.0
    bath_occupation: base.BathOccupation = 0.0

    def _equations(self, duration: float) -> base.Equations:
        return GaussianModel(
            self.h0 * np.eye(2),
            [[math.sqrt(self.gamma), 0]],
            efficiency=self.efficiency,
            damping=self.damping,
            bath_occupation=self.bath_occupation,
        )
