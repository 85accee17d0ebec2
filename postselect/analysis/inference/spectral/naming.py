"""Making a model hold the modes that the user named, and the bounds that they set."""

import math
from dataclasses import replace

from postselect._typing import Array
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Flicker, Oscillator, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.inference.spectral.proposals import halves
from postselect.analysis.inference.spectral.responses import Coupling, Rolloff
from postselect.analysis.inference.spectral.roles import centre_of, modes_of, variance_of
from postselect.analysis.inference.spectral.search import Search
from postselect.analysis.inference.spectral.steady import Tone
from postselect.errors import InputError

#: A line is the one that the user means if it lies within this share of their frequency, or within its own width.
_NEAR = 0.03


def find_named(search: Search) -> bool:
    """Whether the model had to change."""
    wanted, count = search.guide.modes, len(search.model.parts)
    if isinstance(wanted, int):
        for _ in range(wanted - len(modes_of(search.model, search.guide))):
            lines = [one for one in modes_of(search.model, search.guide) if isinstance(one, Resonance)]
            trials = [
                search.model.changed([replace(one, named=True) for one in halves(line)], [line]) for line in lines
            ]
            search.attempt([(one, -1e9) for one in trials], search.model.parts, rounds=25)
            search.look()
    elif wanted:
        # Those with a line right at their frequency choose first.
        for frequency in sorted(
            wanted, key=lambda one: min((abs(centre_of(line) - one) for line in _free(search.model)), default=0)
        ):
            _claim(search, frequency)
    if changed := len(search.model.parts) != count:
        search.settle()
    return changed


def _free(model: Model) -> list[Oscillator]:
    return [one for one in model.oscillators if not one.named]


def _claim(search: Search, frequency: float) -> None:
    model, spacing = search.model, search.model.frame.spacing

    def near(one: Oscillator | Tone) -> bool:
        if not (frequency or model.frame.paired):
            return not isinstance(one, Tone) and not centre_of(one)
        width = one.width if isinstance(one, Resonance) else 0
        return not isinstance(one, Relaxation) and abs(one["frequency"] - frequency) < max(
            _NEAR * abs(frequency), width, 2 * spacing
        )

    if lines := list(filter(near, _free(model))):
        best = min(lines, key=lambda one: (abs(centre_of(one) - frequency), -variance_of(one)))
        search.model = model.swapped(best, replace(best, named=True))
        return
    leftover = search.leftover()
    if not (frequency or model.frame.paired):
        guess = min(next(leftover.backgrounds(noise=False)), key=search.score_of)
        search.model = guess.swapped(guess.parts[-1], replace(guess.parts[-1], named=True))
    elif shared := list(filter(near, model.of_kind(Resonance))):
        search.model = model.changed([replace(one, named=True) for one in halves(shared[0])], shared[:1])
    else:
        line = leftover.peak_in(leftover.around(frequency, max(_NEAR * abs(frequency), 4 * spacing)), follow=False).line
        tones = [one for one in model.of_kind(Tone) if near(one) and not one.named][:1]
        line = line.having(frequency=tones[0]["frequency"], damping=1 / model.frame.length) if tones else line
        search.model = model.changed([replace(line, named=True)], tones)
    search.look()


def with_limits(model: Model, guide: Guide, unit: Array) -> Model:
    """A limit on a drive is given in the record's and the input's own units, and all others in the model's."""
    modes = modes_of(model, guide)
    roles: dict[str, Part] = {f"mode{index}": one for index, one in enumerate(modes, 1)}
    roles |= {one.kind: one for one in reversed(model.parts) if isinstance(one, Flicker | Rolloff | Coupling)}
    limits: dict[Part, dict[str, tuple[float, float]]] = {}
    for (role, name), (low, high) in guide.limits.items():
        if (part := roles.get(role)) is None:
            raise InputError(f"There is no {role} to fix or bound. The fit has: {', '.join(roles) or 'only a floor'}.")
        own = limits.setdefault(part, {})
        if name == "linewidth" and isinstance(part, Relaxation):
            own["rate"] = math.log(max(low, 1e-12) / 2), math.log(max(high, 1e-12) / 2)
        elif name == "linewidth":
            own["damping"] = max(low, 1e-6 / model.frame.length), max(high, 1e-6 / model.frame.length)
        elif name == "drive" and model.frame.inputs == 1 and isinstance(part, Resonance | Relaxation):
            factor, acting = unit[-1] / unit[part.reference], "drive_p0" if isinstance(part, Resonance) else "drive_x0"
            own |= {"drive_x0": (0.0, 0.0), acting: (low * factor, high * factor)}
        elif name == "skew" and isinstance(part, Resonance) and low == high == 0:
            own |= {one: (0.0, 0.0) for one in part.names if one.startswith("skew")}
        elif name in part.names:
            own[name] = (math.log(low), math.log(high)) if isinstance(part, Coupling) else (low, high)
        else:
            why = {"drive": " It needs one logged input.", "skew": " A skew can only be fixed at 0."}.get(name, "")
            raise InputError(f"{role}.{name} cannot be fixed or bounded here, where it is a {part.kind}.{why}")
    parts = (replace(one, limits=limits[one], named=True) if one in limits else one for one in model.parts)
    return replace(model, parts=tuple(parts))
