"""Records as labs have them, with exact answers. Nothing here shares code with the package, or uses a Kalman filter.

Every sample and final quadrature is a sum over independent kicks, through the system's Green's function. Conditioning
is then plain linear algebra on their joint covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.signal


@dataclass(frozen=True, eq=False)
class Linear:
    """dz = drift z dt + kicks dW. Each channel is its row of `readout` times z, in white noise of its own `floor`."""

    drift: np.ndarray
    kicks: np.ndarray
    readout: np.ndarray
    floor: np.ndarray
    start: np.ndarray
    dt: float = 0.1
    samples: int = 60
    substeps: int = 8

    @cached_property
    def _flows(self):
        """Over 0, 1, 2, … half substeps."""
        half, flows = scipy.linalg.expm(np.multiply(self.drift, self.dt / self.substeps / 2)), [np.eye(len(self.drift))]
        for _ in range(2 * self.samples * self.substeps):
            flows.append(half @ flows[-1])
        return np.array(flows)

    def _observed(self, at_middles, at_end):
        """From a response (substep, state, ...) to that of the samples, channel by channel, and of the last state."""
        seen = np.einsum("cz,tz...->ct...", np.array(self.readout, float), at_middles)
        means = seen.reshape(len(seen), self.samples, self.substeps, -1).mean(2)
        return np.vstack([means.reshape(-1, means.shape[-1]), at_end.reshape(len(at_end), -1)])

    @cached_property
    def from_the_start(self):
        return self._observed(self._flows[1::2], self._flows[-1])

    @cached_property
    def covariance(self):
        count, kicks = self.samples * self.substeps, np.multiply(self.kicks, np.sqrt(self.dt / self.substeps))
        total = self.from_the_start * self.start @ self.from_the_start.T
        green = self._flows[::2] @ kicks
        green[0] /= 2  # A kick in the middle of a substep acts on half of it.
        for times in np.array_split(np.arange(count), self.samples):
            lags = np.arange(count)[:, None] - times
            at_middles = (green[np.maximum(lags, 0)] * (lags >= 0)[..., None, None]).swapaxes(1, 2)
            response = self._observed(at_middles, (self._flows[2 * (count - times) - 1] @ kicks).swapaxes(0, 1))
            total += response @ response.T
        noise = np.append(np.repeat(np.square(self.floor), self.samples) / self.dt, np.zeros(len(self.drift)))
        return total + np.diag(noise)

    @cached_property
    def taps(self):
        """Of the best estimate of the last state."""
        size = len(self.drift)
        return np.linalg.solve(self.covariance[:-size, :-size], self.covariance[:-size, -size:])

    @cached_property
    def conditional(self):
        size = len(self.drift)
        return self.covariance[-size:, -size:] - self.covariance[-size:, :-size] @ self.taps

    @cached_property
    def _root(self):
        sizes, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(sizes, 0))

    def draw(self, shots, rng, displaced=None):
        """Records (shot, channel, time) and last states (shot, state). `displaced` moves each shot's first state."""
        joint = rng.standard_normal((shots, len(self._root))) @ self._root.T
        joint += 0 if displaced is None else displaced @ self.from_the_start.T
        return joint[:, : -len(self.drift)].reshape(shots, -1, self.samples), joint[:, -len(self.drift) :]

    def exact_score(self, record, state, entry=0):
        """What the best filter leaves on these very shots."""
        return np.mean((state[:, entry] - record.reshape(len(record), -1) @ self.taps[:, entry]) ** 2)


def turning(h0, damping=0.0):
    return np.array([[-damping / 2, h0], [-h0, -damping / 2]])


def oscillator(h0=1.0, efficiency=1.0, damping=0.0, start=0.5, **clock):
    kicks = np.diag(np.sqrt([damping * start, 1 + damping * start]))
    return Linear(turning(h0, damping), kicks, [[2 * efficiency**0.5, 0]], [1], [start, start], **clock)


def heterodyne(h0=2.0, **clock):
    return Linear(turning(h0), np.eye(2) / 2**0.5, np.eye(2) * 2**0.5, [1, 1], [0.5, 0.5], **clock)


