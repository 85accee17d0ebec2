"""The checks of a fitted trace, and which of its numbers a failure takes away."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from postselect._typing import Array
from postselect._units import written
from postselect.analysis.checks.wander import Wander, share_of
from postselect.analysis.core.check import FALSE_ALARM, Check, caveat, convergence
from postselect.analysis.core.mending import Glitch
from postselect.analysis.inference.spectral import inputs, scan
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Oscillator, Resonance
from postselect.analysis.inference.spectral.responses import Rolloff
from postselect.analysis.inference.spectral.roles import centre_of
from postselect.analysis.inference.spectral.search import MOST_LINES
from postselect.analysis.inference.spectral.second_looks import touch

#: A band may differ from the model by this share. What that leaves in doubt is added to the errors.
TOLERANCE = 0.03
#: A misfit takes a number away if it could move it by this share of its error.
_HARMLESS = 0.3
#: More glitches than this share of the samples cannot be bridged without bias.
_MOST_BRIDGED = 0.005
#: A conditional variance that varies in time by more than this share has no one value.
_UNSTEADY = 0.25
#: A steep filter's passband has a ripple of about this share, which the model lacks.
_RIPPLE = 0.004


@dataclass
class Verdicts:
    """`hertz` turns an angle a sample into a frequency, whose unit is `unit`."""

    fit: TraceFit
    hertz: float
    unit: str
    checks: list[Check] = field(default_factory=list)
    #: The modes that lose their conditional variance and all that follows from it; and those that lose their linewidth.
    without_variance: set[Oscillator] = field(default_factory=set)
    without_linewidth: set[Oscillator] = field(default_factory=set)

    def name(self, mode: Oscillator) -> str:
        if centre := centre_of(mode):
            return f"the mode at {centre * self.hertz:.6g} {self.unit}"
        return "the overdamped mode"

    def withhold(self, modes: Iterable[Oscillator], widths: Iterable[Oscillator] = ()) -> str:
        """Returns the sentence that says so."""
        widths = list(widths)
        modes = list(dict.fromkeys([*modes, *widths]))
        self.without_variance.update(modes)
        self.without_linewidth.update(widths)
        if not modes:
            return "No mode's numbers rest on that." if self.fit.modes else ""
        whose = "every mode" if len(modes) == len(self.fit.modes) > 1 else _listed(map(self.name, modes))
        also = (
            ""
            if not widths
            else ", and so is its linewidth"
            if len(modes) == 1
            else f", and so is the linewidth of {_listed(map(self.name, widths))}"
        )
        return f"The conditional variance of {whose} is withheld{also}."

    def spectrum(self, errors: dict[Oscillator, tuple[float, float]]) -> None:
        """`errors` holds the relative errors of each mode's linewidth and conditional variance."""
        fit, angle = self.fit, self.fit.summary.angle
        windows: list[scan.Window] = []
        for window, _ in fit.leftover.misfits(FALSE_ALARM / 3, TOLERANCE):
            windows += [window] * (not any(map(window.overlaps, windows)))
        if not windows:
            self.checks.append(Check("spectrum", True, "The model describes the spectrum in every band.", 0, 1))
            return
        excess = np.zeros(len(angle))
        for one in windows:
            excess[one.start : one.stop] = abs(math.log(one.ratio + 1e-30))
        variances, widths = [], []
        for mode, (of_width, of_variance) in errors.items():
            share = np.abs(fit.summary.spread(share_of(fit, mode)))
            core = share / (1 + ((angle - centre_of(mode)) / max(2 * mode.slow_rate, 3 * mode.frame.spacing)) ** 2)
            variances += [mode] * bool(excess @ share / share.sum() + excess.mean() > _HARMLESS * of_variance)
            widths += [mode] * bool(excess @ core / core.sum() > _HARMLESS * min(of_width, 0.3))
        half = fit.model.frame.spacing / 2
        bands = [
            f"{one.ratio:.3g} times the model from {(angle[one.start] - half) * self.hertz:.6g} to "
            f"{(angle[one.stop - 1] + half) * self.hertz:.6g} {self.unit}"
            for one in windows[:3]
        ]
        more = f", and is off in {len(windows) - 3} more band(s)" * (len(windows) > 3)
        full = f" The model is full, with {MOST_LINES} lines." * (
            sum(one.kind in ("tone", "resonance") for one in fit.model.parts) >= MOST_LINES
        )
        withheld = self.withhold(variances, widths)
        message = f"The spectrum is {_listed(bands)}{more}. {withheld}{full} --band LOW,HIGH fits a part of it."
        self.checks.append(Check("spectrum", False, message, len(windows), 1))

    def stationarity(self, changes: list[Wander], tested: bool) -> None:
        if not changes:
            message = (
                "The modes and the noise stay the same along the record."
                if tested
                else "The record is too short to compare its parts."
            )
            self.checks.append(Check("stationarity", tested or None, message))
            return
        told = []
        for one in sorted(changes, key=lambda one: one.chance)[:3]:
            size = f"{one.size * self.hertz:.2g} {self.unit}" if one.what == "frequency" else f"{one.size:.0%}"
            subject = (
                "the noise"
                if one.mode is None
                else f"the {'frequency of' if one.what == 'frequency' else 'force on'} {self.name(one.mode)}"
            )
            told.append(f"{subject} wanders by about {size} (rms)")
        moved = [one.mode for one in changes if one.what == "frequency" and one.mode is not None]
        lines = [one for one in moved if isinstance(one, Resonance)]
        moved = [
            one for one in self.fit.modes if isinstance(one, Resonance) and any(touch(one, each) for each in lines)
        ]
        withheld = self.withhold([one for one in self.fit.modes if unsteadiness(changes, one) > _UNSTEADY], moved)
        if any(unsteadiness(changes, one) for one in set(self.fit.modes) - self.without_variance):
            kept = (
                "A conditional variance that is given is a mean over time, and its error includes how much it varies."
            )
            withheld = f"{withheld} {kept}" if self.without_variance else kept
        message = f"The record is not stationary: {_listed(told)}. {withheld} Analyse shorter parts, as with --until."
        self.checks.append(Check("stationarity", False, message, -min(one.chance for one in changes), -math.log(2e-4)))

    def line_power(self, variances: dict[Oscillator, float], powers: dict[Oscillator, tuple[float, float]]) -> None:
        """Knowing a mode's past cannot leave more than its whole variance. `powers` are measured, with their noise."""
        wrong = [
            mode for mode, value in variances.items() if not 0 < value < 1.2 * powers[mode][0] + 4 * powers[mode][1]
        ]
        message = "Each conditional variance lies below the power that the record holds at its line."
        if wrong:
            message = (
                f"The conditional variance of {_listed(map(self.name, wrong))} does not lie between 0 and the power of "
                f"its own line, so that is no noise-driven mode. {self.withhold(wrong)} Name tones with --tone HZ."
            )
        self.checks.append(
            Check("line_power", not wrong if variances else None, message if variances else "There is no mode.")
        )

    def inputs(self) -> None:
        if not self.fit.model.frame.inputs:
            return
        found, message = (
            inputs.unexplained(self.fit.leftover),
            "The model holds all that the logged inputs do to the record.",
        )
        if not found.passed:
            message = (
                f"The inputs' past explains another {found.share:.1%} of the noise, by a path that the model lacks, "
                f"such as a filter between the logged signal and the force. {self.withhold((), self.fit.modes)}"
            )
        self.checks.append(Check("inputs", found.passed, message, found.share))

    def convergence(self) -> None:
        remedy = (
            ""
            if self.fit.status == "converged"
            else f"{self.withhold(self.fit.modes)} Narrow the fit with --band or --mode."
        )
        self.checks.append(convergence("the spectrum", [self.fit.status], remedy))

    def glitches(self, found: Iterable[Glitch], samples: int, place: str, *, bridged: bool) -> None:
        """`place` tells where the first one is."""
        found = sorted(found)
        if not found:
            self.checks.append(Check("glitches", True, "The record holds no glitch.", 0, 1))
            return
        marks, share = sum(one.overload for one in found), sum(one.length for one in found) / samples
        kinds = [f"{len(found) - marks} glitch(es)"] * (marks < len(found)) + [
            f"{marks} stretch(es) of overload marks"
        ] * bool(marks)
        done = (
            "They were bridged from their neighbours; --keep-glitches keeps glitches."
            if bridged or marks == len(found)
            else "The glitches were kept, and may raise the noise."
        )
        harm = (
            f" They cover {share:.1%} of the samples. {self.withhold(self.fit.modes, self.fit.modes)}"
            if share > _MOST_BRIDGED
            else ""
        )
        message = f"The record holds {_listed(kinds)}, the first near {place}. {done}{harm}"
        self.checks.append(Check("glitches", False, message, len(found), 1))

    def limits(self) -> None:
        """Of what the samples and the length of a shot can show."""
        fit, frame = self.fit, self.fit.model.frame
        highest = max(
            (abs(centre_of(one)) + 4 * one.slow_rate * (centre_of(one) != 0) for one in fit.modes), default=0.0
        ) / (2 * math.pi)
        slow = "The sampling is too slow for the dynamics: a mode lies near half the sample rate, and may be an alias."
        self.checks.append(
            Check(
                "sampling",
                highest < 0.45,
                "No mode is near half the sample rate." if highest < 0.45 else slow,
                highest,
                0.45,
            )
        )
        for mode in fit.modes:
            if isinstance(mode, Resonance) and mode["damping"] < min(frame.spacing, 3 * fit.error_of(mode, "damping")):
                message = (
                    f"The line of {self.name(mode)} is narrower than the record resolves "
                    f"({written(frame.spacing * self.hertz, self.unit, 3)}), so its linewidth is only an upper limit."
                )
                self.checks.append(caveat("resolution", message))


