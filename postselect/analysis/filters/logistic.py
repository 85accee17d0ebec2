"""The logistic filter: weighted sums of the record give the logarithms of the outcomes' odds."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.special
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display.content import Panel
from postselect.analysis.display.discrete_panels import draw_weights
from postselect.analysis.filters.chances import ChanceFilter, signs_of
from postselect.analysis.filters.stream import Follower, Window
from postselect.errors import InputError
from postselect.records.quadratures import FIRST_AXIS


def hats(places: Array, count: int) -> Array:
    """(shot, level): the weights that interpolate between `count` levels."""
    return np.maximum(1 - np.abs(np.clip(places, 0, count - 1)[:, None] - np.arange(count)), 0)


def centred(record: Array, level: Array, start: Array) -> Array:
    """Less each source's usual level, and 0 before the shot's start."""
    values = record - level[:, None].astype(record.dtype)
    return values * (np.arange(record.shape[2]) >= start[:, None, None]) if start.any() else values


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LogisticFilter(ChanceFilter):
    _form: ClassVar[str] = "logistic"

    _level: Array  #: (source)
    _weights: Array  #: (setting, site, value, source, time)
    #: (setting, site, value, term): a constant for each level of the label, and then one for each of `_lengths`.
    _constants: Array
    _lengths: Array

    def _chances(self, record: Array, setting: Array, place: Array, start: Array) -> Array:
        terms = np.hstack(
            [
                hats(place, self._constants.shape[3] - len(self._lengths)),
                hats(
                    np.interp(record.shape[2] - start, self._lengths, np.arange(len(self._lengths))), len(self._lengths)
                ),
            ]
        )
        values, chances = centred(record, self._level, start), np.empty((len(record), *self._weights.shape[1:3]))
        for index in np.unique(setting):
            own = setting == index
            odds = np.tensordot(values[own], self._weights[index], ((1, 2), (2, 3)))
            chances[own] = scipy.special.softmax(odds + np.tensordot(terms[own], self._constants[index], (1, 2)), 2)
        return chances

    def _predict(self, record: Array, classes: Array, *keys: Array) -> list[Array]:
        """With every pattern of axes, the qubits' own predictions make a state that has no correlations."""
        found, (patterns, qubits) = super()._predict(record, classes, *keys), self._angles.shape
        if self._angles[0, 0] < FIRST_AXIS or qubits > 2 or patterns < 3**qubits:
            return found
        means = np.array(
            [self._chances(record, np.full(len(record), one), *keys[1:]) for one in range(patterns)]
        ) @ signs_of(self._values)
        states = np.ones((len(record), 1))
        for qubit, axes in enumerate(self._angles.T - FIRST_AXIS):
            bloch = np.array([means[axes == axis, :, qubit].mean(0) for axis in range(3)]).T
            own = np.column_stack(
                [np.ones(len(record)), bloch / np.maximum(np.linalg.norm(bloch, axis=1, keepdims=True), 1)]
            )
            states = (states[:, :, None] * own[:, None]).reshape(len(record), -1)
        return [*found, states, states.copy()]

    def _follower(self, setting: int) -> Follower:
        place = self._streamed_place()

        def estimate(records: Array) -> Array:
            count = len(records)
            return self._filter(records, np.full(count, setting), place.repeat(count), np.zeros(count, int))

        return Window(estimate, self._sampling, self._samples, self._level)

    def _panels(self) -> list[Panel]:
        weights, caption = (
            self._weights[0, 0],
            "Each sample's weight in the log odds of the highest value against the lowest.",
        )
        return [Panel("Filter", caption, partial(draw_weights, weights[-1] - weights[0], self._sampling))]

    def _require_fit(self, run: xr.Dataset) -> None:
        super()._require_fit(run)
        if run.sizes["time"] != self.samples:
            raise InputError(f"The filter learned shots of {self.samples} samples, but these have {run.sizes['time']}.")

    def _variables(self) -> dict[str, Any]:
        return super()._variables() | {
            "level": ("source", self._level),
            "weights": (("setting", "site", "value", "source", "lag"), self._weights),
            "constants": (("setting", "site", "value", "term"), self._constants),
            "lengths": ("knot", self._lengths),
        }

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        own = {f"_{name}": stored[name].values for name in ("level", "weights", "constants", "lengths")}
        return super()._fields_from(stored) | own
