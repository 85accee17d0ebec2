"""From the detector's units to metres and to quantum units, with the errors carried."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from postselect._checks import positive_number, with_error
from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.conditional import Numbers
from postselect.errors import InputError

#: In SI units, in which both are exact.
_BOLTZMANN, _HBAR = 1.380649e-23, 6.62607015e-34 / (2 * math.pi)
Measured = float | tuple[float, float] | None

#: What each physical quantity is called, and its unit. `{}` stands for the record's.
QUANTITIES = {
    "sensitivity": ("sensitivity", "{}/m"),
    "conditional_spread_m": ("conditional spread of x", "m"),
    "spread_m": ("whole spread of x", "m"),
    "zero_point_m": ("zero-point spread", "m"),
    "gain": ("gain", "{}"),
    "conditional_variance_x": ("conditional variance of x", "vacuum: ½"),
    "conditional_variance_p": ("conditional variance of p", "vacuum: ½"),
    "occupation": ("occupation", ""),
    "measurement_rate": ("measurement rate ηΓ", "1/{time}"),
    "decoherence_rate": ("decoherence rate Γ", "1/{time}"),
    "efficiency": ("efficiency η", ""),
    "purity": ("purity", ""),
    "stiffness_n_per_m": ("stiffness", "N/m"),
    "diffusion_m2_per_s": ("diffusion constant", "m²/s"),
    "temperature_k": ("temperature", "K"),
    "mass_kg": ("mass", "kg"),
    "drag_kg_per_s": ("drag", "kg/s"),
}


@dataclass(frozen=True, kw_only=True)
class Scale:
    """What gives a trace's modes physical units. Each number is in SI units, and may be a pair of it and its error.

    Give a `sensitivity`, or a `tone`, or else a `temperature`. A `mass` or a `drag` then links metres to quantum units.

    Attributes:
        sensitivity: The record's signal for one metre.
        tone: A calibration tone's frequency, the amplitude in metres that it stands for, and perhaps that one's error.
        temperature: That of the bath which the modes are in equilibrium with.
        mass: The modes' effective mass.
        drag: The friction coefficient, in kg/s. That of a sphere is 6π times its radius times the viscosity.
        carrier: The frequency that was mixed down to 0 before the record was stored, as for I and Q. It is added to
            each mode's own, and so is that of `clean`'s `demodulate`.

    >>> ps.Scale(temperature=(295, 1), mass=2.8e-18).temperature
    (295.0, 1.0)
    """

    sensitivity: Measured = None
    tone: tuple[float, ...] | None = None
    temperature: Measured = None
    mass: Measured = None
    drag: Measured = None
    carrier: float | None = None

    def __post_init__(self) -> None:
        for name in ("sensitivity", "temperature", "mass", "drag"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, with_error(name, value))
        if self.carrier is not None:
            positive_number("carrier", self.carrier)
        if self.tone is not None:
            tone: Any = self.tone
            if not isinstance(tone, tuple | list) or len(tone) not in (2, 3) or not isinstance(tone[0], int | float):
                raise InputError(
                    f"tone must be a frequency and an amplitude in metres, perhaps with its error; got {tone!r}."
                )
            object.__setattr__(self, "tone", (float(tone[0]), *with_error("The tone's amplitude", (*tone[1:], 0)[:2])))
        if self.sensitivity and self.tone:
            raise InputError("Give a sensitivity or a calibration tone, not both.")
        if self.mass and self.drag:
            raise InputError("Give a mass or a drag, not both: the linewidth links them.")

    def __bool__(self) -> bool:
        return any(getattr(self, one.name) is not None for one in fields(self))

    def _check(self, gain: Estimate | None) -> None:
        """Refuse too little, and so much that a part would be ignored."""
        ruler, inertia = bool(self.sensitivity or self.tone), bool(self.mass or self.drag)
        if gain and ruler:
            raise InputError("Give a gain, a sensitivity or a calibration tone, but only one of them.")
        if self.temperature and (gain or (ruler and inertia)):
            raise InputError("The other numbers already fix the scale, and the temperature with it. Leave one out.")
        if self and not (gain or ruler or self.temperature):
            raise InputError("Physical units need a temperature, a sensitivity, a calibration tone or a gain as well.")


def propagated(function: Callable[..., dict[str, Array]], values: Array, deviations: Array) -> dict[str, Estimate]:
    """`function` of the `values`, with errors to first order in their independent `deviations` (row, value)."""
    small = 1e-4 * np.nan_to_num(deviations)
    with np.errstate(all="ignore"):
        found = function(*np.vstack([values, values + small, values - small]).T)
        errors = {name: np.linalg.norm(np.subtract(*one[1:].reshape(2, -1))) / 2e-4 for name, one in found.items()}
    return {name: Estimate(float(one[0]), float(errors[name])) for name, one in found.items()}


def physical(
    mode: Numbers, known: dict[str, Array], dt: float, carrier: float | None, *, paired: bool, decay: bool
) -> dict[str, Array]:
    """All that follows for one mode from what is `known`: some of gain, sensitivity, temperature, mass and drag.

    `carrier` is angular. x = 1 in quantum units is √2 zero-point spreads, so that the vacuum's variance is ½.
    """
    if np.isnan(mode.pp[0]):
        return _overdamped(mode, known, dt)
    found, damping = {}, mode.linewidth / dt
    frequency = np.abs(mode.frequency / dt + (carrier or 0)) if carrier or not paired else None
    gain, sensitivity, temperature = (known.get(name) for name in ("gain", "sensitivity", "temperature"))
    mass = known["drag"] / damping if "drag" in known else known.get("mass")
    if frequency is None and gain is None and (temperature is not None or mass is not None):
        raise InputError("The modes' own frequency is needed, and I and Q hold only its offset. Give --carrier HZ.")
    if frequency is not None:
        if temperature is not None:
            quanta = 1 / np.expm1(_HBAR * frequency / (_BOLTZMANN * temperature))
            gain = np.sqrt(mode.variance / (quanta + 0.5 * (not decay)))
            if sensitivity is not None:
                mass = found["mass_kg"] = _HBAR / frequency * (sensitivity / gain) ** 2
        if mass is not None:
            unit = np.sqrt(_HBAR / (mass * frequency))
            gain = known["sensitivity"] * unit if gain is None else gain
            sensitivity = known.get("sensitivity", gain / unit)
            found |= {"zero_point_m": unit / math.sqrt(2), "stiffness_n_per_m": mass * frequency**2}
    if decay and gain is None:
        raise InputError(
            "A detector that sees the decay adds the vacuum's share, which needs quantum units: give --gain."
        )
    vacuum = gain**2 / 2 if decay and gain is not None else 0
    if sensitivity is not None:
        spreads = {"conditional_spread_m": mode.xx, "spread_m": mode.variance}
        found |= {"sensitivity": sensitivity} | {
            name: np.sqrt(one + vacuum) / sensitivity for name, one in spreads.items()
        }
    if gain is not None:
        xx, xp, pp, variance = (
            one / gain**2 for one in (mode.xx + vacuum, mode.xp, mode.pp + vacuum, mode.variance + vacuum)
        )
        # I and Q each carry half of what one detector learns of a mode that turns.
        measuring = gain**2 / (4 * mode.imprecision * dt) * (1 + paired)
        heating = (mode.diffusion + 2 * vacuum * mode.linewidth) / gain**2 / dt
        found |= {
            "gain": gain,
            "conditional_variance_x": xx,
            "conditional_variance_p": pp,
            "occupation": variance - 0.5,
            "measurement_rate": measuring,
            "decoherence_rate": heating,
            "efficiency": 2 * measuring / damping if decay else measuring / heating,
            "purity": 0.5 / np.sqrt(xx * pp - xp**2),
        }
        if temperature is None and frequency is not None and "gain" not in known:
            found["temperature_k"] = _HBAR * frequency / (_BOLTZMANN * np.log1p(1 / found["occupation"]))
    return found


def _overdamped(mode: Numbers, known: dict[str, Array], dt: float) -> dict[str, Array]:
    """Einstein's relation links drag and diffusion, and the corner frequency links drag and stiffness."""
    sensitivity, temperature, drag = (known.get(name) for name in ("sensitivity", "temperature", "drag"))
    found, corner, spreading = {}, mode.linewidth / 2 / dt, mode.diffusion / 2 / dt
    if sensitivity is None and temperature is not None and drag is not None:
        sensitivity = np.sqrt(spreading * drag / (_BOLTZMANN * temperature))
    if sensitivity is not None:
        found["sensitivity"], found["diffusion_m2_per_s"] = sensitivity, spreading / sensitivity**2
        found["conditional_spread_m"], found["spread_m"] = (
            np.sqrt(one) / sensitivity for one in (mode.xx, mode.variance)
        )
        if drag is None and temperature is not None:
            drag = found["drag_kg_per_s"] = _BOLTZMANN * temperature / found["diffusion_m2_per_s"]
        elif drag is not None and temperature is None:
            found["temperature_k"] = drag * found["diffusion_m2_per_s"] / _BOLTZMANN
    return found if drag is None else found | {"stiffness_n_per_m": drag * corner}
