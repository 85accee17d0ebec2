"""The conditional variance without bins: what the estimator leaves of the outcome's variance.

Narrowing the paper's bins to nothing leaves the mean square of outcome − estimator. That limit needs no bins,
so it has no binning bias. Any error of the filter can only add to it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.estimates import Estimate, drift_factor, mean_of, ratio_of
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.observations import Observations

#: Standard deviations by which estimator and outcome must be correlated. Cross-fitting widens the spread of
#: that correlation under chance by up to √2.
_LEAST_SIGNIFICANCE = 4.0


@dataclass(frozen=True)
class Variances:
    """The variances of one measured quadrature, averaged over sites.

    Attributes:
        conditional_variance: The mean variance within a trajectory.
        unconditional_variance: The variance over all shots.
        unexplained_fraction: Held-out residual variance over the unconditional one.
    """

    shots: int
    conditional_variance: Estimate
    unconditional_variance: Estimate
    unexplained_fraction: Estimate

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots,
            "conditional_variance": self.conditional_variance.to_dict(),
            "unconditional_variance": self.unconditional_variance.to_dict(),
            "unexplained_fraction": self.unexplained_fraction.value,
            "unexplained_fraction_error": self.unexplained_fraction.error,
        }


def variances_of(data: Observations, fit: Fit, setting: int) -> tuple[Variances, list[str]]:
    """The variances of one setting, and the reasons to doubt them."""
    shots = data.shots_of(setting)
    outcome, estimator = data.outcome[shots], fit.held_out[shots]
    deviation = outcome - outcome.mean(0)
    total = (deviation**2).mean(1) * len(shots) / (len(shots) - 1)
    left = ((outcome - estimator) ** 2).mean(1)
    unconditional, held_out, fraction = mean_of(total), mean_of(left), ratio_of(left, total)
    name = data.name_of(setting)
    if not _predicts(deviation, estimator) or held_out.value >= unconditional.value:
        note = (
            f"The record predicts nothing about {'the outcome' if name == 'outcome' else name}, so the result "
            "is the unconditional variance. Check that records and outcomes are in the same order, and that "
            "the detector sees the system."
        )
        return Variances(len(shots), unconditional, unconditional, fraction), [note]

    # A filter's own noise raises the held-out residual as much as it lowers the residual of its training shots.
    learning = max(0.0, held_out.value - float(((outcome - fit.in_sample[shots]) ** 2).mean())) / 2
    conditional = Estimate(held_out.value, math.hypot(held_out.error, learning))
    notes = []
    if learning > held_out.error / 2:
        notes.append(
            f"With {len(shots)} shots, the filter's own noise adds about {learning:.2g} to the variance of "
            f"{name}. The error bar allows for it; more shots would remove it."
        )
    if (drift := drift_factor(left)) > 1:
        notes.append(
            f"The residual variance of {name} drifts along the run, so the shots are not independent and "
            f"alike. The error bar was widened {drift:.1f} times."
        )
    if (share := float(left.max() / left.sum())) > max(0.05, 40 / len(left)):
        notes.append(
            f"Shot {shots[left.argmax()]} alone makes up {share:.0%} of the residual variance of {name}. "
            "Check it for a glitch."
        )
    if held_out.value < 1e-8 * unconditional.value:
        notes.append(f"The record fixes {name} exactly: the outcome seems to be a part of the record.")
    return Variances(len(shots), conditional, unconditional, fraction), notes


def _predicts(deviation: Array, estimator: Array) -> bool:
    """Whether outcome and estimator go together more than they would after shuffling the shots."""
    centred = estimator - estimator.mean(0)
    chance = math.sqrt(np.vdot(centred, centred) * np.vdot(deviation, deviation) / deviation.size)
    return bool(np.vdot(deviation, centred) > _LEAST_SIGNIFICANCE * chance)
