"""The conditional variance without bins: what the estimator leaves of the outcome's variance.

Narrowing the paper's bins to nothing leaves the mean square of outcome − estimator. That limit needs no bins,
so it has no binning bias. Any error of the filter can only add to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.estimates import Estimate, drift_factor, mean_of, ratio_of
from postselect.analysis.residuals import Residuals


@dataclass(frozen=True)
class Variances:
    """The variances of one measured quadrature, averaged over sites.

    Attributes:
        conditional_variance: The mean variance within a trajectory.
        unconditional_variance: The variance over all shots.
        unexplained_fraction: Held-out residual variance over the unconditional one, both with the readout's noise.
        readout_noise: What was subtracted from both variances for the final measurement's noise; None if nothing was.
    """

    shots: int
    conditional_variance: Estimate
    unconditional_variance: Estimate
    unexplained_fraction: Estimate
    readout_noise: Estimate | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots,
            "conditional_variance": self.conditional_variance.to_dict(),
            "unconditional_variance": self.unconditional_variance.to_dict(),
            "unexplained_fraction": self.unexplained_fraction.value,
            "unexplained_fraction_error": self.unexplained_fraction.error,
            "readout_noise": self.readout_noise and self.readout_noise.to_dict(),
        }


def variances_of(residuals: Residuals) -> tuple[Variances, list[str]]:
    """The variances of one setting, and the reasons to doubt them."""
    shots, name = len(residuals.shots), residuals.data.name_of(residuals.setting)
    total, left = residuals.squares(residuals.deviation), residuals.squares(residuals.held_out)
    unconditional, fraction = residuals.unconditional(residuals.squares).estimate, ratio_of(left, total)
    readout = (
        None
        if residuals.readout is None
        else Estimate(residuals.readout.variance, float(np.sqrt(residuals.readout.errors[0, 0])))
    )
    if not residuals.predicts:
        note = (
            f"The record predicts nothing about {'the outcome' if name == 'outcome' else name}, so the result "
            "is the unconditional variance. Check that records and outcomes are in the same order, and that "
            "the detector sees the system."
        )
        return Variances(shots, unconditional, unconditional, fraction, readout), [note]
    sample = residuals.conditional(residuals.squares)
    notes = _doubts(residuals, left, name)
    if (systematic := abs(float(sample.systematic))) > mean_of(left).error:
        notes.append(
            f"The filter's own error, about {systematic:.2g}, makes up most of the error bar of the variance of "
            f"{name}. More shots would lower it."
        )
    if left.mean() < 1e-8 * unconditional.value:
        notes.append(f"The record fixes {name} exactly: the outcome seems to be a part of the record.")
    return Variances(shots, sample.estimate, unconditional, fraction, readout), notes


def _doubts(residuals: Residuals, left: Array, name: str) -> list[str]:
    """Signs that the parts whose scatter gives the error bar are not independent and alike."""
    notes = []
    if not residuals.blocks.whole_shots:
        finer = residuals.blocks.finer(4 if len(residuals.blocks.cuts) == 1 else 2).means(residuals.held_out**2)
        if mean_of(left).error > 1.3 * finer.std(ddof=1) / np.sqrt(len(finer)):
            notes.append(
                f"The error of the variance of {name} still grows with the size of the blocks, so it is too small: "
                "the lattice is not much larger than its correlations, or is not uniform."
            )
        return notes
    if (drift := drift_factor(left)) > 1:
        notes.append(
            f"The residual variance of {name} drifts along the run, so the shots are not independent and "
            f"alike. The error bar was widened {drift:.1f} times."
        )
    if (share := float(left.max() / left.sum())) > max(0.05, 40 / len(left)):
        notes.append(
            f"Shot {residuals.shots[left.argmax()]} alone makes up {share:.0%} of the residual variance of {name}. "
            "Check it for a glitch."
        )
    return notes
