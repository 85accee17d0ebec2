"""What every component of a trace's model is.

Time is counted in samples, frequencies are angles a sample, and each detector is divided by a unit near its noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.models.statespace.spectrum import density, resolvent
from postselect.models.statespace.system import LinearSystem, SampledSystem


@dataclass(frozen=True)
class Frame:
    """The records that a model is for. A `paired` one is a single detector's I + iQ, with signed frequencies."""

    detectors: int
    paired: bool
    inputs: int
    #: Of the segments that are transformed.
    length: int

    @property
    def channels(self) -> int:
        return 2 if self.paired else self.detectors

    @property
    def spacing(self) -> float:
        """Between the frequencies of a segment."""
        return 2 * math.pi / self.length

    @property
    def combining(self) -> Array:
        """From real channels to detectors. It keeps the density of each quadrature."""
        return np.array([[1, 1j]]) / math.sqrt(2) if self.paired else np.eye(self.detectors)


@dataclass(frozen=True, eq=False)
class Grid:
    """Some frequencies."""

    angle: Array

    @cached_property
    def shifted(self) -> Array:
        """exp(i angle) − 1."""
        return -2 * np.sin(self.angle / 2) ** 2 + 1j * np.sin(self.angle)


class Terms(NamedTuple):
    """A component's share in a segment's transform. Leading axes hold sets of parameters."""

    #: (detector, detector, frequency): what it adds to the spectrum.
    power: Array | None = None
    #: (frequency): what it multiplies the whole spectrum by.
    gain: Array | None = None
    #: (shape, detector, frequency): transforms of its free motion, whose real amplitudes are unknown in each segment.
    free: Array | None = None
    #: (detector, input, frequency): its response to the logged inputs.
    driven: Array | None = None


class Range(NamedTuple):
    """Of one parameter: a change that is safe as a first step, and its bounds."""

    scale: float
    lower: float = -math.inf
    upper: float = math.inf


@dataclass(frozen=True, eq=False)
class Part:
    kind: ClassVar[str]
    #: Whether `terms` has shapes of free motion.
    moves: ClassVar[bool] = False

    frame: Frame
    values: Array
    #: The user's bounds on parameters. Equal ends fix one.
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: Whether the user named it, so that it stays whatever it is worth.
    named: bool = False
    #: A slope of the deviance of each segment along its parameters. See `starts`.
    tilt: Array | None = None

    @property
    def names(self) -> list[str]:
        return []

    @property
    def worth(self) -> float:
        """By how much the deviance must fall for it to be added. It is more where chance has more places to try."""
        return math.inf

    def ranges(self, noise: Array) -> list[Range]:
        """`noise` is each detector's density beneath this part."""
        return []

    def terms(self, values: Array, grid: Grid) -> Terms:
        """For rows of parameters."""
        raise NotImplementedError

    def free_motion(self, grid: Grid) -> Array | None:
        """The `free` of its own terms, where that is quicker to find alone."""
        free = self.terms(self.values[None], grid).free if self.moves else None
        return None if free is None else free[0]

    def system(self) -> LinearSystem | None:
        """Its equations in time, for the real channels."""
        return None

    def features(self) -> list[tuple[float, float]]:
        """Centres and half widths of what must be resolved in its spectrum."""
        return []

    def prior(self) -> tuple[Array, Array] | None:
        """The mean and the inverse covariance of what is known of its parameters from elsewhere."""
        return None

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    def having(self, **values: float) -> Self:
        changed = self.values.copy()
        changed[[self.names.index(name) for name in values]] = list(values.values())
        return replace(self, values=changed)


def block(
    drift: Array, diffusion: Array, readout: Array, cross: Array | None = None, drive: Array | None = None
) -> LinearSystem:
    """States that add to the record, with no imprecision of their own."""
    channels, size = readout.shape[-2:]
    return LinearSystem(
        drift,
        diffusion,
        readout,
        np.zeros_like(readout.mT) if cross is None else cross,
        np.zeros(size),
        np.zeros((size, size)),
        drive=drive if drive is not None and drive.size else None,
        record_noise=np.zeros((channels, channels)),
    )


def sampled(system: LinearSystem) -> SampledSystem:
    """Over one sample. The noise is scaled to 1 meanwhile, since a large one costs the matrix exponential digits."""
    size = max(float(np.abs(one).max(initial=1e-300)) for one in (system.diffusion, system.cross, system.imprecision))
    step = replace(
        system, diffusion=system.diffusion / size, cross=system.cross / size, record_noise=system.imprecision / size
    ).sampled(1.0)
    return replace(
        step,
        state_noise=step.state_noise * size,
        cross_noise=step.cross_noise * size,
        record_noise=step.record_noise * size,
    )


def joined(blocks: Sequence[SampledSystem], noise: Array, direct: Array | None = None) -> SampledSystem:
    """Components that add up in a record with this white `noise`. `direct` is the inputs' own share in that record."""
    system = SampledSystem(
        scipy.linalg.block_diag(*(one.transition for one in blocks)),
        np.hstack([one.readout for one in blocks]),
        scipy.linalg.block_diag(*(one.state_noise for one in blocks)),
        noise + sum(one.record_noise for one in blocks),
        np.vstack([one.cross_noise for one in blocks]),
    )
    if direct is None or not direct.size:
        return system
    drives = [np.zeros((len(one.transition), direct.shape[1])) if one.drive is None else one.drive for one in blocks]
    through = direct + sum(one.feedthrough for one in blocks if one.feedthrough is not None)
    return replace(system, drive=np.vstack(drives), feedthrough=through)


def terms_of(system: LinearSystem, frame: Frame, grid: Grid, *, power: bool = True) -> Terms:
    """Of systems of one or two states."""
    step = sampled(system)
    if frame.paired:
        mixing = frame.combining
        step = replace(
            step,
            readout=mixing @ step.readout,
            cross_noise=step.cross_noise @ mixing.conj().T,
            record_noise=mixing @ step.record_noise @ mixing.conj().T,
            feedthrough=None if step.feedthrough is None else mixing @ step.feedthrough,
        )
    response, driven = resolvent(step, grid.shifted), None
    if step.drive is not None and step.feedthrough is not None:
        driven = step.drive.mT[..., None, :, :] @ response + step.feedthrough[..., None]
    # The shapes are scaled as those of a start at the segment's beginning, on which the likelihood is conditioned.
    size = np.exp(np.log(np.abs(np.expm1(frame.length * np.linalg.eigvals(system.drift).astype(complex)))).mean(-1))
    free = np.ascontiguousarray(response.swapaxes(-2, -3)) * (size[..., None, None, None] * (1 + grid.shifted))
    return Terms(density(step, response) if power else None, None, free, driven)
