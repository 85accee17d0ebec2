"""The state of a trace's modes given the record's past, from the fitted model. All is in the model's own units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Motion, Oscillator, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part, joined, sampled
from postselect.analysis.inference.spectral.roles import centre_of
from postselect.analysis.inference.spectral.second_looks import with_hidden_noise
from postselect.models.statespace.kalman import KalmanStep, kalman_steps
from postselect.models.statespace.leaps import Leaps, accumulated
from postselect.models.statespace.long_records import reversed_in_time
from postselect.models.statespace.system import LinearSystem, SampledSystem

#: The filter has settled, as far as it ever matters, after so many lengths of a segment.
_SETTLED = 256
#: Noise that the modes might hide adds at most this share of their conditional variance to its error.
_MOST_HIDDEN = 0.05


class Numbers(NamedTuple):
    """Of one mode. Each may be an array. Rates are angular, and x is the mode's own signal in its detector."""

    frequency: Array
    linewidth: Array
    #: Of x, in the steady state.
    variance: Array
    #: The conditional covariance. An overdamped mode has no p.
    xx: Array
    xp: Array
    pp: Array
    #: The sum of the diffusions of x and p; that of x for an overdamped mode.
    diffusion: Array
    #: The density of the noise beneath the line, and its correlation with the force.
    imprecision: Array
    correlation: Array


@dataclass(frozen=True, eq=False)
class Joint:
    """All of a model's components as one system.

    The spectrum stays the same if a mode's covariance is shifted and its noises follow. `forces` and `vacuum` choose
    among those shifts: the second gives the signal's variance for a mode that is seen through its decay.
    """

    model: Model
    forces: str = "p"
    vacuum: Mapping[Part, float] = field(default_factory=dict)
    _blocks: dict[Part, SampledSystem] = field(default_factory=dict)

    @cached_property
    def moving(self) -> list[Motion]:
        return self.model.of_kind(Motion)

    def system_of(self, part: Motion) -> LinearSystem:
        system = part.system()
        assert system is not None
        shift = self.vacuum.get(part, 0.0) * np.eye(len(system.drift))
        if isinstance(part, Resonance) and not part.frame.paired and self.kicked_on_x(part):
            frequency, damping = part["frequency"], part["damping"]
            moved = max(
                system.cross[1, part.reference], -system.diffusion[1, 1] * frequency / 2 / (frequency**2 + damping**2)
            )
            shift += moved * np.array([[0, 1], [1, damping / frequency]])
        diffusion = system.diffusion - system.drift @ shift - shift @ system.drift.T
        return replace(system, diffusion=diffusion, cross=system.cross - shift @ system.readout.T)

    def kicked_on_x(self, line: Resonance) -> bool:
        """By choice, or because its skew would need a correlation beyond −1."""
        skew = line[f"skew{line.reference}"]
        return skew < 0 and (self.forces == "both" or line in self._beyond)

    @cached_property
    def _beyond(self) -> list[Resonance]:
        lines = self.model.of_kind(Resonance)
        noise = self.model.beneath(lines).T
        return [
            one for one, own in zip(lines, noise, strict=True) if one[f"skew{one.reference}"] ** 2 > own[one.reference]
        ]

    def _block(self, part: Motion) -> SampledSystem:
        if part not in self._blocks:
            self._blocks[part] = sampled(self.system_of(part))
        return self._blocks[part]

    def _joined(self, blocks: Sequence[SampledSystem]) -> SampledSystem:
        return joined(blocks, self.model.floor.covariance, self.model.floor.direct)

    @cached_property
    def system(self) -> SampledSystem:
        return self._joined([self._block(one) for one in self.moving])

    @cached_property
    def _damped(self) -> list[tuple[SampledSystem, Array]]:
        """Each component and its steady covariance. An undamped one gets a damping that no segment would notice."""
        found, least = [], 0.01 / self.model.frame.length
        for part in self.moving:
            system = self.system_of(part)
            if isinstance(part, Resonance) and part["damping"] < least:
                system = replace(system, drift=system.drift - least / 2 * np.eye(2))
            found.append((sampled(system), scipy.linalg.solve_continuous_lyapunov(system.drift, -system.diffusion)))
        return found

    @cached_property
    def backwards(self) -> SampledSystem:
        return self._joined([reversed_in_time(*one) for one in self._damped])

    @cached_property
    def unconditional(self) -> Array:
        return scipy.linalg.block_diag(*(one for _, one in self._damped))

    def first_state(self, part: Motion) -> int:
        return sum(len(self._block(one).transition) for one in self.moving[: self.moving.index(part)])

    def settled(self, system: SampledSystem) -> KalmanStep:
        samples = 1 << (_SETTLED * self.model.frame.length).bit_length()
        return next(kalman_steps([system], Leaps(system).after(self.unconditional, samples)))

    @cached_property
    def step(self) -> KalmanStep:
        return self.settled(self.system)

    def nearby(self, model: Model) -> "Joint":
        """It makes the same choices, and shares the components that have not changed."""
        other = Joint(model, self.forces, {}, dict(self._blocks))
        vars(other)["_beyond"] = [
            new for old, new in zip(self.model.parts, model.parts, strict=True) if old in self._beyond
        ]
        return other


