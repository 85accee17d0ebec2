"""The paper's protocol on a lattice: group the shots by two sites' estimators, and take each group's covariance."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display.bin_panels import draw_cells
from postselect.analysis.display.content import Panel, overview
from postselect.analysis.estimators.binning import Points, assign_bins, bin_means, within_bins
from postselect.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class PairBinning:
    """Shots on a square grid of two sites' estimators. Made by `Result.binned_pair`.

    >>> run = ps.simulate(ps.Lattice(sites=4), shots=300, dt=0.2, seed=1).run
    >>> abs(ps.analyze(run, method="wiener").binned_pair(0, 1, 4).covariance.value) < 1
    True
    """

    _first: Points
    _second: Points
    _bins: int

    def __repr__(self) -> str:
        return f"<PairBinning: {self._bins} by {self._bins} bins; covariance of {self._first.name} {self.covariance}>"

    @cached_property
    def _assignment(self) -> tuple[list[Array], Array]:
        (edges, row), (edges2, column) = (assign_bins(one.estimator, self._bins) for one in (self._first, self._second))
        return [edges, edges2], row * self._bins + column

    @cached_property
    def _terms(self) -> Array:
        return within_bins(self._assignment[1], self._first.outcome, self._second.outcome)

    @property
    def covariance(self) -> Estimate:
        """The covariance of the two outcomes within bins, averaged with their shots as weights."""
        return self._first.average(self._terms, self._second)

    @cached_property
    def table(self) -> xr.Dataset:
        """A dataset (bin, bin2) of the number of `shots`, and their `covariance` with its `error`."""
        (edges, index), size = self._assignment, self._bins**2
        covariance, error = bin_means(index, self._terms, size)
        covariance -= self._first.noise_with(self._second)
        columns = {"shots": np.bincount(index, minlength=size), "covariance": covariance, "error": error}
        dims = ("bin", "bin2")
        centres = {
            name: (dim, (one[:-1] + one[1:]) / 2)
            for name, dim, one in zip(("centre", "centre2"), dims, edges, strict=True)
        }
        return xr.Dataset({name: (dims, one.reshape(self._bins, -1)) for name, one in columns.items()}, coords=centres)

    def ensemble(self, index: int, index2: int) -> xr.Dataset:
        """The postselected run of one bin.

        Args:
            index: The bin of the first site's estimator, counted from 0.
            index2: That of the second site's.

        Returns:
            A run of that bin's shots, under their original numbers.

        Raises:
            InputError: If there is no such bin, or if the bins hold the sites of a few shots.
        """
        if index not in range(self._bins) or index2 not in range(self._bins):
            raise InputError(f"Each index must be a bin from 0 to {self._bins - 1}, got {index!r} and {index2!r}.")
        return self._first.select(self._assignment[1] == index * self._bins + index2)

    def plot(self) -> "Figure":
        """Draw the number of shots and the covariance in each bin."""
        names = [f"estimator of {one.name} at site {one.site}" for one in (self._first, self._second)]
        draw = partial(draw_cells, self.table, self._assignment[0], names)
        titles = {"shots": "Shots in each bin", "covariance": "Covariance in each bin"}
        return overview([Panel(title, "", partial(draw, column)) for column, title in titles.items()])
