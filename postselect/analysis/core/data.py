"""A run, prepared for analysis: what is predicted, from which channels, and which parts are held out together.

`Shots` predict their outcomes, and `Traces`, which have none, their own next sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS, LEAST_SITES
from postselect.analysis.core.labels import LEAST_FOR_A_LEVEL, Levels
from postselect.analysis.core.mending import Mender
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import channel_count, load_chunk, signals_of
from postselect.records.context import as_labels
from postselect.records.discrete import MOST_VALUES, few_values
from postselect.records.geometry import Geometry
from postselect.records.outcomes import outcome_geometry
from postselect.records.quadratures import FIRST_AXIS, merged_angles, quadrature_name, setting_name
from postselect.records.sampling import Sampling

OUTCOME, NEXT_SAMPLE, STATE = "outcome", "next sample", "state"
FOLDS = 10
#: With fewer shots a setting, slabs of the lattice are held out in place of shots.
_SHOTS_FOR_FOLDS = 4
#: Probabilities are predicted for up to so many discrete outcomes a shot.
_MOST_PREDICTED = 16
_LEAST_SAMPLES, LEAST_LENGTH = 256, 16
#: The predictor of a trace is designed and scored on so many first samples.
_PREDICTED = 2**21


@dataclass(frozen=True, eq=False)
class Data:
    target: ClassVar[str]

    run: xr.Dataset
    sampling: Sampling

    @property
    def samples(self) -> int:
        return self.run.sizes["time"]

    @property
    def shots(self) -> int:
        return self.run.sizes["shot"]

    @cached_property
    def levels(self) -> Levels | None:
        return Levels.of(labels_of(self.run), len(settings_of(self.run)[0])) if "label" in self.run else None

    @cached_property
    def places(self) -> Array:
        """Where each shot's label lies among the levels."""
        return np.zeros(self.shots) if self.levels is None else self.levels.places(labels_of(self.run))

    @cached_property
    def level(self) -> Array:
        """Each shot's nearest level."""
        return np.zeros(self.shots, np.int8) if self.levels is None else np.rint(self.places).astype(int)

    def numbers(self, shots: Array) -> Array:
        """What these shots are called in the run as the user gave it."""
        return self.run["shot"].values[shots] if "shot" in self.run.coords else shots


