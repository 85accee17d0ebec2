"""The Wiener filter of many channels that all differ: each outcome is regressed on its own neighbours."""

from dataclasses import replace

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.moments import Moments, training_sets
from postselect.analysis.design import neighbourhood
from postselect.analysis.design.fitting import Fit, cross_apply
from postselect.analysis.design.lattice_basis import LatticeBasis
from postselect.analysis.filters.linear import LocalFilter, training_features
from postselect.analysis.inference.shrinkage import lower_root, solve_shrunk
from postselect.records.sampling import Sampling

_TRAINING_SITES = 6_000_000
_MOST_NEIGHBOURS, _MOST_FEATURES = 96, 500
#: Up to this many sites, every pair is tried for a coupling that the geometry does not show.
_SEARCHED_SITES = 600


def fit(data: Shots, basis: LatticeBasis) -> Fit:
    sites, settings = data.sampling.geometry.sites, len(data.angles)
    wanted = max(_TRAINING_SITES // data.sampling.sources, 1000 * settings)
    features = training_features(data, basis.functions, basis.level, wanted)
    trained, centre = len(features), features.mean(0, dtype=float)
    features -= centre
    unit = np.sqrt(np.einsum("sik,sik->ik", features, features, dtype=float) / trained)
    unit = np.where(unit > 1e-6 * np.abs(centre), unit, np.inf)  # A source may be the same in every shot.
    features /= unit
    groups = [np.flatnonzero(data.setting[:trained] == setting) for setting in range(settings)]
    half, filters, shortfall = 2 * np.arange(data.folds) // data.folds, {}, 0.0
    for side in (0, 1):
        others = [shots[half[data.fold[shots, 0]] != side] for shots in groups]
        sources = _neighbours(features[others[0]], data.outcome[others[0]], data.sampling)
        choices = [_Problem(features, data, shots, sources).choose(basis.sizes) for shots in others]
        sources = sources[:, : max(choice.neighbours.max() for choice in choices) + 1]
        shortfall = max(shortfall, *(choice.shortfall for choice in choices))

        served = [*np.flatnonzero(half == side), *[data.folds] * (not side)]
        weights = np.zeros((len(served), settings, *sources.shape, len(basis.sizes)))
        shifts, freedom = np.empty(weights.shape[:3]), np.empty(weights.shape[1:3])
        for setting, (shots, choice) in enumerate(zip(groups, choices, strict=True)):
            problem = _Problem(features, data, shots, sources)
            for site in range(sites):
                chosen = sources[site, choice.neighbours], choice.components
                sets = problem.training_sets(site, choice.neighbours, choice.components)
                for index, moments in enumerate(sets[fold] for fold in served):
                    solution = solve_shrunk(moments.covariance, moments.count, caution=1)
                    own = solution.weights / unit[chosen] * problem.spread[site]
                    weights[index, setting, site, choice.neighbours, choice.components] = own
                    intercept = (moments.mean[-1] - solution.weights @ moments.mean[:-1]) * problem.spread[site]
                    shifts[index, setting, site] = intercept + problem.mean[site] - own @ centre[chosen]
                freedom[setting, site] = solution.freedom
        for fold, one, shift in zip(served, weights, shifts, strict=True):
            filters[fold] = LocalFilter(
                method="wiener",
                info={"degrees_of_freedom": round(float(freedom[0].sum()), 1), "neighbours": sources.shape[1]},
                _sampling=data.sampling,
                _angles=data.angles,
                _scale=np.ones(settings),
                _shift=shift,
                _basis=basis.functions,
                _level=basis.level,
                _sources=sources,
                _weights=one,
            )
    result = cross_apply(data, [filters[fold] for fold in sorted(filters)], shared_features=True, trained=trained)
    return replace(result, shortfall=shortfall)


class _Problem:
    """The regressions of one setting."""

    def __init__(self, features: Array, data: Shots, shots: Array, sources: Array) -> None:
        outcome, fold = data.outcome, data.fold[:, 0]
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


def _neighbours(features: Array, outcome: Array, sampling: Sampling) -> Array:
    """For each site: its own source, those that clearly add to what that one says, and then the nearest."""
    (shots, sources, components), geometry = features.shape, sampling.geometry
    sites, every = geometry.sites, np.arange(sources)
    # Channels and inputs are taken to be shared out along the sites in order. An input may act on them all.
    place = np.concatenate(
        [np.arange(count) * sites // max(count, 1) for count in (sampling.channels, sampling.inputs)]
    )
    common = (every >= sampling.channels) & (sampling.inputs % sites > 0)
    home, worth = np.arange(sites) * sampling.channels // sites, np.zeros((1, 1))
    if sources * sites <= _SEARCHED_SITES**2 and shots > 5 * components:
        own = (features - features.mean(0)).transpose(1, 0, 2)
        roots = np.array([lower_root((one.T @ one).astype(float) + 1e-20 * np.eye(components)) for one in own])
        whitened = own @ np.linalg.inv(roots).mT.astype(np.float32)

        def explained(left: Array) -> Array:
            found = ((whitened.mT @ (left / (left.std(0) + 1e-300)).astype(np.float32)) ** 2).sum(1).T
            return found * (found > scipy.special.chdtri(components, 1e-3 / (sites * sources)))

        left = outcome - outcome.mean(0)
        if not sampling.plain:
            home = np.where((first := explained(left)).any(1), first.argmax(1), home)
        worth = explained(left - (whitened[home] @ (whitened[home].mT @ left.T[..., None]))[..., 0].T)
    worth = np.broadcast_to(worth, (sites, sources))
    ranked = (
        np.lexsort((np.where(common, 0.5, geometry.distance(site, place)), -worth[site], every != home[site]))
        for site in range(sites)
    )
    return np.array([order[:_MOST_NEIGHBOURS] for order in ranked])
