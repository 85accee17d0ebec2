"""Linear filters: a few functions of time, then weights that mix the sites."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import xarray as xr

from postselect._typing import Array
from postselect.analysis.cluster import map_chunks
from postselect.analysis.filters.base import Filter
from postselect.analysis.observations import Observations, Sampling
from postselect.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFilter(Filter):
    """A weighted sum of a shot's last samples."""

    #: (time, component), with the latest sample last.
    _basis: Array
    #: The detector's usual level. Taking it off first keeps single precision accurate.
    _level: float = 0.0

    @property
    def samples(self) -> int:
        return len(self._basis)

    def taps(self, site: int = 0, *, sources: Sequence[int] | None = None) -> xr.DataArray:
        """The weight of each sample in the estimator of `site`, with dimensions (angle, source, lag).

        `source` is the site whose record is weighted, and `lag` runs from the middle of the sample to the end
        of the shot. The paper's f is the weight over dt, at unit detector gain. `sources` keeps only those sites.
        """
        if site not in range(self._sampling.geometry.sites):
            raise InputError(f"site must be from 0 to {self._sampling.geometry.sites - 1}, got {site!r}.")
        used, weights = self._weights_of(site)
        chosen = slice(None) if sources is None else np.isin(used, sources)
        used, weights = used[chosen], weights[:, chosen]
        lag = (np.arange(self.samples) + 0.5) * self.dt
        return xr.DataArray(
            self._scale[:, None, None] * weights @ self._basis[::-1].T,
            dims=("angle", "source", "lag"),
            coords={
                "angle": self._angles[:, site],
                "source": used,
                "lag": ("lag", lag, {"units": self._sampling.time_units}),
            },
            name="taps",
        )

    @abstractmethod
    def _weights_of(self, site: int) -> tuple[Array, Array]:
        """The sites that enter the estimator of `site`, and their weights (setting, source, component)."""

    def _features(self, record: Array) -> Array:
        return project(record, self._basis, self._level)

    def _require_fit(self, run: xr.Dataset) -> None:
        super()._require_fit(run)
        length = run.sizes["time"]
        if length < self.samples:
            energy = (self.taps().values ** 2).sum((0, 1))
            if energy[length:].sum() > 1e-3 * energy.sum():
                raise InputError(f"The filter's memory is {self.samples} samples, but a shot has only {length}.")

    def _variables(self) -> dict[str, Any]:
        return {"basis": (("time", "component"), self._basis), "level": self._level}

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        return {"_basis": stored["basis"].values, "_level": float(stored["level"])}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocalFilter(LinearFilter):
    """Each site has its own weights, on its own list of neighbours."""

    _form: ClassVar[str] = "local"

    #: (site, neighbour)
    _sources: Array
    #: (setting, site, neighbour, component)
    _weights: Array

    @cached_property
    def _matrices(self) -> list[Any]:
        sites, neighbours, components = self._weights.shape[1:]
        columns = (self._sources[:, :, None] * components + np.arange(components)).ravel()
        starts = np.arange(sites + 1) * neighbours * components
        shape = (sites, sites * components)
        matrices = [scipy.sparse.csr_array((one.ravel(), columns, starts), shape) for one in self._weights]
        return [matrix.toarray() for matrix in matrices] if 8 * neighbours > sites else matrices

    def _combine(self, features: Array, setting: int) -> Array:
        return (self._matrices[setting] @ features.reshape(len(features), -1).T).T

    def _weights_of(self, site: int) -> tuple[Array, Array]:
        order = np.argsort(self._sources[site])
        return self._sources[site, order], self._weights[:, site, order]

    def _variables(self) -> dict[str, Any]:
        return super()._variables() | {
            "sources": (("site", "neighbour"), self._sources),
            "weights": (("setting", "site", "neighbour", "component"), self._weights),
        }

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        sources = stored["sources"].values
        if sources.min() < 0 or sources.max() >= len(sources):
            raise ValueError("sources names a site that is not there")
        return super()._fields_from(stored) | {"_sources": sources, "_weights": stored["weights"].values}


def project(record: Array, basis: Array, level: float) -> Array:
    """Project the end of each record, less `level`, on a basis: (shot, site, time) to (shot, site, component)."""
    shots, sites, length = record.shape
    length = min(length, len(basis))
    rows, basis = record[..., -length:].reshape(-1, length), basis[-length:]
    if sites == 1 and basis.shape[1] > 3:  # These go into sums that are inverted.
        rows = rows.astype(float, copy=False)
    if abs(level) > np.ptp(rows[0]):
        rows, level = rows - rows.dtype.type(level), 0.0
    projections = rows @ basis.astype(rows.dtype, copy=False)
    projections -= (level * basis.sum(0)).astype(rows.dtype)
    return (projections.astype(float, copy=False) if sites == 1 else projections).reshape(shots, sites, -1)


def training_features(data: Observations, basis: Array, level: float, shots: int) -> Array:
    """The projections of at least the first `shots` records, and of enough that every setting has its share."""
    shots = data.shots_for(shots)
    features = np.empty((shots, data.sampling.geometry.sites, basis.shape[1]), np.float32)
    for rows, found in map_chunks(data.run, partial(project, basis=basis, level=level), shots=shots):
        features[rows] = found
    return features


def filter_from_taps(
    taps: Array, shift: Array, *, sampling: Sampling, angles: Array, level: float = 0.0, **labels: Any
) -> LocalFilter:
    """The filter with these taps, shaped (setting, site, source, time) with the latest sample last."""
    basis, weights = factor_taps(taps)
    sites = taps.shape[1]
    return LocalFilter(
        _sampling=sampling,
        _angles=angles,
        _scale=np.ones(len(angles)),
        _shift=np.broadcast_to(shift, angles.shape),
        _basis=basis,
        _level=level,
        _sources=np.broadcast_to(np.arange(sites), (sites, sites)),
        _weights=weights,
        **labels,
    )


def factor_taps(taps: Array, tolerance: float = 1e-8) -> tuple[Array, Array]:
    """Write taps (..., time) as weights (..., component) on the few functions of time that they span."""
    rows = taps.reshape(-1, taps.shape[-1])
    square = np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows
    _, sizes, functions = np.linalg.svd(square, full_matrices=False)
    basis = functions[: max(1, int((sizes > tolerance * sizes[0]).sum()))].T
    return basis, taps @ basis
