"""The Wiener filter: the solution of S f = g, with S and g measured."""

from dataclasses import replace

import numpy as np
import scipy.special

from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.design import wiener_local, wiener_poles, wiener_uniform
from postselect.analysis.design.fitting import Fit, Options
from postselect.analysis.design.lattice_basis import lattice_basis
from postselect.analysis.filters.linear import FEW_SOURCES

#: With fewer shots a setting, a filter for each site would be mostly noise.
_SHOTS_FOR_LOCAL = 200
_NAME, _CHANCE = "uniformity", 1e-4


def fit(data: Shots, options: Options) -> Fit:
    sampling, geometry = data.sampling, data.sampling.geometry
    few = sampling.sources <= (2 if sampling.plain else FEW_SOURCES) and geometry.sites <= FEW_SOURCES
    if few and data.fold.shape[1] == 1:
        return wiener_poles.fit(data)
    basis = lattice_basis(data)
    if not (geometry.periodic and sampling.plain):
        return wiener_local.fit(data, basis)
    pooled = wiener_uniform.fit(data, basis)
    if not (differ := _sites_differ(data, pooled)):
        gains = " The detectors' gains differ, and were evened out." * (basis.equalising is not None)
        found = "Too few shots to compare the sites." if differ is None else "One filter suits all sites."
        return replace(pooled, checks=[Check(_NAME, None if differ is None else True, found + gains)])
    note = "The sites or their detectors differ, although the lattice is said to be uniform."
    if np.bincount(data.setting).min() >= _SHOTS_FOR_LOCAL:
        message = f"{note} Each site got its own filter; the results are averages over the sites."
        return replace(wiener_local.fit(data, basis), checks=[caveat(_NAME, message, passed=True)])
    message = (
        f"{note} One filter serves them all, so the conditional variance may be too high. With {_SHOTS_FOR_LOCAL} "
        "shots of each final angle, each site gets its own."
    )
    return replace(pooled, checks=[Check(_NAME, False, message)])


def _sites_differ(data: Shots, pooled: Fit) -> bool | None:
    """Whether the residuals' mean, size or slope varies between sites far more than chance allows, and matters."""
    first = np.flatnonzero(data.setting[:5000] == 0)
    estimator = pooled.held_out[first] - pooled.held_out[first].mean()
    left = data.outcome[first] - pooled.held_out[first]
    if (shots := len(left)) < LEAST_SHOTS:
        return None
    for values in (left, np.abs(left), left * estimator):
        pulls = (values.mean(0) - values.mean()) / (values.std() + 1e-300) * np.sqrt(shots)
        # Neighbouring sites move together, so only a part of them counts as independent.
        spectrum = np.mean(np.abs(np.fft.fft(values[:500] - values[:500].mean(0))) ** 2, axis=0)[1:] + 1e-300
        freedom = spectrum.sum() ** 2 / np.sum(spectrum**2)
        if np.abs(pulls).max() > 6.5 or np.mean(pulls**2) > 1.1 * scipy.special.chdtri(freedom, _CHANCE) / freedom:
            return True
    return False
