"""The modes' motion through time: from the record's past, from its future, and from both.

The record is first freed of the detector's response, of its tones and drift, and of what the logged inputs explain.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.estimators.conditional import Joint, size_of
from postselect.analysis.filters.stream import convolved
from postselect.analysis.inference.spectral import passband
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Oscillator
from postselect.analysis.inference.spectral.parts import Grid
from postselect.analysis.inference.spectral.responses import Coupling, Curve
from postselect.analysis.inference.spectral.roles import centre_of
from postselect.analysis.inference.spectral.steady import Drift, Tone
from postselect.models.statespace.long_records import Path, Schedule, driven

ESTIMATES = ("filtered", "retrodicted", "smoothed")
_LONGEST_EQUALISER = 2**16
#: A drift is taken off only if it stands this many standard deviations out; else it is the modes' own slow motion.
_CLEAR_DRIFT = 5


@dataclass(frozen=True, eq=False)
class Follower:
    """Its targets are the x and then the p of each mode, in the record's units. An overdamped mode's p is 0."""

    fit: TraceFit
    joint: Joint
    #: From the recorded sources to the fitted ones.
    mixing: Array
    #: The variance that each mode really has in the record, in the model's units.
    powers: Mapping[Oscillator, float]

    @cached_property
    def _equalising(self) -> tuple[Array, Array] | None:
        """The causal taps that undo the response, and the response of their share that only whitens noise."""
        fit, model, frame = self.fit, self.fit.model, self.fit.model.frame
        index = fit.summary.segments.index
        if not any(isinstance(one, Coupling | Curve) for one in model.parts) and fit.guide.band is None:
            return None
        size = min(_LONGEST_EQUALISER, 1 << (frame.length - 1).bit_length())
        angle, fitted = np.linspace(0, math.pi, size // 2 + 1), np.abs(fit.summary.angle)
        inside = Grid(angle.clip(fitted.min(), fitted.max()))
        curves = model.changed(
            drop=[one for one in model.of_kind(Curve) if one.measured is not None or fit.guide.floor == "response"]
        )
        colour = curves.gain(inside, Curve)
        response = model.gain(inside) / colour
        response = response.clip(passband.DEAD * response.max() / 10)
        # Beyond the band the model knows nothing, so whatever stands above it there is brought down to it.
        place = np.rint(np.abs(index) * size / frame.length).astype(int).clip(max=size // 2)
        reach = np.ones(2 * max(1, 8 * size // frame.length) + 1)
        sums, counts = (
            np.convolve(np.bincount(place, one, size // 2 + 1), reach, "same")
            for one in (fit.summary.raw.mean(0) * (index != 0), index != 0)
        )
        expected = np.einsum("ccf->f", model.totals(Grid(angle.clip(frame.spacing / 2))).power).real / frame.detectors
        excess = sums / np.maximum(counts, 1) / (3 * np.abs(expected) * colour * response)
        colour = colour * np.where(angle == inside.angle, 1, np.maximum(excess, 1))
        whitening = _minimum_phase(colour**-0.5)
        taps = scipy.fft.irfft(whitening * _minimum_phase(response**-0.5))
        tail = np.cumsum(np.abs(taps)[::-1])[::-1]
        return taps[: max(1, int(np.sum(tail > 1e-3 / np.sqrt(np.max(colour * response)))))], whitening

    @property
    def equaliser(self) -> Array:
        return np.ones(1) if self._equalising is None else self._equalising[0]

    @cached_property
    def targets(self) -> Array:
        fit, rows = self.fit, np.zeros((2 * len(self.fit.modes), len(self.joint.system.transition)))
        for index, mode in enumerate(fit.modes):
            first, size, centre = self.joint.first_state(mode), size_of(fit, fit.model, mode), centre_of(mode)
            if not (centre or fit.model.frame.paired):
                rows[2 * index, first] = size
                continue
            # Whitening the noise has turned the mode's phase, which is turned back.
            whitening = np.ones(2) if self._equalising is None else self._equalising[1]
            phase = np.angle(whitening[round(abs(centre) / math.pi * (len(whitening) - 1))])
            phase *= -np.sign(centre) if fit.model.frame.paired else 1
            turn = [[math.cos(phase), -math.sin(phase)], [math.sin(phase), math.cos(phase)]]
            rows[2 * index : 2 * index + 2, first : first + 2] = size * np.array(turn)
        return rows

    @cached_property
    def _start(self) -> Array:
        """The covariance before the first sample, which is wider for a mode that was driven or has heated."""
        start = self.joint.unconditional.copy()
        for mode, power in self.powers.items():
            own = slice(first := self.joint.first_state(mode), first + len(mode.system().drift))
            if power > 2 * start[first, first]:
                start[own, own] += 10 * power * np.eye(own.stop - first)
        return start

    @cached_property
    def memory(self) -> int:
        """The samples after which the estimates have forgotten where the record was cut."""
        step = self.joint.step
        closed, left, samples = step.system.transition - step.gain @ step.system.readout, self._start, 1
        settled = np.einsum("ai,ij,aj->a", self.targets, step.covariance, self.targets)
        while samples < 2**21 and np.any(
            np.einsum("ai,ij,aj->a", self.targets @ closed, left, self.targets @ closed) > 1e-3 * np.abs(settled)
        ):
            closed, samples = closed @ closed, 2 * samples
        return samples + len(self.equaliser)

    def paths(self, values: Array, level: Array, *, whole: bool = True) -> dict[str, Path]:
        """For `values` (shot, source, time), whose sources have this usual `level`. Unless `whole`, only filtered."""
        model, system, targets = self.fit.model, self.joint.system, self.targets
        values = self.mixing @ (values - level[:, None]) / self.fit.unit[:, None]
        values = values if len(self.equaliser) == 1 else convolved(values, self.equaliser)
        records, pushed = values[:, : model.frame.channels], np.zeros(())
        if model.frame.inputs:
            late = np.pad(values[:, model.frame.channels :], [(0, 0), (0, 0), (model.delay, 0)])[..., : values.shape[2]]
            pushed, seen = driven(system, late, targets)
            records = records - seen
        records = self._without_steady_parts(records)
        schedule = Schedule.of(system, self._start, records.shape[2])
        if not whole:
            found = {"filtered": schedule.filtered(records, targets)}
        else:
            back = Schedule.of(self.joint.backwards, self._start, records.shape[2]).filtered(
                records[..., ::-1], targets
            )
            back = Path(back.means[..., ::-1], records.shape[2] - back.edges[::-1], back.covariances[::-1])
            filtered, smoothed = schedule.filtered_and_smoothed(records, targets)
            found = dict(zip(ESTIMATES, (filtered, back, smoothed), strict=True))
        for one in found.values():
            np.add(one.means, pushed, out=one.means)
        return found

    @cached_property
    def drifts(self) -> int:
        """The degree of the drift that is taken off."""
        for drift in self.fit.model.of_kind(Drift):
            amplitudes, covariance = self.fit.found.amplitudes(drift)
            size = np.sum(amplitudes @ np.linalg.pinv(covariance) * amplitudes) / self.fit.summary.bins.segments
            return drift.degree * bool(size > _CLEAR_DRIFT**2 + len(covariance))
        return 0

    def _without_steady_parts(self, records: Array) -> Array:
        """They are fitted afresh in each stretch of about a segment."""
        tones, length = self.fit.model.of_kind(Tone), self.fit.model.frame.length
        if not (tones or self.drifts):
            return records
        parts = []
        for part in np.array_split(records, max(1, round(records.shape[2] / length)), axis=2):
            times, span = np.arange(part.shape[2]), np.linspace(-1, 1, part.shape[2])
            columns = [np.polynomial.legendre.legvander(span, self.drifts)] * bool(self.drifts)
            for tone in tones:
                envelope = np.polynomial.legendre.legvander(span, tone.degree + (part.shape[2] > 1.2 * length))
                columns += [envelope * wave(tone["frequency"] * times)[:, None] for wave in (np.cos, np.sin)]
            basis = scipy.linalg.orth(np.hstack(columns))
            part = part - part @ basis @ basis.T
            for tone in (one for one in tones if one.reach):
                # The phase wanders, so all that is near is taken out. Mirroring the ends keeps them from ringing.
                spectrum = scipy.fft.dct(part)
                spectrum[..., np.abs(math.pi * times / len(times) - abs(tone["frequency"])) < tone.reach] = 0
                part = scipy.fft.idct(spectrum)
            parts.append(part)
        return np.concatenate(parts, axis=2)


def _minimum_phase(sizes: Array) -> Array:
    """The causal response, with a causal inverse, that has these sizes at even steps from 0 to π."""
    cepstrum = scipy.fft.irfft(np.log(sizes))
    cepstrum[1 : len(sizes) - 1] *= 2
    cepstrum[len(sizes) :] = 0
    return np.exp(scipy.fft.rfft(cepstrum))
