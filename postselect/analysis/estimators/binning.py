"""The paper's protocol: group the shots by their estimator, and take the variance within each group."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.data import select_shots
from postselect.analysis.core.estimates import Estimate, mean_of
from postselect.analysis.display.bin_panels import draw_bin_counts, draw_bin_variances
from postselect.analysis.display.content import Panel, overview
from postselect.analysis.estimators.residuals import Residuals
from postselect.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LADDER = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 60, 100, 140, 200)


def assign_bins(estimator: Array, bins: int) -> tuple[Array, Array]:
    """Edges of equal bins over the estimator's range, and each shot's bin."""
    edges = np.linspace(estimator.min(), estimator.max(), bins + 1)
    # Arithmetic is several times faster than a search. It may be off by one bin at an edge.
    index = ((estimator - edges[0]) * (bins / (edges[-1] - edges[0] or 1))).astype(np.intp).clip(0, bins - 1)
    index -= estimator < edges[index]
    index += estimator >= np.append(edges[1:-1], np.inf)[index]
    return edges, index


def within_bins(index: Array, first: Array, second: Array) -> Array:
    """For each shot, a term whose mean over its bin is the bin's unbiased covariance; NaN if it is alone."""
    count = np.bincount(index)

    def centred(values: Array) -> Array:
        return values - (np.bincount(index, values) / np.maximum(count, 1))[index]

    terms = centred(first)
    terms *= terms if second is first else centred(second)
    terms *= (count / np.where(count > 1, count - 1, np.nan))[index]
    return terms


def bin_means(index: Array, values: Array, bins: int) -> tuple[Array, Array]:
    """The mean of `values` in each bin and its error; NaN where a bin has too few shots."""
    count = np.bincount(index, minlength=bins)
    filled = np.where(count > 0, count, np.nan)
    mean = np.bincount(index, values, bins) / filled
    return mean, np.sqrt(np.bincount(index, within_bins(index, values, values), bins)) / filled


def bin_ladder(most: float) -> list[int]:
    """Numbers of bins for a convergence curve."""
    return [bins for bins in _LADDER if bins <= max(most, 1)]


class Points:
    """The estimators and outcomes to bin: one site's in each shot, or with few shots those of every site."""

    def __init__(self, residuals: Residuals, site: int, shots: int | None = None) -> None:
        self._residuals, self.site = residuals, site
        self.name = residuals.data.name_of(residuals.setting)
        geometry = residuals.blocks.geometry
        self._pooled = len(residuals.shots) < LEAST_SHOTS
        back = geometry.separation(np.array(site), np.array(0))
        sites = geometry.separation(back, np.arange(geometry.sites)) if self._pooled else np.array([site])
        chosen = slice(site, site + 1) if len(sites) == 1 else sites
        self.estimator, self.outcome = (
            residuals.own(one[:, chosen])[:shots].ravel() for one in (residuals.fit.held_out, residuals.data.outcome)
        )

    def noise_with(self, other: "Points") -> float:
        return self._residuals.noise_between(self.site, other.site)

    def average(self, terms: Array, other: "Points") -> Estimate:
        """Average the bins' covariances with `other`, each weighted by its points, and take off the readout's noise."""
        return self._residuals.less_noise(self._mean(terms), self.site, other.site)

    def _mean(self, terms: Array) -> Estimate:
        """Points alone in their bins are left out."""
        shared = ~np.isnan(terms)
        if shared.sum() < 2:
            raise InputError("There are too many bins: no two shots share one.")
        if not self._pooled:
            return mean_of(terms if shared.all() else terms[shared])
        filled = np.where(shared, terms, terms[shared].mean())
        return mean_of(self._residuals.blocks.means(filled.reshape(len(self._residuals.shots), -1)))

    def select(self, chosen: Array) -> xr.Dataset:
        if self._pooled:
            raise InputError("With so few shots the bins hold sites, not shots, so a bin is no run.")
        return select_shots(self._residuals.data.run, self._residuals.shots[chosen])


@dataclass(frozen=True, eq=False, repr=False)
class Binning:
    """Shots in equal bins of one site's estimator. Made by `Result.binned`.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> result.binned(10).table.shots.sum().item()
    500
    """

    _points: Points
    _bins: int

    def __repr__(self) -> str:
        return f"<Binning: {self._bins} bins; variance of {self._points.name} {self.variance}>"

    @cached_property
    def _assignment(self) -> tuple[Array, Array]:
        return assign_bins(self._points.estimator, self._bins)

    @cached_property
    def _terms(self) -> Array:
        return within_bins(self._assignment[1], self._points.outcome, self._points.outcome)

    @property
    def variance(self) -> Estimate:
        """The variance within bins, averaged with their shots as weights. The bins add about width²/12."""
        return self._points.average(self._terms, self._points)

    @cached_property
    def table(self) -> xr.Dataset:
        """A dataset of each bin's `lower` and `upper` edge, `shots`, and the `mean` and `variance` of its outcomes.

        The last two have a `mean_error` and a `variance_error`.
        """
        edges, index = self._assignment
        count = np.bincount(index, minlength=self._bins)
        mean, mean_error = bin_means(index, self._points.outcome, self._bins)
        variance, scatter = bin_means(index, self._terms, self._bins)
        # A few shots understate their own scatter; a Gaussian's is the floor.
        gaussian = variance * np.sqrt(2 / np.maximum(count - 1, 1))
        columns = {
            "lower": edges[:-1],
            "upper": edges[1:],
            "shots": count,
            "mean": mean,
            "mean_error": mean_error,
            "variance": variance - self._points.noise_with(self._points),
            "variance_error": np.where(count < 30, np.maximum(scatter, gaussian), scatter),
        }
        centres = ("bin", (edges[:-1] + edges[1:]) / 2)
        return xr.Dataset({name: ("bin", one) for name, one in columns.items()}, coords={"centre": centres})

    def ensemble(self, index: int) -> xr.Dataset:
        """The postselected run of one bin.

        Args:
            index: The bin, counted from 0.

        Returns:
            A run of that bin's shots, under their original numbers.

        Raises:
            InputError: If there is no such bin, or if the bins hold the sites of a few shots.
        """
        if index not in range(self._bins):
            raise InputError(f"index must be a bin from 0 to {self._bins - 1}, got {index!r}.")
        return self._points.select(self._assignment[1] == index)

    def plot(self) -> "Figure":
        """Draw the number of shots and the variance in each bin."""
        panels = {"Shots in each bin": draw_bin_counts, "Variance in each bin": draw_bin_variances}
        return overview(
            [Panel(title, "", partial(draw, self.table, self._points.name)) for title, draw in panels.items()]
        )
