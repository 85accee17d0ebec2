"""Linear filters: a few functions of time, then weights that mix the sites."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy  # Its slow submodules load when they are first used.
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.display.content import Panel
from postselect.analysis.display.filter_panels import draw_kernel, draw_taps
from postselect.analysis.filters.base import FeatureFilter
from postselect.analysis.filters.stream import Convolution, Follower, Window
from postselect.errors import InputError
from postselect.records.sampling import Sampling

#: Up to this many sources are projected in double precision, and drawn one by one.
FEW_SOURCES = 8


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProjectingFilter(FeatureFilter):
    """A filter whose features are the last samples, projected on a few functions of time."""

    #: (time, component), with the latest sample last.
    _basis: Array
    #: The usual level of all sources, or of each. It stands for the samples before a shot.
    _level: float | Array = 0.0

    @property
    def samples(self) -> int:
        return len(self._basis)

    @property
    def _extended(self) -> bool:
        return super()._extended or np.ndim(self._level) > 0

    def _features(self, record: Array) -> Array:
        return project(record, self._basis, self._level)

    def _follower(self, setting: int) -> Follower:
        def estimate(windows: Array) -> Array:
            return self._filter(windows, np.full(len(windows), setting))

        return Window(estimate, self._sampling, self.samples, self._level)

    def _variables(self) -> dict[str, Any]:
        return {
            "basis": (("time", "component"), self._basis),
            "level": (("source",)[: np.ndim(self._level)], self._level),
        }

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        level = stored["level"].values
        return {"_basis": stored["basis"].values, "_level": level if level.ndim else float(level)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFilter(ProjectingFilter):
    """A `Filter` that is a weighted sum of a shot's last samples, as that of the method "wiener" is."""

    def taps(self, site: int = 0, *, sources: Sequence[int] | None = None) -> xr.DataArray:
        """The weight of each sample in one estimator. The paper's f is the weight over dt, at unit detector gain.

        Args:
            site: Whose estimator, counted from 0.
            sources: The sources to keep, by default all. They count the record's channels and then the logged inputs.

        Returns:
            A data array (angle, source, lag), in the outcome's unit over the record's. `lag` is the time from the
            middle of the sample to the end of the shot.

        Raises:
            InputError: If the site does not exist.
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
        """The sources that enter the estimator of `site`, and their weights (setting, source, component)."""

    def _follower(self, setting: int) -> Follower:
        sampling = self._sampling
        if sampling.sources > FEW_SOURCES:
            return super()._follower(setting)
        taps = np.zeros((sampling.geometry.sites, sampling.sources, self.samples))
        for site, row in enumerate(taps):
            own = self.taps(site)[setting]
            row[own.source.values] = own.values
        return Convolution(taps, self._shift[setting], self._level)

    def _at_rest(self, record_mean: float | Array) -> Self:
        return self._with_level(record_mean)

    def _with_level(self, level: float | Array) -> Self:
        flat = np.zeros((len(self._angles), self._sampling.sources, self.samples)) + np.reshape(level, (-1, 1))
        return replace(self, _level=level, _shift=self._filter(flat, np.arange(len(flat))))

    def _own_taps(self) -> xr.DataArray:
        """Those of site 0 that are worth drawing: on a lattice, only of its own channel."""
        sampling = self._sampling
        taps = self.taps(sources=[0] if sampling.plain else None)[:, :FEW_SOURCES]
        names = [
            f"channel {k}" if k < sampling.channels else f"input {k - sampling.channels}" for k in taps.source.values
        ]
        return taps.assign_coords(source=names)

    def _panels(self) -> list[Panel]:
        panels = [Panel("Filter", "", partial(draw_taps, {self.method: self._own_taps()}))]
        if self._sampling.plain and self._sampling.geometry.sites > 1:
            caption = "K(r, T): the weight of a sample r sites away, a time T before the end."
            draw = partial(draw_kernel, self._kernel_in_line(), self.dt, self._sampling.time_units)
            panels.append(Panel("Filter in space and time", caption, draw))
        return panels

    def _kernel_in_line(self) -> Array:
        """The first quadrature's taps (r, lag), along the last axis through the middle site."""
        shape = self._sampling.geometry.shape
        middle = int(np.ravel_multi_index([n // 2 for n in shape], shape))
        sources, weights = self._weights_of(middle)
        in_line = sources // shape[-1] == middle // shape[-1]
        offsets, weights = sources[in_line] - middle, self._scale[0] * weights[0, in_line]
        size = np.linalg.norm(weights, axis=1)
        reach = max(2, int(np.abs(offsets[size >= 0.01 * size.max()]).max()) + 1)
        near = np.abs(offsets) <= reach
        kernel = np.zeros((2 * reach + 1, self.samples))
        kernel[offsets[near] + reach] = weights[near] @ self._basis[::-1].T
        return kernel

    def _require_fit(self, run: xr.Dataset) -> None:
        super()._require_fit(run)
        length = run.sizes["time"]
        if length < self.samples:
            energy = (self.taps().values ** 2).sum((0, 1))
            if energy[length:].sum() > 1e-3 * energy.sum():
                raise InputError(f"The filter's memory is {self.samples} samples, but a shot has only {length}.")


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
        shape = (sites, self._sampling.sources * components)
        matrices = [scipy.sparse.csr_array((one.ravel(), columns, starts), shape) for one in self._weights]
        return [matrix.toarray() for matrix in matrices] if 8 * neighbours > self._sampling.sources else matrices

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
        if sources.min() < 0 or sources.max() >= stored.attrs.get("channels", len(sources)) + stored.attrs.get(
            "inputs", 0
        ):
            raise ValueError("sources names a site that is not there")
        return super()._fields_from(stored) | {"_sources": sources, "_weights": stored["weights"].values}


def level_of(pilot: Array) -> float | Array:
    """The mean of records (shot, source, time): one number, unless the sources clearly differ in it."""
    means = pilot.mean(2, dtype=float)
    own, overall = means.mean(0), float(means.mean())
    if len(own) == 1 or (len(pilot) < 30 and len(own) > FEW_SOURCES):
        return overall
    return own if np.any(np.abs(own - overall) * np.sqrt(len(pilot) - 1 or 1) > 6 * means.std(0)) else overall


def project(record: Array, basis: Array, level: float | Array) -> Array:
    """Project the end of each record, less `level`, on a basis: (shot, source, time) to (shot, source, component)."""
    shots, sources, length = record.shape
    length, few = min(length, len(basis)), sources <= FEW_SOURCES
    record, basis, levels = record[..., -length:], basis[-length:], np.reshape(level, (-1, 1))
    if few and basis.shape[1] > 3:  # These go into sums that are inverted.
        record = record.astype(float, copy=False)
    if np.any(np.abs(levels[:, 0]) > np.ptp(record[0], axis=1)):  # Single precision would lose the signal.
        record, levels = record - levels.astype(record.dtype), levels - levels.astype(record.dtype)
    projections = (record.reshape(-1, length) @ basis.astype(record.dtype, copy=False)).reshape(shots, sources, -1)
    projections -= (levels * basis.sum(0)).astype(record.dtype)
    return projections.astype(float, copy=False) if few else projections


def training_features(data: Shots, basis: Array, level: float | Array, shots: int) -> Array:
    """The projections of at least the first `shots` records, and of enough that every setting has its share."""
    shots = data.shots_for(shots)
    features = np.empty((shots, data.sampling.sources, basis.shape[1]), np.float32)
    for rows, found in map_chunks(data.run, partial(project, basis=basis, level=level), shots=shots):
        features[rows] = found
    return features


def filter_from_taps(
    taps: Array,
    shift: Array,
    *,
    sampling: Sampling,
    angles: Array,
    level: float | Array = 0.0,
    kind: type[LocalFilter] = LocalFilter,
    **labels: Any,
) -> LocalFilter:
    """The filter with these taps, shaped (setting, site, source, time) with the latest sample last."""
    # The sources may be in any units, so each is factored at its own size.
    sizes = np.abs(taps).max((0, 1, 3), initial=1e-300)[:, None]
    basis, weights = factor_taps(taps / sizes)
    return kind(
        _sampling=sampling,
        _angles=angles,
        _scale=np.ones(len(angles)),
        _shift=np.broadcast_to(shift, angles.shape),
        _basis=basis,
        _level=level,
        _sources=np.broadcast_to(np.arange(taps.shape[2]), taps.shape[1:3]),
        _weights=weights * sizes,
        **labels,
    )


def factor_taps(taps: Array, tolerance: float = 1e-8) -> tuple[Array, Array]:
    """Write taps (..., time) as weights (..., component) on the few functions of time that they span."""
    rows = taps.reshape(-1, taps.shape[-1])
    square = np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows
    _, sizes, functions = np.linalg.svd(square, full_matrices=False)
    basis = functions[: max(1, int((sizes > tolerance * sizes[0]).sum()))].T
    return basis, taps @ basis
