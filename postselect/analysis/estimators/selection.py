"""Postselection in the plain sense: keeping the shots whose estimators lie in a window."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import select_shots
from postselect.analysis.core.estimates import Estimate, mean_of
from postselect.analysis.estimators.residuals import Residuals
from postselect.errors import InputError

_LEAST_KEPT = 10


@dataclass(frozen=True, eq=False)
class Selection:
    """Made by `Result.select`. The dictionaries have one entry for each site of the window.

    Attributes:
        run: The accepted shots, under their original numbers.
        acceptance: Their share of all shots that measured this quadrature.
        mean: The mean of their outcomes.
        variance: The variance of their outcomes, to which the window's width adds.
        conditional_variance: The mean square of their outcome − estimator, to which it does not.
    """

    run: xr.Dataset = field(repr=False)
    acceptance: Estimate
    mean: dict[int, Estimate]
    variance: dict[int, Estimate]
    conditional_variance: dict[int, Estimate]


def select(residuals: Residuals, windows: Mapping[int, tuple[float, float]]) -> Selection:
    outcome, estimator = residuals.own(residuals.data.outcome), residuals.own(residuals.fit.held_out)
    accepted = np.ones(len(outcome), bool)
    for site, window in windows.items():
        if np.shape(window) != (2,) or np.asarray(window).dtype.kind not in "iuf" or not window[0] < window[1]:
            raise InputError(f"A window must be two rising numbers (low, high), got {window!r}.")
        accepted &= (estimator[:, site] >= window[0]) & (estimator[:, site] < window[1])
    count, share = int(accepted.sum()), float(accepted.mean())
    if count < _LEAST_KEPT:
        raise InputError(f"The window accepts {count} of {len(outcome)} shots, and {_LEAST_KEPT} are needed. Widen it.")
    kept = {site: outcome[accepted, site] for site in windows}

    def variance(site: int, deviations: Array) -> Estimate:
        return residuals.less_noise(mean_of(deviations**2), site, site)

    return Selection(
        select_shots(residuals.data.run, residuals.shots[accepted]),
        Estimate(share, math.sqrt(share * (1 - share) / len(outcome))),
        {site: mean_of(values) for site, values in kept.items()},
        {
            site: variance(site, (values - values.mean()) * math.sqrt(count / (count - 1)))
            for site, values in kept.items()
        },
        {site: variance(site, values - estimator[accepted, site]) for site, values in kept.items()},
    )
