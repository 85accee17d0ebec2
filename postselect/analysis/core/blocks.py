"""The nearly independent parts of a run, whose scatter gives the error bars: shots, or blocks of a few large shots."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.records.geometry import Geometry

#: Below this, the error of a variance is itself too uncertain to quote.
LEAST_SHOTS = 30
#: A uniform lattice may have fewer shots, if they have this many sites in all.
LEAST_SITES = 2000
_WANTED_BLOCKS, _SMALLEST_BLOCK = 100, 64


@dataclass(frozen=True)
class Blocks:
    geometry: Geometry
    #: Into how many pieces each axis of a shot is cut.
    cuts: tuple[int, ...]

    @classmethod
    def of(cls, geometry: Geometry, shots: int) -> Self:
        count = 1 if shots >= LEAST_SHOTS else min(math.ceil(_WANTED_BLOCKS / shots), geometry.sites // _SMALLEST_BLOCK)
        cuts = np.ones(len(geometry.shape), int)
        while cuts.prod() < count:
            cuts[np.argmax(geometry.shape / cuts)] += 1
        return cls(geometry, tuple(cuts.tolist()))

    @property
    def whole_shots(self) -> bool:
        return math.prod(self.cuts) == 1

    def finer(self, factor: int) -> Self:
        """With each side shorter by `factor`, down to one site."""
        return type(self)(
            self.geometry, tuple(np.minimum(np.multiply(self.cuts, factor), self.geometry.shape).tolist())
        )

    def means(self, values: Array) -> Array:
        """From one value for each (shot, site) to one for each block."""
        if self.whole_shots:
            return values.mean(1) if values.shape[1] > 1 else values[:, 0]
        grid = values.reshape(-1, *self.geometry.shape)
        for axis, (length, pieces) in enumerate(zip(self.geometry.shape, self.cuts, strict=True), 1):
            edges = np.arange(pieces + 1) * length // pieces
            sizes = np.diff(edges).reshape(-1, *[1] * (grid.ndim - axis - 1))
            grid = np.add.reduceat(grid, edges[:-1], axis) / sizes
        return grid.ravel()
