"""First guesses of the components that a model lacks, from what it leaves of the spectrum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral import scan
from postselect.analysis.inference.spectral.envelopes import wandering_reach
from postselect.analysis.inference.spectral.likelihood import Evaluation
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Flicker, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Frame
from postselect.analysis.inference.spectral.responses import Coupling, Rolloff
from postselect.analysis.inference.spectral.steady import Tone
from postselect.analysis.inference.spectral.summary import Summary

#: Of a peak that is none, in a whole spectrum.
_FALSE_PEAK = 1e-2
#: Departures from the model below this share are not followed up.
_SLIGHT = 0.01
_MOST_PEAKS = 200


@dataclass(frozen=True)
class Peak:
    window: scan.Window
    #: The same peak, taken as a mode and taken as a tone.
    line: Resonance
    tone: Tone
    #: Whether it is as sharp as a tone, or wanders as one does.
    steady: bool


@dataclass(frozen=True, eq=False)
class Leftover:
    summary: Summary
    found: Evaluation

    @cached_property
    def ratio(self) -> Array:
        return self.summary.ratio(self.found)

    @cached_property
    def series(self) -> list[Array]:
        return [scan.along(one, self.ratio) for one in scan.directions(len(self.ratio))]

    @cached_property
    def _spectrum(self) -> Array:
        return self.summary.spread(self.found.totals.spectrum)

    def misfits(self, chance: float, tolerance: float = _SLIGHT) -> list[tuple[scan.Window, Array]]:
        """Each with the series of ratios in which it was found, strongest first."""
        segments, share = self.summary.bins.segments, chance / len(self.series)
        found = [(window, one) for one in self.series for window in scan.misfits(one, segments, share, tolerance)]
        return sorted(found, key=lambda pair: -pair[0].strength)

    @cached_property
    def peaks(self) -> list[Peak]:
        """Those that lie apart, strongest first."""
        segments, share = self.summary.bins.segments, _FALSE_PEAK / len(self.series)
        windows = [(window, one) for one in self.series for window in scan.peaks(one, segments, share, 5 * _SLIGHT)]
        found: list[Peak] = []
        for window, series in sorted(windows, key=lambda pair: (pair[0].stop - pair[0].start, -pair[0].ratio)):
            if len(found) < _MOST_PEAKS and not any(window.overlaps(one.window) for one in found):
                peak = self.peak_in(window, series)
                found += [peak] * (not any(peak.window.overlaps(one.window) for one in found))
        return sorted(found, key=lambda one: -one.window.strength)

    def peak_in(self, window: scan.Window, series: Array | None = None, *, follow: bool = True) -> Peak:
        """A Lorentzian's quartiles lie one linewidth apart. With `follow`, the window moves and grows to hold it."""
        summary, frame = self.summary, self.summary.segments.frame
        series = mat.diagonal(self.ratio).mean(0) if series is None else series
        start, stop, count = window.start, window.stop, len(series)
        centre, width = (start + stop) / 2, (stop - start) / 2
        for _ in range(6 if follow else 1):
            if follow:
                start, stop = max(0, int(centre - 3 * width - 3)), min(count, int(centre + 3 * width + 4))
            own = series[start:stop]
            # A narrow peak may stand on a line that the model still lacks.
            sides = np.append(series[max(0, 2 * start - stop) : start], series[stop : 2 * stop - start])
            flank = max(1.0, float(np.median(sides))) if 0 < len(sides) < 400 else 1.0
            excess = np.maximum.accumulate(np.cumsum((own - flank) * mat.diagonal(self._spectrum[..., start:stop])[0]))
            if not excess[-1] > 0:
                break
            low, centre, high = np.interp(
                excess[-1] * np.array([0.25, 0.5, 0.75]), np.append(0, excess), np.arange(start, stop + 1)
            )
            width = 1.2 * (high - low)
        spectrum = self._spectrum[..., start:stop]
        shape, reference, area = _main_pattern(summary.power[: len(spectrum), : len(spectrum), start:stop], spectrum)
        frequency = float(np.interp(centre - 0.5, np.arange(count), summary.angle))
        response = float(np.interp(frequency, summary.bins.grid.angle, self.found.totals.gain))
        variance = area * (2 - frame.paired) / frame.length / response / np.sinc(frequency / (2 * math.pi)) ** 2
        damping = max(width, 1) * frame.spacing
        line = Resonance.guess(frame, frequency, damping, 2 * damping * variance, shape, reference)
        tone = Tone(frame, np.array([self._top(series, start, stop)]))
        if summary.left is not None and width < count / 200:
            index = summary.segments.index[summary.kept]
            if reach := wandering_reach(summary.left[:, reference], index, frequency / frame.spacing, width):
                tone = Tone(frame, np.array([frequency]), degree=2, reach=reach * frame.spacing)
        near = replace(
            window,
            start=min(window.start, int(centre - 2 * width - 1)),
            stop=max(window.stop, int(centre + 2 * width + 2)),
        )
        return Peak(near, line, tone, width < 2 or tone.reach > 0)

    def _top(self, series: Array, start: int, stop: int) -> float:
        """A tone's frequency, from how its highest two values compare."""
        top = start + int(np.argmax(series[start:stop]))
        before, here, after = np.sqrt(series[np.clip([top - 1, top, top + 1], 0, len(series) - 1)])
        shift = after / (here + after) if after > before else -before / (here + before)
        return float(self.summary.angle[top] + shift * self.summary.segments.frame.spacing)

    def around(self, frequency: float, reach: float) -> scan.Window:
        angle = self.summary.angle
        start, stop = np.searchsorted(angle, [frequency - reach, frequency + reach])
        return scan.Window(int(min(start, len(angle) - 1)), int(max(stop, min(start + 1, len(angle)))), 1.0, 0.0)

    def backgrounds(self, noise: bool) -> Iterator[list[Model]]:
        """For each kind of broad component, the model with some guesses of it. Without `noise`, only responses."""
        model, summary = self.found.model, self.summary
        frame, size, floor = model.frame, np.abs(summary.angle), model.floor
        lowest = max(float(size.min()), frame.spacing)
        rates = np.geomspace(6 * lowest, 0.6 * size.max(), max(2, int(math.log(size.max() / lowest, 3))))
        # A floor that was fitted alone has risen to the mean of whatever the model lacks.
        parts = [one.mean(-1) for one in np.array_split(mat.diagonal(self.ratio), min(12, len(size) // 3), axis=-1)]
        shift = np.log(np.minimum(np.min(parts, 0), 1))
        lowered = replace(floor, values=floor.values + np.pad(shift, (0, len(floor.values) - len(shift))))
        base, patterns = summary.likelihood.allowed(model.swapped(floor, lowered)), []
        spectrum = (
            summary.spread(summary.likelihood.at(base).totals.spectrum) if shift.min() < -0.05 else self._spectrum
        )
        for rate in rates:
            own = np.flatnonzero(size < rate) if frame.paired else slice(np.searchsorted(size, rate))
            power = summary.power[: frame.detectors, : frame.detectors, own]
            shape, reference, area = _main_pattern(power, spectrum[..., own])
            response = float(np.interp(rate / 2, summary.bins.grid.angle, self.found.totals.gain))
            patterns.append((rate, 1.3 * area / power.shape[-1] / response, shape, reference))

        if not frame.paired:
            yield [base.changed([Relaxation.guess(frame, *one)]) for one in patterns]
        if noise and frame.length > 60:
            laws = (
                Flicker.guess(frame, rate, plateau / 6, slope, shape, reference)
                for rate, plateau, shape, reference in patterns[1::2]
                for slope in (0.8, 1.6)
            )
            yield [base.changed([one]) for one in laws]
        yield [base.changed([line]) for one in patterns for line in _damped_lines(frame, *one)]
        yield from self._edges(rates)

    def _edges(self, rates: Array) -> Iterator[list[Model]]:
        model, frame, outline = self.found.model, self.found.model.frame, self.summary.segments.outline
        if not any(type(one) is Coupling for one in model.parts):
            corners = np.log(np.append(rates[0] / 3, rates))
            yield [model.changed([Coupling(frame, np.array([one, 0.1, -9]))]) for one in corners]
        if len(model.of_kind(Rolloff)) < 2:
            guesses, last = [], outline.shape[1] - 1
            for corner in (one for one in np.geomspace(0.03, 3.2, 18) if one * last > 12):
                plateau = np.quantile(
                    outline[:, int(corner / 3 / math.pi * last) : int(corner / math.pi * last)], 0.25, axis=1
                )
                floor = model.floor.having(**{f"level{k}": math.log(one) for k, one in enumerate(plateau)})
                leak = math.log(np.clip(np.median(outline[0, last * 9 // 10 :]) / plateau[0], 1e-12, 0.01))
                edges = (Rolloff(frame, np.array([math.log(corner), order, leak, 0.3, 0.1])) for order in (0.7, 1.7))
                guesses += [model.swapped(model.floor, floor).changed([one]) for one in edges]
            yield guesses


def _damped_lines(frame: Frame, rate: float, plateau: float, shape: Array, reference: int) -> list[Resonance]:
    """Resonances that look much like a relaxation."""
    if frame.paired:
        return [Resonance.guess(frame, 0, 2 * rate, 2 * plateau * rate**2, shape, reference)]
    factors = (one for one in (1, 2) if one * rate < 3)
    return [Resonance.guess(frame, k * rate, k**2 * rate, plateau * (k * rate) ** 2, shape, reference) for k in factors]


def _main_pattern(power: Array, spectrum: Array) -> tuple[Array, int, float]:
    """Of the excess of `power` over `spectrum`: its amplitude in each detector, the first of them that sees it well,
    and its sum there."""
    count, expected = power.shape[-1], spectrum.sum(-1)
    sizes, vectors = scipy.linalg.eigh(power.sum(-1), expected)
    shape = expected @ vectors[:, -1]
    excess = max(sizes[-1] - 1, 0.3 / math.sqrt(count)) * np.abs(shape) ** 2
    seen = excess / expected.diagonal().real
    reference = int(np.argmax(seen >= min(seen.max(), max(0.01 * seen.max(), 6 / math.sqrt(count)))))
    return shape, reference, float(excess[reference])


def halves(line: Resonance) -> list[Resonance]:
    """Two lines that together look like one."""
    width, force = line.width, line["force"] - math.log(2.6)
    lowest = -math.pi if line.frame.paired else line["frequency"] / 2
    one = replace(line, named=False, limits={}, tilt=None)
    one = one.having(**dict.fromkeys((name for name in line.names if name.startswith("skew")), 0.0))
    centres = np.clip(line["frequency"] + 0.3 * width * np.array([-1, 1]), lowest, math.pi)
    return [one.having(frequency=centre, damping=0.65 * width, force=force) for centre in centres]
