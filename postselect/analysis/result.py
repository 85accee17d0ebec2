"""The result of postselecting a run with outcomes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect._checks import whole_number
from postselect._typing import Array
from postselect.analysis import profiles
from postselect.analysis.binning import Binning, Points, bin_ladder
from postselect.analysis.blocks import LEAST_SHOTS
from postselect.analysis.compression import KeptFit
from postselect.analysis.covariances import chosen_sites, covariance_of
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.comparison import Score
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.memory import memory_time
from postselect.analysis.observations import Observations
from postselect.analysis.pair_binning import PairBinning
from postselect.analysis.presentation import Presentable
from postselect.analysis.quality import record_doubts, timing_doubts
from postselect.analysis.residuals import Residuals, Sample
from postselect.analysis.selection import Selection, select
from postselect.analysis.state import GaussianState, determines_state
from postselect.analysis.variances import Variances, variances_of
from postselect.errors import InputError
from postselect.records.chunks import records_of
from postselect.records.schema import MODEL_UNITS, run_warnings, time_units

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content
    from postselect.analysis.filters.export import Export

_MOST_IN_A_CURVE = 200_000
_NEEDS_ALL = f"needs three final quadratures (--measure all) and {LEAST_SHOTS} shots of each."


def check_block(block: int | None, angles: Array, shots: int) -> None:
    """Refuse a block that these settings (setting, site) cannot give the entropy of."""
    if block is not None:
        chosen_sites(whole_number("block", block), angles.shape[1])
        if not determines_state(angles) or shots < LEAST_SHOTS * len(angles):
            raise InputError(f"The entropy of a block {_NEEDS_ALL}")


class Result(Presentable):
    """What postselection recovers from a run. Made by `analyze`.

    Where a method takes a `quadrature`, the default is the first of `quadratures`.

    Attributes:
        run: The run that was analysed.
        shots: Its number of shots.
        filter: The filter, designed on the whole run.
        reason: Why that filter was used.
        quadratures: The variances of each measured quadrature, by name. The first is the headline.
        comparison: The filters that were tried, best first.
        warnings: Reasons to doubt the numbers.
    """

    def __init__(
        self, data: Observations, fits: list[Fit], comparison: list[Score], reason: str, block: int | None
    ) -> None:
        self._data, self._fit, self._block = data, fits[0], block
        self._filters = {one.filter.method: one.filter for one in fits}
        self._settings = [Residuals(data, self._fit, setting) for setting in range(len(data.angles))]
        self._profiles: dict[tuple[int, str], Sample] = {}
        self.run: xr.Dataset = data.run
        self.shots: int = len(data.outcome)
        self.filter: Filter = self._fit.filter
        self.reason = reason
        self.comparison: list[Score] = comparison
        self.quadratures: dict[str, Variances] = {}
        self.warnings: list[str] = [*run_warnings(data.run), *self._fit.warnings]
        for residuals in self._settings:
            self.quadratures[data.name_of(residuals.setting)], notes = variances_of(residuals)
            self.warnings += notes
        self.warnings += record_doubts(data.run)
        if self._settings[0].predicts and time_units(data.run) != MODEL_UNITS:  # An ideal model checks its own timing.
            self.warnings += timing_doubts(self.filter, self.memory_time)
        self._headline = next(iter(self.quadratures.values()))
        enough = min(one.shots for one in self.quadratures.values()) >= LEAST_SHOTS
        # A conditional variance beside an unconditional one is no covariance of any state.
        enough &= len({one.predicts for one in self._settings}) == 1
        self._state = GaussianState(self._settings) if enough and determines_state(data.angles) else None
        if self._state is not None:
            self.warnings += self._state.doubts(block)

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
        """Each shot's estimator (shot, site), from a filter that never saw that outcome."""
        return xr.DataArray(self._fit.held_out, dims=("shot", "site"), name="estimator")

    @property
    def state(self) -> GaussianState:
        """The full conditional covariance, with purity, squeezing and entanglement."""
        if self._state is None:
            raise InputError(f"The full covariance {_NEEDS_ALL} The record must predict them all, or none.")
        return self._state

    @cached_property
    def memory_time(self) -> Estimate | None:
        """The decay time of the filter's slowest part; None unless it is a learned, damped oscillation."""
        if isinstance(self._fit, KeptFit):
            return self._fit.memory_time
        return memory_time(self._fit) if self._settings[0].predicts else None

    def correlator(self, quadrature: str | None = None, *, form: str = "conditional") -> xr.Dataset:
        """`value` and `error` against `distance`, averaged over all pairs of sites that far apart along an axis.

        The "conditional" form is the paper's C(r), free of bins. "estimators" is the same as products of outcomes
        less products of estimators, which is noisier. "unconditional" has no postselection.
        """
        sample = self._profile(quadrature, form)
        variables = {"value": ("distance", sample.value), "error": ("distance", sample.error)}
        return xr.Dataset(variables, coords={"distance": np.arange(len(sample.value))})

    def covariance(self, quadrature: str | None = None, *, sites: Sequence[int] | None = None) -> xr.Dataset:
        """`value` and `error` of the conditional covariance between any two of `sites`, by default all."""
        chosen = chosen_sites(sites, self._data.sampling.geometry.sites)
        sample, dims = covariance_of(self._residuals(quadrature), chosen), ("site", "site2")
        return xr.Dataset({"value": (dims, sample.value), "error": (dims, sample.error)}, dict.fromkeys(dims, chosen))

    def correlation_length(self, quadrature: str | None = None) -> Estimate | None:
        """ξ in sites, from the tail of x's or p's correlator; None if that is lost in noise or has another form."""
        residuals = self._residuals(quadrature)
        axes = sum(length > 1 for length in self._data.sampling.geometry.shape)
        # The tails of x and p differ by a power of the distance, and other quadratures mix the two.
        power = {"x": 1, "p": -1}.get(self._data.name_of(residuals.setting))
        if power is None or not residuals.predicts:
            return None
        geometry = self._data.sampling.geometry
        period = geometry.sites if geometry.periodic and axes == 1 else np.inf
        return profiles.correlation_length(self._profile(quadrature, "conditional"), (axes + power) / 2, period)

    def separations(self, quadrature: str | None = None) -> xr.Dataset:
        """The paper's check for single samples, against the `separation` of the regions that are averaged.

        `value` and `error` are the conditional variance from sites that far apart, which should settle.
        `block_error` is the error of the whole average if blocks of that size are independent, which should level off.
        """
        return profiles.separation_check(self._residuals(quadrature))

    def binned(self, bins: int = 40, *, site: int = 0, quadrature: str | None = None) -> Binning:
        """Postselect as the paper does, in equal bins of one site's estimator. With few shots, all sites are binned."""
        return Binning(Points(self._residuals(quadrature), self._site(site)), whole_number("bins", bins))

    def binned_pair(self, first: int, second: int, bins: int = 20, *, quadrature: str | None = None) -> PairBinning:
        """Postselect on two sites' estimators, in `bins` by `bins` cells; with few shots, over all translations."""
        points = (Points(self._residuals(quadrature), self._site(site)) for site in (first, second))
        return PairBinning(next(points), next(points), whole_number("bins", bins))

    def select(
        self, window: tuple[float, float] | Mapping[int, tuple[float, float]], *, quadrature: str | None = None
    ) -> Selection:
        """Keep the shots whose estimator lies in `window`: (low, high) for site 0, or a mapping from sites to such."""
        windows = window if isinstance(window, Mapping) else {0: window}
        return select(self._residuals(quadrature), {self._site(site): one for site, one in windows.items()})

    def export(self, *, bits: int = 16, quadrature: str | None = None) -> "Export":
        """The filter as FIR taps and as second-order sections, with what each form loses on this run."""
        from postselect.analysis.filters.export import export

        shots = self._residuals(quadrature).shots[: max(200, 2_000_000 // self._data.samples)]
        setting = int(self.filter._settings_in(self.run)[shots[0]])
        traces = records_of(self.run)[shots, 0].values.astype(float)
        return export(self.filter, setting, traces, self._data.outcome[shots, :1], bits)

    @cached_property
    def convergence(self) -> xr.Dataset:
        """The `variance` from `binned` and its `error`, against the number of `bins`; of up to 200,000 shots."""
        points = Points(self._settings[0], 0, _MOST_IN_A_CURVE)
        ladder = bin_ladder(len(points.outcome) / 5)
        found = [Binning(points, bins).variance for bins in ladder]
        columns = {"variance": [one.value for one in found], "error": [one.error for one in found]}
        return xr.Dataset({name: ("bins", values) for name, values in columns.items()}, coords={"bins": ladder})

    def to_dict(self) -> dict[str, Any]:
        quadratures = {name: one.to_dict() | self._spatial(name) for name, one in self.quadratures.items()}
        curve, headline = self.convergence, next(iter(quadratures))
        return {
            **quadratures[headline],
            "shots": self.shots,
            "quadrature": headline,
            "quadratures": quadratures,
            **({} if self._state is None else self._state.to_dict(self._block)),
            "method": self.filter.method,
            "reason": self.reason,
            "filter": self.filter.info,
            "memory_time": self.memory_time and self.memory_time.to_dict(),
            "comparison": [score.to_dict() for score in self.comparison],
            "binning": {
                "bins": curve.bins.values.tolist(),
                "value": curve.variance.values.tolist(),
                "error": curve.error.values.tolist(),
            },
            "warnings": self.warnings,
        }

    def _spatial(self, quadrature: str) -> dict[str, Any]:
        if self._data.sampling.geometry.sites == 1:
            return {}
        profile, length = self.correlator(quadrature), self.correlation_length(quadrature)
        return {
            "correlator": {name: profile[name].values.tolist() for name in ("distance", "value", "error")},
            "correlation_length": length and length.to_dict(),
        }

    def _arrays(self) -> xr.Dataset:
        measured = {name: self.run[name].variable for name in ("outcome", "angle") if name in self.run}
        return xr.Dataset({"estimator": self.estimator, **measured}, attrs=self._data.sampling.geometry.to_attrs())

    def _content(self) -> "Content":
        from postselect.analysis.display.outcome_content import content

        return content(self)

    def _profile(self, quadrature: str | None, form: str) -> Sample:
        residuals = self._residuals(quadrature)
        if (residuals.setting, form) not in self._profiles:
            self._profiles[residuals.setting, form] = profiles.profile_of(residuals, form)
        return self._profiles[residuals.setting, form]

    def _residuals(self, quadrature: str | None) -> Residuals:
        names = list(self.quadratures)
        if quadrature is not None and quadrature not in names:
            raise InputError(f"The run did not measure {quadrature!r}. It measured {', '.join(names)}.")
        return self._settings[0 if quadrature is None else names.index(quadrature)]

    def _site(self, site: int) -> int:
        sites = self._data.sampling.geometry.sites
        if site not in range(sites):
            raise InputError(f"site must be from 0 to {sites - 1}, got {site!r}.")
        return int(site)
