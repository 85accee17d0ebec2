"""How well the chances of discrete outcomes are predicted, and what is left once stated readout errors are out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate, mean_of, ratio_of, stratified
from postselect.analysis.estimators.residuals import Residuals
from postselect.records.discrete import ReadoutError, readout_errors


def cell_of(data: Shots) -> Array:
    """The shots of one cell share all that the experimenter chose."""
    return data.level.astype(int) * len(data.angles) + data.setting


def log_losses(data: Shots, loss: Array) -> tuple[Estimate, Estimate, Estimate]:
    """The mean of `loss`, that of a guess from the frequencies in each shot's cell alone, and their difference."""
    assert data.values is not None
    cell, plain = cell_of(data), np.zeros(data.shots)
    cell = (
        np.unique(np.column_stack([cell, data.run["length"]]), axis=0, return_inverse=True)[1]
        if "length" in data.run
        else cell
    )
    kinds = len(data.values) ** (together := 2 if data.outcome.shape[1] == 2 else 1)
    for classes in (data.classes @ [len(data.values), 1])[None] if together == 2 else data.classes.T:
        # Each shot is left out of its own count, and half a count keeps the chances above 0.
        same = np.bincount(key := cell * kinds + classes)[key]
        plain -= np.log((same - 0.5) / (np.bincount(cell)[cell] - 1 + kinds / 2))
    return mean_of(stratified(loss, cell_of(data))), mean_of(stratified(plain, cell_of(data))), mean_of(plain - loss)


def less_errors(data: Shots, measure: Callable[[Array], Sequence[Estimate]]) -> list[Estimate]:
    """`measure` is given the matrices (site, true value, value read) that undo the stated readout errors.

    What their uncertainty changes joins the errors.
    """
    assert data.values is not None
    count, stated = len(data.values), readout_errors(data.run) or [ReadoutError(0, 0)] * data.outcome.shape[1]

    def measured(errors: Sequence[ReadoutError]) -> Sequence[Estimate]:
        return measure(np.linalg.inv([one.confusion(count) for one in errors]))

    found = measured(stated)
    others = [
        [*stated[:site], other, *stated[site + 1 :]]
        for site, one in enumerate(stated)
        if one.error
        for other in one.varied()
    ]
    changes = np.array([[a.value - b.value for a, b in zip(measured(one), found, strict=True)] for one in others])
    spreads = np.linalg.norm(changes.reshape(len(others), len(found)), axis=0)
    return [Estimate(one.value, math.hypot(one.error, more)) for one, more in zip(found, spreads.tolist(), strict=True)]


def true_variances(residuals: Residuals, site: int | None) -> list[Estimate]:
    """The conditional and the unconditional variance of a readout with no errors."""
    data, chances = residuals.data, residuals.fit.chances
    assert data.values is not None
    assert chances is not None
    sites = np.arange(data.outcome.shape[1]) if site is None else np.array([site])
    values, classes, each = data.values, residuals.own(data.classes)[:, sites], residuals.own(chances.each)[:, sites]

    def measure(undo: Array) -> list[Estimate]:
        # Each outcome stands for all true values at once, with weights whose mean is their true chances.
        weights = undo[sites].mT[np.arange(len(sites)), classes]
        plain = (weights @ values).mean(0)
        estimator = np.einsum("sir,itr,t->si", each, undo[sites], values) if residuals.predicts else plain
        return [mean_of(np.sum(weights * (values - one[..., None]) ** 2, 2).mean(1)) for one in (estimator, plain)]

    return less_errors(data, measure)


@dataclass(frozen=True)
class Assignment:
    """How well the record alone names an outcome.

    Attributes:
        confusion: `value` and `error` of the chance that the record is `assigned` each value, given the `outcome`.
        fidelity: The mean over the outcomes of the chance that it names the right one.
    """

    confusion: xr.Dataset
    fidelity: Estimate


def assignment_of(residuals: Residuals, site: int) -> Assignment:
    """A record is assigned the value that it makes most likely, compared with that value's usual chance."""
    data, chances = residuals.data, residuals.fit.chances
    assert data.values is not None
    assert chances is not None
    count, each, classes = len(data.values), residuals.own(chances.each)[:, site], residuals.own(data.classes)[:, site]
    assigned, present = np.eye(count)[np.argmax(each / each.mean(0), axis=1)], np.unique(classes)

    def measure(undo: Array) -> list[Estimate]:
        weights, unknown = undo[site].T[classes], Estimate(math.nan, math.nan)
        cells = [
            ratio_of(weights[:, true] * one, weights[:, true]) if true in present else unknown
            for true in range(count)
            for one in assigned.T
        ]
        shares = weights[:, present] / weights[:, present].mean(0)
        right = np.mean(shares * assigned[:, present], 0)
        return [
            *cells,
            Estimate(float(right.mean()), mean_of(np.mean(shares * (assigned[:, present] - right), 1)).error),
        ]

    *cells, fidelity = less_errors(data, measure)
    parts = {
        name: (("outcome", "assigned"), np.reshape([getattr(one, name) for one in cells], (count, -1)))
        for name in ("value", "error")
    }
    return Assignment(xr.Dataset(parts, dict.fromkeys(("outcome", "assigned"), data.values)), fidelity)


def calibration_of(predicted: Array, happened: Array, bins: int) -> xr.Dataset:
    """In equal bins of the predicted chance. The error is the one that the prediction implies."""
    low, high = predicted.min(), predicted.max()
    index = np.minimum(((predicted - low) / (high - low + 1e-300) * bins).astype(int), bins - 1)
    shots = np.bincount(index, minlength=bins)
    mean, seen, spread = (
        np.bincount(index, one, bins)[shots > 0] / shots[shots > 0]
        for one in (predicted, happened, predicted * (1 - predicted))
    )
    columns = {
        "predicted": mean,
        "observed": seen,
        "error": np.sqrt(spread / shots[shots > 0]),
        "shots": shots[shots > 0],
    }
    return xr.Dataset({name: ("bin", one) for name, one in columns.items()})
