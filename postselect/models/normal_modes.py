"""Lattices whose normal modes are independent copies of the single site.

That holds whenever the hopping matrix is real and all sites are measured and damped alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.interpolate

from postselect._typing import Array
from postselect.models.linear import LinearSystem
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

    def solve(self, function: Callable[[LinearSystem], Array], duration: float) -> Array:
        """Apply `function`, which maps a batch of systems to an array with that batch first, to every mode.

        Nothing that happens within `duration` can change faster with the frequency than exp(2i·frequency·duration),
        so a very large lattice is solved at fewer frequencies and interpolated, to about 1e-9.
        """
        distinct, index = np.unique(self.frequencies.round(13), return_inverse=True)
        count = 200 + math.ceil(40 * duration * np.ptp(distinct))
        nodes = distinct if len(distinct) <= 2 * count else np.linspace(distinct[0], distinct[-1], count)
        site = self.site
        batch: dict[str, Any] = {name: np.broadcast_to(value, (len(nodes), *value.shape)) for name, value in site.arrays.items()}
        batch["drift"] = site.drift + nodes[:, None, None] * np.array([[0.0, 1.0], [-1.0, 0.0]])
        values = function(replace(site, **batch))
        if nodes is not distinct:
            values = scipy.interpolate.make_interp_spline(nodes, values, k=5)(distinct).astype(values.dtype)
        return values[index]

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
