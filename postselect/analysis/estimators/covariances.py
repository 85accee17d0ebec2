"""The conditional covariance between any sites, for each setting."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.estimators.residuals import Residuals, Sample
from postselect.errors import InputError
from postselect.records.geometry import Geometry

#: Shots are merged into this many groups, whose scatter gives the errors.
_GROUPS = 100


def chosen_sites(sites: int | Sequence[int] | None, count: int) -> Array:
    """A number stands for that many sites from site 0, and None for all."""
    if isinstance(sites, int | np.integer) and not 1 <= sites <= count:
        raise InputError(f"A block must have from 1 to {count} sites, got {sites}.")
    chosen = np.arange(count if sites is None else sites) if np.ndim(sites) == 0 else np.asarray(sites)  # type: ignore[arg-type]
    if (
        chosen.ndim != 1
        or not chosen.size
        or chosen.dtype.kind not in "iu"
        or chosen.min() < 0
        or chosen.max() >= count
    ):
        raise InputError(f"sites must be site numbers from 0 to {count - 1}, got {sites!r}.")
    if len(set(chosen.tolist())) < len(chosen):
        raise InputError(f"sites names a site twice: {chosen.tolist()}.")
    return chosen


def spectrum_of(residuals: Residuals) -> Sample:
    """On a uniform lattice: the conditional variance of each momentum."""
    _require_shots(residuals)
    shape = residuals.data.sampling.geometry.shape

    def power(values: Array) -> Array:
        waves = (scipy.fft.fftn(part.reshape(-1, *shape), axes=range(1, len(shape) + 1)) for part in _groups(values))
        return np.array([(np.abs(one) ** 2).mean(0).ravel() for one in waves]) / values.shape[1]

    return residuals.conditional(power)


def covariance_of(residuals: Residuals, sites: Array) -> Sample:
    """Matrices over these sites. On a uniform lattice each entry is pooled over all translations."""
    _require_shots(residuals)
    require_memory(40 * _GROUPS * len(sites) ** 2, f"The covariance of {len(sites)} sites", "Choose fewer.")
    return residuals.conditional(partial(_matrices, residuals.data.sampling.geometry, sites))


def _matrices(geometry: Geometry, sites: Array, values: Array) -> Array:
    if not geometry.periodic:
        return np.array([part.T @ part / len(part) for part in _groups(values[:, sites])])
    axes, lags = range(1, len(geometry.shape) + 1), geometry.separation(sites[:, None], sites)
    powers = (np.abs(scipy.fft.rfftn(part.reshape(-1, *geometry.shape), axes=axes)) ** 2 for part in _groups(values))
    return np.array([scipy.fft.irfftn(one.mean(0), geometry.shape).ravel()[lags] for one in powers]) / geometry.sites


def _groups(values: Array) -> list[Array]:
    return np.array_split(values, min(_GROUPS, len(values)))


def _require_shots(residuals: Residuals) -> None:
    if len(residuals.shots) < LEAST_SHOTS:
        raise InputError(
            f"Too few shots: a covariance matrix needs {LEAST_SHOTS} for each final angle. Use the correlator."
        )
