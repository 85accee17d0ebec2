"""What many shots at one setting of the knobs come to: the mean and the covariance of their samples."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.devices.base import Device, normal_modes
from postselect.models.devices.chain import Chain
from postselect.models.devices.knobs import Clock, Knobs
from postselect.models.statespace.system import matrix_root
from postselect.records.geometry import Geometry
from postselect.records.spectrum import Periodogram

#: A fit cuts what changes slowly along the shot into this many pieces.
_PIECES = 16
#: Batches of fewer shots share their mean with the next.
_FEWEST = 16


@dataclass(frozen=True, eq=False)
class Setup:
    """All that an experimenter knows about a shot."""

    knobs: Knobs
    geometry: Geometry
    #: The time between raw samples, and their weights in one sample of the trace, from the one before it on.
    raw_dt: float
    weights: Array
    samples: int
    #: The volts between the converter's levels.
    step: float

    @property
    def dt(self) -> float:
        return self.raw_dt * (len(self.weights) - 1)

    @property
    def rounding(self) -> float:
        """The variance that the converter adds to a sample."""
        return float(self.step**2 / 12 * self.weights @ self.weights)

    def chain(self, device: Device) -> Chain:
        clock = Clock(self.raw_dt, self.samples * (len(self.weights) - 1), self.raw_dt)
        hops = normal_modes(self.geometry)[0]
        return device.chain(self.knobs, clock, hops, pieces=_PIECES).combined(self.weights)


@dataclass(frozen=True, eq=False)
class Channels:
    """The sites' signals are `unmixing` times the channels' voltages less their `offsets`."""

    offsets: Array
    unmixing: Array
    #: The error of a correlation between two sites that it leaves, averaged over the sites.
    error: float = 0.0

    @classmethod
    def from_noise(cls, batches: Iterable[Array]) -> Self:
        """With no signal the sites' noises are alike and independent, which shows gains and cross-talk."""
        count, sums, products, lagged = 0, np.zeros(1), np.zeros((1, 1)), 0.0
        for volts in batches:
            flat = volts.transpose(1, 0, 2).reshape(volts.shape[1], -1).astype(float)
            count, sums, products = count + flat.shape[1], sums + flat.sum(1), products + flat @ flat.T
            lagged += float(np.vdot(flat[0, 1:], flat[0, :-1]))
        offsets = sums / count
        covariance = products / count - np.outer(offsets, offsets)
        levels = np.sqrt(np.maximum(covariance.diagonal(), 0))
        if (dead := np.flatnonzero(levels <= 0.05 * levels.max())).size:
            raise InputError(
                f"The channel of site {dead[0]} shows next to no noise. Check its cable and the input_range."
            )
        values, vectors = np.linalg.eigh(covariance / np.outer(levels, levels))
        if values[0] < 0.05:
            raise InputError("Some channels carry nearly the same signal, so the sites cannot be told apart.")
        neighbours = min(abs(lagged / count - offsets[0] ** 2) / covariance[0, 0], 0.99)
        error = np.sqrt((1 + neighbours**2) / (1 - neighbours**2) / count / len(levels))
        return cls(offsets, (vectors / np.sqrt(values)) @ vectors.T * levels.mean() / levels, float(error))

    def signals(self, volts: Array) -> Array:
        """Both are shaped (shot, site, time). A single channel is left as it is."""
        if len(self.offsets) == 1:
            return volts
        return self.unmixing.astype(np.float32) @ (volts - self.offsets[:, None].astype(np.float32))


@dataclass(frozen=True, eq=False)
class Trial:
    """Normal modes of the same frequency are pooled. `mean` is that of site 0. Only the last samples may be there."""

    setup: Setup
    shots: int
    counts: Array  #: (mode)
    mean: Array  #: (sample)
    covariance: Array  #: (mode, sample, sample)

    @classmethod
    def of(cls, setup: Setup, batches: Iterable[Array], merged: int = 1, most: int | None = None) -> Self:
        """Of signals (shot, site, time), average each `merged` of the first `setup.samples`; keep the `most` last.

        The covariance is that within the batches, so a mean that drifts does not enter it.
        """
        hops, group, shapes = normal_modes(setup.geometry)
        total, shots, centred = setup.samples // merged, 0, 0
        size = min(total, most or total)
        sums, products = np.zeros((len(group), size)), np.zeros((len(hops), size, size))
        single: list[Array] = []
        for signals in batches:
            coarse = signals[..., (total - size) * merged : total * merged].reshape(*signals.shape[:2], size, merged)
            single.append(np.tensordot(shapes.T, coarse.mean(-1, dtype=float), (1, 1)))
            shots, sums = shots + len(signals), sums + single[-1].sum(1)
            if sum(one.shape[1] for one in single) >= _FEWEST:
                centred, single = centred + _add_products(products, group, single), []
        centred += _add_products(products, group, single) if single else 0
        counts = np.bincount(group) * centred
        weights = np.append(0, np.tile(setup.weights[1:], merged))
        weights[: -1 : len(setup.weights) - 1] += setup.weights[0]
        setup = replace(setup, weights=weights / merged, samples=total)
        return cls(setup, shots, counts, shapes[0] @ sums / shots, products / counts[:, None, None])

    def __add__(self, other: Self) -> Self:
        """With more shots of the same kind."""
        shots, counts = self.shots + other.shots, self.counts + other.counts
        mean = (self.shots * self.mean + other.shots * other.mean) / shots
        share = (other.counts / counts)[:, None, None]
        return type(self)(self.setup, shots, counts, mean, (1 - share) * self.covariance + share * other.covariance)

    def of_the_record(self) -> Self:
        """Without the samples from the readout's start on."""
        starts = [
            window[0]
            for line, one in self.setup.knobs.tones.items()
            if line.startswith("readout")
            for window in one.windows
        ]
        end = max([one for one in starts if np.isfinite(one)], default=np.inf) / self.setup.dt + 1e-6
        skipped = self.setup.samples - len(self.mean)
        kept = int(np.clip(end - skipped, 1, len(self.mean)))
        setup = replace(self.setup, samples=skipped + kept)
        return replace(self, setup=setup, mean=self.mean[:kept], covariance=self.covariance[:, :kept, :kept])

    def turned(self, degrees: Mapping[str, float]) -> Self:
        """As it would have been set after these lines have slipped."""
        return replace(self, setup=replace(self.setup, knobs=self.setup.knobs.turned(degrees)))

    @property
    def noise_level(self) -> float:
        """Roughly the noise in V/√Hz, if the first samples hold nothing else."""
        return float(np.sqrt(2 * self.covariance[0].diagonal()[:8].mean() * self.setup.dt))

    def strongest_frequency(self, mode: int = 0) -> float:
        """The frequency in Hz of the highest peak in the spectrum of a mode, away from 0."""
        moments = self.covariance[mode] + np.outer(self.mean - self.mean.mean(), self.mean - self.mean.mean())
        spectrum = Periodogram.of(matrix_root(moments), tapered=0, padding=64)
        return float(spectrum.frequency[32 + np.argmax(spectrum.power[32:])] / self.setup.dt)


def _add_products(products: Array, group: Array, parts: list[Array]) -> int:
    """Add those of the modes' deviations from their means, and return the degrees of freedom."""
    modes = np.concatenate(parts, axis=1)
    modes -= modes.mean(1, keepdims=True)
    np.add.at(products, group, modes.mT @ modes)
    return modes.shape[1] - 1
