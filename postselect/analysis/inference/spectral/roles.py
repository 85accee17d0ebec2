"""Which of a model's components are the system's modes, which are interference, and which are noise."""

import math
from dataclasses import dataclass

import numpy as np

from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.model import Model, own_power
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Oscillator, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part
from postselect.analysis.inference.spectral.steady import Tone

#: The mains stay within this share of their frequency, and their harmonics are followed up to this one.
_MAINS_WITHIN, _LAST_HARMONIC = 0.004, 40
#: Beside resonances, an overdamped component is a mode only if it is this many times the rest at its corner, and has
#: this many times their variance.
_DOMINANT = 10


@dataclass(frozen=True, eq=False)
class Mains:
    frequency: float
    #: The lines that belong to them, each with the number of its harmonic.
    members: dict[Part, int]

    def missing(self, model: Model) -> list[float]:
        taken = np.array([one["frequency"] for one in self.members])
        multiples = [k * self.frequency for k in range(-_LAST_HARMONIC * model.frame.paired, _LAST_HARMONIC + 1) if k]
        return [one for one in multiples if np.abs(taken - one).min() > self.frequency / 2]


def mains_of(model: Model, nominal: tuple[float, ...]) -> Mains | None:
    """It takes a line at the mains' own frequency, or two at low harmonics."""
    families = []
    for mains in nominal:
        members: dict[Part, int] = {}
        for one in (*model.of_kind(Tone), *model.of_kind(Resonance)):
            frequency = abs(one["frequency"])
            harmonic = round(frequency / mains)
            reach = _MAINS_WITHIN * frequency
            sharp = isinstance(one, Tone) or (one["damping"] < reach and not one.named)
            reach += 0.3 * model.frame.spacing * isinstance(one, Tone)
            if sharp and 0 < harmonic <= _LAST_HARMONIC and abs(frequency - harmonic * mains) < min(reach, mains / 5):
                members[one] = harmonic
        tones = [harmonic for one, harmonic in members.items() if isinstance(one, Tone)]
        if 1 in members.values() or (tones and len({one for one in members.values() if one < 10}) > 1):
            best = min(members, key=members.__getitem__)
            frequency = abs(best["frequency"]) / members[best]
            # A harmonic follows the fundamental far more closely than that follows its nominal value.
            own = {
                one: k
                for one, k in members.items()
                if abs(abs(one["frequency"]) - k * frequency) < k * (model.frame.spacing / 2 + 5e-4 * frequency)
            }
            families.append(Mains(frequency, own))
    return max(families, key=lambda one: len(one.members), default=None)


def interference(model: Model, guide: Guide) -> list[Resonance]:
    """The resonances that stand for a noisy tone: of the mains, or one that the user named."""
    mains, named = mains_of(model, guide.mains), [one for one in model.of_kind(Tone) if one.named]
    return [
        line
        for line in model.of_kind(Resonance)
        if (mains is not None and line in mains.members)
        or (
            line.narrow
            and not line.named
            and any(abs(one["frequency"] - line["frequency"]) < line.width for one in named)
        )
    ]


def centre_of(part: Oscillator) -> float:
    return 0.0 if isinstance(part, Relaxation) or part.overdamped else part["frequency"]


def variance_of(part: Oscillator) -> float:
    """Of its x in the steady state, or over one segment if it does not get there."""
    rate = 2 * part.slow_rate if isinstance(part, Relaxation) else 2 * part["damping"]
    return math.exp(part["force"]) / max(rate, 4 / part.frame.length)


def height_of(part: Oscillator, model: Model) -> float:
    """Over the floor and the broader components: at its centre, or at its corner if it is overdamped."""
    grid = Grid(np.array([centre_of(part) or part.slow_rate]))
    width = part.width if isinstance(part, Resonance) and centre_of(part) else math.inf
    others = [
        one
        for one in model.parts
        if isinstance(one, Floor | Flicker | Relaxation)
        or (isinstance(one, Resonance) and (one.overdamped or one.width > 5 * width))
    ]
    own, *rest = (own_power(one, grid) for one in (part, *(one for one in others if one is not part)))
    return float(np.max(own[..., 0].diagonal().real / np.sum(rest, 0)[..., 0].diagonal().real))


def _least_height(line: Resonance) -> float:
    """A low, broad hump is the noise's own colour, and one at the edge of the spectrum is the digitizer's filter."""
    if abs(line["frequency"]) + line.width > 0.95 * math.pi:
        return _DOMINANT
    return 0.2 if line.width < 0.02 * abs(line["frequency"]) else 1


def _resonant_modes(model: Model, guide: Guide) -> list[Resonance]:
    spurs = interference(model, guide)
    lines = [one for one in model.of_kind(Resonance) if not one.overdamped and one not in spurs]
    lines = [one for one in lines if one.named or height_of(one, model) > _least_height(one)]
    # A low hump around zero frequency in I and Q is noise, if there are other lines.
    central = [
        one
        for one in lines
        if not one.named and abs(one["frequency"]) < one.width / 2 and height_of(one, model) < _DOMINANT
    ]
    return [one for one in lines if one not in central] or lines


def overdamped_mode(model: Model, guide: Guide) -> Oscillator | None:
    """A spectrum cannot tell a bead in a trap from noise of the same colour. What dominates is taken for the mode."""
    slow: list[Oscillator] = [*model.of_kind(Relaxation), *(one for one in model.of_kind(Resonance) if one.overdamped)]
    if named := [one for one in slow if one.named]:
        return named[0]
    # Its corner must lie among the frequencies that the record holds.
    slow = [one for one in slow if 2 * model.frame.spacing < one.slow_rate < 2]
    if not slow or isinstance(guide.modes, tuple):
        return None
    # A drift may hold more variance, but it does so in few frequencies.
    best = max(slow, key=lambda one: variance_of(one) * math.sqrt(one.slow_rate))
    lines = _resonant_modes(model, guide)
    if lines and best.slow_rate < _DOMINANT * model.frame.spacing:
        return None
    if not lines:
        return best if height_of(best, model) > 0.5 else None
    return (
        best
        if height_of(best, model) > _DOMINANT and variance_of(best) > _DOMINANT * sum(map(variance_of, lines))
        else None
    )


def modes_of(model: Model, guide: Guide) -> list[Oscillator]:
    """From the lowest frequency."""
    modes: list[Oscillator] = [*_resonant_modes(model, guide), *filter(None, [overdamped_mode(model, guide)])]
    if isinstance(guide.modes, tuple):
        modes = [one for one in model.oscillators if one.named]
    elif guide.modes is not None:
        modes = sorted(modes, key=variance_of, reverse=True)[: guide.modes]
    return sorted(modes, key=centre_of)
