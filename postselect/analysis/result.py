"""The result of postselecting a run with outcomes."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import xarray as xr

from postselect._checks import whole_number
from postselect.analysis.binning import Binning, bin_ladder
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.comparison import Score
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.observations import Observations
from postselect.analysis.presentation import Presentable
from postselect.analysis.variances import Variances, variances_of
from postselect.errors import InputError
from postselect.records.schema import run_warnings

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content


class Result(Presentable):
    """What postselection recovers from a run. Made by `analyze`.

    Attributes:
        run: The run that was analysed.
        shots: Its number of shots.
        filter: The filter, designed on all shots.
        quadratures: The variances of each measured quadrature, by name. The first is the headline.
        comparison: The filters that were tried, best first.
        warnings: Reasons to doubt the numbers.
    """

    def __init__(self, data: Observations, fit: Fit, comparison: list[Score], others: list[Filter]) -> None:
        self._data, self._fit = data, fit
        self._filters = {one.method: one for one in (fit.filter, *others)}
        self.run: xr.Dataset = data.run
        self.shots: int = len(data.outcome)
        self.filter: Filter = fit.filter
        self.comparison = comparison
        self.quadratures: dict[str, Variances] = {}
        self.warnings: list[str] = [*run_warnings(data.run), *fit.warnings]
        for setting in range(len(data.angles)):
            self.quadratures[data.name_of(setting)], notes = variances_of(data, fit, setting)
            self.warnings += notes
        self._headline = next(iter(self.quadratures.values()))

    @property
    def conditional_variance(self) -> Estimate:
        """The variance within a trajectory. It is an upper bound: a better filter could only lower it."""
        return self._headline.conditional_variance

    @property
    def unconditional_variance(self) -> Estimate:
        """The variance over all shots, with no postselection."""
        return self._headline.unconditional_variance

    @property
    def unexplained_fraction(self) -> Estimate:
        """The held-out residual variance over the unconditional one."""
        return self._headline.unexplained_fraction

    @property
    def estimator(self) -> xr.DataArray:
        """Each shot's estimator (shot, site), from a filter that never saw that shot's outcome."""
        return xr.DataArray(self._fit.held_out, dims=("shot", "site"), name="estimator")

    def binned(self, bins: int = 40, *, site: int = 0, quadrature: str | None = None) -> Binning:
        """Postselect as the paper does, in `bins` equal bins of one site's estimator."""
        setting = self._setting(quadrature)
        shots = self._data.shots_of(setting)
        estimator, outcome = (array[shots, self._site(site)] for array in (self._fit.held_out, self._data.outcome))
        return Binning(self.run, shots, estimator, outcome, whole_number("bins", bins), self._data.name_of(setting))

    @cached_property
    def convergence(self) -> xr.Dataset:
        """The binned `variance` of site 0 and its `error`, against the number of `bins`."""
        ladder = bin_ladder(self._headline.shots / 5)
        found = [self.binned(bins).variance for bins in ladder]
        columns = {"variance": [one.value for one in found], "error": [one.error for one in found]}
        return xr.Dataset({name: ("bins", values) for name, values in columns.items()}, coords={"bins": ladder})

    def to_dict(self) -> dict[str, Any]:
        curve = self.convergence
        return {
            **self._headline.to_dict(),
            "shots": self.shots,
            "quadrature": next(iter(self.quadratures)),
            "quadratures": {name: one.to_dict() for name, one in self.quadratures.items()},
            "method": self.filter.method,
            "comparison": [score.to_dict() for score in self.comparison],
            "binning": {
                "bins": curve.bins.values.tolist(),
                "value": curve.variance.values.tolist(),
                "error": curve.error.values.tolist(),
            },
            "warnings": self.warnings,
        }

    def _arrays(self) -> xr.Dataset:
        measured = {name: self.run[name].variable for name in ("outcome", "angle") if name in self.run}
        return xr.Dataset({"estimator": self.estimator, **measured})

    def _content(self) -> "Content":
        from postselect.analysis.display.outcome_content import content

        return content(self)

    def _setting(self, quadrature: str | None) -> int:
        names = list(self.quadratures)
        if quadrature is not None and quadrature not in names:
            raise InputError(f"The run did not measure {quadrature!r}. It measured {', '.join(names)}.")
        return 0 if quadrature is None else names.index(quadrature)

    def _site(self, site: int) -> int:
        sites = self._data.sampling.geometry.sites
        if site not in range(sites):
            raise InputError(f"site must be from 0 to {sites - 1}, got {site!r}.")
        return site
