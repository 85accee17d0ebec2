"""The Wiener filter: the solution of S f = g, with S and g measured."""

import numpy as np

from postselect.analysis.filters import wiener_local, wiener_site, wiener_uniform
from postselect.analysis.filters.comparison import cost_of
from postselect.analysis.filters.fitting import Fit, Options
from postselect.analysis.filters.lattice_basis import lattice_basis
from postselect.analysis.observations import Observations

#: With fewer shots a setting, a filter for each site would be mostly noise.
_SHOTS_FOR_LOCAL = 200


def fit(data: Observations, options: Options) -> Fit:
    geometry = data.sampling.geometry
    if geometry.sites == 1:
        return wiener_site.fit(data)
    basis = lattice_basis(data)
    if not geometry.periodic:
        return wiener_local.fit(data, *basis)
    pooled = wiener_uniform.fit(data, *basis)
    if not _sites_differ(data, pooled):
        return pooled
    note = "The sites or their detectors differ, although the lattice is said to be uniform."
    if np.bincount(data.setting).min() >= _SHOTS_FOR_LOCAL:
        local = wiener_local.fit(data, *basis)
        if cost_of(data, local).mean() < cost_of(data, pooled).mean():
            local.warnings.append(f"{note} Each site got its own filter; the results are averages over the sites.")
            return local
    pooled.warnings.append(f"{note} One filter serves them all, so the conditional variance may be too high.")
    return pooled


def _sites_differ(data: Observations, pooled: Fit) -> bool:
    """Whether the residuals' mean or size varies between sites far more than chance allows."""
    left = (data.outcome[:5000] - pooled.held_out[:5000])[data.setting[:5000] == 0]
    shots, sites = left.shape
    if shots < 30:
        return False
    for values in (left, np.abs(left)):
        pulls = (values.mean(0) - values.mean()) / (values.std() + 1e-300) * np.sqrt(shots)
        # Neighbouring sites move together, which makes the mean square noisier.
        if np.abs(pulls).max() > 6.5 or np.mean(pulls**2) > 1.5 + 15 / np.sqrt(sites):
            return True
    return False
