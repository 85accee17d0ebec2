"""What a route to a filter takes and gives, and the cross-fitting that the routes share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.cluster import map_chunks
from postselect.analysis.filters.base import Filter
from postselect.analysis.observations import Observations
from postselect.models.systems import Model


@dataclass(frozen=True)
class Options:
    """What a route may be told besides the data."""

    model: Model | None = None
    #: Names of the model's settings to fit to the records.
    fit: tuple[str, ...] = ()
    regressor: Any = None


@dataclass(frozen=True)
class Fit:
    """A filter designed on the data, and estimators shaped (shot, site)."""

    filter: Filter
    #: Each from a filter that never saw that outcome.
    held_out: Array
    #: From `filter`, for the first shots, which are those that it was designed on.
    in_sample: Array
    folds: int
    #: The filter of each fold, where their shapes differ.
    by_fold: Sequence[Filter] = ()
    #: The share of the residual variance that a filter with more parameters might still remove.
    shortfall: float = 0.0
    warnings: list[str] = field(default_factory=list)

    def training_residuals(self, data: Observations, setting: int) -> tuple[Array, Array]:
        """Outcome − estimator for the shots of a setting that the filter was designed on: held out, and in sample."""
        shots = np.flatnonzero(data.setting[: len(self.in_sample)] == setting)
        return data.outcome[shots] - self.held_out[shots], data.outcome[shots] - self.in_sample[shots]


def cross_apply(
    data: Observations, filters: Sequence[Filter], *, shared_features: bool, trained: int | None = None
) -> Fit:
    """Apply filter k to fold k of the `trained` first shots. The last filter was designed on all of those."""
    *by_fold, final = filters
    trained = len(data.outcome) if trained is None else trained
    held_out, in_sample = np.empty_like(data.outcome), np.empty_like(data.outcome[:trained])
    fold = np.where(np.arange(len(data.fold))[:, None] < trained, data.fold % len(by_fold), -1)
    work = partial(_cross_estimates, filters, shared_features)
    for rows, (plain, crossed) in map_chunks(data.run, work, data.setting, fold):
        held_out[rows], in_sample[rows] = crossed, plain[: len(in_sample[rows])]
    return Fit(final, held_out, in_sample, len(by_fold), by_fold)


def _cross_estimates(
    filters: Sequence[Filter], shared_features: bool, record: Array, setting: Array, fold: Array
) -> tuple[Array, Array]:
    """The last filter's estimates, and those in which each shot's own fold was left out."""
    features = filters[-1]._features(record)
    plain = filters[-1]._estimate(features, setting)
    crossed = plain.copy()
    for index, one in enumerate(filters[:-1]):
        if (shots := np.flatnonzero((fold == index).any(1))).size:
            own = features[shots] if shared_features else one._features(record[shots])
            crossed[shots] = np.where(fold[shots] == index, one._estimate(own, setting[shots]), crossed[shots])
    return plain, crossed


def extended(fit: Fit, data: Observations) -> Fit:
    """The fit to a run's first shots, with its filter applied to the rest."""
    later = fit.filter.apply(data.run.isel(shot=slice(len(fit.held_out), None))).values
    return replace(fit, held_out=np.concatenate([fit.held_out, later]))


def fit_scale(data: Observations, shape: Filter) -> tuple[Fit, Array]:
    """Keep a filter's shape, and cross-fit the one slope and the intercepts that a detector leaves open.

    Returns:
        The fit, and for each of the data's settings the slope and its error.
    """
    raw = shape.apply(data.run).values
    own_setting = shape._settings_in(data.run)
    held_out = np.empty_like(raw)
    slopes, intercepts = np.ones_like(shape._scale), np.zeros(shape._shift.shape)
    found = []
    for setting in range(len(data.angles)):
        shots = data.shots_of(setting)
        x, y, fold = raw[shots], data.outcome[shots], data.fold[shots]
        centre = x.mean(), y.mean()
        x -= centre[0]
        y -= centre[1]
        # A fold is some whole shots, or the same sites of every shot.
        parts = [np.s_[fold[:, 0] == k] if fold.shape[1] == 1 else np.s_[:, fold[0] == k] for k in range(data.folds)]
        sums = np.array([_sums(x[part], y[part], data.sampling.geometry.periodic) for part in parts])
        total = sums.sum(0)
        slope, intercept, error = _line(total)
        raw[shots] = slope * x + intercept + centre[1]
        slopes[own_setting[shots[0]]] = slope
        intercepts[own_setting[shots[0]]] = intercept + centre[1] - slope * centre[0]
        found.append((slope, error))
        for part, own in zip(parts, sums, strict=True):
            slope, intercept, _ = _line(total - own)
            x[part] = slope * x[part] + intercept + centre[1]
        held_out[shots] = x
    # The first shots are enough to show what fitting a line costs.
    in_sample = raw[: data.shots_for(max(1000, 500_000 // raw.shape[1]) * len(data.angles))].copy()
    return Fit(shape._rescaled(slopes, intercepts), held_out, in_sample, data.folds), np.array(found)


def _sums(x: Array, y: Array, pooled: bool) -> Array:
    """Count, Σx, Σy, Σx², Σxy and Σy² of each site, or of all sites together."""
    products = (np.einsum("ij,ij->j", *pair) for pair in ((x, x), (x, y), (y, y)))
    sums = np.array([np.full(x.shape[1], len(x)), x.sum(0), y.sum(0), *products])
    return sums.sum(1, keepdims=True) if pooled else sums


def _line(sums: Array) -> tuple[float, Array, float]:
    """One slope, an intercept for each column of `sums`, and the slope's error."""
    count, x, y, xx, xy, yy = sums
    spread, overlap, total = (
        float(np.sum(one)) for one in (xx - x * x / count, xy - x * y / count, yy - y * y / count)
    )
    if not spread > 1e-12 * xx.sum():
        return 0.0, y / count, np.inf
    slope = overlap / spread
    return slope, (y - slope * x) / count, float(np.sqrt(max(total - slope * overlap, 0) / count.sum() / spread))
