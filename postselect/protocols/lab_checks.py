"""Settings under which a run works, but does not mean what it seems to."""

import math

from postselect.analysis.inference.device import DeviceFit
from postselect.models.devices.knobs import Knobs
from postselect.protocols.lab import Lab


def doubts(lab: Lab, knobs: Knobs, fit: DeviceFit) -> list[str]:
    """`knobs` are those of a shot, and `fit` is that of the reference shots."""
    notes, digitizer = [], lab.digitizer
    for line in lab.kind.monitor_lines:
        if any(stop > digitizer.timing.readout_start + digitizer.dt / 2 for _, stop in knobs[line].windows):
            notes.append(
                f"The {line} source stays on during the final measurement, so the outcome is traced back to the end "
                "of the record through the device's model. Set its gate to timed."
            )
    first, second = (knobs[line].frequency for line in lab.kind.monitor_lines)
    beat = abs(knobs["lo"].frequency - ((first + second) / 2 if lab.signal == "pumps" else first))
    if abs(beat - digitizer.intermediate_frequency()) * digitizer.timing.readout_end > 0.01:
        notes.append(
            f"The local oscillator is {beat:g} Hz from the signal, and the digitizer demodulates at "
            f"{digitizer.intermediate_frequency():g} Hz, so the homodyne phase turns during the shot."
        )
    if lab.clipped:
        notes.append(
            f"{lab.clipped} reference shot(s) clipped, so the outcome's scale may be wrong. Raise input_range."
        )
    noise = fit.device.detection(knobs)[0] * math.sqrt(math.pi / 2 * fit.device.bandwidth)
    if lab.step > 1.5 * noise:
        notes.append(
            f"The converter's levels are {lab.step:.2g} V apart, and the noise is {noise:.2g} V. Lower input_range, or "
            "add gain."
        )
    drifted = [name for name, pull in fit.pulls.items() if abs(pull) > 3.5 and name != "shot_noise"]
    if drifted or not fit.describes_the_data:
        what = (
            f"the station's {', '.join(drifted)}"
            if drifted
            else f"the device's model (χ² is {fit.misfit:.2f} a degree)"
        )
        notes.append(
            f"The reference shots disagree with {what}, so the outcome's scale and quadrature may be wrong by more "
            "than the error bars. Run `postselect calibrate`."
        )
    if fit.status != "converged":
        notes.append(
            f"The fit to the reference shots ended at no minimum ({fit.status}), so the outcome's scale may be wrong. "
            "Run `postselect calibrate`."
        )
    return notes
