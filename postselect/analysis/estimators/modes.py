"""A trace's modes, as they are reported."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.conditional import Conditional, Numbers
from postselect.analysis.estimators.scale import Scale, physical, propagated
from postselect.analysis.estimators.tones import FoundTone
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.parts import Grid
from postselect.errors import InputError
from postselect.records import schema

WITHHELD = Estimate(math.nan, math.nan)


@dataclass(frozen=True)
class Mode:
    """One mode of a record with no outcomes. What a failed check has taken away is None, or NaN for the linewidth.

    Attributes:
        frequency: The undamped frequency in cycles per unit of time. It has a sign for I and Q, and is 0 if overdamped.
        linewidth: The full width at half maximum, which is the energy's decay rate over 2π, or twice the corner.
        conditional_variance: That of its displacement given the record's past, in the result's `variance_units`.
        variance: That of its displacement without the record, in the same units, if the linewidth is resolved.
        correlation: Between the random force and the detector's noise. It skews the line.
        detector: The channel whose signal is taken as the displacement.
        physical: What follows in physical units from a gain or a `Scale`, by name.
    """

    frequency: Estimate
    linewidth: Estimate
    conditional_variance: Estimate | None = None
    variance: Estimate | None = None
    correlation: Estimate | None = None
    detector: int = 0
    physical: Mapping[str, Estimate] = field(default_factory=dict, hash=False)

    def to_dict(self) -> dict[str, Any]:
        width = [None if math.isnan(one) else one for one in (self.linewidth.value, self.linewidth.error)]
        return {
            "frequency_hz": self.frequency.value,
            "frequency_error_hz": self.frequency.error,
            "linewidth_hz": width[0],
            "linewidth_error_hz": width[1],
            **{
                name: (one := getattr(self, name)) and one.to_dict()
                for name in ("conditional_variance", "variance", "correlation")
            },
            "detector": self.detector,
            "physical": {name: one.to_dict() for name, one in self.physical.items()},
        }


@dataclass(frozen=True, eq=False)
class Ruler:
    """What is known of the scale of x: values and errors, by the names that `physical` takes."""

    known: dict[str, Estimate]
    dt: float
    carrier: float | None
    decay: bool

    @classmethod
    def of(
        cls,
        run: xr.Dataset,
        found: Conditional,
        tones: list[FoundTone],
        gain: Estimate | None,
        scale: Scale,
        *,
        decay: bool,
    ) -> "Ruler":
        dt, steps = schema.sample_interval(run), schema.steps_of(run)
        if scale and schema.time_units(run) != "s":
            raise InputError(f"Physical units need times in seconds, and the record's are in {schema.time_units(run)}.")
        names = ("sensitivity", "temperature", "mass", "drag")
        known = {name: Estimate(*value) for name in names if (value := getattr(scale, name))} | (
            {"gain": gain} if gain else {}
        )
        for level in [step["relative_error"] for step in steps if step["step"] == "shot noise"][-1:]:
            for name in known.keys() & {"gain", "sensitivity"}:
                known[name] = Estimate(known[name].value, math.hypot(known[name].error, level * known[name].value))
        if scale.tone:
            known["sensitivity"] = _sensitivity(found, tones, dt, *scale.tone)
        mixed = sum(step["frequency_hz"] for step in steps if step["step"] == "demodulate")
        return cls(known, dt, 2 * math.pi * (mixed + (scale.carrier or 0)) or None, decay)

    def calibrated(self, variance: Estimate) -> Estimate:
        gain = self.known.get("gain", Estimate(1, 0))
        error = math.hypot(variance.error, 2 * variance.value * gain.error / gain.value)
        return Estimate(variance.value / gain.value**2, error / gain.value**2)


def _sensitivity(
    found: Conditional, tones: list[FoundTone], dt: float, frequency: float, metres: float, error: float
) -> Estimate:
    model = found.fit.model
    reach = max(1e-3 * abs(frequency), 3 / (model.frame.length * dt))
    tone = min(tones, key=lambda one: abs(one.frequency.value - frequency), default=None)
    if tone is None or abs(tone.frequency.value - frequency) > reach or tone.amplitude.value < 4 * tone.amplitude.error:
        raise InputError(f"No calibration tone stands out of the record at {frequency:g} Hz.")
    # The tone has passed the detector's response, and the averaging over a sample.
    noise = model.free_curves if found.fit.guide.floor == "noise" else []
    passed = model.changed(drop=noise).gain(Grid(np.array([2 * math.pi * dt * frequency])))[0]
    value = tone.amplitude.value / (math.sqrt(passed) * float(np.sinc(frequency * dt)) * metres)
    return Estimate(value, value * math.hypot(tone.amplitude.error / tone.amplitude.value, error / metres))


class Doubts(NamedTuple):
    """Errors of a mode beyond those of the fit."""

    #: The shares by which the spectrum near it may be off, and by which its variances vary in time.
    misfit: float
    unsteady: float
    #: In the model's units.
    frequency: float
    linewidth: float


def mode_of(found: Conditional, index: int, ruler: Ruler, doubts: Doubts, *, iq: bool) -> Mode:
    part, frame, values = found.fit.modes[index], found.fit.model.frame, found.values[index]
    own, known = Numbers(*values), list(ruler.known.values())
    sizes = np.isin(Numbers._fields, ["variance", "xx", "xp", "pp", "diffusion"])
    shift = own.linewidth / 2 * bool(own.frequency) * np.isin(Numbers._fields, "frequency")
    widening = values * np.isin(Numbers._fields, ["linewidth", "variance"])
    more = [
        doubts.misfit * shift + doubts.frequency * np.isin(Numbers._fields, "frequency"),
        (doubts.misfit + doubts.linewidth / own.linewidth) * widening,
        math.hypot(doubts.misfit, doubts.unsteady) * values * sizes,
    ]
    deviations = scipy.linalg.block_diag(np.vstack([found.deviations[:, index], *more]), *(one.error for one in known))
    values = np.append(values, [one.value for one in known])
    plain = propagated(lambda *columns: dict(zip(Numbers._fields, columns, strict=False)), values, deviations)
    # Where I and Q are fitted as two detectors, the sign is that of the way they turn.
    sign = 1
    if iq and not frame.paired and isinstance(part, Resonance) and frame.detectors == 2:
        sign = -1 if part[f"across{1 - part.reference}"] * (1 - 2 * part.reference) > 0.2 else 1
        values[0], deviations[:, 0] = sign * values[0], sign * deviations[:, 0]
    derived = propagated(partial(_physical, ruler, iq), values, deviations)
    resolved = plain["linewidth"].value > 3 * plain["linewidth"].error
    if "temperature" in ruler.known and "sensitivity" not in ruler.known and not resolved:
        derived = {}
    unknown = () if resolved else ("occupation", "spread_m", "temperature_k", "mass_kg")
    vacuum = derived["gain"].value ** 2 / 2 if ruler.decay and "gain" in derived else 0.0
    variances = [ruler.calibrated(plain[name]) for name in ("xx", "variance")]
    variances = [
        Estimate(one.value + vacuum / ruler.known.get("gain", Estimate(1, 0)).value ** 2, one.error)
        for one in variances
    ]
    hertz = 1 / (2 * math.pi * ruler.dt)
    return Mode(
        Estimate(sign * plain["frequency"].value * hertz, plain["frequency"].error * hertz),
        Estimate(plain["linewidth"].value * hertz, plain["linewidth"].error * hertz),
        variances[0],
        variances[1] if resolved else None,
        plain["correlation"] if plain["correlation"].error > 0 else None,
        part.reference,
        {name: one for name, one in derived.items() if math.isfinite(one.value + one.error) and name not in unknown},
    )


def _physical(ruler: Ruler, iq: bool, *columns: Array) -> dict[str, Array]:
    count = len(Numbers._fields)
    known = dict(zip(ruler.known, columns[count:], strict=True))
    return physical(Numbers(*columns[:count]), known, ruler.dt, ruler.carrier, paired=iq, decay=ruler.decay)
