"""Lattices whose normal modes are independent copies of the single site.

That holds whenever the hopping matrix is real and all sites are measured and damped alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Its slow submodules load when they are first used.

from postselect._typing import Array
from postselect.models.statespace.system import LinearSystem
from postselect.records.geometry import Geometry


@dataclass(frozen=True, eq=False)
class NormalModes:
    geometry: Geometry
    #: One a mode. On a ring or torus the modes are the momenta, in the order of the FFT.
    frequencies: Array
    #: The single site at frequency 0.
    site: LinearSystem
    #: The modes as columns (site, mode), unless they are plane waves.
    shapes: Array | None = None

    def solve(self, function: Callable[[LinearSystem], Array]) -> Array:
        """Apply `function`, which maps a batch of systems to an array with that batch first, to every mode.

        A large lattice is solved at ever more of its frequencies, until those predict the next ones to 1e-7. The
        rest is interpolated.
        """
        distinct, index = np.unique(self.frequencies.round(13), return_inverse=True)
        stride = 2 ** max(0, int(math.log2(len(distinct) / 128)))
        known = np.union1d(np.arange(0, len(distinct), stride), [len(distinct) - 1])
        values, settled = function(self._batch(distinct[known])), False
        while stride > 1:
            spline = scipy.interpolate.make_interp_spline(distinct[known], values, k=5)
            if settled:
                return spline(distinct)[index]
            stride //= 2
            between = np.setdiff1d(np.arange(0, len(distinct), stride), known)
            exact = function(self._batch(distinct[between]))
            settled = np.abs(spline(distinct[between]) - exact).max() <= 1e-7 * np.abs(exact).max()
            known, order = np.unique(np.append(known, between), return_index=True)
            values = np.concatenate([values, exact])[order]
        return values[index]

    def _batch(self, frequencies: Array) -> LinearSystem:
        site, count = self.site, len(frequencies)
        batch: dict[str, Any] = {name: np.broadcast_to(one, (count, *one.shape)) for name, one in site.arrays.items()}
        batch["drift"] = site.drift + frequencies[:, None, None] * np.array([[0.0, 1.0], [-1.0, 0.0]])
        return replace(site, **batch)

    def to_sites(self, amplitudes: Array) -> Array:
        """A unitary map from the last axis of modes to one of sites. It may overwrite its complex argument."""
        if self.shapes is not None:
            return amplitudes @ self.shapes.T.astype(amplitudes.dtype)
        shape = self.geometry.shape
        grid = amplitudes.reshape(-1, *shape)
        axes = range(1, grid.ndim)
        return scipy.fft.fftn(grid, axes=axes, norm="ortho", overwrite_x=True).reshape(amplitudes.shape)

    def matrix(self, diagonal: Array) -> Array:
        """The matrices (..., site, site) that have these values (..., mode) on the modes."""
        if self.shapes is not None:
            return (self.shapes * diagonal[..., None, :]) @ self.shapes.T
        profile = self.to_sites(diagonal.astype(complex)).real / math.sqrt(self.geometry.sites)
        sites = np.arange(self.geometry.sites)
        return profile[..., self.geometry.separation(sites[:, None], sites)]

    def covariance(self, of_modes: Array) -> Array:
        """From each mode's covariance (mode, 2, 2) to that of (x₁, …, xₙ, p₁, …, pₙ)."""
        blocks = self.matrix(of_modes.transpose(1, 2, 0))
        return blocks.transpose(0, 2, 1, 3).reshape(2 * self.geometry.sites, -1)
