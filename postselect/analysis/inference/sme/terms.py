"""The parameters of a learned equation. Each multiplies one operator, and rates are counted in samples.

The frame is the device's own: the measurement is along z and a steady drive along x, as far as the data allow. A last
rotation leads to the frame of the final readout. The `CORE` terms are always fitted, so that their uncertainty enters
every error. The others come in blocks, which are fitted only if the data ask for them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from postselect._typing import Array
from postselect.models.qubits import algebra
from postselect.models.qubits.algebra import PAULI
from postselect.models.qubits.detector import Detector
from postselect.models.qubits.equation import Equation
from postselect.records.discrete import ReadoutError

CORE = ""
MOST_LAGS, _SETTLING = 8, 6
#: The slots whose terms change the tables, and those that change only the final readout.
DYNAMIC, FINAL = ("hamiltonian", "drives", "measured", "unobserved", "lost"), ("turn", "confusion")
DETECTOR = ("gain", "offset", "mixing", "lags", "first_shift", "first_factor")
_LOWERING = np.array([[0, 0], [1, 0]], complex)


@dataclass(frozen=True, eq=False)
class Term:
    name: str
    slot: str
    #: What one unit of it adds to its slot.
    array: Array
    block: str
    #: A safe first step, and the width of its prior.
    scale: float
    width: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    centre: float = 0.0
    #: Whether its sign may be without effect, so that a fit cannot leave 0 by itself.
    even: bool = False


@dataclass(frozen=True)
class Part:
    """Two levels that act as a qubit."""

    name: str
    x: Array
    y: Array
    z: Array
    #: From z = +1 to z = −1.
    lowering: Array


def parts_of(size: int) -> list[Part]:
    local = [*PAULI[1:], _LOWERING]
    if size == 3:
        return [
            Part(f" {a}{b}", *(algebra.on_levels(one, (a, b), 3) for one in local)) for a, b in ((0, 1), (1, 2), (0, 2))
        ]
    if size == 2:
        return [Part("", *local)]
    return [
        Part(" 0", *(np.kron(one, PAULI[0]) for one in local)),
        Part(" 1", *(np.kron(PAULI[0], one) for one in local)),
    ]


@dataclass(frozen=True)
class Shape:
    """What the data fix before any fit."""

    size: int
    channels: int
    inputs: int
    levels: int
    #: Of a typical shot.
    samples: float
    #: Whether the final readouts have several axes.
    tomography: bool
    #: For each outcome, with `up` as the error from the first level to the second.
    stated: Sequence[ReadoutError] = ()
    #: Whether the detector is clearly slower than the sampling.
    slow: bool = False

    @property
    def sites(self) -> int:
        return algebra.qubits_in(self.size) or 1

    @property
    def slots(self) -> dict[str, tuple[int, ...]]:
        size, channels, values = self.size, self.channels, 3 if self.size == 3 else 2
        return {
            "hamiltonian": (size, size),
            "drives": (self.inputs, size, size),
            "measured": (channels, size, size),
            "unobserved": (size**2, size**2),
            "lost": (),
            "first": (self.levels, size**2),
            "turn": (3, size, size),
            "confusion": (self.sites, values, values),
            "mixing": (channels, channels),
            "lags": (channels, MOST_LAGS),
            "first_shift": (channels, _SETTLING),
            **dict.fromkeys(("gain", "offset", "first_factor"), (channels,)),
        }


class Family:
    """All terms for one `Shape`, and the equations that their values give."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self._parts = shape, parts_of(shape.size)
        self.terms = [*self._energies(), *self._measured(), *self._lost(), *self._ends(), *self._detector()]
        self.index = {one.name: place for place, one in enumerate(self.terms)}
        self.scales, self.widths, self.centres = (
            np.array([getattr(one, name) for one in self.terms]) for name in ("scale", "width", "centre")
        )
        self.lower, self.upper = np.transpose([one.bounds for one in self.terms])
        self.slot, self.block = (np.array([getattr(one, name) for one in self.terms]) for name in ("slot", "block"))
        self.even = np.array([one.even for one in self.terms])
        self.turns_about_z = np.array([one.name.startswith("turn z") for one in self.terms])
        self._arrays = {
            slot: np.reshape(
                [one.array for one in self.terms if one.slot == slot], (np.sum(self.slot == slot), math.prod(size))
            )
            for slot, size in shape.slots.items()
        }

    def sum_of(self, slot: str, values: Array) -> Array:
        return (values[..., self.slot == slot] @ self._arrays[slot]).reshape(
            (*values.shape[:-1], *self.shape.slots[slot])
        )

    def equation(self, values: Array) -> Equation:
        """`values` may have leading axes."""
        measured, confusion = self.sum_of("measured", values), self.sum_of("confusion", values)
        # What is lost has the form of what is seen, so that one rate can stand for an inefficient detector.
        strength = np.sum(np.abs(measured) ** 2, (-3, -2, -1)) / self.shape.size + 1e-12
        lost = (self.sum_of("lost", values) / strength)[..., None, None] * algebra.dissipator(measured).sum(-3)
        turns = algebra.of_eigenvalues(np.exp, self.sum_of("turn", values), -1j)
        return Equation(
            self.sum_of("hamiltonian", values),
            self.sum_of("drives", values),
            measured,
            self.sum_of("unobserved", values) + lost,
            self.first(values),
            turns[..., 2, :, :] @ turns[..., 1, :, :] @ turns[..., 0, :, :],
            np.eye(confusion.shape[-1]) + confusion,
        )

    def root(self, values: Array) -> Array:
        """Each first state is the square of this Hermitian matrix, over its trace."""
        return algebra.matrix(self.sum_of("first", values) + np.eye(1, self.shape.size**2)[0])

    def first(self, values: Array) -> Array:
        squares = algebra.vector((root := self.root(values)) @ root)
        return squares / squares[..., :1]

    def detector(self, values: Array) -> Detector:
        gain, offset, mixing, lags, shift, factor = (self.sum_of(slot, values) for slot in DETECTOR)
        return Detector(offset, lags, np.exp(gain)[:, None] * (np.eye(len(gain)) + mixing), shift, np.exp(factor))

    def purified(self, values: Array) -> Array:
        """With each first state nearly at its strongest eigenvector."""
        kets, found = np.linalg.eigh(algebra.matrix(self.first(values)))[1][..., -1:], values.copy()
        found[self.slot == "first"] = 0.97 * algebra.vector(kets @ algebra.dagger(kets))[:, 1:].ravel()
        return found

    def mirrored(self, values: Array) -> Array:
        """The mirror image in the plane x = 0. It gives the same records, but another readout along x."""
        flip = np.diag({2: [1, -1], 3: [1, -1, 1], 4: [1, -1, -1, 1]}[self.shape.size])
        signs = np.ones(len(self.terms))
        for place, one in enumerate(self.terms):
            if one.slot in ("hamiltonian", "drives", "measured", "first"):
                operator = algebra.matrix(one.array) if one.slot == "first" else one.array
                same = np.vdot(operator, flip @ operator.conj() @ flip).real > 0
                signs[place] = 1 if same == (one.slot in ("measured", "first")) else -1
        return signs * values

    def _at(self, slot: str, place: int | tuple[int, ...], value: Array | float = 1.0) -> Array:
        array = np.zeros(self.shape.slots[slot], np.result_type(value))
        array[place] = value
        return array

    def _energies(self) -> Iterator[Term]:
        shape, step = self.shape, 1 / self.shape.samples
        for index, part in enumerate(self._parts):
            block = CORE if index < 2 else "drive 02"
            yield Term(f"rabi{part.name}", "hamiltonian", part.x / 2, block, step, 1.5)
            if index < 2:
                yield Term(f"detuning{part.name}", "hamiltonian", part.z / 2, CORE, step, 1.5, even=True)
            if index == 2 or shape.inputs:  # Otherwise a rotation of the frame takes it away.
                yield Term(
                    f"rabi y{part.name}", "hamiltonian", part.y / 2, block or f"rabi y{part.name}", step, 1.5, even=True
                )
            for source, axis in itertools.product(range(shape.inputs), "xyz"[: 3 - (index == 2)]):
                array = self._at("drives", source, getattr(part, axis) / 2)
                yield Term(f"input {source} {axis}{part.name}", "drives", array, block, step, 1.5, even=axis != "x")
        if shape.size == 4:
            for name, operator in zip(algebra.names(4), algebra.basis(4)[1:], strict=True):
                if "1" not in name:
                    block = "coupling zz" if name == "zz" else "exchange" if "z" not in name else "other couplings"
                    yield Term(f"coupling {name}", "hamiltonian", operator / 2, block, step, 1.5, even=True)

    def _measured(self) -> Iterator[Term]:
        size, step = self.shape.size, 0.3 / math.sqrt(self.shape.samples)
        for channel, (name, operator) in itertools.product(
            range(self.shape.channels), zip(algebra.names(size), algebra.basis(size)[1:], strict=True)
        ):
            diagonal = not np.any(operator - np.diag(operator.diagonal()))
            block = CORE if diagonal else "other signals" if size == 4 and "1" not in name else "transverse signals"
            for word, unit in (("signal", 1), ("phase", 1j)):
                array = self._at("measured", channel, unit * operator)
                yield Term(
                    f"{word} {channel} {name}", "measured", array, block, step, 3.0, even=unit != 1 or not diagonal
                )

    def _lost(self) -> Iterator[Term]:
        step, size = 0.3 / self.shape.samples, self.shape.size
        yield Term("lost", "lost", np.ones(()), CORE, step, 3.0, (0, 20))
        jumps = []
        for index, part in enumerate(self._parts):
            block = CORE if index < 2 else "decay 02"
            jumps += [(f"down{part.name}", part.lowering, block), (f"up{part.name}", part.lowering.T, block)]
            jumps += [(f"dephasing{part.name}", part.z, CORE if size > 2 else "dephasing")]
            jumps += [(f"{axis} noise{part.name}", getattr(part, axis), f"drive noise{part.name}") for axis in "xy"]
        for name, operator, block in jumps:
            yield Term(name, "unobserved", algebra.dissipator(operator), block, step, 2.0, (0, 5))

    def _ends(self) -> Iterator[Term]:
        shape = self.shape
        for level, (place, name) in itertools.product(range(shape.levels), enumerate(algebra.names(shape.size), 1)):
            yield Term(f"first {level} {name}", "first", self._at("first", (level, place)), CORE, 0.25, 3.0)
        for part, (place, axis) in itertools.product(self._parts[:2], enumerate("xyz" if shape.tomography else "xy")):
            block = f"turn y{part.name}" if axis == "y" else CORE
            yield Term(
                f"turn {axis}{part.name}", "turn", self._at("turn", place, getattr(part, axis) / 2), block, 0.25, 3.0
            )
        values = shape.slots["confusion"][1]
        for site, true in itertools.product(range(shape.sites), range(values)):
            for read in {true - 1, true + 1} & set(range(values)):
                array = self._at("confusion", (site, read, true)) - self._at("confusion", (site, true, true))
                name, stated = f"error {site} {true} as {read}", shape.stated and shape.stated[site]
                centre, width = (stated.up if read > true else stated.down, stated.error + 1e-5) if stated else (0, 0.3)
                yield Term(name, "confusion", array, CORE, min(0.02, width), width, (0, 0.45), centre)

    def _detector(self) -> Iterator[Term]:
        for channel in range(self.shape.channels):
            settling = CORE if self.shape.slow else "settling"
            for slot, block in (("gain", CORE), ("offset", CORE), ("first_factor", settling)):
                yield Term(f"{slot} {channel}", slot, self._at(slot, channel), block, 0.05, 10.0)
            for index in range(min(_SETTLING, int(self.shape.samples) // 2)):
                array, block = self._at("first_shift", (channel, index)), "long settling" if index else settling
                yield Term(f"shift {channel} {index}", "first_shift", array, block, 0.1, 10.0)
            for other in range(channel):
                yield Term(
                    f"mixing {channel} {other}", "mixing", self._at("mixing", (channel, other)), CORE, 0.05, 30.0
                )
            for lag in range(min(MOST_LAGS, int(self.shape.samples) // 2)):
                block = CORE if lag < 1 + 3 * self.shape.slow else f"response {lag.bit_length()}"
                yield Term(f"lag {channel} {lag + 1}", "lags", self._at("lags", (channel, lag)), block, 0.03, 3.0)


class StatedFamily(Family):
    """One given equation. Only its detector and the errors of its readout have terms that matter."""

    def __init__(self, shape: Shape, equation: Equation) -> None:
        super().__init__(shape)
        self._equation = replace(equation, first=equation.first.repeat(shape.levels, 0))

    def equation(self, values: Array) -> Equation:
        own = [getattr(self._equation, one.name) for one in fields(Equation)]
        found = Equation(*(np.broadcast_to(one, (*values.shape[:-1], *one.shape)) for one in own))
        return replace(found, confusion=found.confusion + self.sum_of("confusion", values))
