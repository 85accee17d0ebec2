"""Traces made of random components, each with its exact answer. Nothing here shares code with the package.

Time is counted in samples, and the detector's white noise has the variance 1. The equations are sampled by SciPy's
matrix exponential, and the conditional variance comes from SciPy's Riccati solver.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.signal

#: With this interval, a frequency in hertz is an angle a sample.
DT = 1 / (2 * np.pi)


@dataclass
class Line:
    """A frequency of 0 in a real trace is an overdamped mode, whose corner is half of `damping`."""

    frequency: float
    damping: float
    force: float
    correlation: float = 0.0


@dataclass
class Mixture:
    lines: list
    samples: int = 100_000
    paired: bool = False
    #: Rates and variances of coloured noises.
    colours: list = field(default_factory=list)
    #: Frequencies and amplitudes.
    tones: list = field(default_factory=list)
    ramp: float = 0.0
    #: Second-order sections that the whole record passes.
    response: list = field(default_factory=list)
    #: For each further detector, its couplings to the lines.
    witnesses: list = field(default_factory=list)

    def equations(self):
        """Drift, the states' kicks, readout and the detectors' noise, for all the white noises; and each line's x."""
        channels, blocks = 2 if self.paired else 1 + len(self.witnesses), []
        for index, one in enumerate(self.lines):
            seen = np.array([1, *(row[index] for row in self.witnesses)], complex)
            if self.paired:
                drift = [[-one.damping / 2, -one.frequency], [one.frequency, -one.damping / 2]]
                blocks.append((drift, np.eye(2) * (one.force / 2) ** 0.5, np.eye(2)))
            elif one.frequency:
                drift = [[0, one.frequency], [-one.frequency, -one.damping]]
                blocks.append((drift, [[0], [one.force**0.5]], np.c_[seen.real, seen.imag]))
            else:
                blocks.append(([[-one.damping / 2]], [[one.force**0.5]], seen.real[:, None]))
        for rate, variance in self.colours:
            copies = np.eye(1 + self.paired)
            blocks.append((-rate * copies, (2 * rate * variance) ** 0.5 * copies, np.eye(channels, len(copies))))
        drift, kicks = (scipy.linalg.block_diag(*(np.array(one[k], float) for one in blocks)) for k in (0, 1))
        noise = np.c_[np.zeros((channels, kicks.shape[1])), np.eye(channels)]
        if not self.paired:
            noise[0, : len(self.lines)] = [one.correlation for one in self.lines]
            noise[0, kicks.shape[1]] = (1 - sum(one.correlation**2 for one in self.lines)) ** 0.5
        places = np.cumsum([0, *(len(one[0]) for one in blocks)])[: len(self.lines)]
        return drift, np.pad(kicks, [(0, 0), (0, channels)]), np.hstack([one[2] for one in blocks]), noise, places

    def step(self):
        """From a state to the next one and the sample between, and the covariance of what is added to both."""
        drift, kicks, readout, noise, _ = self.equations()
        size, forcing = len(drift), np.vstack([kicks, noise])
        joint = np.pad(np.vstack([drift, readout]), [(0, 0), (0, len(readout))])
        both = scipy.linalg.expm(np.block([[-joint, forcing @ forcing.T], [0 * joint, joint.T]]))
        flow = both[len(joint) :, len(joint) :].T
        spread = flow @ both[: len(joint), len(joint) :]
        return flow[:, :size], (spread + spread.T) / 2

    def covariance(self):
        """Of the state, given the samples before it."""
        flow, spread = self.step()
        n = flow.shape[1]
        return scipy.linalg.solve_discrete_are(flow[:n].T, flow[n:].T, spread[:n, :n], spread[n:, n:], s=spread[:n, n:])

    def variances(self):
        return self.covariance().diagonal()[self.equations()[4]]

    def heights(self):
        """Of each line over all else, at its centre, or at its corner if it is overdamped."""

        def density(line, at):
            if self.paired or not line.frequency:
                return (
                    line.force
                    / (1 + self.paired)
                    / ((at - line.frequency) ** 2 + max(line.damping, 4 / self.samples) ** 2 / 4)
                )
            damping = max(line.damping, 4 / self.samples)
            return line.force * line.frequency**2 / ((at**2 - line.frequency**2) ** 2 + (damping * at) ** 2)

        found = []
        for line in self.lines:
            at = line.frequency or line.damping / 2
            noise = 1 + sum(2 * rate * variance / (rate**2 + at**2) for rate, variance in self.colours)
            found.append(density(line, at) / (noise + sum(density(one, at) for one in self.lines if one is not line)))
        return np.array(found)

    def draw(self, rng):
        """The record (channel, time), or (time) for one detector; and the state (entry, time) before each sample."""
        (flow, spread), count = self.step(), self.samples + 3000
        size, (values, vectors) = flow.shape[1], np.linalg.eigh(spread)
        added = vectors * np.sqrt(values.clip(0)) @ rng.normal(size=(len(spread), count))
        poles, modes = np.linalg.eig(flow[:size])
        pushes = np.linalg.solve(modes, added[:size])
        # A mode starts in its steady state, or as if it had been heated for as long as the record.
        pushes[:, 0] /= np.sqrt(np.maximum(1 - np.abs(poles) ** 2, 1 / count))
        state = (
            modes @ [scipy.signal.lfilter([0, 1], [1, -pole], row) for pole, row in zip(poles, pushes, strict=True)]
        ).real
        record, times = flow[size:] @ state + added[size:], np.arange(count)
        record = record[:1] + 1j * record[1:] if self.paired else record
        for frequency, amplitude in self.tones:
            turn = amplitude * np.exp(1j * (frequency * times + rng.uniform(0, 6)))
            record = record + (turn if self.paired else turn.real)
        record = record + self.ramp * times / count
        for sections in self.response:
            record = scipy.signal.sosfilt(sections, record)
        return record[:, 3000:].squeeze(), state[:, 3000:]


