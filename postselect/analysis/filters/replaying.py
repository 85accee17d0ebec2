"""The filter that replays each record through the stochastic master equation."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.filters.base import FeatureFilter
from postselect.analysis.filters.stream import Follower
from postselect.errors import InputError
from postselect.models.quantum import Operators, QuantumModel
from postselect.models.systems import System, describe, equations_of, from_description
from postselect.records.schema import json_attr

if TYPE_CHECKING:
    from postselect.models.splitting import Splitting


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReplayFilter(FeatureFilter):
    _form: ClassVar[str] = "replay"

    _model: System | QuantumModel
    _samples: int
    _substeps: int
    #: For each site: dI/dt is the record less the offset, over the gain.
    _gain: Array
    _offset: Array

    @property
    def samples(self) -> int:
        return self._samples

    @cached_property
    def _splitting(self) -> "Splitting":
        from postselect.models.splitting import split

        equations = equations_of(self._model, self._samples * self.dt)
        assert isinstance(equations, Operators)
        return split(equations, self.dt / self._substeps)

    def _features(self, record: Array) -> Array:
        from postselect.models.replay import replay

        signal = (record - self._offset[:, None]) / self._gain[:, None]
        return replay(self._splitting, self._substeps, signal).means.reshape(len(record), -1, record.shape[1])

    def _combine(self, features: Array, setting: int) -> Array:
        turn = np.stack([np.cos(self._angles[setting]), np.sin(self._angles[setting])])
        return (features * turn[: features.shape[1]]).sum(1)

    def _follower(self, setting: int) -> Follower:
        from postselect.models.conditional import observed_states

        splitting, sites = self._splitting, len(self._gain)
        states = observed_states(splitting, 1)

        def follow(signals: Array) -> Array:
            estimates = np.empty(signals.shape)
            for index, sample in enumerate((signals.T - self._offset) / self._gain):
                for _ in range(self._substeps):
                    states.follow(sample[:, None].astype(splitting.real))
                means = splitting.model.moments(states.in_model_basis())[0].reshape(1, -1, sites)
                estimates[:, index] = self._estimate(means, np.array([setting]))[0]
            return estimates

        return follow

    def _variables(self) -> dict[str, Any]:
        variables = {
            "gain": ("site", self._gain),
            "offset": ("site", self._offset),
            "samples": self._samples,
            "substeps": self._substeps,
        }
        if isinstance(self._model, System):
            return variables | {"model": ((), 0, {"description": json.dumps(describe(self._model))})}
        own = self._model._operators
        if own.schedule is not None:
            raise InputError("A filter whose Hamiltonian is a function cannot be saved, since nothing is pickled.")
        matrices = np.array([one.toarray() for one in (own.hamiltonian, *own.channels, *own.x, *own.p)])
        matrices = np.concatenate([matrices, own.initial_density[None]])
        return variables | {
            "operators": (("operator", "state", "state2", "part"), np.stack([matrices.real, matrices.imag], axis=3)),
            "efficiency": ("channel", own.efficiency),
            "factors": ("factor", np.array(own.dims)),
        }

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        return {
            "_model": from_description(json_attr(stored["model"], "description"))
            if "model" in stored
            else _own(stored),
            "_samples": int(stored["samples"]),
            "_substeps": int(stored["substeps"]),
            "_gain": stored["gain"].values,
            "_offset": stored["offset"].values,
        }

    def _require_fit(self, run: xr.Dataset) -> None:
        super()._require_fit(run)
        if run.sizes["time"] != self._samples:
            raise InputError(
                f"The filter replays shots of {self._samples} samples, but these have {run.sizes['time']}."
            )


def _own(stored: xr.Dataset) -> QuantumModel:
    sites, channels = stored.sizes["site"], stored.sizes["channel"]
    parts = np.split(stored["operators"].values @ [1, 1j], [1, 1 + sites, 1 + channels, 1 + channels + sites, -1])
    (hamiltonian,), measured, losses, x, p, (initial,) = parts
    return QuantumModel(
        hamiltonian,
        measured,
        initial,
        efficiency=stored["efficiency"].values[:sites],
        losses=losses,
        outcome=x,
        conjugate=p if len(p) else None,
        dims=stored["factors"].values.tolist(),
    )
