"""Whether a station is what its file says, and whether its settings let a run mean what it seems to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.device import DeviceFit, Misfit
from postselect.analysis.inference.tracking import Pooled
from postselect.models.devices.base import Device, normal_modes
from postselect.models.devices.circuit import CircuitDevice
from postselect.models.devices.knobs import Knobs
from postselect.protocols.lab import Lab
from postselect.protocols.references import MEASURED

_CALIBRATE = "Run `postselect calibrate`."
#: A misfit counts from so many standard deviations, and from so much χ² a shot.
_SIGNIFICANT, _MATERIAL = 4.5, 3e-3
#: The quanta by which the start may differ from what is stated.
_WARMER = 0.02


def assumptions(lab: Lab) -> list[str]:
    if lab.signal == "pumps":
        return ["The line into the readout resonator is cold, so the vacuum that it holds fixes the outcome's scale."]
    return [
        "Each shot starts in a coherent spin state, whose variance fixes the outcome's scale. Its excess noise, or "
        "occupation, cannot be measured here, and would lower every variance in proportion."
    ]


def of_settings(lab: Lab, knobs: Knobs, device: Device) -> Iterator[Check]:
    """`knobs` are those of a shot."""
    digitizer, (against_clipping, against_steps) = lab.digitizer, lab.digitizer.advice
    for line in lab.kind.monitor_lines:
        if any(stop > digitizer.timing.readout_start + digitizer.dt / 2 for _, stop in knobs[line].windows):
            yield caveat(
                "gates",
                f"The {line} source stays on during the final measurement, so the outcome is traced back to the end "
                "of the record through the device's model. Set its gate to timed.",
            )
    beat = abs(knobs["lo"].frequency - device.carrier(knobs))
    if abs(beat - digitizer.intermediate_frequency()) > 0.02:
        message = (
            f"The local oscillator is {beat:g} Hz from the signal, and the digitizer demodulates at "
            f"{digitizer.intermediate_frequency():g} Hz, so the homodyne phase turns. Make the two the same."
        )
        yield Check("phases", False, message, false_alarm_rate=0.0)
    if lab.clipped:
        message = f"{lab.clipped} shot(s) before the run clipped, so the outcome's scale may be wrong."
        yield Check("clipping", False, f"{message} {against_clipping}.", false_alarm_rate=0.0)
    noise = device.detection(knobs)[0] * math.sqrt(math.pi / 2 * device.bandwidth)
    if lab.step > 1.5 * noise:
        message = f"The converter's levels are {lab.step:.2g} V apart, and the noise is {noise:.2g} V."
        yield caveat("adc_steps", f"{message} {against_steps}.")


def is_misfit(misfit: Misfit | None) -> bool:
    return misfit is not None and misfit.significance > _SIGNIFICANT and misfit.excess > _MATERIAL


def of_model(fit: DeviceFit, pooled: Pooled) -> Iterator[Check]:
    """Of the shots before the run, and of those in it."""
    pulls, errors = fit.pulls + pooled.shift, np.sqrt(pooled.covariance.diagonal())
    judged = [name not in MEASURED and name not in fit.device.phases() for name in fit.priors]
    # A constant that the shots fix well may be off by one and a half tolerances.
    ratios = np.abs(pulls) / np.minimum(3.5, 1.5 + 4 * errors) * judged
    known, names = fit.device.constants(), list(fit.priors)
    off = [
        f"{names[one]} ({100 * math.expm1(min(change, 9)):+.0f} %)"
        if known[names[one]].relative
        else f"{names[one]} ({change:+.3g} {known[names[one]].unit})".replace(" )", ")")
        for one in np.argsort(-ratios)[:4].tolist()
        for change in [pulls[one] * fit.priors[names[one]]] * int(ratios[one] > 1)
    ]
    message = (
        f"The shots disagree with the station's {', '.join(off)}, so the outcome's scale and quadrature may be wrong."
    )
    fine = "The strengths, frequencies and losses are those that the station states."
    yield Check("station_constants", not off, f"{message} {_CALIBRATE}" if off else fine, ratios.max(), 1.0)
    misfits = [one for one in (fit.misfit, pooled.misfit) if one is not None]
    worst = max(misfits, key=lambda one: (is_misfit(one), one.significance))
    message = (
        f"Records and readouts do not vary together as the device's model says (χ² is {worst.ratio:.2f} a degree of "
        f"freedom), so the result may be wrong by more than its error. {_CALIBRATE}"
    )
    fine = "Records and readouts vary together as the device's model says."
    yield Check(
        "station_model", not is_misfit(worst), message if is_misfit(worst) else fine, worst.significance, _SIGNIFICANT
    )
    if fit.status != "converged":
        message = f"The fit to the reference shots did not settle, so the outcome's scale may be wrong. {_CALIBRATE}"
        yield Check("convergence", False, message)


def first_occupation(lab: Lab, fit: DeviceFit, knobs: Knobs) -> tuple[Estimate, float] | None:
    """The quanta at the start of a shot with these knobs, and how many of them the shot before leaves."""
    if not isinstance(device := fit.device, CircuitDevice):
        return None
    left = replace(device, occupation=0.0).first_occupation(knobs, normal_modes(lab.geometry)[0])
    index = list(fit.priors).index("occupation")
    return Estimate(
        left + float(device.occupation), fit.priors["occupation"] * math.sqrt(fit.covariance[index, index])
    ), left


def of_start(lab: Lab, measured: tuple[Estimate, float] | None) -> Check:
    if measured is None:
        return Check("start", None, "The spin's first state cannot be measured here. See the assumptions.")
    (found, left), stated = measured, lab["device.occupation"]
    miss, limit = found.value - stated, _WARMER + 0.1 * stated + 3.5 * found.error
    if left > 0.05:
        message = (
            f"A shot starts with {found} quanta, of which the shot before leaves {left:.2g}, so it starts far from the "
            "vacuum. "
        )
        message += "Lengthen reset_duration." if lab["pumps.gate"] != "on" else "No reset works while a pump stays on."
        return Check("start", False, message, left, 0.05)
    message = f"A shot starts with {found} quanta, and the station states {stated:.2g}."
    remedy = f" The outcome's scale is not affected, but look for the cause. {_CALIBRATE}" * (abs(miss) > limit)
    return Check("start", abs(miss) <= limit, message + remedy, abs(miss), limit)


def of_phases(steps: Sequence[float], jumps: Sequence[tuple[int, int]], swing: float, count: int) -> Check:
    """`steps` are in degrees. `swing` is the unconditional variance over the conditional one, of `count` outcomes."""
    if jumps:
        places = ", ".join(f"{first} to {last}" for first, last in jumps[:3])
        message = (
            f"The phases jumped during the shots {places}, which therefore measure something else. Leave those out, "
            "and look for what retuned or disturbed a source."
        )
        return Check("phases", False, message)
    if not steps:
        return Check("phases", True, "The phases were measured just before these shots.")
    size = math.sqrt(np.mean(np.square(steps)))
    # An angle that varies from batch to batch mixes its square times the spread of the trajectories into the result.
    limit = math.degrees(math.sqrt((math.sqrt(2 / count) + 2e-3) / swing))
    message = f"The phases moved by {size:.2g}° between one correction and the next."
    remedy = " That raises the conditional variance. Lower the digitizer's batch, or steady the sources."
    return Check("phases", size < limit, message + remedy * bool(size >= limit), size, limit)
