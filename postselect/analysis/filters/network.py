"""Nonlinear filters: a few functions of time, then a regressor."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.filters.linear import ProjectingFilter
from postselect.errors import InputError

#: The arrays of a network, and their dimensions after (setting, member).
LAYERS = {
    "first": ("input", "hidden"),
    "first_bias": ("hidden",),
    "second": ("hidden", "hidden2"),
    "second_bias": ("hidden2",),
    "last": ("hidden2", "site"),
    "last_bias": ("site",),
    "linear": ("input", "site"),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Nonlinear(ProjectingFilter):
    #: (input): the inputs are all sources' projections, less `_centre`, over `_unit`.
    _centre: Array
    _unit: Array

    @abstractmethod
    def _members(self, inputs: Array, setting: int) -> Array:
        """The estimates (member, shot, site) of the regressors whose mean is the filter."""

    def _features(self, record: Array) -> Array:
        return (super()._features(record).reshape(len(record), -1) - self._centre) / self._unit

    def _combine(self, features: Array, setting: int) -> Array:
        return self._members(features, setting).mean(0)

    def _require_fit(self, run: xr.Dataset) -> None:
        super()._require_fit(run)
        if run.sizes["time"] != self.samples:
            raise InputError(f"The filter learned shots of {self.samples} samples, but these have {run.sizes['time']}.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NetworkFilter(_Nonlinear):
    """A linear part plus networks with two rectified layers."""

    _form: ClassVar[str] = "network"

    _layers: dict[str, Array]

    def _members(self, inputs: Array, setting: int) -> Array:
        own = {name: array[setting] for name, array in self._layers.items()}
        hidden = inputs
        for name in ("first", "second"):
            hidden = np.maximum(hidden @ own[name] + own[f"{name}_bias"][:, None], 0)
        return hidden @ own["last"] + own["last_bias"][:, None] + inputs @ own["linear"]

    def _variables(self) -> dict[str, Any]:
        return super()._variables() | {
            "centre": ("input", self._centre),
            "unit": ("input", self._unit),
            **{name: (("setting", "member", *dims), self._layers[name]) for name, dims in LAYERS.items()},
        }

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        arrays = {f"_{name}": stored[name].values for name in ("centre", "unit")}
        return super()._fields_from(stored) | arrays | {"_layers": {name: stored[name].values for name in LAYERS}}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegressorFilter(_Nonlinear):
    """The user's own regressors, one for each setting, member and site."""

    _regressors: Sequence[Sequence[Sequence[Any]]]

    def _members(self, inputs: Array, setting: int) -> Array:
        found = np.array([[np.ravel(one.predict(inputs)) for one in member] for member in self._regressors[setting]])
        if found.shape[2] != len(inputs) or not np.isfinite(found).all():
            raise InputError("The regressor must predict one finite number a shot.")
        return found.mT

    def _variables(self) -> dict[str, Any]:
        raise InputError(
            "A filter with your own regressor cannot be saved, since nothing is pickled. Store it yourself."
        )

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        raise InputError("A filter with your own regressor cannot be loaded.")
