"""The conditional variance without bins: what the estimator leaves of the outcome's variance.

Narrowing the paper's bins to nothing leaves the mean square of outcome − estimator. That limit needs no bins,
so it has no binning bias. Any error of the filter can only add to it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.estimates import Estimate, ratio_of
from postselect.analysis.estimators.chances import true_variances
from postselect.analysis.estimators.residuals import Residuals, Sample
from postselect.records.discrete import readout_errors


@dataclass(frozen=True)
class Variances:
    """The variances of one measured quadrature, averaged over sites.

    Attributes:
        shots: The number of shots that they rest on.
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


def variances_of(residuals: Residuals, site: int | None = None) -> Variances:
    """Averaged over the sites, or of one."""

    def squares(values: Array) -> Array:
        return residuals.squares(values if site is None else values[:, site : site + 1])

    readout = None
    if (noise := residuals.readout) is not None:
        variance = noise.variance if site is None else residuals.noise_between(site, site)
        readout = Estimate(variance, float(np.sqrt(noise.errors[0, 0])))
    total = squares(residuals.deviation)
    if residuals.fit.chances is not None and readout_errors(residuals.data.run):
        conditional, unconditional = true_variances(residuals, site)
    else:
        conditional = (residuals.variance if site is None else residuals.conditional(squares)).estimate
        unconditional = residuals.denoised(Sample(total), squares).estimate
    return Variances(
        len(residuals.shots),
        conditional,
        unconditional,
        ratio_of(squares(residuals.held_out), total if total.any() else total + np.nan),
        readout,
    )


def variances_by_label(residuals: Residuals) -> dict[float | str, Variances | None]:
    """None for a label with too few shots."""
    if (levels := residuals.data.levels) is None:
        return {}
    counts = np.bincount(residuals.own(residuals.data.level), minlength=len(levels))
    return {
        label: variances_of(replace(residuals, level=index)) if counts[index] >= LEAST_SHOTS else None
        for index, label in enumerate(levels.values.tolist())
    }