def unsteadiness(changes: list[Wander], mode: Oscillator) -> float:
    """The share by which a mode's conditional variance varies in time. It goes as the root of force times noise."""
    return sum(one.size for one in changes if one.what != "frequency" and one.mode in (None, mode)) / 2


def measured_power(fit: TraceFit, mode: Oscillator) -> tuple[float, float]:
    """The variance that the record holds around a line beyond the other components, and its noise."""
    summary, frame, totals = fit.summary, fit.model.frame, fit.found.totals
    own, detector = fit.power_of(mode), mode.reference
    near = np.abs(summary.angle - centre_of(mode)) < 30 * mode.slow_rate + 4 * frame.spacing
    gain, rest = (summary.spread(one)[near] for one in (totals.gain, mat.diagonal(totals.power - own)[detector]))
    weight = (2 - frame.paired) / frame.length / np.sinc(summary.angle[near] / (2 * math.pi)) ** 2
    # With a feedback loop the record itself is cooled, and it is what the inputs leave that holds the mode's power.
    record = (
        np.maximum(summary.raw[detector, summary.kept], summary.power[detector, detector].real)
        if frame.inputs
        else summary.raw[detector, summary.kept]
    )
    return float(weight @ (record[near] / gain - rest)), math.sqrt(
        float(np.sum((weight * rest) ** 2)) / summary.bins.segments
    )


def doubt(fit: TraceFit, mode: Oscillator) -> float:
    """The share by which the spectrum around a mode departs from the model beyond chance, though within `TOLERANCE`."""
    ratio, share = mat.diagonal(fit.leftover.ratio).mean(0), np.abs(fit.summary.spread(share_of(fit, mode)))
    group = np.minimum((np.cumsum(share) - share / 2) / share.sum() * 16, 15).astype(int)
    weights: Array = np.bincount(group, share)
    used = weights > 0
    means, noise = (
        np.bincount(group, share * (ratio - 1))[used],
        np.bincount(group, share**2)[used] / fit.summary.bins.segments,
    )
    excess = max(0.0, float(np.mean((means**2 - 2 * noise) / weights[used] ** 2)))
    return math.sqrt(excess + _RIPPLE**2 * bool(fit.model.of_kind(Rolloff)))


def _listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last
