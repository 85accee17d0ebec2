"""A run with outcomes, sorted for analysis: which shots measured what, and which are held out together."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.blocks import LEAST_SHOTS, LEAST_SITES
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.geometry import Geometry
from postselect.records.quadratures import quadrature_name

FOLDS = 10
#: With fewer shots a setting, slabs of the lattice are held out in place of shots.
_SHOTS_FOR_FOLDS = 4


@dataclass(frozen=True)
class Sampling:
    """What a filter and a run must agree on."""

    dt: float
    time_units: str
    geometry: Geometry

    @classmethod
    def of(cls, run: xr.Dataset) -> Self:
        return cls(schema.sample_interval(run), schema.time_units(run), schema.geometry_of(run))


@dataclass(frozen=True)
class Observations:
    """A setting is one choice of final quadratures. Each gets its own filter and its own numbers."""

    run: xr.Dataset
    sampling: Sampling
    outcome: Array  #: (shot, site)
    angles: Array  #: (setting, site), NaN where the run does not say
    setting: Array  #: (shot)
    fold: Array  #: (shot, 1) or (shot, site): the part of the data that is held out together
    folds: int

    @classmethod
    def of(cls, run: xr.Dataset) -> Self:
        if "outcome" not in run:
            raise InputError("The run has no outcomes. Name their array with --outcome NAME.")
        sampling = Sampling.of(run)
        outcome = run.outcome.values.astype(float, copy=False)
        angles, setting = settings_of(run)
        counts = np.bincount(setting)
        geometry, fewest = sampling.geometry, int(counts.min())
        require_shots(fewest, len(counts), geometry)
        if geometry.periodic and np.any(np.ptp(angles, axis=1) > 1e-6):
            geometry = Geometry(geometry.shape)  # Sites that end in different quadratures are not alike.
            sampling = Sampling(sampling.dt, sampling.time_units, geometry)
            require_shots(fewest, len(counts), geometry)
        folds = FOLDS if fewest < _SHOTS_FOR_FOLDS else min(FOLDS, fewest)
        fold = np.empty((len(setting), 1), np.int8)
        for index, count in enumerate(counts):
            fold[setting == index, 0] = np.arange(count) % folds
            flat = np.flatnonzero(np.ptp(outcome[setting == index], axis=0 if count >= LEAST_SHOTS else None) == 0)
            if flat.size:
                raise InputError(f"outcome is the same in every shot at site {flat[0]}: it has no variance.")
        if fewest < _SHOTS_FOR_FOLDS:
            place = np.indices(geometry.shape)[np.argmax(geometry.shape)].ravel()
            fold = np.broadcast_to(place * folds // max(geometry.shape), outcome.shape)
        return cls(run, sampling, outcome, angles, setting, fold, folds)

    @property
    def samples(self) -> int:
        return self.run.sizes["time"]

    def shots_of(self, setting: int) -> Array:
        return np.flatnonzero(self.setting == setting)

    def shots_for(self, wanted: int) -> int:
        """How many first shots hold `wanted` in all, with every setting's share among them."""
        share = -(-wanted // len(self.angles))
        return max(int(self.shots_of(setting)[:share][-1]) + 1 for setting in range(len(self.angles)))

    def name_of(self, setting: int) -> str:
        names = {quadrature_name(angle) for angle in np.unique(self.angles[setting])}
        return names.pop() if len(names) == 1 else f"pattern {setting + 1}"


def require_shots(fewest: int, settings: int, geometry: Geometry) -> None:
    """Refuse a run whose rarest setting has too few shots."""
    if fewest < LEAST_SHOTS and not (geometry.periodic and fewest * geometry.sites >= LEAST_SITES):
        hint = f" A uniform lattice (--periodic) needs only {LEAST_SITES} sites in all shots." * (geometry.sites > 1)
        each = f" for each of the {settings} final angles, and the rarest has" if settings > 1 else ", and got"
        raise InputError(f"Too few shots: a variance with an error bar needs {LEAST_SHOTS}{each} {fewest}.{hint}")


def settings_of(run: xr.Dataset) -> tuple[Array, Array]:
    """The distinct settings, x first and p second, and the index of each shot's setting."""
    shots, sites, _ = schema.shape_of(run)
    if "angle" not in run:
        return np.full((1, sites), np.nan), np.zeros(shots, int)
    stated = run.angle.values.astype(float, copy=False).reshape(shots, -1)
    if np.all(stated == stated[0]):
        return np.broadcast_to(stated[:1], (1, sites)), np.zeros(shots, int)
    axis = 0 if stated.shape[1] > 1 else None
    _, first, setting = np.unique(stated.round(6), axis=axis, return_index=True, return_inverse=True)
    angles = stated[first]
    order = np.argsort([{"x": 0, "p": 1}.get(quadrature_name(row[0]), 2) for row in angles], kind="stable")
    return np.broadcast_to(angles[order], (len(order), sites)), np.argsort(order)[setting.ravel()]
