"""Cutting records into segments, and taking their Fourier transforms."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np
import scipy.fft
from tqdm import tqdm

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.analysis.inference.spectral.parts import Frame
from postselect.errors import InputError
from postselect.records.spectrum import Periodogram

#: From some shots and some times to their values (shot, source, time).
Reader = Callable[[slice, slice], Array]
Piece = tuple[slice, slice]
_Found = TypeVar("_Found")
#: A shot up to twice this long is one segment.
SEGMENT = 2**18
#: The samples of a detector in the pilot, on which the components are chosen, and in one piece of work.
_PILOT, _PIECE = 2**20, 2**17
_MOST_THREADS = 4
#: A record with less noise than this share of its spread, such as a computed one, is given that much.
_FAINTEST = 1e-8


@dataclass(frozen=True, eq=False)
class Segments:
    """`read` gives the real channels and then the inputs."""

    read: Reader
    frame: Frame
    pieces: list[Piece]
    #: What each real channel and each input is divided by.
    unit: Array
    #: A filter that flattens a spectrum of many decades before the transform, so that its top cannot leak down.
    flattening: Array | None
    #: A rough, smooth spectrum (detector, frequency) of the divided record, at frequencies from 0 to π.
    outline: Array

    @classmethod
    def of(cls, read: Reader, shots: int, samples: int, frame: Frame, longest: int = SEGMENT) -> Self:
        """The length in `frame` is ignored."""
        span = samples // (1 if samples <= 2 * longest else math.ceil(samples / longest))
        step = max(1, _PIECE // span)
        starts = np.linspace(0, samples - span, samples // span).astype(int).tolist()
        pieces = [
            (slice(shot, min(shot + step, shots)), slice(start, start + span))
            for shot in range(0, shots, step)
            for start in starts
        ]
        sample = read(*pieces[len(pieces) // 2])
        sample = sample - sample.mean(2, keepdims=True)
        taps = min(8192, 2 * (span // 32)) if span >= 2048 else 0
        outline, spread = _outline(sample[:, : frame.channels], taps or span), sample.std((0, 2))
        if np.any(np.median(outline, 1) < (_FAINTEST * spread[: frame.channels]) ** 2 / 2):
            return cls.of(partial(_with_noise, read, _FAINTEST * spread), shots, samples, frame, longest)
        outline = outline.mean(0, keepdims=True) if frame.paired else outline
        if not np.all((level := np.median(outline, 1)) > 0):
            raise InputError("record is constant in one of its channels: it holds no signal and no noise there.")
        outline, spread = outline / level[:, None], spread[frame.channels :]
        unit = np.append(np.repeat(np.sqrt(level), 1 + frame.paired), np.where(spread > 0, spread, 1))
        flattening = None
        if taps and np.any(outline.mean(1) > span / 30 * np.quantile(outline, 0.3, axis=1)):
            flattening = _flattening(outline.max(0))
        length = span - (0 if flattening is None else len(flattening) - 1)
        length = length if length < 4096 else scipy.fft.prev_fast_len(length, real=True)
        return cls(read, replace(frame, length=length), pieces, unit, flattening, outline)

    @property
    def count(self) -> int:
        return sum(shots.stop - shots.start for shots, _ in self.pieces)

    @cached_property
    def pilot(self) -> "Segments":
        """Some segments from all along the records, or all if they are few."""
        shots, _ = self.pieces[0]
        wanted = max(1, _PILOT // self.frame.detectors // ((shots.stop - shots.start) * self.frame.length))
        if len(self.pieces) <= wanted + 1:
            return self
        chosen = np.unique(np.linspace(0, len(self.pieces) - 1, wanted).astype(int))
        return replace(self, pieces=[self.pieces[index] for index in chosen])

    @cached_property
    def index(self) -> Array:
        """The frequencies of a transform, in its own steps."""
        length = self.frame.length
        return np.arange(length) - length // 2 if self.frame.paired else np.arange(length // 2 + 1)

    @cached_property
    def restoring(self) -> Array | None:
        """It undoes the flattening at each frequency."""
        if self.flattening is None:
            return None
        return 1 / np.abs(scipy.fft.rfft(self.flattening, self.frame.length))[np.abs(self.index)].clip(1e-150)

    @cached_property
    def transforms(self) -> list[Array]:
        """Of all pieces, which must be few."""
        return [self._transform(piece) for piece in self.pieces]

    def map(self, function: Callable[[Array], _Found]) -> Iterator[_Found]:
        """Of each piece's transforms (segment, source, frequency), in order. Only a pilot's are kept in memory."""
        if self.pilot is self:
            yield from map(function, self.transforms)
            return
        threads, pending = min(usable_cores(), _MOST_THREADS), deque[Future[_Found]]()
        with ThreadPoolExecutor(threads) as pool:
            for piece in tqdm(self.pieces, "Reading the record", unit="piece", disable=None, leave=False, delay=1):
                pending.append(pool.submit(lambda piece: function(self._transform(piece)), piece))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from (one.result() for one in pending)

    def _transform(self, piece: Piece) -> Array:
        values, frame = self.read(*piece), self.frame
        values = values - values.mean(2, keepdims=True, dtype=float)
        if self.flattening is not None:
            size, taps = scipy.fft.next_fast_len(values.shape[2], real=True), self.flattening
            values = scipy.fft.irfft(scipy.fft.rfft(values, size) * scipy.fft.rfft(taps, size), size)[
                ..., len(taps) - 1 :
            ]
        values = values[..., : frame.length]
        values *= 1 / (self.unit[:, None] * math.sqrt(frame.length))
        if frame.paired:
            values = np.concatenate([frame.combining @ values[:, :2], values[:, 2:]], 1)
        found = scipy.fft.fftshift(scipy.fft.fft(values), -1) if frame.paired else scipy.fft.rfft(values)
        return found if self.restoring is None else found * self.restoring


def _with_noise(read: Reader, sizes: Array, shots: slice, times: slice) -> Array:
    values = read(shots, times)
    return values + 2 * sizes[:, None] * np.random.default_rng([shots.start, times.start]).standard_normal(values.shape)


def _outline(values: Array, length: int) -> Array:
    """Medians over about a tenth of the frequency, which narrow lines do not move."""
    length = min(length, values.shape[2])
    power = np.array(
        [
            Periodogram.of(one[:, : one.shape[1] // length * length], length, tapered=1).power
            for one in values.swapaxes(0, 1)
        ]
    )
    count = power.shape[1]
    centres = np.unique(np.append(np.geomspace(1, count - 1, 120), np.linspace(1, count - 1, 60)).astype(int))
    reach = np.clip(centres // 20, 2, max(2, count // 60))
    medians = np.array([np.median(power[:, max(1, k - r) : k + r + 1], 1) for k, r in zip(centres, reach, strict=True)])
    return np.array(
        [np.exp(np.interp(np.arange(count), centres, np.log(one + 1e-300))) * one.any() for one in medians.T]
    )


def _flattening(outline: Array) -> Array:
    """Symmetric taps that lower what stands above the usual level, and leave the rest."""
    taps = scipy.fft.irfft(np.maximum(outline, np.quantile(outline, 0.3)) ** -0.5)
    taps = np.append(taps := scipy.fft.fftshift(taps), taps[0])
    return taps * np.kaiser(len(taps), 14)