@dataclass(frozen=True, eq=False)
class Shots(Data):
    """A setting is one choice of final quadratures. Each gets its own filter and its own numbers."""

    target: ClassVar[str] = OUTCOME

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
        if geometry.periodic and (np.any(np.ptp(angles, axis=1) > 0) or ("label" in run and fewest < LEAST_SHOTS)):
            geometry = Geometry(geometry.shape)  # Sites that end in different quadratures are not alike.
            sampling = replace(sampling, geometry=geometry)
        require_shots(fewest, len(counts), geometry if sampling.plain else Geometry())
        folds = FOLDS if fewest < _SHOTS_FOR_FOLDS else min(FOLDS, fewest)
        data = cls(run, sampling, outcome, angles, setting, np.empty((len(setting), 1), np.int8), folds)
        for index, count in enumerate(counts):
            shots: Any = slice(None) if count == len(setting) and "label" not in run else data.shots_of(index)
            # Each label is shared out evenly, in whatever order its shots were taken.
            order = shots[np.argsort(data.places[shots], kind="stable")] if "label" in run else shots
            data.fold[order, 0] = np.tile(np.arange(folds, dtype=np.int8), -(-count // folds))[:count]
            # A qubit may well give one outcome always, along one of its axes.
            own = outcome if count == len(outcome) or "basis" in run else outcome[shots]
            if (flat := np.flatnonzero(np.ptp(own, axis=0 if count >= LEAST_SHOTS else None) == 0)).size:
                raise InputError(f"outcome is the same in every shot at site {flat[0]}: it has no variance.")
        if "length" in run and data.values is None:
            raise InputError("Shots of different lengths need discrete outcomes. Analyse each length apart.")
        if "basis" in run and (data.values is None or len(data.values) != 2):
            raise InputError("With a basis, outcomes must take two values. Sort analogue ones with --classify 2.")
        if fewest >= _SHOTS_FOR_FOLDS:
            return data
        place = np.indices(geometry.shape)[np.argmax(geometry.shape)].ravel()
        return replace(data, fold=np.broadcast_to(place * folds // max(geometry.shape), outcome.shape))

    @cached_property
    def discrete(self) -> bool:
        return len(np.unique(self.outcome[:2000, :16])) <= MOST_VALUES

    @cached_property
    def values(self) -> Array | None:
        """The values of discrete outcomes, rising; None unless their probabilities can be predicted."""
        fit = self.discrete and self.outcome.shape[1] <= _MOST_PREDICTED and self.fold.shape[1] == 1
        return few_values(self.outcome) if fit else None

    @cached_property
    def classes(self) -> Array:
        """(shot, site): each outcome's place among the `values`."""
        assert self.values is not None
        return np.searchsorted(self.values, self.outcome)

    @property
    def axes(self) -> Array | None:
        """(setting, qubit): 0, 1 or 2 for x, y or z; None if the run has no basis."""
        return (self.angles - FIRST_AXIS).astype(int) if "basis" in self.run else None

    def shots_of(self, setting: int) -> Array:
        return np.flatnonzero(self.setting == setting)

    def shots_for(self, wanted: int) -> int:
        """How many first shots hold `wanted` in all, with every setting's share among them."""
        share = -(-wanted // len(self.angles))
        return max(int(self.shots_of(setting)[:share][-1]) + 1 for setting in range(len(self.angles)))

    def name_of(self, setting: int) -> str:
        return setting_name(self.angles[setting]) or f"pattern {setting + 1}"


@dataclass(frozen=True, eq=False)
class Traces(Data):
    """Records with no outcomes. They are read in pieces, so they may be larger than the memory."""

    target: ClassVar[str] = NEXT_SAMPLE

    keep_glitches: bool = False

    @classmethod
    def of(cls, run: xr.Dataset) -> Self:
        shots, _, length = schema.shape_of(run)
        if "length" in run:
            raise InputError("Shots of different lengths need discrete outcomes. Analyse each length apart.")
        if schema.time_units(run) == schema.SAMPLES:
            raise InputError(
                "The data state no sample interval, which frequencies need. Give it with --dt SECONDS, or name "
                "the outcomes with --outcome NAME."
            )
        if not cls.enough_in(run):
            raise InputError(
                f"Too few samples: a record with no outcomes needs {_LEAST_SAMPLES} in all and {LEAST_LENGTH} a "
                f"shot, and has {shots} shot(s) of {length}."
            )
        if "label" in run:
            require_memory(40 * shots * channel_count(run) * length, "Traces with labels", "Select a part of them.")
        return cls(run, Sampling.of(run))

    @staticmethod
    def enough_in(run: xr.Dataset) -> bool:
        shots, _, length = schema.shape_of(run)
        return shots * length >= _LEAST_SAMPLES and length >= LEAST_LENGTH

    @cached_property
    def levels(self) -> Levels | None:
        return Levels.of_traces(labels_of(self.run)) if "label" in self.run else None

    def _raw(self, shots: slice, times: slice) -> Array:
        return load_chunk([one[shots, :, times] for one in signals_of(self.run)], shots.start, times.start)

    @cached_property
    def mender(self) -> Mender:
        pilot = self._raw(slice(0, max(1, 2**15 // self.samples)), slice(0, 2**15))[:, : min(self.sampling.channels, 8)]
        return Mender.learn(pilot, self.shots * self.samples, active=not self.keep_glitches)

    def read(self, shots: slice, times: slice) -> Array:
        """(shot, source, time), with glitches bridged. It may be a view of the run's own data: do not write to it."""
        if self.levels is not None:
            return self._within_labels[shots, :, times]
        return self.mender.mended(self._raw(shots, times), shots.start, times.start)

    @cached_property
    def values(self) -> Array:
        """The first of them, in double precision."""
        most = max(_PREDICTED // self.sampling.sources, 2**14)
        return self.read(slice(0, max(1, most // self.samples)), slice(0, most)).astype(float, copy=False)

    @cached_property
    def level_of_sources(self) -> Array:
        return self.values.mean((0, 2))

    @cached_property
    def _within_labels(self) -> Array:
        """A label loses its mean record if it has shots enough to know it, or else its offset."""
        values, levels = self.mender.mended(self._raw(slice(0, None), slice(0, None)), 0, 0).astype(float), self.levels
        assert levels is not None
        counts = np.full(self.shots, self.shots / len(levels)) if levels.smooth else np.bincount(self.level)[self.level]
        many = counts >= LEAST_FOR_A_LEVEL
        offsets = values.mean(2, keepdims=True)
        centred = values - offsets + levels.centred(self.places, offsets)
        # The mean of n records takes 1/n of their noise with it, which the factor restores.
        restoring = np.sqrt(counts[many] / (counts[many] - 1))[:, None, None]
        centred[many] = levels.centred(self.places, values)[many] * restoring
        return centred + values.mean((0, 2), keepdims=True)

    @property
    def halves(self) -> tuple[Array, Array]:
        """Of the shots, or of a single one. The first is designed on, and the second is held out."""
        shots, _, samples = self.values.shape
        if shots == 1:
            return self.values[..., : samples // 2], self.values[..., samples // 2 :]
        return self.values[: shots // 2], self.values[shots // 2 :]


def labels_of(run: xr.Dataset) -> Array:
    return as_labels(run["label"].values)


Chosen = int | slice | Sequence[int] | None


def chosen_shots(shots: Chosen, count: int) -> Array:
    """The rising numbers of the shots that a user asks for. None stands for all."""
    try:
        return np.unique(
            np.arange(count)[slice(None) if shots is None else shots if isinstance(shots, slice) else np.r_[shots]]
        )
    except (IndexError, TypeError, ValueError):
        raise InputError(f"shots must be numbers below {count}, or a slice; got {shots!r}.") from None


def select_shots(run: xr.Dataset, shots: Array) -> xr.Dataset:
    """Some rising shots of a run, under their numbers in it."""
    whole = len(shots) and shots[-1] - shots[0] == len(shots) - 1
    chosen = run.isel(shot=slice(shots[0], shots[-1] + 1) if whole else shots)
    return chosen if "shot" in run.coords else chosen.assign_coords(shot=shots)


def require_shots(fewest: int, settings: int, geometry: Geometry) -> None:
    """Refuse a run whose rarest setting has too few shots."""
    if fewest < LEAST_SHOTS and not (geometry.periodic and fewest * geometry.sites >= LEAST_SITES):
        hint = f" A uniform lattice (--periodic) needs only {LEAST_SITES} sites in all shots." * (geometry.sites > 1)
        each = f" for each of the {settings} final angles or axes, and the rarest has" if settings > 1 else ", and got"
        raise InputError(f"Too few shots: a variance with an error bar needs {LEAST_SHOTS}{each} {fewest}.{hint}")


def settings_of(run: xr.Dataset) -> tuple[Array, Array]:
    """The distinct settings, x first and p second or for qubits z first, and the index of each shot's setting."""
    shots, sites = run.sizes["shot"], outcome_geometry(run).sites
    if "basis" in run:
        patterns, setting = np.unique((run.basis.values.astype(np.int8) + 1) % 3, axis=0, return_inverse=True)
        return FIRST_AXIS + (patterns + 2) % 3, setting.ravel()
    if "angle" not in run:
        return np.full((1, sites), np.nan), np.zeros(shots, int)
    stated = run.angle.values.astype(float, copy=False).reshape(shots, -1)
    if np.all(stated == stated[0]):
        return np.broadcast_to(merged_angles(stated[:1]), (1, sites)), np.zeros(shots, int)
    stated, axis = merged_angles(stated), 0 if stated.shape[1] > 1 else None
    _, first, setting = np.unique(stated, axis=axis, return_index=True, return_inverse=True)
    angles = stated[first]
    order = np.argsort([{"x": 0, "p": 1}.get(quadrature_name(row[0]), 2) for row in angles], kind="stable")
    return np.broadcast_to(angles[order], (len(order), sites)), np.argsort(order)[setting.ravel()]
