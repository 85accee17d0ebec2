"""A trace's model: the sum of its components."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.matrices import whitening
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Oscillator, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Frame, Grid, Part, Range, Terms
from postselect.analysis.inference.spectral.responses import Coupling, Curve, Rolloff
from postselect.analysis.inference.spectral.steady import Drift, Tone

KINDS = {one.kind: one for one in (Floor, Resonance, Relaxation, Flicker, Tone, Drift, Coupling, Rolloff, Curve)}
_Kind = TypeVar("_Kind", bound=Part)


class Totals(NamedTuple):
    """The terms of all parts together. The spectrum is `gain` times `power`."""

    power: Array
    gain: Array
    free: Array
    driven: Array | None

    @property
    def spectrum(self) -> Array:
        return self.gain * self.power


@dataclass(frozen=True, eq=False)
class Model:
    """The first part is the floor."""

    parts: tuple[Part, ...]
    #: By so many samples the logged inputs act late.
    delay: int = 0

    @property
    def floor(self) -> Floor:
        assert isinstance(self.parts[0], Floor)
        return self.parts[0]

    @property
    def frame(self) -> Frame:
        return self.parts[0].frame

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        return [one for one in self.parts if isinstance(one, kind)]

    @property
    def oscillators(self) -> list[Oscillator]:
        return [one for one in self.parts if isinstance(one, Oscillator)]

    @property
    def free_curves(self) -> list[Curve]:
        """Those that no trace of shot noise has measured."""
        return [one for one in self.of_kind(Curve) if one.measured is None]

    def changed(self, add: Iterable[Part] = (), drop: Sequence[Part] = ()) -> Self:
        return replace(self, parts=(*(one for one in self.parts if one not in drop), *add))

    def swapped(self, old: Part, new: Part) -> Self:
        return replace(self, parts=tuple(new if one is old else one for one in self.parts))

    def framed(self, frame: Frame) -> Self:
        return replace(self, parts=tuple(replace(one, frame=frame) for one in self.parts))

    @property
    def values(self) -> Array:
        return np.concatenate([one.values for one in self.parts])

    def places(self) -> Iterator[tuple[Part, slice]]:
        """Where each part's parameters lie in `values`."""
        start = 0
        for one in self.parts:
            yield one, slice(start, start := start + len(one.values))

    def place(self, part: Part, name: str) -> int:
        return next(own.start for one, own in self.places() if one is part) + part.names.index(name)

    def with_values(self, values: Array) -> Self:
        """Parts that do not change stay the same objects, so what was computed of them holds."""
        parts = (
            one if np.array_equal(one.values, values[own]) else replace(one, values=values[own].copy())
            for one, own in self.places()
        )
        return replace(self, parts=tuple(parts))

    def less_skewed(self, share: float) -> Self:
        skews = np.array([name.startswith("skew") for one in self.parts for name in one.names])
        return self.with_values(np.where(skews, share * self.values, self.values))

    def ranges(self) -> Array:
        """The scales, the lower bounds and the upper bounds of the parameters, as three rows."""
        lines, found = self.of_kind(Resonance), []
        beneath = dict[Part, Array](zip(lines, self.beneath(lines).T, strict=True))
        for part in self.parts:
            for name, own in zip(part.names, part.ranges(beneath.get(part, np.zeros(0))), strict=True):
                found.append(Range(own.scale, *part.limits.get(name, own[1:])))
        return np.array(found).T

    def beneath(self, lines: Sequence[Resonance]) -> Array:
        """The density (detector, line) at these lines of all that is much broader than each, before the response."""
        if not lines:
            return np.zeros((self.frame.detectors, 0))
        grid, widths = Grid(np.array([one["frequency"] for one in lines])), np.array([one.width for one in lines])
        total = np.zeros((self.frame.detectors, len(lines)))
        for part in self.parts:
            broader = part.width > 10 * widths if isinstance(part, Resonance) else np.True_
            if isinstance(part, Floor | Resonance | Relaxation | Flicker) and broader.any():
                total += broader * np.einsum("ccf->cf", own_power(part, grid)).real
        return np.maximum(total, np.diag(self.floor.covariance)[: len(total), None])

    def totals(self, grid: Grid, terms: Sequence[Terms] | None = None) -> Totals:
        terms = [own_terms(one, grid) for one in self.parts] if terms is None else terms
        free = [one.free for one in terms if one.free is not None]
        driven = [one.driven for one in terms if one.driven is not None]
        return Totals(
            np.asarray(sum(one.power for one in terms if one.power is not None)),
            math.prod((one.gain for one in terms if one.gain is not None), start=np.ones(len(grid.angle))),
            np.concatenate(free) if free else np.zeros((0, self.frame.detectors, len(grid.angle)), complex),
            sum(driven) * self.lag(grid) if driven else None,
        )

    def positive(self, grid: Grid, terms: Sequence[Terms] | None = None) -> bool:
        try:
            whitening(self.totals(grid, terms).power)
        except np.linalg.LinAlgError:
            return False
        return True

    def lag(self, grid: Grid) -> Array:
        return np.exp(-1j * self.delay * grid.angle)

    def gain(self, grid: Grid, kinds: type[Part] | tuple[type[Part], ...] = (Coupling, Curve)) -> Array:
        gains = (own_terms(one, grid).gain for one in self.parts if isinstance(one, kinds))
        return math.prod((one for one in gains if one is not None), start=np.ones(len(grid.angle)))

    def to_dict(self) -> dict[str, Any]:
        """All that a later fit needs to start from it."""
        plain = ("frame", "values", "limits", "named", "tilt", "measured")
        parts = [
            {"kind": one.kind, "values": one.values.tolist()}
            | {each.name: getattr(one, each.name) for each in fields(one) if each.name not in plain}
            for one in self.parts
        ]
        frame = self.frame
        return {"detectors": frame.detectors, "paired": frame.paired, "inputs": frame.inputs} | {
            "delay": self.delay,
            "parts": parts,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], frame: Frame) -> Self:
        """It raises `KeyError`, `TypeError` or `ValueError` for what is no such model."""
        parts = []
        for one in stored["parts"]:
            more = {name: value for name, value in one.items() if name not in ("kind", "values")}
            parts.append(part := KINDS[one["kind"]](frame, np.array(one["values"], float), **more))
            if part.values.shape != (len(part.names),) or not np.isfinite(part.values).all():
                raise ValueError(f"the {part.kind} has wrong parameters")
        if not parts or not isinstance(parts[0], Floor):
            raise ValueError("there is no floor")
        return cls(tuple(parts), int(stored["delay"]))


def own_terms(part: Part, grid: Grid) -> Terms:
    """With the part's own parameters, and no leading axis."""
    return Terms(*(None if one is None else one[0] for one in part.terms(part.values[None], grid)))


def own_power(part: Part, grid: Grid) -> Array:
    """Of a part that adds to the spectrum."""
    power = own_terms(part, grid).power
    assert power is not None
    return power