@dataclass(frozen=True, eq=False)
class Conditional:
    """The modes' numbers. `deviations` holds rows of independent changes to them, one standard deviation each."""

    fit: TraceFit
    joint: Joint
    #: (mode, number), in the record's units and in samples; and the conditional variance of all modes' signal.
    values: Array
    deviations: Array
    total: float
    total_deviations: Array

    @classmethod
    def of(cls, fit: TraceFit, forces: str) -> "Conditional":
        joint, shape = Joint(fit.model, forces), (len(fit.modes), len(Numbers._fields))
        wider = with_hidden_noise(fit)
        with np.errstate(over="ignore", invalid="ignore"):  # A filter that is not stable ends as NaN, and is refused.
            values = _numbers(fit, joint, joint.step.covariance)
            deviations = _deviations(fit, joint)
            if wider is not fit:
                # The doubt is a prior one, and most records hide nothing, so it is kept within bounds.
                more = _deviations(wider, Joint(wider.model, forces))
                added = np.sum(more[:, -1] ** 2) - np.sum(deviations[:, -1] ** 2)
                share = min(1.0, (_MOST_HIDDEN * values[-1]) ** 2 / added) if added > 0 else 0.0
                deviations = np.vstack([math.sqrt(1 - share) * deviations, math.sqrt(share) * more])
        return cls(
            fit,
            joint,
            values[:-1].reshape(shape),
            deviations[:, :-1].reshape(-1, *shape),
            values[-1],
            deviations[:, -1],
        )

    def retrodiction(self) -> tuple[float, float, float]:
        """The variance of prediction − retrodiction of all modes' signal: as measured, its error, and as expected."""
        fit, joint, summary = self.fit, self.joint, self.fit.summary
        grid, frame, target = summary.bins.grid, fit.model.frame, signal_row(fit, joint, fit.modes)

        def response(step: KalmanStep, turn: Array) -> Array:
            poles, vectors = np.linalg.eig(step.system.transition - step.gain @ step.system.readout)
            return np.linalg.solve(vectors, step.gain).T * (target @ vectors) @ (1 / (turn - poles[:, None]))

        turn = 1 + grid.shifted
        # One real record is filtered backwards just as it is forwards.
        back = joint.step if frame.channels == 1 else joint.settled(joint.backwards)
        gap = response(joint.step, turn) - response(back, 1 / turn) / turn
        gap = gap[:1] - 1j * gap[1:] if frame.paired else math.sqrt(2) * gap
        left = np.tensordot(summary.sizes / summary.sizes.sum(), summary.groups, 1) / fit.found.totals.gain
        measured, expected = (
            np.einsum("af,abf,bf->f", gap, one, gap.conj()).real / frame.length
            for one in (left, fit.found.totals.power)
        )
        counts = summary.bins.counts
        return (
            float(measured @ counts),
            math.sqrt(expected**2 @ counts / summary.bins.segments),
            float(expected @ counts),
        )


