"""Kets of a harmonic oscillator, each in a frame that moves with it.

A shot's mean wanders far, while its state stays narrow. The state is held as D(α)|φ⟩, where D displaces by α. A
harmonic Hamiltonian only turns α, and a measurement of x only has its signal shifted by it, so few levels of φ are
enough.
"""

import cmath
import math

import numpy as np

from postselect._typing import Array
from postselect.models.conditional import FoldedKets, Kets, kets_of
from postselect.models.quantum import MovingFrame
from postselect.models.splitting import Folded, Splitting


class MovingKets(FoldedKets):
    """They draw their own signals. `in_model_basis` gives φ."""

    def __init__(self, splitting: Folded, kets: Array, frame: MovingFrame) -> None:
        super().__init__(splitting, kets)
        self._frame, self._turn = frame, cmath.exp(-1j * frame.frequency * splitting.step)
        self._every = max(1, int(frame.interval / splitting.step))
        self._positions = splitting.magnitudes / splitting.real.type(math.sqrt(frame.gamma))
        #: x + ip of each frame, in the middle of the last step.
        self._centres = np.zeros(kets.shape[1], complex)

    @property
    def centres(self) -> Array:
        return self._centres * cmath.exp(-0.5j * self._frame.frequency * self._splitting.step)

    def _step(self, signal: Array, uniform: Array) -> None:
        super()._step(signal, uniform)
        self._centres *= self._turn
        signal[0] += 2 * math.sqrt(self._frame.gamma) * self._centres.real
        if self._steps % self._every == 0:
            self._recentre()

    def _recentre(self) -> None:
        """A kick is diagonal in x. A quarter turn makes p play the part of x, and −x that of p."""
        x = self._mean()
        self._apply(self._splitting.quarter_turn)
        mean = x + 1j * self._mean()
        # The first state may have several peaks. While the mean is among them, a move would push one over the cutoff.
        slack = np.interp(self._steps * self._splitting.step, self._frame.times, self._frame.slack)
        move = mean * np.maximum(0, 1 - slack / (np.abs(mean) + 1e-30))
        self._kick(move.real)
        self._apply(self._splitting.quarter_turn.mT)
        self._kick(-move.imag)
        self._centres += move

    def _mean(self) -> Array:
        even, odd = self._kets
        return 2 * (self._positions @ (even * odd).sum(0)) / self._norm()

    def _kick(self, momenta: Array) -> None:
        """Multiply by exp(i momentum x)."""
        angles = np.multiply.outer(self._positions, momenta.astype(self._positions.dtype))
        crossed = self._kets[::-1, ::-1] * np.sin(angles)
        self._kets *= np.cos(angles)
        self._kets[:, 0] -= crossed[:, 0]
        self._kets[:, 1] += crossed[:, 1]


def drawn_kets(splitting: Splitting, rng: np.random.Generator, shots: int) -> Kets:
    """Pure states drawn from the initial state, in moving frames if the model is one for them."""
    (weights, kets), frame = splitting.model.mixture, splitting.model.frame
    drawn = kets[:, rng.choice(len(weights), shots, p=weights)]
    if frame is None:
        return kets_of(splitting, drawn)
    assert isinstance(splitting, Folded)
    return MovingKets(splitting, drawn, frame)
