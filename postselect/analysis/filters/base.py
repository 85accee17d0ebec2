"""What every filter is: a map from a shot's record to an estimate of its outcome."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import xarray as xr

from postselect._typing import Array, PathLike
from postselect.analysis.cluster import map_chunks
from postselect.analysis.filters.stream import Stream
from postselect.analysis.observations import Sampling, settings_of
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.geometry import Geometry
from postselect.records.quadratures import quadrature_name
from postselect.records.storage import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTCOME, NEXT_SAMPLE = "outcome", "next sample"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Filter(ABC):
    """Turns each shot's record into one estimator a site. Made by `design` or `load_filter`.

    Attributes:
        method: The route that gave the filter.
        target: "outcome", or "next sample" for a filter designed on records with no outcomes.
        info: What the route found on the way, fit for JSON.
    """

    #: The name under which a stored filter finds its class again.
    _form: ClassVar[str]

    method: str
    target: str = OUTCOME
    info: dict[str, Any] = field(default_factory=dict)
    _sampling: Sampling
    #: (setting, site): the final quadratures that the filter estimates.
    _angles: Array
    #: The estimator is `_scale` times what `_combine` gives, plus `_shift`. Shapes (setting), (setting, site).
    _scale: Array
    _shift: Array

    @property
    def dt(self) -> float:
        """The sample interval that the filter was designed for."""
        return self._sampling.dt

    @property
    @abstractmethod
    def samples(self) -> int:
        """How many of a shot's last samples the filter reads."""

    @abstractmethod
    def _features(self, record: Array) -> Array:
        """The costly part of filtering (shot, site, time). Filters cross-fitted together share it."""

    @abstractmethod
    def _combine(self, features: Array, setting: int) -> Array:
        """From features to estimates shaped (shot, site), before scale and shift."""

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
            f"<Filter: {self.method}, for the {self.target} of {sampling.geometry}, from {self.samples} "
            f"samples {sampling.dt:g} {sampling.time_units} apart>"
        )

    def apply(self, run: xr.Dataset) -> xr.DataArray:
        """The estimator of each shot and site, for the quadrature that the shot measured.

        The run needs no outcomes; one with no angles gets the filter's first quadrature. The detector's gain
        and offset must be those of the design, whereas `analyze(run, filter=...)` fits them anew.
        """
        schema.check_run(run)
        setting = self._settings_in(run)
        estimates = np.empty(schema.shape_of(run)[:2])
        for rows, found in map_chunks(run, self._filter, setting):
            estimates[rows] = found
        return xr.DataArray(estimates, dims=("shot", "site"), name="estimator")

    def _filter(self, record: Array, setting: Array) -> Array:
        return self._estimate(self._features(record), setting)

    def stream(self, quadrature: str | None = None) -> Stream:
        """An object whose `process` takes samples a chunk at a time. The default quadrature is the filter's first."""
        names = [quadrature_name(angle) for angle in self._angles[:, 0]]
        if quadrature not in (None, *names):
            raise InputError(f"The filter estimates {', '.join(names)}, and not {quadrature!r}.")
        return Stream(self, 0 if quadrature is None else names.index(quadrature))

    def plot(self) -> "Figure":
        """Draw the filter."""
        from postselect.analysis.display import figures

        return figures.filter_figure(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the filter as netCDF, for `load_filter`."""
        store(self._as_dataset(), path, kind="filter", overwrite=overwrite)

    def _as_dataset(self) -> xr.Dataset:
        variables = {
            "angle": (("setting", "site"), self._angles, {"units": "rad"}),
            "scale": ("setting", self._scale),
            "shift": (("setting", "site"), self._shift),
            **self._variables(),
        }
        attrs = {
            "form": self._form,
            "method": self.method,
            "target": self.target,
            "info": json.dumps(self.info),
            "dt": self.dt,
            "time_units": self._sampling.time_units,
            **self._sampling.geometry.to_attrs(),
        }
        return xr.Dataset(variables, attrs=attrs)

    @classmethod
    def _from_stored(cls, stored: xr.Dataset) -> Self:
        geometry = Geometry.from_attrs(stored.attrs, stored.sizes["site"])
        return cls(
            method=str(stored.attrs["method"]),
            target=str(stored.attrs["target"]),
            info=schema.json_attr(stored, "info", {}),
            _sampling=Sampling(float(stored.attrs["dt"]), str(stored.attrs["time_units"]), geometry),
            _angles=stored["angle"].values,
            _scale=stored["scale"].values,
            _shift=stored["shift"].values,
            **cls._fields_from(stored),
        )

    def _estimate(self, features: Array, setting: Array) -> Array:
        if np.all(setting == setting[0]):
            return self._scale[setting[0]] * self._combine(features, setting[0]) + self._shift[setting[0]]
        estimates = np.empty((len(setting), self._sampling.geometry.sites))
        for index in np.unique(setting):
            estimates[setting == index] = self._estimate(features[setting == index], setting[setting == index])
        return estimates

    def _rescaled(self, slope: Array, intercept: Array) -> Self:
        return replace(self, _scale=slope * self._scale, _shift=slope[:, None] * self._shift + intercept)

    def _require_fit(self, run: xr.Dataset) -> None:
        """Refuse a run that was sampled or laid out differently."""
        mine, theirs = self._sampling, Sampling.of(run)
        if mine.geometry.shape != theirs.geometry.shape:
            raise InputError(f"The filter's geometry is {mine.geometry}, but the data's is {theirs.geometry}.")
        counted = {units == schema.SAMPLES for units in (mine.time_units, theirs.time_units)}
        if len(counted) > 1 or not math.isclose(mine.dt, theirs.dt, rel_tol=1e-4):
            said = [
                "not stated" if one.time_units == schema.SAMPLES else f"{one.dt:g} {one.time_units}"
                for one in (mine, theirs)
            ]
            raise InputError(f"The filter's sample interval (dt) is {said[0]}, but the data's is {said[1]}.")

    def _settings_in(self, run: xr.Dataset) -> Array:
        """For each shot of the run, the filter's setting that estimates its outcome."""
        self._require_fit(run)
        angles, setting = settings_of(run)
        matches = []
        for row in angles:
            fits = np.flatnonzero(~(np.abs(self._angles - row) > 1e-5).any(1))
            if not fits.size or (len(angles) > 1 and np.isnan(self._angles).any()):
                own = ", ".join(quadrature_name(angle) for angle in self._angles[:, 0])
                raise InputError(
                    f"The filter's quadrature (angle) is {own}, but the data measure {quadrature_name(row[0])}."
                )
            matches.append(fits[0])
        return np.array(matches)[setting]
