"""Postselection in the plain sense: keeping the shots whose estimators lie in a window."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import select_shots
from postselect.analysis.core.estimates import Estimate, mean_of
from postselect.analysis.estimators.residuals import Residuals
from postselect.errors import InputError

LEAST_KEPT = 10


@dataclass(frozen=True, eq=False)
class Selection:
    """Made by `Result.select`. The dictionaries have one entry for each site of the window.

    Attributes:
        run: The accepted shots, under their original numbers.
        acceptance: Their share of all shots that measured this quadrature.
        mean: The mean of their outcomes.
        variance: The variance of their outcomes, to which the window's width adds.
        conditional_variance: The mean square of their outcome − estimator, to which it does not.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> result.select((-1, 1)).variance[0].value < result.unconditional_variance.value / 5
    True
    """

    run: xr.Dataset = field(repr=False)
    acceptance: Estimate
    mean: dict[int, Estimate]
    variance: dict[int, Estimate]
    conditional_variance: dict[int, Estimate]


def checked_window(window: Any) -> tuple[float, float]:
    if np.shape(window) != (2,) or np.asarray(window).dtype.kind not in "iuf" or not window[0] < window[1]:
        raise InputError(f"A window must be two rising numbers (low, high), got {window!r}.")
    return float(window[0]), float(window[1])


def select(residuals: Residuals, windows: Mapping[int, tuple[float, float]]) -> Selection:
    outcome, estimator = residuals.own(residuals.data.outcome), residuals.own(residuals.fit.held_out)
    accepted = np.ones(len(outcome), bool)
    for site, window in windows.items():
        low, high = checked_window(window)
        accepted &= (estimator[:, site] >= low) & (estimator[:, site] < high)
    if (count := int(accepted.sum())) < LEAST_KEPT:
        raise InputError(f"The window accepts {count} of {len(outcome)} shots, and {LEAST_KEPT} are needed. Widen it.")
    run = select_shots(residuals.data.run, residuals.shots[accepted])
    return selection_of(
        run, outcome, estimator, accepted, list(windows), lambda one, site: residuals.less_noise(one, site, site)
    )


def selection_of(
    run: xr.Dataset,
    outcome: Array,
    estimator: Array,
    accepted: Array,
    sites: Sequence[int],
    less_noise: Callable[[Estimate, int], Estimate],
) -> Selection:
    """`outcome` and `estimator` are shaped (shot, site). With too few accepted shots, their figures are NaN."""
    count, share = int(accepted.sum()), float(accepted.mean())
    acceptance = Estimate(share, math.sqrt(share * (1 - share) / len(outcome)))
    if count < LEAST_KEPT:
        unknown = dict.fromkeys(sites, Estimate(math.nan, math.nan))
        return Selection(run, acceptance, unknown, unknown, unknown)
    kept = {site: outcome[accepted, site] for site in sites}
    return Selection(
        run,
        acceptance,
        {site: mean_of(values) for site, values in kept.items()},
        {site: less_noise(mean_of((one - one.mean()) ** 2 * count / (count - 1)), site) for site, one in kept.items()},
        {site: less_noise(mean_of((one - estimator[accepted, site]) ** 2), site) for site, one in kept.items()},
    )
