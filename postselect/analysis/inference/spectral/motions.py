"""The components that are driven by noise: resonances, relaxations, power laws, and the white floor."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.parts import Frame, Grid, Part, Range, Terms, block, terms_of
from postselect.models.statespace.system import LinearSystem

_LOG = Range(1.0, -100, 100)
_QUARTER_TURN = np.array([[0.0, -1], [1, 0]])
#: A line whose damping rate times the segment's length is below this is not resolved well.
RESOLVED = 40


@dataclass(frozen=True, eq=False)
class Motion(Part):
    """Its coordinate x is its own signal in the `reference` detector. Other detectors have fitted couplings."""

    moves: ClassVar[bool] = True
    reference: int = 0

    def _systems(self, values: Array) -> LinearSystem:
        raise NotImplementedError

    def system(self) -> LinearSystem:
        return self._systems(self.values)

    def terms(self, values: Array, grid: Grid) -> Terms:
        return terms_of(self._systems(values), self.frame, grid)

    def free_motion(self, grid: Grid) -> Array | None:
        return terms_of(self.system(), self.frame, grid, power=False).free if self.moves else None

    @property
    def _others(self) -> list[int]:
        return [index for index in range(self.frame.detectors) if index != self.reference]

    def _columns(self, values: Array, prefix: str) -> Array:
        places = [index for index, name in enumerate(self.names) if name.startswith(prefix)]
        return values[..., places[0] : places[-1] + 1] if places else values[..., :0]

    def _coupled(self, values: Array, prefix: str, own: float) -> Array:
        coupled = np.full((*values.shape[:-1], self.frame.detectors), own)
        if self.frame.detectors > 1:
            coupled[..., self._others] = self._columns(values, prefix)
        return coupled

    def _coupling_ranges(self) -> list[Range]:
        return [Range(0.3 * float(np.linalg.norm(self._coupled(self.values, "along", 1.0))))] * len(self._others)


@dataclass(frozen=True, eq=False)
class Resonance(Motion):
    """dx = ω p dt and dp = (−ω x − γ p) dt + √D dW, where `force` is log D.

    `skew` is the covariance of dW with each detector's noise. In a paired record x + ip turns as exp(iωt), both decay
    at γ/2, and each gets half of D.
    """

    kind: ClassVar[str] = "resonance"

    @classmethod
    def guess(
        cls, frame: Frame, frequency: float, damping: float, diffusion: float, shape: Array, reference: int
    ) -> Self:
        """`shape` is its complex amplitude in each detector."""
        others = np.delete(shape / shape[reference], reference)
        values = [frequency, damping, math.log(diffusion), *np.zeros(frame.detectors), *others.real, *others.imag]
        return cls(frame, np.append(values, np.zeros(2 * frame.inputs)), reference=reference)

    @cached_property
    def names(self) -> list[str]:
        listed = {"skew": range(self.frame.detectors), "along": self._others, "across": self._others}
        listed |= {"drive_x": range(self.frame.inputs), "drive_p": range(self.frame.inputs)}
        return ["frequency", "damping", "force", *(f"{name}{k}" for name, own in listed.items() for k in own)]

    @property
    def width(self) -> float:
        """Its full width, or what a segment resolves."""
        return max(self["damping"], 3 / self.frame.length)

    @property
    def narrow(self) -> bool:
        return self["damping"] * self.frame.length < RESOLVED

    @property
    def overdamped(self) -> bool:
        return not self.frame.paired and self["damping"] > 2 * self["frequency"]

    @property
    def slow_rate(self) -> float:
        """At which its free motion decays in the end."""
        half = self["damping"] / 2
        if not self.overdamped:
            return half
        return self["frequency"] ** 2 / (half + math.sqrt(half**2 - self["frequency"] ** 2))

    @property
    def worth(self) -> float:
        return 22 + 2 * math.log(2 + math.pi / self.width)

    def ranges(self, noise: Array) -> list[Range]:
        frame, frequency, damping, diffusion = self.frame, self["frequency"], self["damping"], math.exp(self["force"])
        seen = self._coupled(self.values, "along", 1.0) ** 2 + self._coupled(self.values, "across", 0.0) ** 2
        # Kicks on x skew a line too, and can do so without any noise in the detector.
        skews = 1.05 * np.sqrt(noise + (0 if frame.paired else seen * diffusion / (4 * frequency**2 + 1e-30)))
        step = self.width if frame.paired else min(self.width, frequency + frame.spacing / 4)
        return [
            Range(0.4 * step, -math.pi if frame.paired else 0.1 / frame.length, math.pi),
            Range(0.5 * self.width, 1e-6 / frame.length, max(12.0, damping)),
            _LOG,
            *(Range(0.4 * one, -one, one) for one in skews),
            *self._coupling_ranges() * 2,
            *[Range(3 * math.sqrt(max(diffusion, noise[self.reference] * self.width**2)))] * (2 * frame.inputs),
        ]

    def _systems(self, values: Array) -> LinearSystem:
        frequency, damping, diffusion = (one[..., None, None] for one in (*values.T[:2], np.exp(values.T[2])))
        skew = self._columns(values, "skew")[..., None, :]
        drive = np.stack([self._columns(values, "drive_x"), self._columns(values, "drive_p")], -2)
        if self.frame.paired:
            drift = frequency * _QUARTER_TURN - damping / 2 * np.eye(2)
            cross = np.sqrt(diffusion / 2) * skew * _QUARTER_TURN
            return block(drift, diffusion / 2 * np.eye(2), np.broadcast_to(np.eye(2), drift.shape), cross, drive)
        on_p = np.diag([0.0, 1])
        readout = np.stack([self._coupled(values, "along", 1.0), self._coupled(values, "across", 0.0)], -1)
        cross = on_p[:, 1:] * np.sqrt(diffusion) * skew
        return block(-frequency * _QUARTER_TURN - damping * on_p, diffusion * on_p, readout, cross, drive)

    def features(self) -> list[tuple[float, float]]:
        if self.frame.paired:
            return [(self["frequency"], self["damping"] / 2)]
        return [(math.sqrt(max(self["frequency"] ** 2 - self["damping"] ** 2 / 4, 0)), self.slow_rate)]


@dataclass(frozen=True, eq=False)
class Relaxation(Motion):
    """dx = −λ x dt + √D dW in a real record, where `rate` is log λ and `force` is log D."""

    kind: ClassVar[str] = "relaxation"

    @classmethod
    def guess(cls, frame: Frame, rate: float, plateau: float, shape: Array, reference: int) -> Self:
        others = np.delete(shape / shape[reference], reference).real
        values = [math.log(rate), math.log(plateau * rate**2), *others, *np.zeros(frame.inputs)]
        return cls(frame, np.array(values), reference=reference)

    @cached_property
    def names(self) -> list[str]:
        return [
            "rate",
            "force",
            *(f"along{k}" for k in self._others),
            *(f"drive_x{k}" for k in range(self.frame.inputs)),
        ]

    @property
    def slow_rate(self) -> float:
        return math.exp(self["rate"])

    @property
    def worth(self) -> float:
        return 14.0

    def ranges(self, noise: Array) -> list[Range]:
        drives = [Range(3 * math.exp(self["force"] / 2))] * self.frame.inputs
        return [Range(0.7, math.log(0.1 / self.frame.length), math.log(4)), _LOG, *self._coupling_ranges(), *drives]

    def _systems(self, values: Array) -> LinearSystem:
        rate, diffusion = (np.exp(one)[..., None, None] for one in values.T[:2])
        readout = self._coupled(values, "along", 1.0)[..., None]
        return block(-rate, diffusion, readout, drive=self._columns(values, "drive_x")[..., None, :])


#: What can be a mode.
Oscillator = Resonance | Relaxation


@dataclass(frozen=True, eq=False)
class Flicker(Motion):
    """Noise that falls as 1/f to the power `exponent`: relaxations whose rates descend from exp(`top`) by fours."""

    kind: ClassVar[str] = "flicker"
    moves: ClassVar[bool] = False
    #: The frequency at which the density is about exp(`force`).
    pivot: float = 0.01

    @classmethod
    def guess(cls, frame: Frame, pivot: float, density: float, exponent: float, shape: Array, reference: int) -> Self:
        others = np.delete(shape / shape[reference], reference).real
        return cls(frame, np.array([exponent, math.log(density), 0.5, *others]), reference=reference, pivot=pivot)

    @cached_property
    def names(self) -> list[str]:
        return ["exponent", "force", "top", *(f"along{k}" for k in self._others)]

    @property
    def worth(self) -> float:
        return 17.0

    def ranges(self, noise: Array) -> list[Range]:
        return [Range(0.3, 0.2, 2.2), _LOG, Range(0.7, math.log(30 / self.frame.length), 1.4), *self._coupling_ranges()]

    def _ladder(self, values: Array) -> tuple[Array, Array]:
        """The rates and their diffusions."""
        rates = np.exp(values[..., 2:3]) / 4.0 ** np.arange(math.ceil(math.log(2 * self.frame.length, 4)))
        return rates, np.exp(values[..., 1:2]) * rates**2 * (self.pivot / rates) ** values[..., :1]

    def terms(self, values: Array, grid: Grid) -> Terms:
        rates, diffusions = self._ladder(values)
        distinct, index = np.unique(rates, return_inverse=True)
        one = np.ones((len(distinct), 1, 1))
        each = terms_of(block(-distinct[:, None, None], one, one), Frame(1, False, 0, self.frame.length), grid).power
        assert each is not None
        power = (diffusions[:, None, :] @ each[index.reshape(rates.shape), 0, 0])[:, None]
        seen = self._coupled(values, "along", 1.0)
        return Terms(seen[:, :, None, None] * seen[:, None, :, None] * power)

    def system(self) -> LinearSystem:
        rates, diffusions = self._ladder(self.values)
        readout = np.outer(self._coupled(self.values, "along", 1.0), np.ones(len(rates)))
        copies = np.eye(1 + self.frame.paired)
        return block(*(np.kron(copies, one) for one in (-np.diag(rates), np.diag(diffusions), readout)))


@dataclass(frozen=True, eq=False)
class Floor(Part):
    """White noise, which detectors may share, and the share of each input that reaches a detector directly.

    The noise's covariance is M diag(exp `level`) Mᵀ, where M has ones on its diagonal and `shared` below it.
    """

    kind: ClassVar[str] = "floor"

    @classmethod
    def guess(cls, frame: Frame, levels: Array) -> Self:
        more = frame.detectors * (frame.detectors - 1) // 2 + frame.channels * frame.inputs
        return cls(frame, np.append(np.log(levels), np.zeros(more)))

    @cached_property
    def names(self) -> list[str]:
        frame = self.frame
        return [
            *(f"level{k}" for k in range(frame.detectors)),
            *(f"shared{j}{k}" for j, k in zip(*np.tril_indices(frame.detectors, -1), strict=True)),
            *(f"direct{j}{k}" for j in range(frame.channels) for k in range(frame.inputs)),
        ]

    def ranges(self, noise: Array) -> list[Range]:
        count = self.frame.detectors
        return [_LOG] * count + [Range(1.0)] * (len(self.values) - count)

    def _matrices(self, values: Array) -> tuple[Array, Array]:
        count, rows = self.frame.detectors, np.tril_indices(self.frame.detectors, -1)
        mixing = np.zeros((len(values), count, count)) + np.eye(count)
        mixing[:, *rows] = values[:, count : count + len(rows[0])]
        direct = values[:, count + len(rows[0]) :].reshape(len(values), self.frame.channels, self.frame.inputs)
        return mixing * np.exp(values[:, None, :count]) @ mixing.mT, direct

    @property
    def covariance(self) -> Array:
        """Of the real channels."""
        return np.kron(self._matrices(self.values[None])[0][0], np.eye(1 + self.frame.paired))

    @property
    def direct(self) -> Array:
        """(channel, input)."""
        return self._matrices(self.values[None])[1][0]

    def terms(self, values: Array, grid: Grid) -> Terms:
        (covariance, direct), flat = self._matrices(values), np.ones(len(grid.angle))
        driven = (self.frame.combining @ direct)[..., None] * flat if self.frame.inputs else None
        return Terms(covariance[..., None] * flat, driven=driven)
