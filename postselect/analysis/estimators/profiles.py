"""Correlations against distance, and the correlation length."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft
import scipy.special
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.blocks import Blocks
from postselect.analysis.core.estimates import Estimate, mean_of
from postselect.analysis.estimators.residuals import Residuals, Sample
from postselect.analysis.inference.fitter import least_squares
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


def correlation_length(profile: Sample, order: float, period: float = math.inf) -> Estimate | None:
    """Fit A K(r/ξ) / r^order, with K the Bessel function of that order; None if too little stands out of the noise.

    That form holds only far out, so the next order is fitted beside it. The fit starts twice as far out as
    it needs to for describing the data, and the change that this makes joins the error. On a ring of
    `period` sites, the long way round counts too.
    """
    pulls = profile.value[1:] / profile.error[1:] * np.sign(profile.value[1:2])
    last = int(np.argmax(np.append(pulls, 0) < 3))
    reach, count = min(len(pulls), 2 * last + 4), min(14, len(profile.rows) // 8)

    def fit_from(first: int) -> tuple[Estimate | None, bool]:
        distances = np.unique(np.geomspace(first, max(first, reach), count).round().astype(int))
        found, misfit = _fit_bessel(distances, profile, order, period) if len(distances) >= 4 else (None, math.inf)
        return found, found is not None and misfit < scipy.special.chdtri(len(distances) - 3, 1e-2)

    for first in np.unique(np.geomspace(1, max(1, last - 2), 12).astype(int)).tolist() if last >= 3 else ():
        near, good = fit_from(first)
        if near and good:
            if (far := fit_from(2 * first + 1)[0]) is None:
                return None
            error = math.hypot(far.error, far.value - near.value)
            return Estimate(far.value, error) if error < far.value / 4 else None
    return None


def _fit_bessel(distances: Array, profile: Sample, order: float, period: float) -> tuple[Estimate | None, float]:
    count, size = len(profile.rows), len(distances)
    covariance = np.cov(profile.rows[:, distances].T) / (count - size - 2)
    covariance += np.diag(np.maximum(profile.error[distances] ** 2 - covariance.diagonal(), 0))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    target = whiten @ profile.value[distances]

    def left(log_length: Array) -> Array:
        ways, orders = (
            np.array([distances, period - distances][: 1 + math.isfinite(period)]),
            order + np.arange(2)[:, None, None],
        )
        scaled = ways / math.exp(log_length[0])
        shapes = (scipy.special.kve(orders, scaled) * np.exp(scaled[0, 0] - scaled) / ways**orders).sum(1)
        span = np.linalg.qr(whiten @ shapes.T)[0]
        return target - span @ (target @ span)

    def misfit(log_length: float) -> float:
        return float(np.sum(left(np.array([log_length])) ** 2))

    bounds = (math.log(0.1), math.log(10 * distances[-1]))
    found = least_squares(left, [min(np.linspace(*bounds, 40), key=misfit)], bounds=bounds, tolerance=1e-5)
    best = float(found.values[0])
    curvature = (misfit(best + 0.01) + misfit(best - 0.01) - 2 * found.deviance) / 2e-4
    if not (found.converged and curvature > 9 and bounds[0] + 0.01 < best < bounds[1] - 0.01):
        return None, math.inf
    return Estimate(math.exp(best), math.exp(best) / math.sqrt(curvature)), found.deviance


def separation_check(residuals: Residuals) -> xr.Dataset:
    """The conditional variance from regions ever farther apart, and its error from ever larger blocks."""
    geometry, squares = residuals.blocks.geometry, residuals.held_out**2
    grid = squares.reshape(-1, *geometry.shape)
    offset = float(residuals.variance.value - squares.mean())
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
