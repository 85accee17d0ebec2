"""Frequencies and linewidths of the resonances in a record, by Whittle's likelihood.

Each line is an autocovariance a·exp(−πw|τ|)·(cos 2πfτ + b·sin 2πf|τ|), which is the form that any linear
damped mode has. It is compared with the periodogram after the same blurring that a finite segment causes.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.fitter import Status, least_squares
from postselect.analysis.inference.peaks import Peak, find_peaks
from postselect.records.spectrum import Periodogram

MOST_LINES = 12
_LONGEST_SEGMENT = 2**20
_BINS_PER_WIDTH = 12
#: A fit reaches this many linewidths, or bins, to either side of a line.
_REACH = 8
_LEAST_REACH_BINS = 40
#: A line must be worth this much deviance, and at least double the spectrum.
_LEAST_DEVIANCE = 30.0


@dataclass(frozen=True)
class Mode:
    """A resonance: its frequency and its full width at half maximum, in cycles per unit of time.

    `conditional_variance` is that of its displacement given the record's past, if it could be estimated.
    """

    frequency: Estimate
    linewidth: Estimate
    conditional_variance: Estimate | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "frequency_hz": self.frequency.value,
            "frequency_error_hz": self.frequency.error,
            "linewidth_hz": self.linewidth.value,
            "linewidth_error_hz": self.linewidth.error,
            "conditional_variance": self.conditional_variance and self.conditional_variance.to_dict(),
        }


@dataclass(frozen=True)
class Lines:
    modes: list[Mode]
    #: Lines of steady amplitude, too narrow for the trace to resolve.
    tones: list[Estimate]
    #: Frequency and fitted power of each stretch of the spectrum, with time counted in samples.
    curves: list[tuple[Array, Array]]
    statuses: list[Status]
    #: What the spectrum leaves open.
    limits: list[str]


def find_lines(traces: Array, dt: float) -> Lines:
    """Find and fit the lines in `traces` (shot, time), which has mean 0 and variance 1."""
    finest = Periodogram.of(traces, _LONGEST_SEGMENT)
    peaks = find_peaks(finest, MOST_LINES + 1)
    lines = Lines([], [], [], [], [])
    if len(peaks) > MOST_LINES:
        lines.limits.append(f"The spectrum has more than {MOST_LINES} lines; only the strongest were fitted.")
    fits = [_fit(traces, cluster, finest) for cluster in _clusters(peaks[:MOST_LINES], finest)]
    # The first widths were rough, so the stretches and the resolution are chosen once more.
    peaks = [peak for fit in fits for peak in fit.peaks]
    resolution = 1 / finest.length
    for cluster in _clusters(peaks, finest):
        fit = _fit(traces, cluster, finest)
        if fit.peaks:
            lines.statuses.append(fit.status)
            lines.curves.append((fit.frequency, fit.model(fit.best)))
        for peak, (frequency_error, width_error) in zip(fit.peaks, fit.errors(), strict=True):
            frequency = Estimate(peak.frequency / dt, frequency_error / dt)
            if peak.width > resolution:
                lines.modes.append(Mode(frequency, Estimate(peak.width / dt, width_error / dt)))
            elif _fluctuates(traces, peak.frequency):
                # A growing or drifting amplitude widens such a line as much as damping does.
                doubt = max(width_error, peak.width, resolution / len(traces)) / dt
                wander = max(doubt / 10, resolution / dt / 2 / len(traces))
                frequency = Estimate(frequency.value, float(np.hypot(frequency.error, wander)))
                lines.modes.append(Mode(frequency, Estimate(peak.width / dt, doubt)))
                lines.limits.append(
                    f"The line at {frequency.value:.6g} is narrower than one shot resolves ({resolution / dt:.3g}), "
                    "so its linewidth is only an upper limit."
                )
            else:
                lines.tones.append(Estimate(frequency.value, min(frequency.error, resolution / dt)))
    lines.modes.sort(key=lambda mode: mode.frequency.value)
    lines.tones.sort(key=float)
    return lines


def _fluctuates(traces: Array, frequency: float) -> bool:
    """Whether the amplitude at `frequency` varies as a noise-driven mode's does: between shots, or along a few."""
    if len(traces) >= 8:
        power = np.abs(traces @ np.exp(2j * np.pi * frequency * np.arange(traces.shape[1]))) ** 2
        return bool(power.std() > 0.6 * power.mean())
    length = traces.shape[1] // 16
    pieces = traces[:, : 16 * length].reshape(-1, length) * np.hanning(length)
    steps = np.array([0, -9, -7, -5, 5, 7, 9]) / length
    sizes = np.abs([pieces @ np.exp(2j * np.pi * (frequency + step) * np.arange(length)) for step in steps])
    return bool(sizes[0].std() > 0.15 * sizes[0].mean() and sizes[0].var() > 5 * np.median(sizes[1:] ** 2))


