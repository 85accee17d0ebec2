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
    #: (site): what each channel is multiplied by first, if the detectors' gains differ.
    _equalising: Array | None = None

    @property
    def _extended(self) -> bool:
        return super()._extended or self._equalising is not None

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
        features = super()._features(record)
        if self._equalising is not None:
            features *= self._equalising[:, None]
        return self._to_momenta(features)

    def _combine(self, features: Array, setting: int) -> Array:
        shape = self._sampling.geometry.shape
        momenta = np.einsum("s...k,...k->s...", features, self._transfer[setting])
        return scipy.fft.irfftn(momenta, shape, axes=range(1, len(shape) + 1)).reshape(len(features), -1)

    def _weights_of(self, site: int) -> tuple[Array, Array]:
        geometry = self._sampling.geometry
        sources = geometry.separation(geometry.separation(np.array(site), np.array(0)), self._offsets)
        order = np.argsort(sources)
        factors = 1 if self._equalising is None else self._equalising[sources[order], None]
        return sources[order], self._kernel[:, order] * factors

    def _variables(self) -> dict[str, Any]:
        own = {"offsets": ("offset", self._offsets), "kernel": (("setting", "offset", "component"), self._kernel)}
        gains = {} if self._equalising is None else {"equalising": ("site", self._equalising)}
        return super()._variables() | own | gains

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        offsets = stored["offsets"].values
        if offsets.min() < 0 or offsets.max() >= stored.sizes["site"]:
            raise ValueError("offsets names a site that is not there")
        own = {f"_{name}": stored[name].values for name in ("offsets", "kernel", "equalising") if name in stored}
        return super()._fields_from(stored) | own