def witnessed(h0=1.2, pickup=4.0, **clock):
    """The second channel sees only the slow noise that the first picks up."""
    drift = scipy.linalg.block_diag(turning(h0), -0.7)
    return Linear(drift, np.diag([0, 1, 1.4**0.5]), [[2, 0, pickup], [0, 0, 12]], [1, 1], [0.5, 0.5, 1], **clock)


def driven(h0=1.5, **clock):
    """The second channel is the log of a random force."""
    drift = scipy.linalg.block_diag(turning(h0), -1.5)
    drift[1, 2] = 2.5
    return Linear(drift, np.diag([0, 1, 3**0.5]), [[2, 0, 0], [0, 0, 1]], [1, 0.01], [0.5, 0.5, 1], **clock)


def two_modes(**clock):
    """One detector sees the sum of two oscillators' x, and kicks both alike."""
    drift = scipy.linalg.block_diag(turning(1.0), turning(2.6))
    return Linear(drift, [[0], [1], [0], [1]], [[2, 0, 2, 0]], [1], [0.5] * 4, **clock)


def ring(sites=6, j0=2.5, efficiency=1.0, periodic=True, **clock):
    """The state is all x and then all p."""
    bonds = np.eye(sites, k=1) + periodic * np.eye(sites, k=sites - 1)
    hopping, one, none = j0 * np.eye(sites) - bonds - bonds.T, np.eye(sites), np.zeros((sites, sites))
    drift, readout = np.block([[none, hopping], [-hopping, none]]), np.hstack([2 * efficiency**0.5 * one, none])
    return Linear(drift, np.vstack([none, one]), readout, np.ones(sites), np.full(2 * sites, 0.5), **clock)


def measured_in_turn(state):
    """Outcomes along x, p and 45° in turn, and their angles."""
    angle, (x, p) = np.resize([0, np.pi / 2, np.pi / 4], len(state)), np.split(state, 2, axis=1)
    return np.cos(angle)[:, None] * x + np.sin(angle)[:, None] * p, angle


def entropy(covariance, sites):
    """Of the first sites, in nats."""
    rows = np.append(np.arange(sites), len(covariance) // 2 + np.arange(sites))
    turned = np.kron([[0, 1], [-1, 0]], np.eye(sites)) @ covariance[np.ix_(rows, rows)]
    occupation = np.maximum(np.abs(np.linalg.eigvals(turned)) - 0.5, 1e-15)
    return np.sum((1 + occupation) * np.log1p(occupation) - occupation * np.log(occupation)) / 2


# Faults. Each takes records (shot, channel, time), outcomes (shot) and a size, and returns them spoiled.


def abrupt_leak(record, outcome, size, rng, samples=1):
    return record + size * outcome[:, None, None] * (np.arange(record.shape[2])[::-1] < samples), outcome


def smeared_leak(record, outcome, size, rng, decay=3):
    return record + size * outcome[:, None, None] * np.exp(-np.arange(record.shape[2])[::-1] / decay), outcome


def spikes(record, outcome, size, rng, width=1, count=5):
    """`size` is in units of a sample's noise."""
    record, noise = record.copy(), np.diff(record).std() / 2**0.5
    for shot in rng.choice(len(record), count, replace=False):
        record[shot, 0, (at := rng.integers(record.shape[2] - width + 1)) : at + width] += size * noise
    return record, outcome


def wild_outcomes(record, outcome, size, rng, count=5):
    return record, outcome + size * np.isin(np.arange(len(outcome)), rng.choice(len(outcome), count, replace=False))


def gain_step(record, outcome, size, rng):
    return record * (1 + size * (np.arange(len(record)) > 0.6 * len(record)))[:, None, None], outcome


def offset_drift(record, outcome, size, rng):
    return record + size * np.linspace(0, 1, len(record))[:, None, None], outcome


def readout_drift(record, outcome, size, rng):
    return record, outcome + size * np.linspace(0, 1, len(record))


def missed_trigger(record, outcome, size, rng):
    """The last `size` outcomes belong to the next shots."""
    return record, np.append(outcome[: -int(size)], np.roll(outcome[-int(size) :], -1))


def stray_outcomes(record, outcome, size, rng):
    chosen, outcome = rng.choice(len(outcome), max(2, int(size * len(outcome))), replace=False), outcome.copy()
    outcome[chosen] = outcome[np.roll(chosen, 1)]
    return record, outcome


def low_passed(record, pole):
    return scipy.signal.lfilter([1 - pole], [1, -pole], record)
