"""A filter that knows each shot's label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.data import labels_of
from postselect.analysis.core.labels import Levels
from postselect.analysis.display.content import Panel
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.stream import Follower
from postselect.errors import InputError
from postselect.records.context import as_labels

_NEEDS_A_LABEL = "The filter was designed with labels, so it needs one"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LabelledFilter(Filter):
    """Each level of the label has one of the members, and a shift of its own."""

    _form: ClassVar[str] = "labelled"

    _levels: Levels
    _members: Sequence[Filter]
    _member_of: Array  #: (level)
    _label_shift: Array  #: (level, setting, site)

    @classmethod
    def of(cls, levels: Levels, members: Sequence[Filter], member_of: Array, shift: Array, **info: Any) -> Self:
        first = members[0]
        return cls(
            method=" and ".join(dict.fromkeys(one.method for one in members)),
            info=(first.info if len(members) == 1 else {}) | {"filters": len(members), **info},
            _sampling=first._sampling,
            _angles=first._angles,
            _scale=np.ones(len(first._angles)),
            _shift=np.zeros(first._angles.shape),
            _levels=levels,
            _members=members,
            _member_of=member_of,
            _label_shift=shift,
        )

    @property
    def samples(self) -> int:
        return max(one.samples for one in self._members)

    def for_label(self, label: float | str) -> Filter:
        places = self._levels.places(as_labels(np.array([label])))
        member = self._members[self._member_of[round(places[0])]]
        shift = self._shifts(np.repeat(places, len(self._angles)), np.arange(len(self._angles)))
        return replace(member, _shift=member._shift + shift)._rescaled(self._scale, self._shift)

    def _plain_filters(self) -> Sequence[Filter]:
        return self._members

    def _keys(self, run: xr.Dataset) -> list[Array]:
        if "label" not in run:
            raise InputError(f"{_NEEDS_A_LABEL} for each shot. Name their array with --label NAME.")
        return [*super()._keys(run), self._levels.places(labels_of(run))]

    def _require_fit(self, run: xr.Dataset) -> None:
        for one in self._members:
            one._require_fit(run)

    def _filter(self, record: Array, setting: Array, *more: Array) -> Array:
        (places,) = more
        estimates, member = self._shifts(places, setting), self._member_of[np.rint(places).astype(int)]
        for index in np.unique(member):
            own = slice(None) if len(self._members) == 1 else member == index
            estimates[own] += self._members[index]._filter(record[own], setting[own])
        return self._scale[setting, None] * estimates + self._shift[setting]

    def _shifts(self, places: Array, setting: Array) -> Array:
        lower = places.astype(int)
        below, above = (self._label_shift[np.minimum(lower + step, len(self._levels) - 1), setting] for step in (0, 1))
        return below + (places - lower)[:, None] * (above - below)

    def _follower(self, setting: int) -> Follower:
        raise InputError(f"{_NEEDS_A_LABEL}: use filter.for_label(label).stream().")

    def _panels(self) -> list[Panel]:
        return self._members[0]._panels()

    def _variables(self) -> dict[str, Any]:
        return {
            "label_value": ("label_level", self._levels.values, {"smooth": int(self._levels.smooth)}),
            "label_member": ("label_level", self._member_of),
            "label_shift": (("label_level", "setting", "site"), self._label_shift),
        }

    def _as_dataset(self) -> xr.Dataset:
        parts = (one._nested(f"member{index}_") for index, one in enumerate(self._members))
        return super()._as_dataset().assign({name: one for part in parts for name, one in part.items()})

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        values = stored["label_value"]
        return {
            "_levels": Levels(as_labels(values.values), bool(values.attrs["smooth"])),
            "_member_of": stored["label_member"].values,
            "_label_shift": stored["label_shift"].values,
        }
