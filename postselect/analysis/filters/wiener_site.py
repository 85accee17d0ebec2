"""The Wiener filter of one site, as a few damped oscillations."""

from functools import partial

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.cluster import map_chunks
from postselect.analysis.filters.fitting import Fit, cross_apply
from postselect.analysis.filters.linear import filter_from_taps, project
from postselect.analysis.filters.poles import find_poles, pole_functions
from postselect.analysis.filters.shrinkage import solve_shrunk
from postselect.analysis.filters.time_basis import octave_basis
from postselect.analysis.moments import Moments, training_sets
from postselect.analysis.observations import Observations
from postselect.errors import InputError
from postselect.records.chunks import first_records

_MOST_COMPONENTS = 320
_PILOT_SAMPLES = 2_000_000


def fit(data: Observations) -> Fit:
    """One pass gathers S and g for each fold; a second applies to each fold the filter of the others."""
    pilot = first_records(data.run, _PILOT_SAMPLES, least=64)[:, 0]
    level = float(pilot.mean())
    basis = octave_basis(pilot, _MOST_COMPONENTS)
    centre = np.append((pilot.mean(0) - level) @ basis, data.outcome.mean())
    taps = np.empty((data.folds + 1, len(data.angles), 1, 1, data.samples))
    shifts = np.empty((data.folds + 1, len(data.angles), 1))
    found = []
    for setting, folds in enumerate(gather(data, basis, level, centre)):
        for index, moments in enumerate(training_sets(folds)):
            weights, poles, freedom = _solve(moments, basis)
            mean = moments.mean + centre
            taps[index, setting], shifts[index, setting] = basis @ weights, mean[-1] - weights @ mean[:-1]
        found.append({"degrees_of_freedom": round(float(freedom), 1), "oscillations": len(poles)})
    filters = [
        filter_from_taps(
            one,
            shift,
            sampling=data.sampling,
            angles=data.angles,
            level=level,
            method="wiener",
            info=found[0],
        )
        for one, shift in zip(taps, shifts, strict=True)
    ]
    return cross_apply(data, filters, shared_features=False)


def gather(data: Observations, basis: Array, level: float, centre: Array) -> list[list[Moments]]:
    """For each setting and fold, the moments of the record's projections and, last, the outcome."""
    moments = [[Moments.empty(len(centre))] * data.folds for _ in data.angles]
    work, group = partial(_moments, basis, level, centre), data.setting * data.folds + data.fold[:, 0]
    for _, found in map_chunks(data.run, work, data.outcome, group):
        for index, one in found.items():
            moments[index // data.folds][index % data.folds] += one
    return moments


def _moments(
    basis: Array, level: float, centre: Array, record: Array, outcome: Array, group: Array
) -> dict[int, Moments]:
    columns = np.hstack([project(record, basis, level)[:, 0], outcome]) - centre
    return {int(index): Moments.of(columns[group == index]) for index in np.unique(group)}


def _solve(moments: Moments, basis: Array) -> tuple[Array, Array, float]:
    """Fit damped oscillations, then let every other function add only what it clearly explains."""
    covariance = moments.covariance
    components = basis.shape[1]
    signal = np.trace(covariance[:-1, :-1]) / components
    if not signal > 1e-14 * np.trace(moments.products[:-1, :-1]) / moments.count:
        raise InputError("record is the same in every shot: it holds no signal and no noise.")
    if not covariance[-1, -1] > 1e-12 * moments.products[-1, -1] / moments.count:
        return np.zeros(components), np.empty((0, 2)), 0.0  # These shots share one outcome.
    # In units of their own spread, the record and the outcome look the same at any gain.
    unit = np.sqrt(np.append(np.full(components, signal), covariance[-1, -1]))
    covariance = covariance / np.outer(unit, unit)

    poles = find_poles(covariance, moments.count, basis)
    fitted = scipy.linalg.orth(basis.T @ pole_functions(poles, len(basis)), rcond=1e-9)
    others = np.eye(components)[:, : min(components - fitted.shape[1], moments.count // 4)]
    functions = np.hstack([fitted, others])
    change = scipy.linalg.block_diag(functions, 1)
    solution = solve_shrunk(change.T @ covariance @ change, moments.count, trusted=fitted.shape[1], caution=4)
    return functions @ solution.weights * unit[-1] / unit[0], poles, solution.freedom + 2 * len(poles)
