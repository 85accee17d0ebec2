"""The components of a fitted trace that are neither modes nor tones."""

import math
from typing import Any

from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.inference.spectral.responses import Coupling, Curve
from postselect.analysis.inference.spectral.roles import interference
from postselect.analysis.inference.spectral.steady import Drift


def noise_of(fit: TraceFit, dt: float) -> list[dict[str, Any]]:
    """Each has its `kind`, and its numbers as they go into JSON."""
    others = (one for one in fit.model.parts if one not in fit.modes and one not in interference(fit.model, fit.guide))
    return [{"kind": one.kind, **numbers} for one in others if (numbers := _numbers(fit, one, dt))]


def _numbers(fit: TraceFit, part: Part, dt: float) -> dict[str, Any]:
    hertz = 1 / (2 * math.pi * dt)

    def plain(name: str, factor: float = 1.0) -> dict[str, float]:
        return Estimate(factor * part[name], factor * fit.error_of(part, name)).to_dict()

    def from_log(name: str, factor: float = 1.0) -> dict[str, float]:
        return Estimate(value := factor * math.exp(part[name]), value * fit.error_of(part, name)).to_dict()

    match part:
        case Floor() if not fit.model.free_curves:  # Beneath a free curve the floor has no level of its own.
            return {"density": from_log("level0", 2 * dt * float(fit.unit[0]) ** 2)}
        case Flicker():
            return {"exponent": plain("exponent")}
        case Relaxation():
            return {"corner_hz": from_log("rate", hertz)}
        case Resonance():
            return {"frequency_hz": plain("frequency", hertz), "linewidth_hz": plain("damping", hertz)}
        case Coupling():
            return {"corner_hz": from_log("corner", hertz), "order": from_log("order")}
        case Curve():
            return {"knots": len(part.values), "measured": part.measured is not None}
        case Drift():
            return {"degree": part.degree}
    return {}
