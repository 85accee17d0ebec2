"""How to read a qubit's state from its readout, and how often that is wrong, from shots that are read twice."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.errors import InputError
from postselect.records.discrete import ReadoutError

#: A quarter turn may be off by so many radians. A purity is then off by under 1 %.
_ANGLE = 0.06


def share_of(chosen: Array) -> Estimate:
    smoothed = (chosen.sum() + 1) / (len(chosen) + 2)
    return Estimate(float(chosen.mean()), math.sqrt(smoothed * (1 - smoothed) / len(chosen)))


@dataclass(frozen=True, eq=False)
class Assignment:
    """A readout (channel, time) whose weighted sum lies above `threshold` is taken for the ground state."""

    weights: Array
    threshold: float
    #: The chances that the excited state is read as the ground state, and the reverse.
    missed: Estimate
    false: Estimate
    thermal_population: Estimate
    #: By how many radians a quarter turn goes too far.
    overturn: Estimate

    @classmethod
    def of(cls, first: Array, second: Array) -> Self:
        """Both readouts (pulse, shot, channel, time), with no turn, a quarter turn and a half turn between them.

        Only shots whose first readout lies beyond the ground state's own mean count as starting in that state.
        """
        weights = second[0].mean(0) - second[2].mean(0)
        before, after = (np.tensordot(one, weights, 2) for one in (first, second))
        ground, excited = np.median(after[0]), np.median(after[2])
        threshold, sure = float(ground + excited) / 2, before > np.median(before)
        false, quarter, turned = (share_of(one[kept] < threshold) for one, kept in zip(after, sure, strict=True))
        if (contrast := turned.value - false.value) < 0.5:
            raise InputError(
                f"A half turn changes only {max(contrast, 0):.0%} of the readouts, so the qubit cannot be read. Check "
                "transition_frequency, rabi_scale, resonator_frequency and readout_gamma."
            )
        at_rest = share_of(before.ravel() < threshold)
        thermal = Estimate((at_rest.value - false.value) / contrast, math.hypot(at_rest.error, false.error) / contrast)
        height = np.clip(2 * (quarter.value - false.value) / contrast - 1, -1, 1)
        overturn = Estimate(math.asin(height), math.hypot(2 * quarter.error, false.error, turned.error) / contrast)
        return cls(weights, threshold, Estimate(1 - turned.value, turned.error), false, thermal, overturn)

    def outcomes(self, readouts: Array) -> Array:
        """(shot, 1), with +1 for the ground state."""
        return np.where(np.tensordot(readouts, self.weights, 2) > self.threshold, 1.0, -1.0)[:, None]

    @property
    def errors(self) -> ReadoutError:
        """A half turn that falls short passes for a readout error, so what it may add joins the uncertainty."""
        error = math.hypot(max(self.missed.error, self.false.error), math.sin(self.overturn.value) ** 2)
        return ReadoutError(self.missed.value, self.false.value, error)

    @property
    def check(self) -> Check:
        degrees = Estimate(90 + math.degrees(self.overturn.value), math.degrees(self.overturn.error))
        if abs(self.overturn.value) > max(_ANGLE, 4 * self.overturn.error):
            message = f"A quarter turn is {degrees}°, so the readout's axes and its errors are wrong. Run calibrate."
            return Check("pulses", False, message)
        return Check("pulses", True, f"A quarter turn is {degrees}°.")
