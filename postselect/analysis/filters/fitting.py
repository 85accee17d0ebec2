"""What a route to a filter takes and gives, and the cross-fitting that the routes share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from postselect._typing import Array
from postselect.analysis.filters.base import Filter
from postselect.analysis.observations import Observations
from postselect.models.systems import Model
from postselect.records.chunks import record_chunks


@dataclass(frozen=True)
class Options:
    """What a route may be told besides the data."""

    model: Model | None = None


@dataclass(frozen=True)
class Fit:
    """A filter designed on all the data, and estimators shaped (shot, site)."""

    filter: Filter
    #: Each from a filter that never saw that outcome.
    held_out: Array
    #: From `filter`, which saw them all.
    in_sample: Array
    warnings: list[str] = field(default_factory=list)


def cross_apply(data: Observations, filters: Sequence[Filter], *, shared_features: bool) -> Fit:
    """Apply filter k to fold k, and the last filter, which was designed on all folds, to everything."""
    *by_fold, final = filters
    held_out, in_sample = np.empty((2, *data.outcome.shape))
    for rows, chunk in record_chunks(data.run):
        features, setting = final._features(chunk), data.setting[rows]
        in_sample[rows] = final._estimate(features, setting)
        for fold, one in enumerate(by_fold):
            inside = data.fold[rows] == fold
            shots = np.flatnonzero(inside.any(1))
            if shots.size:
                own = features[shots] if shared_features else one._features(chunk[shots])
                estimates = one._estimate(own, setting[shots])
                held_out[rows][shots] = np.where(inside[shots], estimates, held_out[rows][shots])
    return Fit(final, held_out, in_sample)


def fit_scale(data: Observations, shape: Filter) -> tuple[Fit, Array]:
    """Keep a filter's shape, and cross-fit the one slope and the intercepts that a detector leaves open.

    Returns:
        The fit, and for each of the data's settings the slope and its error.
    """
    raw = shape.apply(data.run).values
    own_setting = shape._settings_in(data.run)
    held_out, in_sample = np.empty((2, *raw.shape))
    slopes, intercepts = np.ones_like(shape._scale), np.zeros(shape._shift.shape)
    found = []
    pooled = data.sampling.geometry.periodic
    for setting in range(len(data.angles)):
        shots = data.shots_of(setting)
        x, y = raw[shots], data.outcome[shots]
        fold = np.broadcast_to(data.fold[shots], x.shape)
        estimates = np.empty_like(x)
        for index in range(data.folds):
            slope, intercept = _line(x, y, fold != index, pooled)
            np.copyto(estimates, slope * x + intercept, where=fold == index)
        slope, intercept = _line(x, y, fold >= 0, pooled)
        held_out[shots], in_sample[shots] = estimates, slope * x + intercept
        slopes[own_setting[shots[0]]], intercepts[own_setting[shots[0]]] = slope, intercept
        spread = float(((x - x.mean()) ** 2).sum())
        found.append((slope, (y - in_sample[shots]).std() / np.sqrt(spread) if spread else np.inf))
    return Fit(shape._rescaled(slopes, intercepts), held_out, in_sample), np.array(found)


def _line(x: Array, y: Array, used: Array, pooled: bool) -> tuple[float, Array]:
    axis = None if pooled else 0
    x_mean, y_mean = x.mean(axis, where=used), y.mean(axis, where=used)
    centred = (x - x_mean) * used
    spread = np.vdot(centred, centred)
    slope = float(np.vdot(centred, y - y_mean) / spread) if spread else 0.0
    return slope, y_mean - slope * x_mean