def size_of(fit: TraceFit, model: Model, mode: Oscillator) -> float:
    """What turns a mode's x into the record's units. A curve that stands for noise is no part of the response."""
    at = np.linspace(0, 0.02 * math.pi, 50) if fit.guide.floor == "response" else np.array([centre_of(mode)])
    gain = Model((model.floor, *model.free_curves)).gain(Grid(at)).mean() if model.free_curves else 1.0
    return float(fit.unit[mode.reference]) * math.sqrt(gain)


def signal_row(fit: TraceFit, joint: Joint, modes: Sequence[Oscillator]) -> Array:
    """From the state to the signal of these modes in the first channel."""
    row = np.zeros(len(joint.system.transition))
    for mode in modes:
        own = mode.system().readout[0] * size_of(fit, joint.model, mode) * fit.unit[0] / fit.unit[mode.reference]
        row[(first := joint.first_state(mode)) : first + len(own)] = own
    return row


def _deviations(fit: TraceFit, joint: Joint) -> Array:
    model, step, sizes = fit.model, joint.step, np.sqrt(fit.covariance.diagonal())
    free = np.flatnonzero(sizes > 0)
    steps = np.minimum(0.01 * sizes, 1e-3 * model.ranges()[0])[free]
    others = [
        joint.nearby(model.with_values(model.values + sign * size * (np.arange(len(sizes)) == index)))
        for sign in (1, -1)
        for index, size in zip(free, steps, strict=True)
    ]
    # To first order the gain need not change, so the covariance follows by summing one step's change.
    changes = np.array([next(kalman_steps([one.system], step.covariance)).covariance for one in others])
    closed = joint.system.transition - step.gain @ joint.system.readout
    moved = accumulated(closed, (changes[: len(free)] - changes[len(free) :]) / 2, _SETTLED * model.frame.length)
    pairs = zip(others, step.covariance + np.concatenate([moved, -moved]), strict=True)
    ends = np.array([_numbers(fit, one, covariance) for one, covariance in pairs]).reshape(2, len(free), -1)
    scales, vectors = np.linalg.eigh(fit.covariance[np.ix_(free, free)] / sizes[free] / sizes[free, None])
    return (vectors * np.sqrt(scales.clip(0))).T @ ((ends[0] - ends[1]) * (sizes[free] / steps / 2)[:, None])


def _numbers(fit: TraceFit, joint: Joint, covariance: Array) -> Array:
    """Those of each mode, and last the conditional variance of their sum. The joint's model is near the fit's."""
    model, found = joint.model, []
    modes = [model.oscillators[fit.model.oscillators.index(one)] for one in fit.modes]
    lines = [one for one in modes if isinstance(one, Resonance)]
    noises = dict(zip(lines, model.beneath(lines).T, strict=True))
    for mode, first_fit in zip(modes, fit.modes, strict=True):
        first, square, system = joint.first_state(mode), size_of(fit, model, mode) ** 2, joint.system_of(mode)
        diffusion, xx = math.exp(mode["force"]), covariance[first, first]
        if isinstance(mode, Relaxation):
            noise, variance = model.floor.covariance[mode.reference, mode.reference], diffusion / 2 / mode.slow_rate
            shape, sizes, correlation = [0, 2 * mode.slow_rate], [variance, xx, math.nan, math.nan, diffusion], 0.0
        else:
            noise, variance, own = (
                noises[mode][mode.reference],
                diffusion / 2 / mode["damping"],
                covariance[first + 1, first : first + 2],
            )
            shape, sizes = [mode["frequency"], mode["damping"]], [variance, xx, *own, np.trace(system.diffusion)]
            correlation = system.cross[1, mode.reference] / math.sqrt(abs(system.diffusion[1, 1]) * noise + 1e-300)
            if not (centre_of(first_fit) or model.frame.paired):
                shape, sizes = (
                    [0, 2 * mode.slow_rate],
                    [variance, xx, math.nan, math.nan, 2 * mode.slow_rate * variance],
                )
        found += [*shape, *np.multiply([*sizes, noise], square), correlation]
    row = signal_row(fit, joint, modes)
    return np.array([*found, row @ covariance @ row])
