"""The filter that follows each record with a stochastic master equation of a few levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.display.content import Panel
from postselect.analysis.display.discrete_panels import draw_average
from postselect.analysis.filters.chances import ChanceFilter, levels_of
from postselect.analysis.filters.stream import Follower
from postselect.errors import InputError
from postselect.models.qubits import algebra
from postselect.models.qubits.detector import Detector
from postselect.models.qubits.equation import Equation, Grid
from postselect.models.qubits.loops import LEAST_CHANCE, Stepper, Swept
from postselect.records.quadratures import FIRST_AXIS

#: The filter's tables are finer than the fit's, and reach farther.
_NODES, _FARTHER = 257, 2.0


def joint_of(classes: Array, values: Array, size: int) -> Array:
    """The number of each shot's joint outcome in `Equation.effects`."""
    return levels_of(values, size)[classes] @ len(values) ** np.arange(classes.shape[1])[::-1]


def axes_of(angles: Array) -> Array:
    """With no basis, the readout defines z."""
    return np.where(angles >= FIRST_AXIS, angles - FIRST_AXIS, 2).astype(int)


@dataclass(frozen=True, eq=False)
class Member:
    """An equation, and the detector that watches it."""

    equation: Equation
    detector: Detector
    #: (source): how far the samples of its design reached.
    reach: Array

    @cached_property
    def stepper(self) -> Stepper:
        return Stepper.of(self.equation, Grid(_FARTHER * self.reach, _NODES))

    def signals(self, record: Array, start: Array) -> Array:
        channels = len(self.detector.offset)
        white = self.detector.stages(record[:, :channels], start)[2]
        if record.shape[1] == channels:
            return white
        if np.any(np.abs(record[:, channels:]).max((0, 2)) > _FARTHER * self.reach[channels:]):
            raise InputError("An input is over twice as large as any that the filter learned from. Design it anew.")
        return np.concatenate([white, record[:, channels:]], axis=1, dtype=np.float32)

    @cached_property
    def to_the_readout(self) -> Array:
        """It takes a state's components, as a row, to the frame of the final readout."""
        return algebra.sandwich(self.equation.turn).T

    @cached_property
    def seeming(self) -> Array:
        """It takes them on to what the readouts along all axes would report on average."""
        whole: Array = np.ones((1, 1))
        for confusion in self.equation.confusion if self.equation.size != 3 else ():
            (plus, minus), own = confusion[0] - confusion[1], np.eye(4)
            own[1:, 1:], own[0, 1:] = np.eye(3) * (plus - minus) / 2, (plus + minus) / 2
            whole = np.kron(whole, own)
        return np.eye(9) if self.equation.size == 3 else whole


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SmeFilter(ChanceFilter):
    _form: ClassVar[str] = "sme"

    #: One that has a first state for each level of the label, or one for each level.
    _members: Sequence[Member]

    @property
    def _size(self) -> int:
        return self._members[0].equation.size

    def _with_label(self, record: Array, place: Array) -> Array:
        """A label that varies freely acts as one more input, which is constant within a shot."""
        if self._members[0].equation.drives.shape[0] == self._sampling.inputs:
            return record
        assert self._levels is not None
        return with_label(record, place, self._levels.values)

    def _parts(self, record: Array, place: Array, start: Array) -> Iterator[tuple[Any, Member, Array, Array]]:
        """For each member: its shots, itself, their signals and their first states."""
        record, level = self._with_label(record, place), np.rint(place).astype(int)
        for index, member in enumerate(self._members):
            own = slice(None) if len(self._members) == 1 else np.flatnonzero(level == index)
            if len(level[own]):
                first = member.equation.first[level[own] % len(member.equation.first)]
                yield own, member, member.signals(record[own], start[own]), first

    def _final(self, record: Array, setting: Array, place: Array, start: Array) -> tuple[Array, Array, Array]:
        """The chances of the joint outcomes, the states, and the states as they seem."""
        joint, states = np.empty((len(record), self._size)), np.empty((2, len(record), self._size**2))
        for own, member, signals, first in self._parts(record, place, start):
            last = member.stepper.sweep(signals, start[own], first).last.astype(float)
            joint[own] = np.einsum("sod,sd->so", member.equation.effects(axes_of(self._angles))[setting[own]], last)
            states[0, own] = last @ member.to_the_readout
            states[1, own] = states[0, own] @ member.seeming
        joint = np.maximum(joint, 0) + LEAST_CHANCE
        return joint / joint.sum(1, keepdims=True), states[0], states[1]

    def _each(self, joint: Array) -> Array:
        both = joint.reshape(-1, 2, 2) if self._size == 4 else None
        each = joint[:, None] if both is None else np.stack([both.sum(2), both.sum(1)], 1)
        return each[..., levels_of(self._values, self._size)]

    def _chances(self, record: Array, setting: Array, place: Array, start: Array) -> Array:
        return self._each(self._final(record, setting, place, start)[0])

    def _predict(self, record: Array, classes: Array, *keys: Array) -> list[Array]:
        joint, *states = self._final(record, *keys)
        return [self._each(joint), joint[np.arange(len(joint)), joint_of(classes, self._values, self._size)], *states]

    def _paths(
        self, record: Array, classes: Array, setting: Array, place: Array, start: Array
    ) -> Iterator[tuple[Any, Member, Swept]]:
        """For each member: its shots, itself, and their states and effects at every step."""
        observed = joint_of(classes, self._values, self._size)
        for own, member, signals, first in self._parts(record, place, start):
            effect = member.equation.effects(axes_of(self._angles))[setting[own], observed[own]]
            yield own, member, member.stepper.sweep(signals, start[own], first, effect, path=True)

    def _undoing_errors(self) -> Array:
        order = levels_of(self._values, self._size)
        return np.linalg.inv(np.mean([one.equation.confusion for one in self._members], 0)[:, order][:, :, order])

    def _follower(self, setting: int) -> Follower:
        place, zero = self._streamed_place(), np.zeros(1, int)
        member = self._members[round(place[0]) % len(self._members)]
        state = member.equation.first[round(place[0]) % len(member.equation.first)][None]
        effects, past = member.equation.effects(axes_of(self._angles))[setting], np.empty((self._sampling.sources, 0))

        def follow(signals: Array) -> Array:
            nonlocal state, past
            if not signals.shape[1]:
                return np.empty((self._sampling.geometry.sites, 0))
            joined = np.hstack([past, signals])
            new = member.signals(self._with_label(joined[None], place), zero)[..., past.shape[1] :]
            found = member.stepper.sweep(new, zero, state, np.eye(1, state.shape[1]), path=True)
            state, past, maps = (
                found.last,
                joined[:, -1 - member.detector.lags.shape[1] - member.detector.first_shift.shape[1] :],
                len(member.stepper.sources),
            )
            joint = np.maximum(found.states[0, maps::maps] @ effects.T, 0) + LEAST_CHANCE
            return (self._each(joint / joint.sum(1, keepdims=True)) @ self._values).T

        return follow

    def _panels(self) -> list[Panel]:
        member = self._members[0]
        step = replace(member.equation, measured=0 * member.equation.measured, unobserved=member.equation.dissipation)
        average, states = step.tables(Grid(member.reach, 3))[:, 1], [member.equation.first[0]]
        for _ in range(self._samples):
            states.append(np.linalg.multi_dot([*average[::-1], states[-1]]))
        draw = partial(
            draw_average, np.array(states) @ member.to_the_readout, algebra.names(self._size), self._sampling
        )
        return [Panel("Average state", "What the filter's equation gives with no record and no input.", draw)]

    def _variables(self) -> dict[str, Any]:
        variables = super()._variables()
        for index, member in enumerate(self._members):
            arrays = {
                one.name: getattr(part, one.name) for part in (member.equation, member.detector) for one in fields(part)
            }
            for name, array in (arrays | {"reach": member.reach}).items():
                parts, key = np.stack([array.real, array.imag], -1), f"member{index}_{name}"
                variables[key] = [f"{key}{axis}" for axis in range(array.ndim)] + ["part"], parts
        return variables

    @classmethod
    def _fields_from(cls, stored: xr.Dataset) -> dict[str, Any]:
        def array(index: int, name: str) -> Array:
            parts = stored[f"member{index}_{name}"].values
            return parts @ [1, 1j] if name in ("hamiltonian", "drives", "measured", "turn") else parts[..., 0]

        def member(index: int) -> Member:
            equation, detector = ([array(index, one.name) for one in fields(kind)] for kind in (Equation, Detector))
            return Member(Equation(*equation), Detector(*detector), array(index, "reach"))

        count = sum(str(name).endswith("_reach") for name in stored.data_vars)
        return super()._fields_from(stored) | {"_members": [member(index) for index in range(max(count, 1))]}


def with_label(record: Array, place: Array, values: Array) -> Array:
    label = np.interp(place, np.arange(len(values)), values).astype(record.dtype)
    return np.concatenate([record, np.broadcast_to(label[:, None, None], (len(record), 1, record.shape[2]))], axis=1)
