"""The numbers that postselection recovers from a run with outcomes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect._checks import whole_number
from postselect._typing import Array
from postselect.analysis.checks import station
from postselect.analysis.checks.assumptions import assumptions_of
from postselect.analysis.checks.suite import outcome_checks
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import Check, merged
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate, Score
from postselect.analysis.design.fitting import Design
from postselect.analysis.design.kept import KeptFit
from postselect.analysis.estimators import profiles
from postselect.analysis.estimators.binning import Binning, Points, bin_ladder
from postselect.analysis.estimators.covariances import chosen_sites, covariance_of
from postselect.analysis.estimators.memory import memory_time
from postselect.analysis.estimators.pair_binning import PairBinning
from postselect.analysis.estimators.residuals import Residuals, Sample
from postselect.analysis.estimators.selection import Selection, select
from postselect.analysis.estimators.state import CERTIFIED, GaussianState, determines_state
from postselect.analysis.estimators.variances import Variances, variances_by_label, variances_of
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.export import Export, export
from postselect.analysis.results.base import Basis, Judged
from postselect.errors import InputError
from postselect.records.chunks import some_records, spread_shots
from postselect.records.outcomes import outcome_axis
from postselect.records.quadratures import FIRST_AXIS
from postselect.records.schema import run_warnings

if TYPE_CHECKING:
    from postselect.analysis.results.jumps import JumpResult

_MOST_IN_A_CURVE = 200_000
_MOST_LISTED = 16
_BREAK_THE_BOUND = ("leakage", "pairing", "physical_bounds")
_NEEDS_ALL = f"needs three final quadratures (--measure all) and {LEAST_SHOTS} shots of each."


def check_block(block: int | None, angles: Array, shots: int) -> None:
    """Refuse a block that these settings (setting, site) cannot give the entropy of."""
    if block is not None:
        chosen_sites(whole_number("block", block), angles.shape[1])
        if np.any(angles >= FIRST_AXIS):
            raise InputError("A block is for oscillators. With a basis, qubits get their bounds without one.")
        if not determines_state(angles) or shots < LEAST_SHOTS * len(angles):
            raise InputError(f"The entropy of a block {_NEEDS_ALL}")


class Findings(Judged):
    """The numbers of a `Result`, apart from how they are shown."""

    def __init__(self, basis: Basis, design: Design, block: int | None, pure: bool) -> None:
        data = basis.data
        assert isinstance(data, Shots)
        self._basis, self._data, self._fit, self._block = basis, data, design.fits[0], block
        self._filters = {one.filter.method: one.filter for one in design.fits}
        self._settings = [Residuals(data, self._fit, setting) for setting in range(len(data.angles))]
        self._profiles: dict[tuple[int, str], Sample] = {}
        self.run: xr.Dataset = basis.run
        self.shots: int = data.shots
        self.left_out: Array = np.flatnonzero(basis.flags & (basis.kept is not None))
        self.filter: Filter = self._fit.filter
        self.reason = design.reason
        self.jumps: JumpResult | None = None
        self.comparison: list[Score] = design.comparison
        self.quadratures: dict[str, Variances] = {one.name: variances_of(one) for one in self._settings}
        self._headline = next(iter(self.quadratures.values()))
        enough = min(one.shots for one in self.quadratures.values()) >= LEAST_SHOTS
        # A conditional variance beside an unconditional one is no covariance of any state.
        enough &= len({one.predicts for one in self._settings}) == 1
        enough &= data.axes is None
        self._state = GaussianState(self._settings, pure) if enough and determines_state(data.angles) else None
        self._expected = station.expected_of(self._settings)
        checks = [
            *station.stored_checks(self.run),
            *station.against_the_model(self.run, self._expected, self.quadratures, self.filter.method, self.comparison),
            *self._fit.checks,
            *(() if self._state is None else self._state._checks(block)),
            *self._outcome_checks(),
            *basis.checks,
        ]
        self._judge(checks, self._assumptions(), run_warnings(basis.run))

    def _adopt(self, jumps: "JumpResult") -> None:
        self.jumps = jumps
        self.checks = merged([*self.checks, *jumps.checks])
        self.assumptions, self.warnings = (
            [*self.assumptions, *jumps.assumptions],
            list(dict.fromkeys(self.warnings + jumps.warnings)),
        )

    def _outcome_checks(self) -> Iterable[Check]:
        basis = self._basis
        return outcome_checks(self._settings, self.quadratures, basis.excerpt, basis.flags, self.memory_time)

    def _assumptions(self) -> Iterable[str]:
        state, pure = self._state is not None, self._state is not None and self._state._pure
        return assumptions_of(self._settings[0], state=state, pure=pure, left_out=len(self.left_out) > 0)

    @cached_property
    def _exported(self) -> Filter:
        return self.filter

    @property
    def conditional_variance(self) -> Estimate:
        """The variance within a trajectory, as an `Estimate` in the square of the outcome's unit.

        It is averaged over a shot's outcomes and over the labels. A known readout noise has been taken off.
        """
        return self._headline.conditional_variance

    @property
    def upper_bound(self) -> bool:
        """Whether the conditional variance is an upper bound, which a better filter could only lower.

        It is False with several outcomes a shot, where the filter's own noise is taken off. It is also False if the
        check `leakage`, `pairing` or `physical_bounds` fails, since their faults can make the variance too low.
        """
        broken = any(one.passed is False and one.name in _BREAK_THE_BOUND for one in self.checks)
        return self._data.sampling.geometry.sites == 1 and not broken

    @property
    def unconditional_variance(self) -> Estimate:
        """The variance over all shots, with no postselection, as an `Estimate` in the square of the outcome's unit."""
        return self._headline.unconditional_variance

    @property
    def unexplained_fraction(self) -> Estimate:
        """An `Estimate` of the share of the outcomes' variance that the filter leaves on held-out shots."""
        return self._headline.unexplained_fraction

    @property
    def estimator(self) -> xr.DataArray:
        """Each shot's estimator (shot, site), from a filter that never saw that outcome; NaN if it was left out."""
        values = self._fit.held_out
        if self._basis.kept is not None:
            values = np.full(self.run.outcome.shape, np.nan)
            values[self._basis.kept] = self._fit.held_out
        return xr.DataArray(values, dims=("shot", outcome_axis(self.run)), name="estimator")

    @property
    def state(self) -> GaussianState:
        """The `GaussianState`, which has the full conditional covariance, with purity, squeezing and entanglement.

        Raises:
            InputError: If the run has fewer than three final quadratures, or under 30 shots of any.
        """
        if self._state is None:
            raise InputError(f"The full covariance {_NEEDS_ALL} The record must predict them all, or none.")
        return self._state

    @cached_property
    def memory_time(self) -> Estimate | None:
        """An `Estimate` of the decay time of the filter's slowest part, in the run's unit of time.

        It is None unless the filter is a learned, damped oscillation.
        """
        if isinstance(self._fit, KeptFit):
            return self._fit.memory_time
        return memory_time(self._fit) if self._settings[0].predicts else None

    def by_label(self, quadrature: str | None = None) -> dict[float | str, Variances | None]:
        """The variances among the shots of each label.

        A label that varies freely is grouped around some levels, which stand for it here.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            A dictionary from each label to its `Variances`, or to None if it has under 30 shots. It is empty for a run
            without labels.

        Raises:
            InputError: If the run did not measure that quadrature.
        """
        return variances_by_label(self._residuals(quadrature))

    def by_outcome(self, quadrature: str | None = None) -> list[Variances]:
        """The variances of each of a shot's outcomes.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            A list with the `Variances` of each outcome.

        Raises:
            InputError: If under 30 shots measured that quadrature.
        """
        residuals = self._residuals(quadrature)
        if len(residuals.shots) < LEAST_SHOTS:
            raise InputError(f"Too few shots: the variance of a single outcome needs {LEAST_SHOTS}.")
        return [variances_of(residuals, site) for site in range(self._data.sampling.geometry.sites)]

    def correlator(self, quadrature: str | None = None, *, form: str = "conditional") -> xr.Dataset:
        """The covariance of two sites against their distance, averaged over all pairs that far apart along an axis.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.
            form: "conditional" for the paper's C(r), free of bins. "estimators" is the same as products of outcomes
                less products of estimators, which is noisier. "unconditional" has no postselection.

        Returns:
            A dataset with `value` and `error` (distance), in the square of the outcome's unit. Distances count sites.

        Raises:
            InputError: If the quadrature or the form is unknown.
        """
        sample = self._profile(quadrature, form)
        variables = {"value": ("distance", sample.value), "error": ("distance", sample.error)}
        return xr.Dataset(variables, coords={"distance": np.arange(len(sample.value))})

    def covariance(self, quadrature: str | None = None, *, sites: Sequence[int] | None = None) -> xr.Dataset:
        """The conditional covariance between any two of a shot's outcomes.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.
            sites: Their numbers, counted from 0. The default is all.

        Returns:
            A dataset with `value` and `error` (site, site2), in the square of the outcome's unit.

        Raises:
            InputError: If a site does not exist, or is named twice.
        """
        chosen = chosen_sites(sites, self._data.sampling.geometry.sites)
        sample, dims = covariance_of(self._residuals(quadrature), chosen), ("site", "site2")
        return xr.Dataset({"value": (dims, sample.value), "error": (dims, sample.error)}, dict.fromkeys(dims, chosen))

    def correlation_length(self, quadrature: str | None = None) -> Estimate | None:
        """The length ξ over which the tail of the correlator of x or p fades.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            An `Estimate` in sites. It is None if the tail is lost in noise or has another form, and for other
            quadratures.

        Raises:
            InputError: If the run did not measure that quadrature.
        """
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
        """The paper's check for single samples: whether distant parts of a lattice can stand in for further shots.

        Args:
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            A dataset against the `separation` in sites. `value` and `error` are the conditional variance from sites
            that far apart, which should not change. `block_error` is the error of the whole average if blocks of that
            size are independent, which should level off.

        Raises:
            InputError: If the run did not measure that quadrature.
        """
        return profiles.separation_check(self._residuals(quadrature))

    def binned(self, bins: int = 40, *, site: int = 0, quadrature: str | None = None) -> Binning:
        """Postselect as the paper does, in equal bins of one site's estimator.

        Args:
            bins: Their number. Together they span the estimator's range.
            site: The site, counted from 0. With under 30 shots of a lattice, all sites are binned together.
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            The `Binning`.

        Raises:
            InputError: If the site or the quadrature does not exist.
        """
        return Binning(Points(self._residuals(quadrature), self._site(site)), whole_number("bins", bins))

    def binned_pair(self, first: int, second: int, bins: int = 20, *, quadrature: str | None = None) -> PairBinning:
        """Postselect on two sites' estimators, in a square grid of bins.

        Args:
            first: One site, counted from 0. With under 30 shots, all translations of the pair are binned together.
            second: The other site.
            bins: The number of bins along each side of the grid.
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            The `PairBinning`.

        Raises:
            InputError: If a site or the quadrature does not exist.
        """
        points = (Points(self._residuals(quadrature), self._site(site)) for site in (first, second))
        return PairBinning(next(points), next(points), whole_number("bins", bins))

    def select(
        self, window: tuple[float, float] | Mapping[int, tuple[float, float]], *, quadrature: str | None = None
    ) -> Selection:
        """Keep the shots whose estimator lies in a window.

        Args:
            window: (low, high) for site 0, in the outcome's unit; or a mapping from sites to such pairs, all of which
                must hold. An end may be infinite.
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            The `Selection`, with the accepted shots and their variances.

        Raises:
            InputError: If the window does not rise, or accepts under ten shots.
        """
        windows = window if isinstance(window, Mapping) else {0: window}
        return select(self._residuals(quadrature), {self._site(site): one for site, one in windows.items()})

    def export(self, *, bits: int = 16, quadrature: str | None = None) -> Export:
        """The filter in forms that other programs and hardware can run.

        Args:
            bits: The width of the integer forms, from 4 to 32.
            quadrature: A key of `quadratures`, such as "x" or "p". The default is the first.

        Returns:
            The `Export`, with what each form loses on this run.

        Raises:
            InputError: If the filter is not linear, or has over 64 paths from a channel to an outcome.
        """
        shots, run = self._residuals(quadrature).shots, self._data.run
        if "record" in run:
            shots = shots[spread_shots(len(shots), max(200, 2_000_000 // (self._data.samples * run.sizes["site"])))]
            traces = some_records(run, shots)
        else:  # The few records that the run kept must do.
            shots = shots[self._data.numbers(shots) < run.sizes["example_shot"]]
            if run.sizes["site"] > 1 or len(shots) < LEAST_SHOTS:
                raise InputError("The run kept too few records to export its filter. Take it with --keep records.")
            traces = run.example.values[self._data.numbers(shots), None]
        keys = self._exported._keys(run.isel(shot=shots))
        return export(self._exported, keys, traces.astype(float), self._data.outcome[shots, :, None], bits)

    @cached_property
    def convergence(self) -> xr.Dataset:
        """A dataset with the `variance` from `binned` and its `error`, against the number of `bins`.

        It rests on the first 200,000 shots.
        """
        points = Points(self._settings[0], 0, _MOST_IN_A_CURVE)
        ladder = bin_ladder(len(points.outcome) / 5)
        found = [Binning(points, bins).variance for bins in ladder]
        columns = {"variance": [one.value for one in found], "error": [one.error for one in found]}
        return xr.Dataset({name: ("bins", values) for name, values in columns.items()}, coords={"bins": ladder})

    def to_dict(self) -> dict[str, Any]:
        quadratures = {
            name: one.to_dict() | self._parts(name) | self._spatial(name) for name, one in self.quadratures.items()
        }
        curve, headline = self.convergence, next(iter(quadratures))
        return {
            **quadratures[headline],
            "shots": self.shots,
            "shots_left_out": len(self.left_out),
            "upper_bound": self.upper_bound,
            "quadrature": headline,
            "quadratures": quadratures,
            **({} if self._state is None else self._state.to_dict(self._block)),
            **({} if self._state is None else {"certified": self._certified}),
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
            **({} if self.jumps is None else self.jumps._numbers()),
            **self._verdicts(),
        }

    @property
    def _certified(self) -> dict[str, str]:
        """For each figure of `state`, what it proves of states that need not be Gaussian."""
        assert self._state is not None
        shown = self._state.to_dict(self._block)
        return {name: CERTIFIED["if_pure" if name == "entropy" and self._state._pure else name] for name in shown}

    @property
    def _on_a_lattice(self) -> bool:
        geometry = self._data.sampling.geometry
        return geometry.sites > 1 and (
            outcome_axis(self.run) == "site" or geometry.periodic or geometry.sites > _MOST_LISTED
        )

    @property
    def _lists_outcomes(self) -> bool:
        geometry = self._data.sampling.geometry
        return 1 < geometry.sites <= (_MOST_LISTED if not self._on_a_lattice else 4) and not geometry.periodic

    def _parts(self, quadrature: str) -> dict[str, Any]:
        parts: dict[str, Any] = {"expected": self._expected[quadrature]} if quadrature in self._expected else {}
        if labels := self.by_label(quadrature):
            counts = np.bincount(self._data.level[self._residuals(quadrature).shots], minlength=len(labels)).tolist()
            blank = dict.fromkeys(self._headline.to_dict())
            parts["labels"] = [
                {"label": label, **(one.to_dict() if one else blank), "shots": count}
                for (label, one), count in zip(labels.items(), counts, strict=True)
            ]
        if self._lists_outcomes:
            parts["outcomes"] = [one.to_dict() for one in self.by_outcome(quadrature)]
        return parts

    def _spatial(self, quadrature: str) -> dict[str, Any]:
        if self._data.sampling.geometry.sites == 1:
            return {}
        profile, length = self.correlator(quadrature), self.correlation_length(quadrature)
        return {
            "correlator": {name: profile[name].values.tolist() for name in ("distance", "value", "error")},
            "correlation_length": length and length.to_dict(),
        }

    def _arrays(self) -> xr.Dataset:
        measured = {name: self.run[name].variable for name in ("outcome", "angle", "label") if name in self.run}
        return xr.Dataset({"estimator": self.estimator, **measured}, attrs=self._data.sampling.geometry.to_attrs())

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
