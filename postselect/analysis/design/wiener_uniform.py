"""The Wiener filter of a ring or torus, with S and g pooled over sites."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design import neighbourhood
from postselect.analysis.design.fitting import Fit, cross_apply
from postselect.analysis.design.lattice_basis import LatticeBasis
from postselect.analysis.filters.linear import training_features
from postselect.analysis.filters.uniform import UniformFilter
from postselect.analysis.inference.shrinkage import Solution, solve_shrunk
from postselect.records.geometry import Geometry

#: More sites than this would improve the filter by a few parts in 10,000 of the variance.
_TRAINING_SITES = 800_000
_MOST_PAIRS, _MOST_FEATURES = 250, 2000


def fit(data: Shots, basis: LatticeBasis) -> Fit:
    geometry, sizes = data.sampling.geometry, basis.sizes
    shots = max(_TRAINING_SITES // geometry.sites, data.folds * len(data.angles))
    features = training_features(data, basis.functions, basis.level, shots)
    if basis.equalising is not None:
        features *= basis.equalising[:, None]
    stencil = _Stencil(geometry)
    kernels = np.zeros((data.folds + 1, len(data.angles), len(stencil.sites), len(sizes)))
    shifts = np.empty(kernels.shape[:2])
    choices, freedom = [], []
    for setting in range(len(data.angles)):
        own = np.flatnonzero(data.setting[: len(features)] == setting)
        columns = np.concatenate([features[own], data.outcome[own, :, None]], axis=2, dtype=np.float32)
        mean = columns.mean((0, 1), dtype=float)
        columns -= mean
        unit = np.sqrt(np.mean(columns**2, (0, 1), dtype=float)) + 1e-30
        columns /= unit
        sums, half = _Sums(columns, data.fold[own], data.folds, stencil), 2 * np.arange(data.folds) // data.folds
        choices += [stencil.choose(*sums.without(np.flatnonzero(half == side))[:2], sizes) for side in (0, 1)]
        for index, side in enumerate([*half, 0]):
            choice, (lagged, rows, centre) = choices[side - 2], sums.without([index])
            solution = stencil.solve(lagged, rows, choice.neighbours, choice.components)
            kernel = kernels[index, setting] = stencil.kernel(choice, solution, len(sizes)) * unit[-1] / unit[:-1]
            shifts[index, setting] = np.append(-kernel.sum(0), 1) @ (mean + centre * unit)
        freedom.append(solution.freedom)
    used = kernels.any((0, 1, 3)) | (stencil.sites == 0)
    info = {
        "degrees_of_freedom": round(float(freedom[0]), 1),
        "range": float(geometry.distance(0, stencil.sites[used]).max()),
    }
    filters = [
        UniformFilter(
            method="wiener",
            info=info,
            _sampling=data.sampling,
            _angles=data.angles,
            _scale=np.ones(len(data.angles)),
            _shift=np.broadcast_to(shift[:, None], data.angles.shape),
            _basis=basis.functions,
            _level=basis.level,
            _equalising=basis.equalising,
            _offsets=stencil.sites[used],
            _kernel=kernel[:, used],
        )
        for kernel, shift in zip(kernels, shifts, strict=True)
    ]
    result = cross_apply(data, filters, shared_features=True, trained=len(features))
    return replace(result, shortfall=max(choice.shortfall for choice in choices))


class _Sums:
    """The lagged sums of columns (shot, site, column), with some folds left out."""

    def __init__(self, columns: Array, fold: Array, folds: int, stencil: "_Stencil") -> None:
        self._columns, self._fold, self._stencil = columns, fold, stencil
        parts = [columns[fold[:, 0] == index] for index in range(folds)] if fold.shape[1] == 1 else []
        self._parts = [(stencil.lagged(one), one[..., 0].size, one.sum((0, 1), dtype=float)) for one in parts]

    def without(self, left_out: Sequence[int] | Array) -> tuple[Array, float, Array]:
        """The sums about the mean of the other folds, their number of rows, and that mean."""
        if self._parts:
            kept = (one for index, one in enumerate(self._parts) if index not in left_out)
            lagged, rows, sums = map(sum, zip(*kept, strict=True))
            return lagged - np.outer(sums, sums) / rows, float(rows), np.divide(sums, rows)
        # The held-out slab is set to 0. The rest fades out towards it, since a sharp edge would look like noise.
        geometry, held = self._stencil.geometry, np.isin(self._fold[0], left_out)
        axis, window = int(np.argmax(geometry.shape)), np.ones(geometry.sites, np.float32)
        place, length = np.unravel_index(np.arange(geometry.sites), geometry.shape)[axis], geometry.shape[axis]
        if held.any():
            gap = np.minimum((place[held].min() - place) % length, (place - place[held].max()) % length) * ~held
            window = np.sin(np.pi / 2 * np.minimum(gap / min(length / 8, 500), 1)).astype(np.float32)
        mean = np.average(self._columns.mean(0, dtype=float), 0, window)
        faded = (self._columns - mean.astype(np.float32)) * window[:, None]
        return self._stencil.lagged(faded), len(faded) * float(window @ window), mean


class _Stencil:
    """The neighbours of site 0. Opposite ones are added and subtracted, since the differences seldom matter."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        every = np.arange(geometry.sites)
        opposite, distance = geometry.separation(every, np.array(0)), geometry.distance(0, every)
        half = np.flatnonzero(every <= opposite)
        near = half[np.argsort(distance[half], kind="stable")[:_MOST_PAIRS]]
        paired = near[near != opposite[near]]
        first = np.concatenate([near, paired])
        self._sign = np.repeat([1, -1], [len(near), len(paired)])
        self._distance = distance[first]
        self.sites, ends = np.unique(np.concatenate([first, opposite[first]]), return_inverse=True)
        self._ends = ends.reshape(2, -1)
        lags, table = np.unique(geometry.separation(self.sites[:, None], self.sites), return_inverse=True)
        self._lags, self._table = lags, table.reshape(len(self.sites), -1)
        self._opposite_lags = opposite[lags]

    def lagged(self, columns: Array) -> Array:
        """Σ column k at a site times column l at the site one lag on, shaped (lag, k, l)."""
        shape, size = self.geometry.shape, columns.shape[2]
        axes = range(-len(shape), 0)
        if len(columns) >= size:  # Then one matrix for each momentum takes no more room than the columns.
            waves = scipy.fft.rfftn(
                columns.reshape(-1, *shape, size), axes=range(1, len(shape) + 1), workers=usable_cores()
            )
            waves = np.moveaxis(waves, 0, -2).astype(complex, order="C")
            in_space = scipy.fft.irfftn(waves.mT.conj() @ waves, shape, axes=range(len(shape)))
            return in_space.reshape(-1, size, size)[self._lags]
        momenta = scipy.fft.rfftn(
            np.moveaxis(columns, 2, 0).reshape(size, -1, *shape).astype(float, order="C"), axes=axes
        )
        sums = np.empty((len(self._lags), size, size))
        for k, one in enumerate(momenta):
            products = np.einsum("s...,ls...->l...", one.conj(), momenta[k:])
            in_space = scipy.fft.irfftn(products, shape, axes=axes, workers=usable_cores()).reshape(size - k, -1)
            sums[:, k, k:], sums[:, k:, k] = in_space[:, self._lags].T, in_space[:, self._opposite_lags].T
        return sums

    def choose(self, lagged: Array, rows: float, sizes: Array) -> neighbourhood.Choice:
        def best(handicap: float) -> neighbourhood.Choice:
            penalties = [self._distance / reach + handicap * (self._sign < 0) for reach in 2.0 ** np.arange(-1, 6)]
            return neighbourhood.choose(
                penalties, sizes, lambda *chosen: self.solve(lagged, rows, *chosen).risk, rows, _MOST_FEATURES
            )

        # Hopping with a flux, or one-way cross-talk, makes the two directions differ.
        spread = np.sqrt(lagged[self._table[0, 0]].diagonal()) + 1e-300
        uneven = np.abs(lagged[self._table[0]] - lagged[self._table[:, 0]]) / np.outer(spread, spread)
        even = best(1e3)
        return min(even, best(0), key=lambda one: one.risk) if uneven.max() * np.sqrt(rows) > 20 else even

    def solve(self, lagged: Array, rows: float, neighbours: Array, components: Array) -> Solution:
        # The outcome joins as the last component, at site 0.
        neighbours, components = np.append(neighbours, 0), np.append(components, lagged.shape[1] - 1)
        here, there = self._ends[:, neighbours]
        sign, size = self._sign[neighbours], lagged.shape[1]
        within = components[:, None] * size + components

        def between(one: Array, other: Array) -> Array:
            return lagged.ravel().take(self._table[np.ix_(one, other)] * size**2 + within)

        crossed = between(here, there) * sign
        covariance = between(here, here) + crossed + crossed.T + np.outer(sign, sign) * between(there, there)
        return solve_shrunk(covariance / rows, rows, caution=1)

    def kernel(self, choice: neighbourhood.Choice, solution: Solution, components: int) -> Array:
        """Weights (site, component) on `sites`."""
        kernel = np.zeros((len(self.sites), components))
        for ends, sign in zip(self._ends[:, choice.neighbours], (1, self._sign[choice.neighbours]), strict=True):
            np.add.at(kernel, (ends, choice.components), sign * solution.weights / 2)
        return kernel
