"""What a route to a filter takes and gives, and the cross-fitting that the routes share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Score
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.filters.base import FeatureFilter, Filter
from postselect.analysis.filters.linear import LinearFilter, level_of
from postselect.records.chunks import first_records

if TYPE_CHECKING:
    from postselect.models.systems import Model


@dataclass(frozen=True)
class Options:
    """What a route may be told besides the data."""

    model: "Model | None" = None
    #: Names of the model's settings to fit to the records.
    fit: tuple[str, ...] = ()
    regressor: Any = None


@dataclass(frozen=True)
class Chances:
    """What a filter that never saw a shot predicts of its discrete outcomes."""

    #: (shot, site, value)
    each: Array
    #: (shot): the chance of the outcomes that did occur, all together.
    joint: Array
    #: (shot, component): the qubits' final state, and the state that their imperfect readout makes it seem.
    states: Array | None = None
    seeming: Array | None = None

    @classmethod
    def independent(cls, each: Array, classes: Array) -> "Chances":
        return cls(each, np.take_along_axis(each, classes[..., None], 2).prod((1, 2)))

    @property
    def loss(self) -> Array:
        return -np.log(np.maximum(self.joint, 1e-12))


@dataclass(frozen=True)
class Fit:
    """A filter designed on the data, and estimators shaped (shot, site)."""

    filter: Filter
    #: Each from a filter that never saw that outcome.
    held_out: Array
    #: From `filter`, for the first shots, which are those that it was designed on.
    in_sample: Array
    folds: int
    by_fold: Sequence[Filter] = ()
    #: Whether the filter's shape was learned from the outcomes, and not only its scale.
    learned: bool = True
    #: The share of the residual variance that a filter with more parameters might still remove.
    shortfall: float = 0.0
    checks: list[Check] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    #: The shots of `in_sample`, if they are not the first.
    trained: Array | None = None
    chances: Chances | None = None

    def training_residuals(self, data: Shots, setting: int, level: int | None = None) -> tuple[Array, Array]:
        """Outcome − estimator for the shots of a setting that the filter was designed on: held out, and in sample."""
        shots = np.arange(len(self.in_sample)) if self.trained is None else self.trained
        own = (data.setting[shots] == setting) & (level is None or data.level[shots] == level)
        return data.outcome[shots[own]] - self.held_out[shots[own]], data.outcome[shots[own]] - self.in_sample[own]


@dataclass(frozen=True)
class Design:
    #: The first is the one that is used.
    fits: list[Fit]
    comparison: list[Score]
    reason: str

    @property
    def filter(self) -> Filter:
        return self.fits[0].filter


def cross_apply(
    data: Shots, filters: Sequence[FeatureFilter], *, shared_features: bool, trained: int | None = None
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
    filters: Sequence[FeatureFilter], shared_features: bool, record: Array, setting: Array, fold: Array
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


def fit_scale(data: Shots, shape: Filter) -> tuple[Fit, Array]:
    """Keep a filter's shape, and cross-fit the one slope and the intercepts that a detector leaves open.

    Returns:
        The fit, and for each of the data's settings the slope and its error.
    """
    raw = shape.apply(data.run).values
    own_setting = shape._keys(data.run)[0]
    held_out = np.empty_like(raw)
    # Those of each fold, and last those of all shots.
    slopes, intercepts = np.ones((data.folds + 1, *shape._scale.shape)), np.zeros((data.folds + 1, *shape._shift.shape))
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
        lines = [_line(total - own) for own in (*sums, 0)]
        for index, (slope, intercept, _) in enumerate(lines):
            slopes[index, own_setting[shots[0]]] = slope
            intercepts[index, own_setting[shots[0]]] = intercept + centre[1] - slope * centre[0]
        raw[shots] = slope * x + intercept + centre[1]
        found.append(lines[-1][::2])
        for part, (slope, intercept, _) in zip(parts, lines, strict=False):
            x[part] = slope * x[part] + intercept + centre[1]
        held_out[shots] = x
    # The first shots are enough to show what fitting a line costs.
    in_sample = raw[: data.shots_for(max(1000, 500_000 // raw.shape[1]) * len(data.angles))].copy()
    *by_fold, final = map(shape._rescaled, slopes, intercepts)
    if isinstance(final, LinearFilter):
        final = final._at_rest(level_of(first_records(data.run, 2_000_000, least=4)))
    return Fit(final, held_out, in_sample, data.folds, by_fold, learned=False), np.array(found)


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


def assumed_angles(data: Shots, method: str) -> tuple[Array, list[Check]]:
    note = f"The data do not say which quadrature was measured; the {method} filter takes it to be x. Use --measure."
    return np.nan_to_num(data.angles), [caveat("quadrature", note)] if np.isnan(data.angles).any() else []
