"""The components that multiply the whole spectrum: the detector's roll-off and AC coupling, and a free smooth curve."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.parts import Grid, Part, Range, Terms

#: What a filter lets through far beyond its corner. A spectrum that levels off above this holds added noise instead.
_MOST_LEAK = 0.02


@dataclass(frozen=True, eq=False)
class Coupling(Part):
    """A high-pass filter with the power response 1 / (1 + (corner / ω)^(2 order)), which levels off at its `leak`.

    All three parameters are logarithms.
    """

    kind: ClassVar[str] = "highpass"

    @property
    def names(self) -> list[str]:
        return ["corner", "order", "leak"]

    @property
    def worth(self) -> float:
        return 20.0

    def ranges(self, noise: Array) -> list[Range]:
        order = math.exp(self["order"])
        return [
            Range(0.7 / order, math.log(0.2 * self.frame.spacing), math.log(20)),
            Range(0.4, math.log(0.9), math.log(400)),
            Range(2.0, -40, math.log(_MOST_LEAK)),
        ]

    def _stages(self, values: Array) -> Array:
        """How many equal filters share the order."""
        return np.ones((len(values), 1))

    def _beyond(self, values: Array, size: Array) -> Array:
        """The logarithm of how far each frequency lies beyond the corner."""
        return values[:, :1] - np.log(size)

    def terms(self, values: Array, grid: Grid) -> Terms:
        order, leak, stages = np.exp(values[:, 1:2]), np.exp(values[:, 2:3]), self._stages(values)
        beyond = self._beyond(values, np.clip(np.abs(grid.angle), 1e-30, 0.9999 * math.pi))
        each = np.logaddexp(0, 2 * order / stages * beyond + np.log(2 ** (1 / stages) - 1))
        return Terms(gain=leak + (1 - leak) * np.exp(-stages * each))

    def features(self) -> list[tuple[float, float]]:
        corner = math.exp(self["corner"])
        return [(side * corner, corner / math.exp(self["order"])) for side in (1, -1)]


@dataclass(frozen=True, eq=False)
class Rolloff(Coupling):
    """The same for a low-pass filter.

    Its `warp` goes from 0 for an analogue filter to 1 for a digital one, and its `softness` from 0 for Butterworth's
    corner to 1 for that of a chain of first-order stages, which is near Bessel's.
    """

    kind: ClassVar[str] = "rolloff"

    @property
    def names(self) -> list[str]:
        return [*super().names, "warp", "softness"]

    def ranges(self, noise: Array) -> list[Range]:
        # A gentler or lower one is the spectrum of a relaxation, and is left to be taken for that.
        corner, order, leak = super().ranges(noise)
        return [
            corner._replace(lower=math.log(0.01)),
            order._replace(lower=math.log(1.5)),
            leak,
            *[Range(0.3, 0, 1)] * 2,
        ]

    def _stages(self, values: Array) -> Array:
        return np.exp(values[:, 1:2] * values[:, 4:])

    def _beyond(self, values: Array, size: Array) -> Array:
        def bent(angle: Array) -> Array:
            half = np.sqrt(np.abs(values[:, 3:4]) + 1e-9) * angle / 2
            return np.tan(half) / half

        return np.log(size * bent(size) / bent(np.minimum(np.exp(values[:, :1]), 3.1))) - values[:, :1]


@dataclass(frozen=True, eq=False)
class Curve(Part):
    """The exponential of a cubic spline, which is constant beyond the frequencies `low` and `high`.

    Its knots are evenly spaced in log ω + 2ω: by ratios at low frequencies, and by steps at high ones.
    """

    kind: ClassVar[str] = "curve"
    low: float = 0.0
    high: float = math.pi
    #: What a trace of shot noise gave for the parameters, and the inverse of their covariance.
    measured: tuple[Array, Array] | None = None

    @property
    def names(self) -> list[str]:
        return [f"knot{k}" for k in range(len(self.values))]

    def ranges(self, noise: Array) -> list[Range]:
        return [Range(2.0, -80, 80)] * len(self.values)

    def basis(self, angle: Array) -> Array:
        """(parameter, frequency)."""
        sizes = np.append(np.clip(np.abs(angle), self.low, self.high), [self.low, self.high])
        place = np.log(sizes) + 2 * sizes
        place = 1 + (len(self.values) - 3) * (place[:-2] - place[-2]) / (place[-1] - place[-2])
        gap = np.abs(place - np.arange(len(self.values))[:, None])
        return (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6

    @staticmethod
    def span(low: float, high: float) -> float:
        """Of the coordinate in which the knots are evenly spaced."""
        return math.log(high / low) + 2 * (high - low)

    def through(self, angle: Array, logarithm: Array) -> tuple[Self, float]:
        """The curve of mean 0 that follows these values, and the constant that is left."""
        basis = self.basis(angle)
        values = np.linalg.solve(basis @ basis.T + 1e-3 * self.prior()[1], basis @ logarithm)
        return replace(self, values=values - values.mean()), float(values.mean())

    def terms(self, values: Array, grid: Grid) -> Terms:
        return Terms(gain=np.exp(values @ self.basis(grid.angle)))

    def prior(self) -> tuple[Array, Array]:
        if self.measured is not None:
            return self.measured
        # The floor sets the level, so the mean is held near 0. Knots that no data reach follow their neighbours.
        count = len(self.values)
        bends = np.diff(np.eye(count), 2, axis=0)
        return np.zeros(count), np.full((count, count), 1 / count**2) + 0.1 * bends.T @ bends
