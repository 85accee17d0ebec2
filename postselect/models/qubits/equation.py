"""The stochastic master equation of a few levels, as tables of the map that each sample applies to the state.

Time is counted in samples, and a channel's sample u has noise of variance 1. One sample is half of the unobserved
evolution, half of each input's rotation, each channel's measurement, and the two halves again. A measurement has the
Kraus operator exp(c u − c²/2) N, where N makes the chances of all u sum to 1. It is exact at any strength for a
Hermitian c. Maps between two nodes of a table are interpolated, and a mixture of physical maps is physical.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
import scipy.special

from postselect._typing import Array
from postselect.models.qubits import algebra
from postselect.models.qubits.algebra import dagger, sandwich


@dataclass(frozen=True, eq=False)
class Grid:
    """Each source's table has `nodes` values, evenly from −`reach` to `reach`. The channels come before the inputs."""

    reach: Array
    nodes: int

    @property
    def spacing(self) -> Array:
        return 2 * self.reach / (self.nodes - 1)

    def weights(self, source: int) -> Array:
        """The share of a normal variate that interpolation gives to each node."""
        places = np.linspace(-self.reach[source], self.reach[source], self.nodes)[: self.nodes // 2 + 2]
        area = places * scipy.special.ndtr(places) + np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi)
        lower = np.diff(np.diff(area) / self.spacing[source], prepend=0)
        return np.append(lower, lower[-2::-1])

    def moments(self, source: int) -> Array:
        """(2, node): the same shares, weighted with the variate and with its square."""
        places, fine = (np.linspace(-1, 1, count) * self.reach[source] for count in (self.nodes, 16 * self.nodes - 15))
        shares = np.maximum(1 - np.abs(fine - places[:, None]) / self.spacing[source], 0) * np.exp(-(fine**2) / 2)
        return np.array([fine, fine**2]) @ shares.T / shares.sum()


@dataclass(frozen=True, eq=False)
class Equation:
    """Its arrays may share leading axes, to hold many equations at once."""

    hamiltonian: Array  #: (d, d)
    drives: Array  #: (input, d, d): what one unit of each input adds to the Hamiltonian
    measured: Array  #: (channel, d, d): a channel's mean is ⟨c + c†⟩
    unobserved: Array  #: (d², d²): the dissipators that no detector sees
    first: Array  #: (level of the label, d²)
    #: (d, d): the unitary from the frame of the operators above to that of the final readout.
    turn: Array
    #: (outcome, value read, true value): the chances of the final readout.
    confusion: Array

    @property
    def size(self) -> int:
        return self.hamiltonian.shape[-1]

    def in_the_readouts_frame(self) -> Self:
        """Of a single equation."""
        turn, turning = self.turn, sandwich(self.turn)
        own = {name: turn @ getattr(self, name) @ dagger(turn) for name in ("hamiltonian", "drives", "measured")}
        own |= {"unobserved": turning @ self.unobserved @ turning.T, "first": self.first @ turning.T}
        return replace(self, turn=np.eye(self.size, dtype=complex), **own)

    @property
    def sources(self) -> Array:
        """For each of a sample's maps in turn, the source that it reads."""
        channels = np.arange(self.measured.shape[-3])
        inputs = len(channels) + np.arange(self.drives.shape[-3])
        return np.concatenate([inputs, channels, inputs[::-1]])

    @property
    def dissipation(self) -> Array:
        """All of it, observed or not."""
        return self.unobserved + algebra.dissipator(self.measured).sum(-3)

    @functools.cached_property
    def sampled(self) -> tuple[Array, Array]:
        """The measured operators averaged over a sample, and the part that the average hides from the detector."""
        energy = self.hamiltonian[..., None, :, :]
        speed = 1j * (energy @ self.measured - self.measured @ energy)
        return self.measured + 1j * (energy @ speed - speed @ energy) / 24, speed / np.sqrt(12)

    def tables(self, grid: Grid) -> Array:
        """(map, node, d², d²)."""
        mean, hidden = self.sampled
        generator = algebra.commutator(self.hamiltonian) + self.unobserved + algebra.dissipator(hidden).sum(-3)
        half, channels = scipy.linalg.expm(generator / 2)[..., None, :, :], mean.shape[-3]
        maps = [_measurement(mean[..., index, :, :], grid, index) for index in range(channels)]
        for index in range(self.drives.shape[-3]):
            maps.append(sandwich(_powers(-0.5j * self.drives[..., index, :, :], grid, channels + index)))
        ordered = [maps[source] for source in self.sources]
        ordered[0] = ordered[0] @ half
        ordered[-1] = half @ ordered[-1]
        return np.stack(ordered, -4)

    def effects(self, axes: Array) -> Array:
        """(setting, joint outcome, d²), whose product with a state is that outcome's chance.

        `axes` (setting, qubit) has 0, 1 or 2 for x, y or z. A qutrit is read in its levels.
        """
        joint = self.confusion[..., 0, :, :]
        if self.confusion.shape[-3] == 2:
            joint = np.einsum("...ab,...cd->...acbd", joint, self.confusion[..., 1, :, :])
            joint = joint.reshape(*joint.shape[:-4], 4, 4)
        return joint[..., None, :, :] @ projectors(self.size, axes) @ sandwich(self.turn)[..., None, :, :]


def projectors(size: int, axes: Array) -> Array:
    """The effects of a perfect readout. A qubit's first outcome is +1."""
    if not algebra.qubits_in(size):
        return algebra.vector(np.eye(3)[:, None] * np.eye(3))[None] / 3
    halves = (algebra.PAULI[0] + np.array([1, -1])[:, None, None] * algebra.PAULI[1:, None]) / 2
    found = [[functools.reduce(np.kron, one) for one in itertools.product(*halves[row])] for row in axes]
    return algebra.vector(np.array(found)) / size


def _powers(generator: Array, grid: Grid, source: int) -> Array:
    """exp(generator × u) at each node."""
    halves = []
    for sign in (-1, 1):
        step = scipy.linalg.expm(sign * grid.spacing[source] * generator)[..., None, :, :]
        found = np.broadcast_to(np.eye(generator.shape[-1]), step.shape)
        while found.shape[-3] <= grid.nodes // 2:
            found, step = (
                np.concatenate([found, found[..., : grid.nodes // 2 + 1 - found.shape[-3], :, :] @ step], -3),
                step @ step,
            )
        halves.append(found)
    return np.concatenate([halves[0][..., :0:-1, :, :], halves[1]], -3)


def _measurement(operator: Array, grid: Grid, source: int) -> Array:
    kraus = _powers(operator, grid, source) @ scipy.linalg.expm(-operator @ operator / 2)[..., None, :, :]
    total = np.einsum("n,...nij->...ij", grid.weights(source), dagger(kraus) @ kraus)
    return sandwich(kraus @ np.linalg.inv(algebra.of_eigenvalues(np.sqrt, total))[..., None, :, :])
