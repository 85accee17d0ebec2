"""The Wiener filter of a few channels, as damped oscillations that they share."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.moments import Moments, training_sets
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.design.fitting import Fit, cross_apply
from postselect.analysis.design.time_basis import octave_basis
from postselect.analysis.filters.linear import filter_from_taps, level_of, project
from postselect.analysis.inference.poles import find_poles, pole_weights
from postselect.analysis.inference.shrinkage import solve_shrunk
from postselect.errors import InputError
from postselect.records.chunks import first_records

#: The most functions of time for one source, and for all together.
_MOST_COMPONENTS, _MOST_IN_ALL = 320, 640
_PILOT_SAMPLES = 2_000_000


def fit(data: Shots) -> Fit:
    """One pass gathers S and g for each fold; a second applies to each fold the filter of the others."""
    sampling, pilot = data.sampling, first_records(data.run, _PILOT_SAMPLES, least=64)
    level, most = level_of(pilot), min(_MOST_COMPONENTS, _MOST_IN_ALL // sampling.sources)
    bases = [octave_basis(one, most) for one in pilot.swapaxes(0, 1)]
    centre = np.append(_projected(pilot.mean(0, keepdims=True), bases, level), data.outcome.mean(0))
    # Less variance than this is only the rounding of a source that is the same in every shot.
    rounding = 1e-22 * np.mean(pilot**2, (0, 2))
    taps = np.zeros((data.folds + 1, *data.angles.shape, sampling.sources, data.samples))
    shifts, found = np.empty(taps.shape[:3]), []
    for setting, folds in enumerate(_gather(data, bases, level, centre)):
        for index, moments in enumerate(training_sets(folds)):
            problem, mean = _Problem(moments, bases, rounding), moments.mean + centre
            for site in reversed(range(sampling.geometry.sites)):
                weights, poles, freedom = problem.solve(site)
                parts = np.split(weights, np.cumsum([basis.shape[1] for basis in bases])[:-1])
                taps[index, setting, site] = list(map(np.matmul, bases, parts))
                shifts[index, setting, site] = mean[len(weights) + site] - weights @ mean[: len(weights)]
        found.append({"degrees_of_freedom": round(float(freedom), 1), "oscillations": poles})
    filters = [
        filter_from_taps(one, shift, sampling=sampling, angles=data.angles, level=level, method="wiener", info=found[0])
        for one, shift in zip(taps, shifts, strict=True)
    ]
    return cross_apply(data, filters, shared_features=False)


def _projected(record: Array, bases: Sequence[Array], level: float | Array) -> Array:
    pairs = enumerate(zip(bases, np.broadcast_to(level, len(bases)), strict=True))
    return np.hstack([project(record[:, index : index + 1], *pair)[:, 0] for index, pair in pairs])


def _gather(data: Shots, bases: Sequence[Array], level: float | Array, centre: Array) -> list[list[Moments]]:
    """For each setting and fold, the moments of the sources' projections and, last, the outcomes."""
    moments = [[Moments.empty(len(centre))] * data.folds for _ in data.angles]
    work, group = partial(_moments, bases, level, centre), data.setting * data.folds + data.fold[:, 0]
    for _, found in map_chunks(data.run, work, data.outcome, group):
        for index, one in found.items():
            moments[index // data.folds][index % data.folds] += one
    return moments


def _moments(
    bases: Sequence[Array], level: float | Array, centre: Array, record: Array, outcome: Array, group: Array
) -> dict[int, Moments]:
    columns = np.hstack([_projected(record, bases, level), outcome]) - centre
    return {int(index): Moments.of(columns[group == index]) for index in np.unique(group)}


class _Problem:
    """The regressions of one training set. In units of their own spread, the sources look the same at any gain."""

    def __init__(self, moments: Moments, bases: Sequence[Array], rounding: Array) -> None:
        self._moments, self._covariance = moments, moments.covariance
        sizes = [basis.shape[1] for basis in bases]
        source = np.repeat(np.arange(len(bases)), sizes)
        signal, about_centre = (
            np.bincount(source, one.diagonal()[: len(source)]) / sizes
            for one in (self._covariance, moments.products / moments.count)
        )
        varies = signal > np.maximum(1e-12 * about_centre, rounding)
        if not varies.any():
            raise InputError("record is the same in every shot: it holds no signal and no noise.")
        self._size, self._used = len(source), np.flatnonzero(varies[source])
        self._unit, self._bases = (
            np.sqrt(signal[source[self._used]]),
            [bases[k] for k in np.flatnonzero(varies).tolist()],
        )
        # The sources take turns, each with its next most important function.
        self._order = np.argsort(np.concatenate([np.arange(one.shape[1]) for one in self._bases]), kind="stable")

    def solve(self, site: int) -> tuple[Array, int, float]:
        """Fit damped oscillations, then let every other function add only what it clearly explains.

        Returns:
            The weights, the number of oscillations, and the degrees of freedom.
        """
        count, target, weights = self._moments.count, self._size + site, np.zeros(self._size)
        if not self._covariance[target, target] > 1e-12 * self._moments.products[target, target] / count:
            return weights, 0, 0.0  # These shots share one outcome.
        rows, unit = np.append(self._used, target), np.append(self._unit, np.sqrt(self._covariance[target, target]))
        covariance = self._covariance[np.ix_(rows, rows)] / np.outer(unit, unit)
        poles = find_poles(covariance, count, self._bases)
        fitted = scipy.linalg.orth(pole_weights(poles, self._bases), rcond=1e-9)
        others = np.eye(len(self._used))[:, self._order[: min(len(self._used) - fitted.shape[1], count // 4)]]
        functions = np.hstack([fitted, others])
        change = scipy.linalg.block_diag(functions, 1)
        solution = solve_shrunk(change.T @ covariance @ change, count, trusted=fitted.shape[1], caution=4)
        weights[self._used] = functions @ solution.weights * unit[-1] / unit[:-1]
        return weights, len(poles), solution.freedom + 2 * len(poles)
