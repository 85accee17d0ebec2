"""Correlations against distance, and the correlation length."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special
import xarray as xr

from postselect._typing import Array
from postselect.analysis.blocks import Blocks
from postselect.analysis.estimates import Estimate, mean_of
from postselect.analysis.residuals import Residuals, Sample
from postselect.errors import InputError

FORMS = ("conditional", "estimators", "unconditional")
_FARTHEST = 250
_SHOTS_AT_ONCE = 2**21


def profile_of(residuals: Residuals, form: str) -> Sample:
    statistic = partial(_products, residuals.blocks)
    if form not in FORMS:
        raise InputError(f"form must be one of {', '.join(FORMS)}; got {form!r}.")
    if form == "unconditional":
        return residuals.unconditional(statistic)
    return residuals.conditional(statistic) if form == "conditional" else residuals.from_estimators(statistic)


def _products(blocks: Blocks, values: Array) -> Array:
    """For each block and distance, the mean product of two sites that far apart along an axis."""
    geometry = blocks.geometry
    reaches = [min(length // 2 if geometry.periodic else length - 1, _FARTHEST) for length in geometry.shape]
    if not blocks.whole_shots:
        sides = [max(4, length // cuts // 8) for length, cuts in zip(geometry.shape, blocks.cuts, strict=True)]
        reaches = [min(reach, max(sides), 64) for reach in reaches]
    grid = values.reshape(-1, *geometry.shape)
    sums, pairs = np.zeros((len(values) * math.prod(blocks.cuts), max(reaches) + 1)), np.zeros(max(reaches) + 1)
    for axis, (length, reach) in enumerate(zip(geometry.shape, reaches, strict=True), 1):
        distances = np.arange(reach + 1)
        pairs[distances] += 1 if geometry.periodic else 1 - distances / length
        if not blocks.whole_shots:
            for distance in distances:
                sums[:, distance] += blocks.means((grid * np.roll(grid, distance, axis)).reshape(values.shape))
            continue
        size, step = length if geometry.periodic else 2 * length, max(1, _SHOTS_AT_ONCE // geometry.sites)
        for start in range(0, len(grid), step):
            power = np.moveaxis(np.abs(scipy.fft.rfft(grid[start : start + step], size, axis)) ** 2, axis, -1)
            along = scipy.fft.irfft(power.reshape(len(power), -1, power.shape[-1]).sum(1), size)
            sums[start : start + step, distances] += along[:, distances] / geometry.sites
    return sums / pairs


def correlation_length(profile: Sample, order: float) -> Estimate | None:
    """Fit A K(r/ξ) / r^order, with K the Bessel function of that order; None if too little stands out of the noise.

    That form holds only far out. The fit therefore starts one step beyond the first distance from which it
    describes the data, and the change from the fit before it joins the error.
    """
    pulls = profile.value[1:] / profile.error[1:] * np.sign(profile.value[1:2])
    last = int(np.argmax(np.append(pulls, 0) < 3))
    reach, fits, good = min(len(pulls), last + 1 + last // 4), [], None
    for first in np.unique(np.geomspace(1, max(1, last - 2), 12).astype(int)) if last >= 3 else ():
        distances = np.unique(np.geomspace(first, reach, min(8, len(profile.rows) // 8)).round().astype(int))
        found, misfit = _fit_bessel(distances, profile, order) if len(distances) >= 3 else (None, math.inf)
        if found is None:
            continue
        fits.append(found)
        if good:
            break
        good = misfit < scipy.special.chdtri(len(distances) - 2, 1e-3)
    if not good or len(fits) < 2:
        return None
    return Estimate(fits[-1].value, math.hypot(fits[-1].error, fits[-1].value - fits[-2].value))


def _fit_bessel(distances: Array, profile: Sample, order: float) -> tuple[Estimate | None, float]:
    count, size = len(profile.rows), len(distances)
    covariance = np.cov(profile.rows[:, distances].T) / (count - size - 2)
    covariance += np.diag(np.maximum(profile.error[distances] ** 2 - covariance.diagonal(), 0))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    target = whiten @ profile.value[distances]

    def misfit(log_length: float) -> float:
        scaled = distances / math.exp(log_length)
        shape = whiten @ (scipy.special.kve(order, scaled) * np.exp(scaled[0] - scaled) / distances**order)
        return float(target @ target - (shape @ target) ** 2 / (shape @ shape))

    bounds = (math.log(0.1), math.log(10 * distances[-1]))
    best = scipy.optimize.minimize_scalar(misfit, bounds=bounds, method="bounded")
    curvature = (misfit(best.x + 0.01) + misfit(best.x - 0.01) - 2 * best.fun) / 2e-4
    if not (curvature > 4 and bounds[0] + 0.01 < best.x < bounds[1] - 0.01):
        return None, math.inf
    return Estimate(math.exp(best.x), math.exp(best.x) / math.sqrt(curvature)), best.fun


def separation_check(residuals: Residuals) -> xr.Dataset:
    """The conditional variance from regions ever farther apart, and its error from ever larger blocks."""
    geometry, squares = residuals.blocks.geometry, residuals.held_out**2
    grid = squares.reshape(-1, *geometry.shape)
    offset = float(residuals.conditional(residuals.squares).value - squares.mean())
    rows: list[Sequence[float]] = []
    for separation in 2 ** np.arange(max(1, max(geometry.shape).bit_length())):
        blocks = Blocks(geometry, tuple(max(1, length // int(separation)) for length in geometry.shape))
        means = blocks.means(squares)
        if len(means) < 30:
            break
        apart = grid[(slice(None), *[slice(None, None, separation)] * len(geometry.shape))].ravel()
        rows.append(
            (float(separation), apart.mean() + offset, mean_of(apart).error, means.std(ddof=1) / math.sqrt(len(means)))
        )
    separations, *columns = np.array(rows).T
    variables = {
        name: ("separation", one) for name, one in zip(("value", "error", "block_error"), columns, strict=True)
    }
    return xr.Dataset(variables, coords={"separation": separations.astype(int)})
