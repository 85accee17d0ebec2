"""The tones of a fitted trace."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.roles import interference, mains_of
from postselect.analysis.inference.spectral.steady import Tone


@dataclass(frozen=True)
class FoundTone:
    frequency: Estimate
    #: In the first detector, as recorded.
    amplitude: Estimate
    #: Which harmonic of the mains it is, if any.
    harmonic: int | None
    steady: bool

    def to_dict(self) -> dict[str, Any]:
        return {
            "frequency_hz": self.frequency.value,
            "frequency_error_hz": self.frequency.error,
            "amplitude": self.amplitude.to_dict(),
            "mains_harmonic": self.harmonic,
            "steady": self.steady,
        }


def tones_of(fit: TraceFit, dt: float) -> list[FoundTone]:
    """From the lowest frequency. A noisy line on top of a tone is a part of that tone."""
    model, mains, found = fit.model, mains_of(fit.model, fit.guide.mains), []
    tones, noisy = model.of_kind(Tone), interference(model, fit.guide)
    hertz, spacing = 1 / (2 * math.pi * dt), model.frame.spacing
    lines = [one for one in noisy if not any(abs(one["frequency"] - tone["frequency"]) < one.width for tone in tones)]
    for part in list[Tone | Resonance]([*tones, *lines]):
        frequency, error = part["frequency"], fit.error_of(part, "frequency")
        halo = max((one.width for one in noisy if abs(one["frequency"] - frequency) < one.width), default=0.0)
        steady = isinstance(part, Tone) and not (part.degree or halo)
        if isinstance(part, Tone) and steady:
            amplitude = _fitted_amplitude(fit, part)
        else:
            reach = 3 * part.width if isinstance(part, Resonance) else max(part.reach, 3 * halo)
            amplitude, frequency, spread = _summed(fit, frequency, reach + 8 * spacing)
            error = max(error, spread, spacing / 4)
        harmonic = None if mains is None else mains.members.get(part)
        found.append(FoundTone(Estimate(frequency * hertz, error * hertz), amplitude, harmonic, steady))
    return sorted(found, key=lambda one: one.frequency.value)


def _fitted_amplitude(fit: TraceFit, tone: Tone) -> Estimate:
    amplitudes, covariance = fit.found.amplitudes(tone)
    segments, noise = fit.summary.bins.segments, float(np.trace(covariance[:2, :2]))
    square = max(float(np.sum(amplitudes[:, :2] ** 2)) / segments - noise, 0.0)
    size = float(fit.unit[0]) * (math.sqrt(2) if fit.model.frame.paired else 2)
    if (restoring := fit.summary.segments.restoring) is not None:
        size *= float(np.interp(tone["frequency"], fit.summary.segments.index * tone.frame.spacing, restoring))
    return Estimate(
        size * math.sqrt(square), size * math.sqrt(noise / 2 / segments * (1 + noise / 2 / (square + noise)))
    )


def _summed(fit: TraceFit, centre: float, reach: float) -> tuple[Estimate, float, float]:
    """The amplitude that holds the power near a tone, and the mean and the spread of its frequency."""
    summary, frame = fit.summary, fit.model.frame
    angle = summary.segments.index * frame.spacing
    near = (np.abs(angle - centre) < reach) & (angle != 0)
    noise = np.interp(
        [centre - 2 * reach, centre + 2 * reach], summary.bins.grid.angle, fit.found.totals.spectrum[0, 0].real
    ).mean()
    excess, size = (
        summary.raw[0, near] - noise,
        float(fit.unit[0]) * math.sqrt((2 if frame.paired else 4) / frame.length),
    )
    power = max(float(excess.sum()), noise)
    order = np.maximum.accumulate(np.cumsum(excess)) / power
    low, middle, high = np.interp([0.16, 0.5, 0.84], order, angle[near] + frame.spacing / 2)
    # A segment's ends spread up to this share of the power further.
    lost = 2 * frame.spacing / (math.pi**2 * reach)
    error = math.sqrt(noise * (2 * power + noise * near.sum()) / summary.bins.segments + (lost * power / 2) ** 2) / (
        2 * math.sqrt(power)
    )
    return Estimate(size * math.sqrt(power * (1 + lost / 2)), size * error), float(middle), float(high - low) / 2