def _reach(peak: Peak, spectrum: Periodogram) -> float:
    return max(_REACH * peak.width, _LEAST_REACH_BINS / spectrum.length)


def _clusters(peaks: list[Peak], spectrum: Periodogram) -> list[list[Peak]]:
    """Group the lines whose stretches of the spectrum overlap."""
    clusters: list[list[Peak]] = []
    end = -np.inf
    for peak in sorted(peaks, key=lambda peak: peak.frequency - _reach(peak, spectrum)):
        if peak.frequency - _reach(peak, spectrum) > end:
            clusters.append([])
        clusters[-1].append(peak)
        end = max(end, peak.frequency + _reach(peak, spectrum))
    return clusters


def _fit(traces: Array, peaks: list[Peak], finest: Periodogram) -> "_Fit":
    """Fit neighbouring lines together, and drop those that the data do not need."""
    fit = _fit_stretch(traces, peaks, finest)
    # A spike may be the top of a broader line, which a short stretch takes for background.
    for _ in range(2):
        if len(fit.needless_lines()) < len(peaks):
            break
        peaks = [Peak(peak.frequency, min(4 * peak.width, 0.25)) for peak in peaks]
        fit = _fit_stretch(traces, peaks, finest)
    while (simpler := _without_a_line(fit)) is not None:
        fit = simpler
    return fit


def _without_a_line(fit: "_Fit") -> "_Fit | None":
    """Drop the most needless line, or join two that noise has split; None if all must stay."""
    if worth := fit.needless_lines():
        weakest = min(worth, key=worth.__getitem__)
        return _Fit(fit.spectrum, fit.bins, [peak for index, peak in enumerate(fit.peaks) if index != weakest])
    for one, other in itertools.combinations(fit.peaks, 2):
        gap, width = abs(one.frequency - other.frequency), max(one.width, other.width)
        if gap < 4 * width:
            joined = Peak((one.frequency + other.frequency) / 2, max(gap, width))
            trial = _Fit(fit.spectrum, fit.bins, [joined, *(peak for peak in fit.peaks if peak not in (one, other))])
            if trial.deviance - fit.deviance < _LEAST_DEVIANCE:
                return trial
    return None


def _fit_stretch(traces: Array, peaks: list[Peak], finest: Periodogram) -> "_Fit":
    length = min(_BINS_PER_WIDTH / min(peak.width for peak in peaks), finest.length)
    spectrum = finest if length > finest.length / 1.5 else Periodogram.of(traces, max(int(length), 256))
    low = min(peak.frequency - _reach(peak, spectrum) for peak in peaks)
    high = max(peak.frequency + _reach(peak, spectrum) for peak in peaks)
    bins = np.flatnonzero((spectrum.frequency >= low) & (spectrum.frequency <= high))
    bins = bins[(bins > 0) & (2 * bins < spectrum.length)]
    return _Fit(spectrum, bins, peaks)


