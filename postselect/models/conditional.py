"""Batches of conditional states that follow a record, or that draw one as they go."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from postselect._typing import Array
from postselect.models import kraus_loops
from postselect.models.splitting import Folded, Splitting

_TILE = 64


class States(ABC):
    """States of many shots. `signal` is always dI/dt over one step, shaped (channel, shot)."""

    def __init__(self, splitting: Splitting, shots: int) -> None:
        self._splitting = splitting
        self._steps = 0
        self._log_weight = np.zeros(shots)

    @property
    def centres(self) -> Array | None:
        """If the states are held in moving frames, x + ip of each."""
        return None

    @abstractmethod
    def follow(self, signal: Array) -> None:
        """Take one step, given the signal of the measured channels."""

    @abstractmethod
    def in_model_basis(self) -> Array:
        """The normalised states after the last step, with the shot as last axis."""

    @abstractmethod
    def at_cutoff(self) -> Array:
        """Each shot's population of the highest levels."""

    @abstractmethod
    def _norm(self) -> Array:
        """The trace of each state as it is held."""

    def log_likelihood(self) -> Array:
        """Of each shot's signals so far, up to a constant that depends on their number and the step alone."""
        return self._log_weight + np.log(self._norm())

    def _order(self) -> list[int | None]:
        """None stands for the diagonal channels. Reversing every other step cancels the first-order error."""
        groups = [*([None] if self._splitting.diagonal else []), *self._splitting.general]
        return groups[:: -1 if self._steps % 2 else 1]


class Kets(States):
    """Pure states, for which every channel is watched with unit efficiency."""

    def __init__(self, splitting: Splitting, kets: Array) -> None:
        super().__init__(splitting, kets.shape[1])
        self._kets = splitting.enter(np.ascontiguousarray(kets, splitting.dtype))
        self._before = np.empty(kets.shape[1], splitting.real)

    def follow(self, signal: Array) -> None:
        self._step(np.ascontiguousarray(signal, self._splitting.real), np.empty((len(signal), 0), self._splitting.real))

    def noise(self, rng: np.random.Generator, steps: int) -> tuple[Array, Array]:
        """What `draw` needs: white noise and uniform numbers, both shaped (step, channel, shot)."""
        splitting = self._splitting
        shape = (steps, len(splitting.model.channels), len(self._before))
        white = rng.standard_normal(shape, splitting.real) / math.sqrt(splitting.step)
        # Half a unit keeps the numbers off 0, where a state with no weight would be picked.
        return white, (rng.integers(2**23, size=shape, dtype=np.int32).astype(splitting.real) + 0.5) / 2**23

    def draw(self, signals: Array, uniforms: Array) -> None:
        """Take steps, and turn the white noise in `signals` into signals drawn from their exact distribution."""
        for signal, uniform in zip(signals, uniforms, strict=True):
            self._step(signal, uniform)

    def _step(self, signal: Array, uniform: Array) -> None:
        splitting = self._splitting
        if self._steps:
            self._kets = splitting.advance(self._kets, self._steps)
        for channel in self._order():
            if channel is None:
                part, first = signal[splitting.diagonal], uniform[splitting.diagonal[0]]
                kraus_loops.measure_diagonal(self._kets, splitting.values, splitting.step, first, part, self._before)
                signal[splitting.diagonal] = part
            else:
                self._kets = kraus_loops.measure_general(
                    splitting.kraus[channel] @ self._kets,
                    splitting.step,
                    uniform[channel],
                    signal[channel],
                    self._before,
                )
            self._log_weight += np.log(self._before)
        self._steps += 1

    def in_model_basis(self) -> Array:
        kets = self._leave(slice(None))
        return kets / np.linalg.norm(kets, axis=0)

    def at_cutoff(self) -> Array:
        return (np.abs(self._leave(self._splitting.model.at_cutoff)) ** 2).sum(0) / self._norm()

    def _leave(self, rows: Array | slice) -> Array:
        return self._splitting.leave(self._kets, self._steps, rows)

    def _norm(self) -> Array:
        return (np.abs(self._kets) ** 2).sum(0)


