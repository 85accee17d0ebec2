"""Filters that predict the chance of each value of a discrete outcome."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import labels_of
from postselect.analysis.core.labels import Levels
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.filters.base import Filter
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.context import as_labels
from postselect.records.discrete import starts_of


def levels_of(values: Array, size: int) -> Array:
    """For each rising value, its level. A qubit's first level is z = +1: the higher value, or the bit 0."""
    return np.array([1, 0]) if size != 3 and values.tolist() != [0, 1] else np.arange(len(values))


def signs_of(values: Array) -> Array:
    """For each of two rising values, the Bloch component that it stands for."""
    return 1 - 2 * levels_of(values, 2)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChanceFilter(Filter):
    """Its estimator is the mean of the values under their chances."""

    #: Rising.
    _values: Array
    _samples: int
    _levels: Levels | None
    #: Where among the levels every shot is taken to lie, once `for_label` has fixed that.
    _place: float | None = None

    @property
    def samples(self) -> int:
        return self._samples

    @abstractmethod
    def _chances(self, record: Array, setting: Array, place: Array, start: Array) -> Array:
        """(shot, site, value), for shots whose label lies at `place` among the levels, and which begin at `start`."""

    def _predict(self, record: Array, classes: Array, *keys: Array) -> list[Array]:
        """`_chances`, the chance of the outcomes in `classes` together, and for qubits the states of `Chances`."""
        each = self._chances(record, *keys)
        return [each, np.take_along_axis(each, classes[..., None], 2).prod((1, 2))]

    def probabilities(self, run: xr.Dataset) -> xr.DataArray:
        schema.check_run(run)
        chances = np.concatenate([one for _, one in map_chunks(run, self._chances, *self._keys(run))])
        return xr.DataArray(chances, {"value": self._values}, ("shot", self._axis, "value"), "probability")

    def for_label(self, label: float | str) -> Filter:
        if self._levels is None:
            return super().for_label(label)
        return replace(self, _place=float(self._levels.places(as_labels(np.array([label])))[0]))

    def _filter(self, record: Array, setting: Array, *more: Array) -> Array:
        return self._chances(record, setting, *more) @ self._values

    def _narrowed(self, run: xr.Dataset) -> xr.Dataset:
        return run

    def _keys(self, run: xr.Dataset) -> list[Array]:
        if self._levels is None or self._place is not None:
            places = np.full(run.sizes["shot"], self._place or 0.0)
        elif "label" in run:
            places = self._levels.places(labels_of(run))
        else:
            raise InputError(
                "The filter was designed with labels, so it needs them. Name their array with --label NAME."
            )
        return [*super()._keys(run), places, starts_of(run)]

    def _streamed_place(self) -> Array:
        if self._levels is not None and self._place is None:
            raise InputError(
                "The filter was designed with labels, so it needs one: use filter.for_label(label).stream()."
            )
        return np.array([self._place or 0.0])

    def _variables(self) -> dict[str, Any]:
        variables: dict[str, Any] = {"values": ("value", self._values), "samples": self._samples}
        if self._levels is not None:
            variables["label_value"] = "label_level", self._levels.values, {"smooth": int(self._levels.smooth)}
        return variables | ({} if self._place is None else {"label_place": self._place})

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        labels = stored.get("label_value")
        return {
            "_values": stored["values"].values,
            "_samples": int(stored["samples"]),
            "_levels": None if labels is None else Levels(as_labels(labels.values), bool(labels.attrs["smooth"])),
            "_place": float(stored["label_place"]) if "label_place" in stored else None,
        }
