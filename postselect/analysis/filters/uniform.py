"""The linear filter of a ring or torus: the same weights around every site."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.fft
import xarray as xr

from postselect._typing import Array
from postselect.analysis.filters.linear import LinearFilter


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class UniformFilter(LinearFilter):
    _form: ClassVar[str] = "uniform"

    #: (offset): the sites that enter the estimator of site 0.
    _offsets: Array
    #: (setting, offset, component)
    _kernel: Array

    @cached_property
    def _transfer(self) -> Array:
        geometry = self._sampling.geometry
        whole = np.zeros((len(self._kernel), geometry.sites, self._kernel.shape[2]))
        whole[:, self._offsets] = self._kernel
        return self._to_momenta(whole).conj().astype(np.complex64)

    def _to_momenta(self, values: Array) -> Array:
        shape = self._sampling.geometry.shape
        return scipy.fft.rfftn(values.reshape(len(values), *shape, -1), axes=range(1, len(shape) + 1))

    def _features(self, record: Array) -> Array:
        return self._to_momenta(super()._features(record))

    def _combine(self, features: Array, setting: int) -> Array:
        shape = self._sampling.geometry.shape
        momenta = np.einsum("s...k,...k->s...", features, self._transfer[setting])
        return scipy.fft.irfftn(momenta, shape, axes=range(1, len(shape) + 1)).reshape(len(features), -1)

    def _weights_of(self, site: int) -> tuple[Array, Array]:
        geometry = self._sampling.geometry
        sources = geometry.separation(geometry.separation(np.array(site), np.array(0)), self._offsets)
        order = np.argsort(sources)
        return sources[order], self._kernel[:, order]

    def _variables(self) -> dict[str, Any]:
        own = {"offsets": ("offset", self._offsets), "kernel": (("setting", "offset", "component"), self._kernel)}
        return super()._variables() | own

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        offsets = stored["offsets"].values
        if offsets.min() < 0 or offsets.max() >= stored.sizes["site"]:
            raise ValueError("offsets names a site that is not there")
        return super()._fields_from(stored) | {"_offsets": offsets, "_kernel": stored["kernel"].values}