class FoldedKets(Kets):
    _splitting: Folded

    def __init__(self, splitting: Folded, kets: Array) -> None:
        super().__init__(splitting, kets)
        self._kets = np.ascontiguousarray(splitting.fold(self._kets))
        self._spare = np.empty_like(self._kets)
        # Narrow products are a sixth faster, since BLAS does not copy their operands first.
        shots = kets.shape[1]
        shape = (2, len(splitting.blocks[0]), -1, shots if shots % _TILE else _TILE)
        self._tiles, self._spare_tiles = (one.reshape(shape).swapaxes(1, 2) for one in (self._kets, self._spare))

    def _step(self, signal: Array, uniform: Array) -> None:
        splitting = self._splitting
        if self._steps:
            self._apply(splitting.blocks)
        kraus_loops.measure_folded(
            self._kets, splitting.magnitudes, splitting.step, uniform[0], signal[0], self._before
        )
        if not uniform.size:
            self._log_weight += np.log(self._before)
        self._steps += 1

    def _apply(self, blocks: Array) -> None:
        np.matmul(blocks[:, None], self._tiles, out=self._spare_tiles)
        self._kets, self._spare = self._spare, self._kets
        self._tiles, self._spare_tiles = self._spare_tiles, self._tiles

    def _leave(self, rows: Array | slice) -> Array:
        return self._splitting.leave_folded(self._kets, rows)

    def _norm(self) -> Array:
        return np.einsum("ijks,ijks->s", self._kets, self._kets)


class _Densities(States):
    """Density matrices shaped (size, size, shot), for when a part of the information is lost."""

    def __init__(self, splitting: Splitting, shots: int) -> None:
        super().__init__(splitting, shots)
        model = splitting.model
        start = self._both_sides(splitting.enter, model.initial_density[:, :, None].astype(splitting.dtype))
        self._densities = np.repeat(start, shots, axis=2)
        self._seen = model.efficiency[splitting.diagonal]
        gaps = splitting.values[:, :, None] - splitting.values[:, None]
        exponent = np.tensordot(1 - self._seen, gaps**2, 1) * splitting.step / 2
        self._dephasing = np.exp(-np.minimum(exponent, 20)).astype(splitting.real)[:, :, None]

    @staticmethod
    def _both_sides(apply: Callable[[Array], Array], densities: Array) -> Array:
        """A ρ A† for the linear map A."""
        for _ in range(2):
            size, columns, shots = densities.shape
            applied = apply(densities.reshape(size, -1)).reshape(-1, columns, shots)
            densities = np.conjugate(applied.transpose(1, 0, 2), order="C")
        return densities

    def follow(self, signal: Array) -> None:
        splitting = self._splitting
        signal = np.pad(signal, ((0, len(splitting.model.channels) - len(signal)), (0, 0)))
        if self._steps:
            self._densities = self._both_sides(partial(splitting.advance, steps=self._steps), self._densities)
        for channel in self._order():
            norm = self._norm()
            self._log_weight += np.log(norm)
            if channel is None:
                means = np.sqrt(self._seen)[:, None, None] * splitting.values[:, :, None]
                exponent = splitting.step * ((means - signal[splitting.diagonal, None] / 2) ** 2).sum(0)
                weights = (np.exp(-np.minimum(exponent, 20)) / np.sqrt(norm)).astype(splitting.real)
                self._densities *= self._dephasing * weights * weights[:, None]
            else:
                self._follow_general(channel, signal[channel] * math.sqrt(splitting.step), norm)
        self._steps += 1

    def _follow_general(self, channel: int, y: Array, norm: Array) -> None:
        splitting = self._splitting
        seen, lost = splitting.partial_kraus[channel]
        efficiency = splitting.model.efficiency[channel]
        self._densities /= norm
        if efficiency > 0:
            weights = np.stack([np.ones_like(y), y, (y**2 - 1) / math.sqrt(2)]) * np.exp(-np.minimum(y**2 / 4, 20))
            kraus = np.tensordot(weights.T.astype(splitting.real), seen, 1)
            moved = kraus @ np.ascontiguousarray(self._densities.transpose(2, 0, 1)) @ kraus.conj().mT
            self._densities = np.ascontiguousarray(moved.transpose(1, 2, 0))
        if efficiency < 1:
            self._densities = np.sum([self._both_sides(one.__matmul__, self._densities) for one in lost], axis=0)

    def in_model_basis(self) -> Array:
        return self._both_sides(partial(self._splitting.leave, steps=self._steps), self._densities) / self._norm()

    def at_cutoff(self) -> Array:
        rows = self._splitting.model.at_cutoff
        return self.in_model_basis()[rows, rows].real.sum(0)

    def _norm(self) -> Array:
        return np.trace(self._densities).real


def kets_of(splitting: Splitting, kets: Array) -> Kets:
    """Pure states that start from the columns of `kets`."""
    return FoldedKets(splitting, kets) if isinstance(splitting, Folded) else Kets(splitting, kets)


def observed_states(splitting: Splitting, shots: int) -> States:
    """The states of someone who knows the model and sees the record, and nothing else."""
    model = splitting.model
    if model.stays_pure:
        return kets_of(splitting, np.repeat(model.mixture[1], shots, axis=1))
    return _Densities(splitting, shots)


def batch_size(size: int) -> int:
    """How many states of `size` numbers each to step together, so that they stay in the cache."""
    return (
        1
        if size > 2**17
        else int(np.clip((2**15 // size // _TILE | 1) * _TILE if size <= 2**9 else 16, 16, 15 * _TILE))
    )