class _Fit:
    """Lines on a smooth background. The parameters are three for the log of the background, then for each
    line its shift in starting widths, the logs of its width and area, and its skew."""

    def __init__(self, spectrum: Periodogram, bins: Array, start: list[Peak]) -> None:
        self.spectrum, self.bins, self.start = spectrum, bins, start
        self.frequency, self.power = spectrum.frequency[bins], spectrum.power[bins] + 1e-30
        self._polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(bins)), 2)
        self._cache: dict[bytes, Array] = {}
        guess = [np.log(np.median(self.power)), 0, 0]
        lower, upper = [-80.0, -20, -20], [40.0, 20, 20]
        for peak in start:
            near = np.abs(self.frequency - peak.frequency) <= peak.width + 1 / spectrum.length
            area = np.log(2 * self.power[near].sum() / spectrum.length + 1e-30)
            guess += [0, np.log(peak.width), area, 0]
            lower += [
                max(-_REACH, -peak.frequency / peak.width),
                np.log(0.01 / spectrum.length),
                area - 20,
                -1,
            ]
            upper += [min(_REACH, (0.5 - peak.frequency) / peak.width), np.log(0.5), area + 10, 1]
        solution = least_squares(self._deviations, guess, bounds=(lower, upper), tolerance=1e-3)
        self.best, self.deviance, self.status = solution.values, solution.deviance, solution.status
        self.peaks = [self._peak(index, self.best) for index in range(len(start))]

    def _peak(self, index: int, parameters: Array) -> Peak:
        shift, log_width = parameters[3 + 4 * index :][:2]
        return Peak(float(self.start[index].frequency + shift * self.start[index].width), float(np.exp(log_width)))

    def _line(self, index: int, parameters: Array) -> Array:
        peak = self._peak(index, parameters)
        log_area, skew = parameters[3 + 4 * index :][2:4]
        key = np.array([peak.frequency, peak.width, skew]).tobytes()
        if key not in self._cache:
            # Skews from −1 to 1 lead from a velocity's line shape to a position's, and keep the power positive.
            frequency = max(peak.frequency, 1e-6 * peak.width)
            rate, size = (
                complex(np.pi * peak.width, -2 * np.pi * frequency),
                complex(1, -skew * peak.width / 2 / frequency),
            )
            self._cache[key] = np.clip(self.spectrum.expected(rate, size, self.bins), 0, None)
        return np.exp(log_area) * self._cache[key]

    def model(self, parameters: Array) -> Array:
        lines = sum(self._line(index, parameters) for index in range(len(self.start)))
        return np.exp(self._polynomials @ parameters[:3]) + lines

    def _deviations(self, parameters: Array) -> Array:
        """Signed roots of the deviance: their least squares is the greatest likelihood."""
        ratio = self.power / self.model(parameters)
        return np.sign(ratio - 1) * np.sqrt(2 * self.spectrum.averages * np.abs(ratio - 1 - np.log(ratio)))

    def needless_lines(self) -> dict[int, float]:
        """The lines that are too low, too broad or too doubtful to call resonances, and what each is worth."""
        whole = self.model(self.best)
        background = np.exp(self._polynomials @ self.best[:3])
        worth = {}
        for index, peak in enumerate(self.peaks):
            line = self._line(index, self.best)
            ratio = whole / np.maximum(whole - line, background)
            deviance = 2 * self.spectrum.averages * float(np.sum(ratio - 1 - np.log(ratio)))
            if deviance < _LEAST_DEVIANCE or ratio.max() < 2 or peak.width > 2 * peak.frequency:
                worth[index] = deviance
        return worth

    def errors(self) -> list[tuple[float, float]]:
        """Of each line's frequency and width, from the Fisher information; wider if the fit is poor."""
        model = self.model(self.best)
        steps = 1e-5 * np.eye(len(self.best))
        slopes = np.stack([np.log(self.model(self.best + step) / model) for step in steps], axis=1) / 1e-5
        scatter = np.sum((self.power / model - 1) ** 2) / max(len(model) - len(self.best), 1)
        information = slopes.T @ slopes / max(1 / self.spectrum.averages, scatter)
        # The bounds on the parameters act as a weak prior, which keeps undetermined ones from spoiling the rest.
        prior = np.concatenate([np.full(3, 0.01), np.tile([0.01, 0.01, 0.01, 1], len(self.start))])
        error = np.sqrt(np.linalg.inv(information + np.diag(prior)).diagonal())[3:].reshape(-1, 4)
        pairs = zip(error, self.start, self.peaks, strict=True)
        return [(float(one[0] * start.width), float(one[1] * peak.width)) for one, start, peak in pairs]
