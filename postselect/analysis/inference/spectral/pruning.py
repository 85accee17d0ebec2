"""The step of the search that drops the parts which the data no longer ask for, or makes them simpler."""

import math

import numpy as np

from postselect.analysis.inference.spectral.line_steps import WORTH_SPLITTING
from postselect.analysis.inference.spectral.model import Model, own_power
from postselect.analysis.inference.spectral.motions import Motion, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part
from postselect.analysis.inference.spectral.responses import Coupling
from postselect.analysis.inference.spectral.roles import centre_of, mains_of, variance_of
from postselect.analysis.inference.spectral.search import LARGE_MODEL, Line, Search
from postselect.analysis.inference.spectral.steady import Tone

#: The deviance that a harmonic of the mains must be worth; and by how much less than its price a part may be.
_WORTH_A_HARMONIC, _GRACE = 12.0, 2.0


def prune(search: Search) -> bool:
    """Whether the model changed."""
    before, mains = search.model, mains_of(search.model, search.guide.mains)
    harmonics = [before.parts.index(one) for one in mains.members] if mains and len(mains.members) > 1 else []
    # Each trial changes its neighbours, so a part is found again by its place. New parts come after them all.
    for place in sorted(map(before.parts.index, _doubtful(search)), reverse=True):
        part = search.model.parts[place]
        line = part if isinstance(part, Line) else None
        also, worth = search.broad if line is None else search.neighbours(line), part.worth
        if isinstance(part, Resonance) and len({one for one in also if isinstance(one, Resonance)}) > 1:
            worth = WORTH_SPLITTING
        trials = [(_without(search, part), _GRACE - (_WORTH_A_HARMONIC if place in harmonics else worth))]
        for simpler in _simpler(search, part):
            price = min(sum(one.worth for one in simpler) - part.worth + _GRACE, -_GRACE)
            trials.append((search.model.changed(simpler, [part]), price))
        if not (search.segments.count > 1 and search.attempt(trials[:1], at=line)):
            search.attempt(trials, also, rounds=8, at=line)
    if search.model is before:
        return False
    search.look()
    search.settle()
    return True


def _doubtful(search: Search) -> list[Part]:
    model, found, doubtful = search.model, search.found, []
    errors = np.sqrt(found.covariance(measured=False).diagonal())
    narrow = [one for one in model.of_kind(Resonance) if one.narrow]
    for part in (one for one in model.parts if not one.named and math.isfinite(one.worth)):
        if isinstance(part, Tone):
            amplitudes, covariance = found.amplitudes(part)
            weak = (
                np.sum(amplitudes @ np.linalg.pinv(covariance) * amplitudes)
                < 100 + 2 * len(covariance) * search.segments.count
            )
            covered = any(abs(one["frequency"] - part["frequency"]) < 3 * one.width for one in narrow)
            if part.reach or not (weak or covered):
                continue
        elif not (isinstance(part, Coupling) or part in search.broad or errors[model.place(part, "force")] > 0.15):
            continue
        if isinstance(part, Line) and len(model.parts) > LARGE_MODEL:
            # A line that has stayed twice among the same neighbours stays.
            key = part.kind, round(part["frequency"] / (8 * model.frame.spacing)), len(search.neighbours(part))
            search.tried[key] += 1
            if search.tried[key] > 2:
                continue
        doubtful.append(part)
    return doubtful


def _without(search: Search, part: Part) -> Model:
    """Its force goes to a line that is much like it, or else what it added at all frequencies goes to the floor."""
    model, power = search.model.changed(drop=[part]), search.summary.likelihood.terms(part).power
    if isinstance(part, Resonance | Relaxation):
        for twin in model.oscillators:
            alike = 0.4 < twin.slow_rate / part.slow_rate < 2.5 and twin.reference == part.reference
            if alike and abs(centre_of(twin) - centre_of(part)) < twin.slow_rate:
                return model.swapped(
                    twin, twin.having(force=twin["force"] + math.log1p(variance_of(part) / variance_of(twin)))
                )
    if power is None or not isinstance(part, Motion):
        return model
    name, least = f"level{part.reference}", max(0.0, power[part.reference, part.reference].real.min())
    return model.swapped(model.floor, model.floor.having(**{name: math.log(math.exp(model.floor[name]) + least)}))


def _simpler(search: Search, part: Part) -> list[list[Part]]:
    if not isinstance(part, Resonance):
        return []
    frame, shape = part.frame, part.system().readout[: part.frame.detectors, 0]
    if part.narrow and search.segments.count < 8:
        return [[Tone(frame, part.values[:1].copy())]]
    if frame.paired or part["damping"] < part["frequency"]:
        return []
    rates = np.array([part.slow_rate, part["damping"] - part.slow_rate])
    power = own_power(part, Grid(rates.clip(max=3)))
    pairs = zip(rates, 2 * np.abs(power[part.reference, part.reference]), strict=True)
    # An overdamped line has two corners. It may stand for either, or for a mode at one and noise at the other.
    slow, fast = (Relaxation.guess(frame, *one, shape, part.reference) for one in pairs)
    return [[slow], [fast], [slow, fast]] if part.overdamped else [[slow]]
