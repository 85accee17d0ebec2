"""The components that no noise drives: tones, and drift. Their amplitudes are fitted afresh in each segment."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.parts import Frame, Grid, Part, Range, Terms


def _in_each_detector(shapes: Array, frame: Frame) -> Array:
    """From (row, shape, frequency) to (row, shape, detector, frequency)."""
    spread = shapes[:, None, :, None, :] * np.eye(frame.detectors)[:, None, :, None]
    return spread.reshape(len(shapes), -1, frame.detectors, shapes.shape[-1])


@dataclass(frozen=True, eq=False)
class Tone(Part):
    """A sinusoid whose complex amplitude is a polynomial of the time.

    One that wanders more than that has a `reach`: the frequencies so near it are left out of the fit.
    """

    kind: ClassVar[str] = "tone"
    moves: ClassVar[bool] = True
    degree: int = 0
    reach: float = 0.0

    @property
    def names(self) -> list[str]:
        return ["frequency"]

    @property
    def worth(self) -> float:
        return 4 + 2 * math.log(self.frame.length) + 8 * self.degree

    def ranges(self, noise: Array) -> list[Range]:
        # A slope of the amplitude can stand for a change of the frequency.
        lowest = -math.pi if self.frame.paired else self.frame.spacing / 4
        ends = (self["frequency"],) * 2 if self.degree else (lowest, math.pi)
        return [Range(0.2 * self.frame.spacing, *ends)]

    def terms(self, values: Array, grid: Grid) -> Terms:
        ahead = self._powers(values, grid)
        behind = 0 if self.frame.paired else self._powers(-values, grid)
        return Terms(free=_in_each_detector(np.concatenate([ahead + behind, 1j * (ahead - behind)], 1), self.frame))

    def _powers(self, frequency: Array, grid: Grid) -> Array:
        """Combinations of these are the transforms of exp(iωt) times polynomials. The first is that of exp(iωt)."""
        length, spacing = self.frame.length, self.frame.spacing
        # A slight decay keeps the shapes finite, and apart, for a tone that lies on a frequency of the grid.
        exponent = 1j * frequency - (0.02 * self.degree**2 + 1e-7) / length
        pole = (1 + grid.shifted) / (np.expm1(exponent) - grid.shifted)
        first = pole * np.expm1(length * (exponent - 1j * spacing * np.rint(frequency / spacing))) / math.sqrt(length)
        return np.stack([first, *(first * (spacing * pole) ** (k + 1) for k in range(self.degree))], 1)

    def features(self) -> list[tuple[float, float]]:
        return [(self["frequency"], 0.0)]


@dataclass(frozen=True, eq=False)
class Drift(Part):
    """A polynomial of the time. Its constant is not among the shapes, since the frequency 0 is never fitted."""

    kind: ClassVar[str] = "drift"
    moves: ClassVar[bool] = True
    degree: int = 1

    def terms(self, values: Array, grid: Grid) -> Terms:
        pole = 1 / grid.shifted
        shapes = (1 + pole) * (pole * self.frame.spacing) ** np.arange(self.degree)[:, None]
        shapes = np.concatenate([shapes, 1j * shapes]) if self.frame.paired else shapes
        return Terms(free=_in_each_detector(shapes[None], self.frame))
