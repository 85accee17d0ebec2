"""A trace's fitted model with its modes and tones, after the checks have had their say."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from postselect.analysis.checks.lines import Verdicts, doubt, measured_power, unsteadiness
from postselect.analysis.checks.wander import wanders
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Traces
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.estimators.conditional import Conditional
from postselect.analysis.estimators.modes import WITHHELD, Doubts, Mode, Ruler, mode_of
from postselect.analysis.estimators.scale import Scale
from postselect.analysis.estimators.tones import tones_of
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Oscillator
from postselect.analysis.inference.spectral.parts import Frame, Part
from postselect.analysis.inference.spectral.second_looks import imbalance, looseness, rejoined
from postselect.analysis.inference.steering import Steering, earlier_fit, guide_of

#: Of more channels than these, only the first is fitted.
MOST_DETECTORS = 4
UNSTEERED = Steering()
#: A conditional variance with a larger relative error says nothing.
_VAGUE = 0.5
#: Beyond this, I and Q are two detectors of a real signal and no mixer's flaw.
_MOST_IMBALANCE = 0.25
_CONDITIONAL = ("conditional", "measurement_rate", "efficiency", "purity")
_QUANTUM = ("conditional_variance_x", "conditional_variance_p", "occupation", "efficiency", "purity")


@dataclass(frozen=True)
class Advice:
    """What the user says of a trace."""

    steering: Steering = UNSTEERED
    scale: Scale = field(default_factory=Scale)
    gain: Estimate | None = None


class Modelled:
    def __init__(self, data: Traces, advice: Advice) -> None:
        self.data, self.advice, sampling = data, advice, data.sampling
        self.iq = bool(data.run.attrs.get("iq")) and sampling.channels == 2
        channels = sampling.channels if sampling.channels <= MOST_DETECTORS and _independent(data) else 1
        self.iq &= channels == 2
        #: Those of the run's channels and inputs that the model holds.
        self.sources = [*range(channels), *range(sampling.channels, sampling.sources)]
        #: It turns those into the ones that are fitted, and evens out the gains and the angle of I and Q.
        self.mixing = np.eye(len(self.sources))
        start = advice.steering.start
        paired = self.iq and (start is None or earlier_fit(start)[0].frame.paired)
        fit = self._fitted(Frame(1 if paired else channels, paired, sampling.inputs, 0))
        if paired and 0 < abs(off := imbalance(fit)) < _MOST_IMBALANCE:
            self.mixing[:2, :2] -= [[off.real, off.imag], [off.imag, -off.real]]
            self.mixing[:2, :2] *= abs(1 + off) / (1 - abs(off) ** 2)  # The gain stays that of I.
            fit = self._fitted(fit.model.frame)
        if paired and imbalance(fit):
            self.mixing = np.eye(len(self.sources))
            fit = self._fitted(Frame(2, False, sampling.inputs, 0))
        changes = wanders(fit)
        if (joined := rejoined(fit, [one.mode for one in changes[0] if one.mode is not None])) is not fit:
            fit, changes = joined, wanders(joined)
        self.fit, self.tones = fit, tones_of(fit, sampling.dt)
        self.powers = {mode: measured_power(fit, mode) for mode in fit.modes}
        self.verdicts = Verdicts(fit, 1 / (2 * math.pi * sampling.dt), style.frequency_units(sampling.time_units))
        self.conditional = Conditional.of(fit, advice.steering.forces) if fit.modes else None
        self._doubts = [
            Doubts(doubt(fit, one), unsteadiness(changes[0], one), *looseness(fit, one)) for one in fit.modes
        ]
        modes: list[Mode] = []
        if self.conditional is not None:
            decay = advice.steering.coupling == "decay"
            self.ruler = Ruler.of(data.run, self.conditional, self.tones, advice.gain, advice.scale, decay=decay)
            modes = [mode_of(self.conditional, k, self.ruler, one, iq=self.iq) for k, one in enumerate(self._doubts)]
        self.verdicts.stationarity(*changes)
        self._judge(modes)
        self.modes = [self._allowed(part, mode) for part, mode in zip(fit.modes, modes, strict=True)]

    def _fitted(self, frame: Frame) -> TraceFit:
        data, steering = self.data, self.advice.steering
        if (tone := self.advice.scale.tone) and not any(
            math.isclose(tone[0], one, rel_tol=1e-3) for one in steering.tones
        ):
            steering = replace(steering, tones=(*steering.tones, tone[0]))
        if self.iq and not frame.paired:  # Two real detectors know no sign.
            ends = sorted(np.abs(steering.band or ()).tolist())
            band = steering.band and (ends[0] * (steering.band[0] * steering.band[1] > 0), ends[1])
            modes = (
                steering.modes
                if steering.modes is None or isinstance(steering.modes, int)
                else np.abs(steering.modes).tolist()
            )
            steering = replace(steering, band=band, modes=modes, tones=np.abs(steering.tones).tolist())
        chosen = self.mixing @ np.eye(data.sampling.sources)[self.sources]
        plain = np.array_equal(chosen, np.eye(data.sampling.sources))
        read = data.read if plain else lambda shots, times: chosen @ data.read(shots, times)
        return TraceFit.of(read, data.shots, data.samples, frame, guide_of(steering, data.run, data.sampling.dt, frame))

    def _judge(self, modes: list[Mode]) -> None:
        verdicts, data, fit = self.verdicts, self.data, self.fit
        pairs = dict(zip(fit.modes, modes, strict=True))
        verdicts.spectrum(
            {part: (_relative(one.linewidth), _relative(one.conditional_variance)) for part, one in pairs.items()}
        )
        verdicts.inputs()
        states = self.conditional and self.conditional.joint
        own = (
            {part: states.step.covariance[(first := states.first_state(part)), first] for part in pairs}
            if states
            else {}
        )
        verdicts.line_power(own, self.powers)
        verdicts.convergence()
        place = ""
        if glitches := sorted(data.mender.glitches):
            place = f"the time {float(data.run.time[glitches[0].sample]):.6g}"
            place += f" of shot {data.numbers(np.array([glitches[0].shot]))[0]}" * (data.shots > 1)
        verdicts.glitches(glitches, data.shots * data.samples, place, bridged=data.mender.active)
        verdicts.limits()
        if any(own.linewidth > part.slow_rate for part, own in zip(fit.modes, self._doubts, strict=True)):
            message = (
                "The input follows the record so closely that a mode's own damping cannot be told from the loop's. "
                "Add a dither, or give the force's calibration with --fix mode1.drive=VALUE."
            )
            verdicts.checks.append(caveat("resolution", message))
        trusted = (part for part in pairs if part not in verdicts.without_variance)
        self._vague = [part for part in trusted if _relative(pairs[part].conditional_variance) > _VAGUE]
        if self._vague:
            message = "The record shows too little of the random force on a mode, or of the noise beneath it."
            verdicts.checks.append(caveat("resolution", f"{message} {verdicts.withhold(self._vague)}"))
        self._unphysical = [
            part for part, one in pairs.items() if part not in verdicts.without_variance and _beyond_bounds(one)
        ]
        if self._unphysical:
            verdicts.checks.append(self._bounds(pairs[self._unphysical[0]]))
        elif any("purity" in one.physical for one in modes):
            verdicts.checks.append(Check("physical_bounds", True, "Efficiencies and purities are at most 1."))
        for number, one in enumerate(modes, 1):
            if self.advice.scale and not one.physical:
                why = (
                    "a temperature fixes the scale only if the linewidth is resolved. Record for longer"
                    if one.frequency.value
                    else "it is overdamped, so its mass does not matter. Give --drag with the temperature"
                )
                message = f"Mode {number} has no physical units: {why}, or give --sensitivity."
                verdicts.checks.append(caveat("scale", message))

    def _bounds(self, mode: Mode) -> Check:
        efficiency, purity = (mode.physical.get(name, "undefined") for name in ("efficiency", "purity"))
        found = f"The efficiency would be {efficiency} and the purity {purity}"
        if self.advice.gain is None:
            advice = "Check the calibration, and --coupling."
            return Check(
                "physical_bounds", False, f"{found}, which no quantum system allows, so they are withheld. {advice}"
            )
        # A gain may be meant for any unit of x, and its variances are right in that unit.
        message = (
            f"{found}, so the gain is not the signal for x = 1 in quantum units, or --coupling is another. The "
            "variances are in the unit of x that the gain defines, and no quantum figures are given."
        )
        return caveat("physical_bounds", message)

    def _allowed(self, part: Part, mode: Mode) -> Mode:
        if part in self.verdicts.without_linewidth:
            # The fit still locates the line, to within its width.
            error = max(mode.frequency.error, mode.linewidth.value / 2 * bool(mode.frequency.value))
            mode = replace(mode, frequency=Estimate(mode.frequency.value, error), linewidth=WITHHELD)
        if part in self._unphysical:
            rates = (*_QUANTUM, "measurement_rate", "decoherence_rate", "temperature_k")
            mode = replace(mode, physical={name: one for name, one in mode.physical.items() if name not in rates})
        if part in self._vague:  # The line itself is well known.
            kept = {name: one for name, one in mode.physical.items() if not name.startswith(_CONDITIONAL)}
            return replace(mode, conditional_variance=None, correlation=None, physical=kept)
        if part in self.verdicts.without_variance:
            return replace(mode, conditional_variance=None, variance=None, correlation=None, physical={})
        return mode

    @cached_property
    def total(self) -> Estimate | None:
        """The conditional variance of all modes' signal in the first channel."""
        found, variances = self.conditional, [one.conditional_variance for one in self.modes]
        if found is None or None in variances:
            return None
        if len(variances) == 1 and not self.modes[0].detector:
            return variances[0]
        slack = max(math.hypot(one.misfit, one.unsteady) for one in self._doubts) * found.total
        total = self.ruler.calibrated(
            Estimate(float(found.total), math.hypot(np.linalg.norm(found.total_deviations), slack))
        )
        vacuum = sum(self.vacua.values()) / float(self.advice.gain or 1) ** 2
        return Estimate(total.value + vacuum, total.error)

    @property
    def vacua(self) -> dict[Oscillator, float]:
        """The vacuum's variance in the record's units, for the modes that are seen through their decay."""
        pairs = zip(self.fit.modes, self.modes, strict=True)
        return {
            part: one.physical["gain"].value ** 2 / 2
            for part, one in pairs
            if self.ruler.decay and "gain" in one.physical
        }


def _independent(data: Traces) -> bool:
    """Whether no channel is a copy, or a sum, of others."""
    rows = data.values[:50, : data.sampling.channels, :5000].swapaxes(0, 1).reshape(data.sampling.channels, -1)
    rows = rows - rows.mean(1, keepdims=True)
    return bool(
        np.linalg.svd(rows / (rows.std(1, keepdims=True) + 1e-300), compute_uv=False)[-1] ** 2 > 1e-12 * rows.shape[1]
    )


def _relative(estimate: Estimate | None) -> float:
    usable = estimate is not None and estimate.value > 0 and estimate.error >= 0
    return estimate.error / estimate.value if estimate is not None and usable else math.inf


def _beyond_bounds(mode: Mode) -> bool:
    found = [mode.physical[name] for name in ("efficiency", "purity") if name in mode.physical]
    # The logarithm is judged, since a ratio's error shrinks with it.
    return any(math.log(max(one.value, 1)) > 3.5 * one.error / one.value for one in found if one.value > 0)
