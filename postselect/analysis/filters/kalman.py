"""The linear filter of a Gaussian model, which keeps the model so that it is exact in mid-shot too."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.filters.linear import LocalFilter
from postselect.analysis.filters.stream import Follower
from postselect.models.statespace.kalman import kalman_steps, kalman_taps
from postselect.models.statespace.system import LinearSystem

_DIMENSIONS = {
    "drift": ("state", "state2"),
    "diffusion": ("state", "state2"),
    "readout": ("site", "state"),
    "cross": ("state", "site"),
    "mean": ("state",),
    "covariance": ("state", "state2"),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KalmanFilter(LocalFilter):
    """Its level is the detector's offset, and its scale the inverse of the detector's gain."""

    _system: LinearSystem
    #: (setting, site, state): what is estimated.
    _targets: Array

    def _follower(self, setting: int) -> Follower:
        system, targets = self._system, self._targets[setting]
        steps, mean = kalman_steps(system.sampled(self.dt).intervals(), system.covariance), system.mean[:, None]
        # What is left of the shift is the offset of the outcomes.
        shift = self._shift[setting] - kalman_taps(system, targets, self.dt, self.samples)[1]

        def follow(signals: Array) -> Array:
            nonlocal mean
            means = np.empty((len(mean), signals.shape[1]))
            for index, sample in enumerate(self._scale[setting] * (signals.T - self._level)):
                mean = next(steps).advance(mean, sample[:, None])[0]
                means[:, index] = mean[:, 0]
            return targets @ means + shift[:, None]

        return follow

    def _at_rest(self, record_mean: float | Array) -> Self:
        """A displaced start adds to the record's mean, and is no part of the offset."""
        sampled, mean, signal = self._system.sampled(self.dt), self._system.mean, 0.0
        if not (mean.any() and self._scale[0]):
            return super()._at_rest(record_mean)
        for _ in range(self.samples):
            signal, mean = signal + sampled.readout @ mean / self.samples, sampled.transition @ mean
        level = record_mean - signal / self._scale[0]
        return super()._at_rest(level.item() if level.size == 1 else level)

    def _variables(self) -> dict[str, Any]:
        system, size = self._system, len(self._system.mean)
        variables = {f"model_{name}": (dims, getattr(system, name)) for name, dims in _DIMENSIONS.items()}
        if system.fading:
            rates, noises = zip(*system.fading, strict=True)
            variables["model_fading_rate"] = ("fading",), np.array(rates)
            variables["model_fading"] = ("fading", "state", "state2"), np.reshape(noises, (-1, size, size))
        return super()._variables() | variables | {"model_targets": (("setting", "site", "state"), self._targets)}

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        arrays = {name: stored[f"model_{name}"].values for name in _DIMENSIONS}
        fading = [stored[name].values for name in ("model_fading_rate", "model_fading") if name in stored]
        system = LinearSystem(**arrays, fading=tuple(zip(*fading, strict=True)))
        return super()._fields_from(stored) | {"_system": system, "_targets": stored["model_targets"].values}
