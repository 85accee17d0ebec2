"""The paper's single site."""

import math
from dataclasses import replace
from itertools import accumulate
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.initial import Initial, stated_initial
from postselect.models.ladder import Ladder
from postselect.models.quantum import MovingFrame, Operators, on_ladders
from postselect.models.statespace.kalman import kalman_steps
from postselect.models.systems import base

#: The variance by which a shot's mean may wander before its frame follows.
_WANDERING = 0.4
#: The levels cover so many spreads of a state in all, and so many beyond the reach of the first state. A tail that is
#: cut off may later grow into the state, so it must be far fainter than the error that is allowed.
_TAIL, _BEYOND_THE_START = 7.0, 4.5
#: The times at which the width of a shot's state is worked out.
_LOOKS = 200


class Oscillator(base.System):
    """H = h0 n + (kerr/2) n (n − 1), with x measured at rate `gamma`, and optional damping into a thermal bath.

    `initial` is "vacuum", a level such as "3", an equal superposition such as "0+5", "coherent:1+2j", "cat:2",
    "squeezed:0.5" (of x), "thermal:2", or a ket or density matrix in the number basis. A Kerr term, a state that is
    not Gaussian, or a stated number of `levels` moves the simulation into Fock space.

    >>> ps.simulate(ps.Oscillator(h0=2, efficiency=0.5), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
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
        whole = self._on_levels(self.levels or base.cutoff(heated, duration, initial.occupied), initial)
        if self.levels or self.kerr or self.damping or not self.gamma * duration > _WANDERING:
            return whole
        # Every channel is unravelled, so a ket is as narrow as a perfect detector would make it.
        watched = linear_system(self.model_copy(update={"efficiency": 1.0})._quadratic(Initial.of("vacuum")))
        steps = list(kalman_steps(watched.sampled(duration / _LOOKS).intervals(_LOOKS), watched.covariance))
        width = max(np.linalg.eigvalsh(one.covariance)[-1] for one in steps)
        # The first state is a sum of coherent ones, which the record pulls together as its filter forgets the start.
        flows = (one.system.transition - one.gain @ one.system.readout for one in steps)
        memory = np.array(list(accumulate(flows, lambda before, flow: flow @ before, initial=np.eye(2))))
        slack = math.sqrt(2 * initial.occupied) * np.linalg.norm(memory, 2, (1, 2))
        frame = MovingFrame(self.h0, self.gamma, _WANDERING / self.gamma, np.linspace(0, duration, len(slack)), slack)
        spread = math.sqrt(width + _WANDERING)
        levels = 2 * math.ceil(max(slack.max() + _BEYOND_THE_START * spread, _TAIL * spread) ** 2 / 4)
        if levels > 0.6 * whole.size:
            return whole
        return replace(whole, narrow=replace(self._on_levels(levels, initial), frame=frame))

    def _on_levels(self, levels: int, initial: Initial) -> Operators:
        ladder = Ladder(levels)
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
