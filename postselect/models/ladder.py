"""A truncated oscillator, or a collective spin counted from the state in which all atoms point along +x."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

from postselect._typing import Array

#: Beyond this the wavefunctions' recurrence leaves the range of double precision.
MOST_LEVELS = 1300
#: Outcomes are spread evenly over cells of this width, which adds 1e-4 to their variance.
_GRID_STEP = 0.035


@dataclass(frozen=True)
class Ladder:
    """The lowest `levels` states |n⟩. For a spin, n = N/2 − S_x, x = S_z/√(N/2) and p = −S_y/√(N/2)."""

    levels: int
    #: The number of atoms N. An oscillator is the limit of infinitely many.
    atoms: float = math.inf

    @property
    def truncated(self) -> bool:
        return self.levels <= self.atoms

    @cached_property
    def _rungs(self) -> Array:
        n = np.arange(1, self.levels)
        return np.sqrt(n * (1 - (n - 1) / self.atoms))

    @property
    def lowering(self) -> Any:
        return scipy.sparse.diags_array(self._rungs, offsets=1, shape=(self.levels,) * 2, format="csr", dtype=complex)

    def quadrature(self, angle: float) -> Any:
        turned = self.lowering * np.round(np.exp(-1j * angle), 15)
        return (turned + turned.conj().T).tocsr() / math.sqrt(2)

    def coherent(self, alpha: Array) -> Array:
        """Amplitudes (..., level) of coherent states. A spin's sphere maps to the disc |α|² ≤ N, keeping areas."""
        n, power = np.arange(self.levels), np.abs(alpha)[..., None] ** 2
        log = scipy.special.xlogy(n, power) - scipy.special.gammaln(n + 1)
        if math.isinf(self.atoms):
            log = log - power
        else:
            log = log + np.append(0, np.cumsum(np.log1p(-n[:-1] / self.atoms)))
            log = log + scipy.special.xlog1py(self.atoms - n, -np.minimum(power / self.atoms, 1))
        return np.exp(log / 2 + 1j * n * np.angle(alpha)[..., None]) * (power <= self.atoms)

    @cached_property
    def readout(self) -> tuple[Array, Array, float]:
        """The values that a measurement of x can give, the amplitudes ⟨value|n⟩, and the width of a value's cell.

        They are those of the whole ladder, so the outcomes do not show where it was cut.
        """
        if not self.truncated or self.atoms <= 2 * self.levels:
            whole = Ladder(int(self.atoms) + 1, self.atoms)
            values, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(whole.levels), whole._rungs / math.sqrt(2))
            return values, vectors[: self.levels].T, 0.0
        reach = math.sqrt(2 * self.levels) + 4
        if math.isinf(self.atoms):
            values, width = np.arange(-reach, reach, _GRID_STEP), _GRID_STEP
            log_ground = -(values**2)
        else:
            unit = math.sqrt(self.atoms / 2)
            stride = max(1, int(_GRID_STEP * unit))
            half = self.atoms / 2
            up = np.arange(max(0, int(half - reach * unit)), min(self.atoms, half + reach * unit) + 1, stride)
            values, width = (up - half) / unit, stride / unit * (stride > 1)
            log_ground = -scipy.special.betaln(up + 1, self.atoms - up + 1)
        # Half of the ground state's decay is applied before the recurrence and half after, so nothing underflows.
        envelope = np.exp((log_ground - scipy.special.logsumexp(log_ground)) / 4)
        rows, below = [np.zeros_like(values), envelope], 0.0
        for rung in self._rungs:
            rows.append((math.sqrt(2) * values * rows[-1] - below * rows[-2]) / rung)
            below = rung
        return values, (np.array(rows[1:]) * envelope).T, width


def levels_for(spread: float, occupied: float = 0.0) -> int:
    """A cutoff that about one trajectory in 100,000 feels.

    Args:
        spread: The largest standard deviation that the conditional mean of any quadrature reaches.
        occupied: The highest level that the initial state fills.
    """
    radius = 4.5 * spread + 3.0 + math.sqrt(2 * occupied)
    return 2 * math.ceil(radius**2 / 4) + 2
