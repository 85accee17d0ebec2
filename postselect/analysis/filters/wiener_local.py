"""The Wiener filter of sites that all differ: each is regressed on its own neighbours."""

from dataclasses import replace

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.filters import neighbourhood
from postselect.analysis.filters.fitting import Fit, cross_apply
from postselect.analysis.filters.linear import LocalFilter, training_features
from postselect.analysis.filters.shrinkage import lower_root, solve_shrunk
from postselect.analysis.moments import Moments, training_sets
from postselect.analysis.observations import Observations
from postselect.records.geometry import Geometry

_TRAINING_SITES = 6_000_000
_MOST_NEIGHBOURS, _MOST_FEATURES = 96, 500
#: Up to this many sites, every pair is tried for a coupling that the geometry does not show.
_SEARCHED_SITES = 600


def fit(data: Observations, basis: Array, sizes: Array, level: float) -> Fit:
    sites, settings = data.sampling.geometry.sites, len(data.angles)
    features = training_features(data, basis, level, max(_TRAINING_SITES // sites, 1000 * settings))
    trained, centre = len(features), features.mean(0, dtype=float)
    features -= centre
    unit = np.sqrt(np.einsum("sik,sik->ik", features, features, dtype=float) / trained) + 1e-30
    features /= unit
    groups = [np.flatnonzero(data.setting[:trained] == setting) for setting in range(settings)]
    sources = _neighbours(features[groups[0]], data.outcome[groups[0]], data.sampling.geometry)
    problems = [_Problem(features, data.outcome, data.fold[:, 0], shots, sources) for shots in groups]
    choices = [problem.choose(sizes) for problem in problems]
    sources = sources[:, : max(choice.neighbours.max() for choice in choices) + 1]

    weights = np.zeros((data.folds + 1, settings, *sources.shape, len(sizes)))
    shifts, freedom = np.empty(weights.shape[:3]), np.empty(weights.shape[1:3])
    for setting, (problem, choice) in enumerate(zip(problems, choices, strict=True)):
        for site in range(sites):
            chosen = sources[site, choice.neighbours], choice.components
            for index, moments in enumerate(problem.training_sets(site, choice.neighbours, choice.components)):
                solution = solve_shrunk(moments.covariance, moments.count, caution=1)
                own = solution.weights / unit[chosen] * problem.spread[site]
                weights[index, setting, site, choice.neighbours, choice.components] = own
                intercept = (moments.mean[-1] - solution.weights @ moments.mean[:-1]) * problem.spread[site]
                shifts[index, setting, site] = intercept + problem.mean[site] - own @ centre[chosen]
            freedom[setting, site] = solution.freedom
    filters = [
        LocalFilter(
            method="wiener",
            info={"degrees_of_freedom": round(float(freedom[0].sum()), 1), "neighbours": sources.shape[1]},
            _sampling=data.sampling,
            _angles=data.angles,
            _scale=np.ones(settings),
            _shift=shift,
            _basis=basis,
            _level=level,
            _sources=sources,
            _weights=one,
        )
        for one, shift in zip(weights, shifts, strict=True)
    ]
    result = cross_apply(data, filters, shared_features=True, trained=trained)
    return replace(result, shortfall=max(choice.shortfall for choice in choices))


class _Problem:
    """The regressions of one setting."""

    def __init__(self, features: Array, outcome: Array, fold: Array, shots: Array, sources: Array) -> None:
        shots = shots[np.argsort(fold[shots], kind="stable")]
        self._features = np.ascontiguousarray(features[shots].transpose(1, 2, 0))
        self.mean, self.spread = outcome[shots].mean(0), outcome[shots].std(0) + 1e-300
        self._outcome = ((outcome[shots] - self.mean) / self.spread).T
        self._edges, self._sources = np.flatnonzero(np.diff(fold[shots])) + 1, sources

    def _rows(self, site: int, neighbours: Array, components: Array) -> Array:
        return np.vstack([self._features[self._sources[site, neighbours], components], self._outcome[site]]).T

    def training_sets(self, site: int, neighbours: Array, components: Array) -> list[Moments]:
        return training_sets(
            [Moments.of(part) for part in np.split(self._rows(site, neighbours, components), self._edges)]
        )

    def choose(self, sizes: Array) -> neighbourhood.Choice:
        """One choice for all sites, from a few of them."""
        sites, shots = self._outcome.shape
        sample = np.unique(np.linspace(0, sites - 1, 5).astype(int))

        def risk(neighbours: Array, components: Array) -> float:
            moments = (Moments.of(self._rows(site, neighbours, components)) for site in sample)
            return float(np.mean([solve_shrunk(one.covariance, shots, caution=1).risk for one in moments]))

        penalties = [np.arange(self._sources.shape[1]) / reach for reach in (1, 2, 4, 8, 16)]
        return neighbourhood.choose(penalties, sizes, risk, shots, _MOST_FEATURES)


def _neighbours(features: Array, outcome: Array, geometry: Geometry) -> Array:
    """For each site: itself, the sites that clearly add to what its own record says, and then the nearest."""
    shots, sites, components = features.shape
    every = np.arange(sites)
    worth = np.zeros((sites, sites) if sites <= _SEARCHED_SITES else (1, 1))
    if sites <= _SEARCHED_SITES and shots > 5 * components:
        own = (features - features.mean(0)).transpose(1, 0, 2)
        roots = np.array([lower_root((one.T @ one).astype(float) + 1e-20 * np.eye(components)) for one in own])
        whitened = own @ np.linalg.inv(roots).mT.astype(np.float32)
        left = (outcome - outcome.mean(0)).T[..., None]
        left = (left - whitened @ (whitened.mT @ left))[..., 0]
        left /= left.std(1, keepdims=True) + 1e-300
        worth = ((whitened.mT @ left.T.astype(np.float32)) ** 2).sum(1).T
        # Only what chance cannot explain may steer the choice, since held-out shots take part in it.
        worth *= worth > scipy.special.chdtri(components, 1e-3 / sites**2)
    worth = np.broadcast_to(worth, (sites, sites))
    ranked = (np.lexsort((geometry.distance(site, every), -worth[site], every != site)) for site in range(sites))
    return np.array([order[:_MOST_NEIGHBOURS] for order in ranked])