def in_loop(made, rng, *, gain=0.005, dither=0.2, delay=0):
    """Cold damping of the first line. Returns the record, the force as it was logged, and the line's x.

    The force is held over each sample, and acts `delay` samples after it was logged.
    """
    (record, state), line = made.draw(rng), made.lines[0]
    joint = np.zeros((4, 4))
    joint[:2, :2], joint[2, 0], joint[1, 3] = [[0, line.frequency], [-line.frequency, -line.damping]], 1, 1
    step = scipy.linalg.expm(joint)
    top, bottom = scipy.signal.ss2tf(step[:2, :2], step[:2, 3:], [step[2, :2], [1, 0]], [[step[2, 3]], [0]])
    top, bottom = np.pad(top, [(0, 0), (delay, 0)]), np.pad(bottom, (0, delay))
    # The controller is a band-pass filter of the earlier samples, which lags by a quarter of a period.
    pole = np.exp(-0.15 + 1j * line.frequency)
    ahead, behind = (
        (2 * gain * np.exp(1j * line.frequency * delay) * pole * np.array([0, 1, -pole.conjugate()])).imag,
        np.poly([pole, pole.conjugate()]),
    )
    loop, extra = np.convolve(behind, bottom) - np.convolve(ahead, top[0]), dither * rng.normal(size=len(record))
    sent = scipy.signal.lfilter(np.convolve(ahead, bottom), loop, record) + scipy.signal.lfilter(
        np.convolve(behind, bottom), loop, extra
    )
    return (
        record + scipy.signal.lfilter(top[0], bottom, sent),
        sent,
        state[0] + scipy.signal.lfilter(top[1], bottom, sent),
    )


