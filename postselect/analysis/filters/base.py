"""What every filter is: a map from a shot's record to an estimate of its outcome."""

import json
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import xarray as xr

from postselect._typing import Array, PathLike
from postselect.analysis.core.data import OUTCOME, STATE, settings_of
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.display.content import Panel, overview
from postselect.analysis.display.filter_panels import draw_taps
from postselect.analysis.filters.stream import Follower, Stream
from postselect.errors import InputError, PostselectWarning
from postselect.records import schema
from postselect.records.geometry import Geometry
from postselect.records.outcomes import TARGET
from postselect.records.quadratures import quadrature_name, same_angle, setting_name
from postselect.records.sampling import Sampling
from postselect.records.shaping import for_one_channel
from postselect.records.storage import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: It ends the stored form of a filter that the first release would misread.
EXTENDED = ", extended"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Filter(ABC):
    """Turns each shot's record into one estimator for each outcome. Made by `design` or `load_filter`.

    Attributes:
        method: The route that gave the filter.
        target: "outcome"; or for records with no outcomes, "next sample" or the modes' "state".
        info: What the route found on the way, fit for JSON.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> result.filter.apply(run).dims
    ('shot', 'site')
    """

    #: The name under which a stored filter finds its class again.
    _form: ClassVar[str]

    method: str
    target: str = OUTCOME
    info: dict[str, Any] = field(default_factory=dict)
    _sampling: Sampling
    #: (setting, site): the final quadratures that the filter estimates.
    _angles: Array
    #: The estimator is `_scale` times what the subclass computes, plus `_shift`. Shapes (setting), (setting, site).
    _scale: Array
    _shift: Array

    @property
    def dt(self) -> float:
        """The sample interval that the filter was designed for, in that run's unit of time."""
        return self._sampling.dt

    @property
    @abstractmethod
    def samples(self) -> int:
        """How many of a shot's last samples the filter reads."""

    @abstractmethod
    def _filter(self, record: Array, setting: Array, *more: Array) -> Array:
        """From records (shot, source, time) and the arrays of `_keys` to estimates (shot, site)."""

    @abstractmethod
    def _follower(self, setting: int) -> Follower:
        """What streams a new shot."""

    @abstractmethod
    def _variables(self) -> dict[str, Any]:
        """The subclass's own arrays, as dataset variables."""

    @classmethod
    @abstractmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        """Undo `_variables`."""

    def __repr__(self) -> str:
        sampling = self._sampling
        return (
            f"<Filter: {self.method}, for the {self.target} of {sampling}, from {self.samples} "
            f"samples {sampling.dt:g} {sampling.time_units} apart>"
        )

    def apply(self, run: xr.Dataset) -> xr.DataArray:
        """Compute each shot's estimators, for the quadrature that the shot measured.

        The detector's gain and offset must be those of the design, whereas `analyze(run, filter=...)` fits them anew.

        Args:
            run: A run. It needs no outcomes, and one with no angles gets the filter's first quadrature.

        Returns:
            A data array (shot, site), in the unit of the design's outcomes.

        Raises:
            InputError: If the run's sample interval, channels, inputs, labels, quadrature or length do not fit.
        """
        schema.check_run(run)
        if (narrowed := self._narrowed(run)) is not run:
            warnings.warn(schema.run_warnings(run := narrowed)[-1], PostselectWarning, stacklevel=2)
        estimates = np.empty((run.sizes["shot"], self._sampling.geometry.sites))
        for rows, found in map_chunks(run, self._filter, *self._keys(run)):
            estimates[rows] = found
        return xr.DataArray(estimates, dims=("shot", self._axis), name="estimator")

    def probabilities(self, run: xr.Dataset) -> xr.DataArray:
        """Compute the chance of each value of each shot's outcomes.

        Args:
            run: A run, as for `apply`.

        Returns:
            A data array (shot, site, value).

        Raises:
            InputError: If the filter's method is not "sme" or "logistic", or the run does not fit.
        """
        raise InputError(
            f"The {self.method} filter gives no probabilities. Design one with the method sme or logistic."
        )

    def for_label(self, label: float | str) -> "Filter":
        """Take one label's part of a filter that was designed with labels.

        Args:
            label: The label.

        Returns:
            A `Filter` that needs no labels, and so can stream.

        Raises:
            InputError: If the filter does not know that label.
        """
        raise InputError(f"The filter was designed without labels, so it has no part for the label {label!r}.")

    def stream(self, quadrature: str | None = None) -> Stream:
        """Prepare to filter samples as they arrive.

        Args:
            quadrature: The one to estimate, such as "x". The default is the filter's first.

        Returns:
            A `Stream`, whose `process` takes a chunk of samples at a time.

        Raises:
            InputError: If the filter does not estimate that quadrature, or needs labels.
        """
        names = list(map(_name, self._angles))
        if quadrature not in (None, *names):
            raise InputError(f"The filter estimates {', '.join(names)}, and not {quadrature!r}.")
        return Stream(partial(self._follower, 0 if quadrature is None else names.index(quadrature)), self._sampling)

    def plot(self) -> "Figure":
        """Draw the filter, and return the Matplotlib figure."""
        return overview(self._panels())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the filter as netCDF, for `load_filter`.

        Args:
            path: The file.
            overwrite: Whether an existing file at `path` may be replaced.

        Raises:
            InputError: If the file exists, or the filter holds a regressor of your own.
        """
        store(self._as_dataset(), path, kind="filter", overwrite=overwrite)

    @property
    def _axis(self) -> str:
        return "site" if self._sampling.channels == self._sampling.geometry.sites else TARGET

    @property
    def _extended(self) -> bool:
        return not self._sampling.plain or self.target == STATE

    def _plain_filters(self) -> Sequence["Filter"]:
        """Those that it is made of."""
        return [self]

    def _undoing_errors(self) -> Array | None:
        """(site, true value, value read): what takes out the readout errors that the filter has found, if it has."""
        return None

    def _panels(self) -> list[Panel]:
        return [Panel("Filter", "", partial(draw_taps, {}))]

    def _nested(self, prefix: str) -> xr.Dataset:
        """Its variables under names that let them stand in another dataset. Those of `scale` hold its attributes."""
        stored = self._as_dataset()
        stored["scale"].attrs = stored.attrs
        return stored.rename({name: f"{prefix}{name}" for name in {*stored.variables, *stored.dims}})

    def _as_dataset(self) -> xr.Dataset:
        variables = {
            "angle": (("setting", "site"), self._angles, {"units": "rad"}),
            "scale": ("setting", self._scale),
            "shift": (("setting", "site"), self._shift),
            **self._variables(),
        }
        attrs = {
            "form": self._form + EXTENDED * self._extended,
            "method": self.method,
            "target": self.target,
            "info": json.dumps(self.info),
            "dt": self.dt,
            "time_units": self._sampling.time_units,
            "channels": self._sampling.channels,
            "inputs": self._sampling.inputs,
            **self._sampling.geometry.to_attrs(),
        }
        return xr.Dataset(variables, attrs=attrs)

    @classmethod
    def _from_stored(cls, stored: xr.Dataset, **more: Any) -> Self:
        geometry = Geometry.from_attrs(stored.attrs, stored.sizes["site"])
        counts = int(stored.attrs.get("channels", geometry.sites)), int(stored.attrs.get("inputs", 0))
        return cls(
            method=str(stored.attrs["method"]),
            target=str(stored.attrs["target"]),
            info=schema.json_attr(stored, "info", {}),
            _sampling=Sampling(float(stored.attrs["dt"]), str(stored.attrs["time_units"]), geometry, *counts),
            _angles=stored["angle"].values,
            _scale=stored["scale"].values,
            _shift=stored["shift"].values,
            **cls._fields_from(stored),
            **more,
        )

    def _rescaled(self, slope: Array, intercept: Array) -> Self:
        return replace(self, _scale=slope * self._scale, _shift=slope[:, None] * self._shift + intercept)

    def _at_rest(self, record_mean: float | Array) -> Self:
        """The same filter of whole shots, which knows that this is the detector's usual level."""
        return self

    def _narrowed(self, run: xr.Dataset) -> xr.Dataset:
        return for_one_channel(run, "The filter") if self._sampling.channels == 1 else run

    def _require_fit(self, run: xr.Dataset) -> None:
        """Refuse a run that was sampled or laid out differently."""
        mine, theirs = self._sampling, Sampling.of(run)
        if mine.inputs != theirs.inputs:
            remedy = " Name them with --input NAME." * (mine.inputs > theirs.inputs)
            raise InputError(
                f"The filter reads {mine.inputs} logged input(s), but the data have {theirs.inputs}.{remedy}"
            )
        if mine.channels != theirs.channels:
            raise InputError(f"The filter's geometry is {mine}, but the data's is {theirs}.")
        if mine.geometry.shape != theirs.geometry.shape and (mine.plain or "outcome" in run) and self.target != STATE:
            raise InputError(f"The filter's geometry is {mine.geometry}, but the data's is {theirs.geometry}.")
        counted = {units == schema.SAMPLES for units in (mine.time_units, theirs.time_units)}
        if len(counted) > 1 or not math.isclose(mine.dt, theirs.dt, rel_tol=1e-4):
            said = [
                "not stated" if one.time_units == schema.SAMPLES else f"{one.dt:g} {one.time_units}"
                for one in (mine, theirs)
            ]
            raise InputError(f"The filter's sample interval (dt) is {said[0]}, but the data's is {said[1]}.")

    def _keys(self, run: xr.Dataset) -> list[Array]:
        """What the filter must know of each shot: first, which of its settings estimates that outcome."""
        self._require_fit(run)
        if "angle" not in run and "basis" not in run:
            return [np.zeros(run.sizes["shot"], int)]
        angles, setting = settings_of(run)
        matches = []
        for row in angles:
            fits = np.flatnonzero(same_angle(self._angles, row).all(1))
            if not fits.size or (len(angles) > 1 and np.isnan(self._angles).any()):
                own, what = ", ".join(map(_name, self._angles)), "basis" if "basis" in run else "quadrature (angle)"
                raise InputError(f"The filter's {what} is {own}, but the data measure {_name(row)}.")
            matches.append(min(fits, key=lambda index: np.abs(self._angles[index] - row).max()))
        return [np.array(matches)[setting]]


def _name(angles: Array) -> str:
    return setting_name(angles) or quadrature_name(angles[0])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FeatureFilter(Filter):
    """A filter that first takes a few features from the record, and then combines them for each setting."""

    @abstractmethod
    def _features(self, record: Array) -> Array:
        """The costly part of filtering (shot, source, time). Filters that are cross-fitted together may share it."""

    @abstractmethod
    def _combine(self, features: Array, setting: int) -> Array:
        """From features to estimates shaped (shot, site), before scale and shift."""

    def _filter(self, record: Array, setting: Array, *more: Array) -> Array:
        return self._estimate(self._features(record), setting)

    def _estimate(self, features: Array, setting: Array) -> Array:
        if np.all(setting == setting[0]):
            return self._scale[setting[0]] * self._combine(features, setting[0]) + self._shift[setting[0]]
        estimates = np.empty((len(setting), self._sampling.geometry.sites))
        for index in np.unique(setting):
            estimates[setting == index] = self._estimate(features[setting == index], setting[setting == index])
        return estimates
