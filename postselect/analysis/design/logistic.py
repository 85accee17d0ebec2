"""A logistic filter on a few sums over the end of the record. The fewer the shots, the fewer the sums."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design.chances import cross_chances, fields_of, training_shots
from postselect.analysis.design.fitting import Chances, Fit, Options
from postselect.analysis.filters.logistic import LogisticFilter, centred, hats
from postselect.analysis.inference.logistic import fit_logistic
from postselect.errors import InputError
from postselect.records.chunks import some_records
from postselect.records.discrete import starts_of

MOST_SOURCES = 16
_FOLDS, _MOST_SAMPLES, _MOST_SHOTS = 5, 20_000_000, 50_000
#: What a feature must gain to be kept, in χ². Akaike's 2 would be too little, since the best of many sets is chosen.
_PRICE = 3.5


def fit(data: Shots, options: Options) -> Fit:
    if data.sampling.sources > MOST_SOURCES:
        raise InputError(
            f"The logistic filter takes up to {MOST_SOURCES} channels and inputs, and this is {data.sampling}."
        )
    assert data.values is not None
    rows = training_shots(
        data, min(_MOST_SHOTS * len(data.angles), _MOST_SAMPLES // (data.sampling.sources * data.samples))
    )
    records, start = some_records(data.run, rows), starts_of(data.run)[rows]
    level = records.sum((0, 2), dtype=float) / np.sum(data.samples - start)
    shapes, sets = _shapes(data.samples, max(3, 40 // data.sampling.sources))
    sums = (centred(records, level, start) @ shapes.astype(records.dtype)).astype(float)
    knots = int(np.clip(len(rows) / len(data.angles) / 150, 1, 24))
    lengths = np.unique(np.quantile(data.samples - start, np.linspace(0, 1, knots + 1), method="nearest"))
    terms = np.hstack(
        [
            hats(data.places[rows], len(data.levels or [0])),
            hats(np.interp(data.samples - start, lengths, np.arange(len(lengths))), len(lengths)),
        ]
    )
    size = (_FOLDS + 1, *data.angles.shape, len(data.values))
    weights, constants = np.zeros((*size, *records.shape[1:])), np.zeros((*size, terms.shape[1]))
    fold = data.fold[rows, 0] % _FOLDS
    for setting in range(len(data.angles)):
        own = [np.flatnonzero((data.setting[rows] == setting) & (fold == index)) for index in range(_FOLDS)]
        for site, classes in enumerate(data.classes[rows].T):
            learner = _Learner(sums, terms, classes, len(data.values), own)
            for index in range(_FOLDS + 1):
                chosen, found, constants[index, setting, site] = learner.without(index, sets)
                weights[index, setting, site] = found @ shapes[:, chosen].T
    shared: dict[str, Any] = fields_of(data, "logistic") | {"_level": level, "_lengths": lengths}
    filters = [
        LogisticFilter(_weights=one, _constants=other, **shared) for one, other in zip(weights, constants, strict=True)
    ]
    return cross_chances(data, filters, rows)


def _shapes(samples: int, most: int) -> tuple[Array, list[Array]]:
    """Functions of time (time, shape), and the sets of them that are tried: boxcars, and cosines that fade."""
    lag, columns, sets = np.arange(samples)[::-1], list[Array](), list[Array]()

    def add(found: Iterator[Array]) -> Array:
        before = len(columns)
        columns.extend(found)
        return np.arange(before, len(columns))

    widths = np.unique(np.geomspace(1, samples, 2 * int(np.log2(samples)) + 1).round().astype(int))
    boxcars = add(lag < width for width in widths)
    sets += [boxcars[:0], *boxcars[:, None], *(np.unique([one, boxcars[-1]]) for one in boxcars[:-1:2])]
    for memory in 2.0 ** np.arange(int(np.log2(samples)) + 2):
        span = int(min(samples, 4 * memory))
        waves = add(np.exp(-lag / memory) * np.cos(np.pi * k * (lag + 0.5) / span) for k in range(min(most, span, 16)))
        sets += [waves[:count] for count in (1, 2, 3, 5, 8, 12, 16) if count <= len(waves)]
    return np.array(columns).astype(float).T, sets


class _Learner:
    """For one outcome of one setting. Least squares, which is quick, chooses the features; each fold chooses anew."""

    def __init__(self, sums: Array, terms: Array, classes: Array, count: int, folds: list[Array]) -> None:
        self._sums, self._terms, self._classes, self._count, self._folds = sums, terms, classes, count, folds
        parts = (
            np.hstack([terms[own], np.eye(count)[classes[own], 1:], sums[own].reshape(len(own), -1)]) for own in folds
        )
        self._products = np.array([one.T @ one for one in parts])

    def without(self, fold: int, sets: list[Array]) -> tuple[Array, Array, Array]:
        """The shapes that are chosen, their weights (value, source, shape), and the constants (value, term)."""
        rows = np.concatenate([one for index, one in enumerate(self._folds) if index != fold])
        products, fixed = np.delete(self._products, [fold] * (fold < _FOLDS), 0).sum(0), self._terms.shape[1]
        left = products[fixed:, fixed:]
        left = (
            left - products[fixed:, :fixed] @ np.linalg.pinv(products[:fixed, :fixed], 1e-9) @ products[:fixed, fixed:]
        )
        (sources, shapes), free = self._sums.shape[1:], self._count - 1
        total = left[:free, :free] + 1e-6 * np.eye(free)

        def whitening(chosen: Array) -> tuple[Array, Array]:
            columns = free + (shapes * np.arange(sources)[:, None] + chosen).ravel()
            units = np.sqrt(np.maximum(left[columns, columns], 0)) + 1e-150
            sizes, axes = np.linalg.eigh(left[np.ix_(columns, columns)] / np.outer(units, units))
            return columns, axes[:, sizes > 1e-7] / np.sqrt(sizes[sizes > 1e-7]) / units[:, None]

        def cost(chosen: Array) -> float:
            columns, white = whitening(chosen)
            explained = left[:free, columns] @ white
            spare = max(len(rows) - fixed - white.shape[1] - 1, 1e-9)
            price = _PRICE * explained.size * len(rows) / spare
            return len(rows) * float(np.linalg.slogdet(total - explained @ explained.T)[1]) + price

        chosen = min(sets, key=cost)
        white = whitening(chosen)[1] * np.sqrt(len(rows))
        features = np.hstack([self._terms[rows], self._sums[:, :, chosen][rows].reshape(len(rows), -1) @ white])
        found = fit_logistic(features, self._classes[rows], self._count)
        return chosen, (found[:, fixed:] @ white.T).reshape(self._count, sources, -1), found[:, :fixed]


def with_chances(data: Shots, fit: Fit) -> Fit:
    """A filter that gives only estimators gets chances from a logistic fit to them, again without the shot's fold."""
    assert data.values is not None
    each, fold = np.empty((*data.outcome.shape, len(data.values))), data.fold[:, 0] % _FOLDS
    for setting, site in itertools.product(range(len(data.angles)), range(data.outcome.shape[1])):
        rows = data.shots_of(setting)
        scaled = (fit.held_out[rows, site] - data.values.mean()) / np.ptp(data.values) * 2
        features, found = np.clip(scaled, -2, 2)[:, None] ** np.arange(4 if len(rows) > 1000 else 2), None
        for index in range(_FOLDS):
            train = np.flatnonzero(fold[rows] != index)[:_MOST_SHOTS]
            found = fit_logistic(features[train], data.classes[rows[train], site], len(data.values), found)
            each[rows[fold[rows] == index], site] = scipy.special.softmax(features[fold[rows] == index] @ found.T, 1)
    return replace(fit, chances=Chances.independent(each, data.classes))