def _spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_mixture(rng, dt=1e-5):
    """One to three modes, with some of everything else. `dt` only places the mains.

    Each mode must be visible: it stands five times above all else, and a sharp one further, so that its wings show. An
    overdamped mode holds nearly all the variance, since nothing else tells it from coloured noise.
    """
    while True:
        made = _any_mixture(rng, dt)
        widths = np.array([max(one.damping, 4 / made.samples) for one in made.lines])
        powers = np.array([one.force for one in made.lines]) / widths
        dominant = made.lines[0].frequency or powers[0] > 20 * powers[1:].sum()
        if dominant and np.all(made.heights() > np.maximum(5, (600 / widths / made.samples) ** 2)):
            return made


def _any_mixture(rng, dt):
    paired, lines = rng.random() < 0.2, []
    made = Mixture(lines, int(rng.choice([50_000, 100_000, 200_000])), paired)
    if not paired and rng.random() < 0.15:
        corner = _spread(rng, 0.002, 0.03)
        lines.append(Line(0, 2 * corner, _spread(rng, 100, 1e4) * corner**2))
    for _ in range(rng.choice([0, 0, 1] if lines else [1, 1, 2, 3])):
        frequency = rng.uniform(0.15, 1.3) * (rng.choice([-1, 1]) if paired else 1)
        damping = abs(frequency) / _spread(rng, 4, 3000)
        force = 4 * damping**2 * _spread(rng, 10, 3000)
        if rng.random() < 0.12:  # It loses nothing within the record.
            damping, force = 1e-9, _spread(rng, 1e-4, 1e-2)
        elif lines and lines[-1].damping > 1e-6 and lines[-1].frequency and rng.random() < 0.35:
            last = lines[-1]  # A close neighbour.
            damping, force = last.damping * rng.uniform(0.7, 1.4), last.force * _spread(rng, 0.4, 2.5)
            frequency = last.frequency + np.sign(last.frequency) * min(last.damping * rng.uniform(2, 4), 0.6)
        if (
            all(abs(frequency - one.frequency) > 0.9 * (damping + one.damping) + 1e-3 for one in lines)
            and abs(frequency) < 1.6
        ):
            lines.append(Line(frequency, damping, force, rng.uniform(-0.5, 0.5) * (not paired and rng.random() < 0.3)))
    if lines[0].frequency:
        if rng.random() < 0.25:
            exponent, level = rng.uniform(0.7, 1.4), _spread(rng, 0.05, 0.5)
            made.colours = [(rate, level * (0.1 / rate) ** (exponent - 1)) for rate in np.geomspace(1e-5, 1.5, 11)]
        elif rng.random() < 0.15:
            made.colours = [(_spread(rng, 0.01, 0.3), _spread(rng, 0.1, 1))]
    if rng.random() < 0.3:
        line = lines[-1]
        on_line = line.frequency and line.damping * made.samples > 100 and rng.random() < 0.6
        made.tones.append(
            (
                line.frequency + rng.uniform(-1, 1) * line.damping if on_line else rng.uniform(0.05, 1.5),
                _spread(rng, 0.5, 100),
            )
        )
    if rng.random() < 0.2:
        mains, size = 2 * np.pi * dt * (rng.choice([50, 60]) + rng.uniform(-0.05, 0.05)), _spread(rng, 0.5, 10)
        made.tones += [(k * mains, size / k**1.5) for k in (1, 2, 3, 5, 7)]
    made.ramp = rng.uniform(-20, 20) * (rng.random() < 0.2)
    if rng.random() < 0.25:
        steep = scipy.signal.tf2sos(scipy.signal.firwin(32, 0.8), 1), scipy.signal.cheby1(8, 0.05, 0.8, output="sos")
        made.response.append(
            [*steep, scipy.signal.butter(rng.integers(3, 9), rng.uniform(0.55, 0.8), output="sos")][rng.integers(3)]
        )
    if rng.random() < 0.15 and lines[0].frequency and not made.colours:
        made.response.append(scipy.signal.butter(1, _spread(rng, 0.001, 0.02), "highpass", output="sos"))
    return made
