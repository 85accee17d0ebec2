"""Calibrating a qubit behind a resonator, from its stochastic master equation at two strengths of the probe."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from qcodes.station import Station

from postselect.analysis.api import analyze
from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.results.discrete import DiscreteResult
from postselect.analysis.results.qubit_calibration import QubitCalibration
from postselect.errors import InputError, PostselectWarning
from postselect.protocols.acquire import acquire
from postselect.protocols.qubit_feed import ASSUMPTIONS
from postselect.protocols.qubit_lab import QubitLab

TRIALS = 4
CONSTANTS = ("drive.rabi_scale", "drive.transition_frequency", "probe.probe_scale")
#: The second trial's share of the probe's power. What does not go with the power is the qubit's own.
_WEAK = 0.25
_ASSUMED = "The amplifier treats both quadratures alike, so half of what it detects tells about z."


def calibrated(station: Station, lab: QubitLab, shots: int, tick: Callable[[], object]) -> QubitCalibration:
    """The station is left with the new constants."""
    if not (lab["probe.gamma"] > 0 and lab["drive.rabi_frequency"] > 0):
        raise InputError("Calibrating a qubit needs a gamma and a rabi_frequency above 0.")
    guess, gamma, rabi = lab["drive.rabi_scale"], lab["probe.gamma"], lab["drive.rabi_frequency"]
    lab.update({"drive.rabi_scale": guess * (1 + 2 * lab.assignment(shots // 4 + 200).overturn.value / math.pi)})
    tick()
    results = []
    for share in (1, _WEAK):
        plain = {"probe.gamma": share * gamma, "probe.gate": "timed", "drive.gate": "timed", "drive.phase": 0.0}
        with lab.changed(plain), warnings.catch_warnings(action="ignore", category=PostselectWarning):
            result = analyze(acquire(station, shots=3 * shots, measure="all"), method="sme")
        assert isinstance(result, DiscreteResult)
        if lost := [
            name for name in ("rabi", "detuning", "decoherence", "information rate") if name not in result.rates
        ]:
            raise InputError(
                f"The trials do not show the {' and '.join(lost)}, so nothing was changed. Take more shots, or check "
                "the station's first guesses."
            )
        results.append(result)
        tick()

    def hertz(name: str, strong: float, weak: float = 0.0) -> Estimate:
        """A combination of that rate in the two trials."""
        weights, found = np.array([strong, weak]) / (2 * math.pi), [one.rates[name] for one in results]
        return Estimate(
            float(weights @ [one.value for one in found]), float(np.linalg.norm(weights * [one.error for one in found]))
        )

    measured, seen = hertz("decoherence", 0.5 / (1 - _WEAK), -0.5 / (1 - _WEAK)), hertz("information rate", 2)
    if measured.value < 3 * measured.error:
        raise InputError(
            f"The measurement rate, {measured} Hz, is lost in the qubit's own dephasing. Raise gamma or shots."
        )
    efficiency, ratio = seen.value / measured.value, gamma / measured.value
    # The photons shift the qubit, and their number changes with the new scale.
    shift = hertz("detuning", (ratio - _WEAK) / (1 - _WEAK), (1 - ratio) / (1 - _WEAK))
    speed, used = hertz("rabi", 0.5, 0.5), lab["drive.rabi_scale"]
    settings = {
        "drive.rabi_scale": float(f"{used * speed.value / rabi:.5g}"),
        "drive.transition_frequency": float(
            round(lab["drive.transition_frequency"] + lab["drive.detuning"] - shift.value)
        ),
        "probe.probe_scale": float(f"{lab['probe.probe_scale'] / ratio:.5g}"),
    }
    lab.update(settings)
    assignment = lab.assignment(shots)
    tick()
    found = {
        "rabi_frequency_hz": Estimate(speed.value * used / guess, speed.error * used / guess),
        "detuning_hz": hertz("detuning", 1),
        "gamma_hz": measured,
        "efficiency": Estimate(
            efficiency, efficiency * math.hypot(seen.error / seen.value, measured.error / measured.value)
        ),
        "thermal_population": assignment.thermal_population,
        "ground_read_as_excited": assignment.false,
        "excited_read_as_ground": assignment.missed,
    }
    above = efficiency > 1 + 3 * found["efficiency"].error
    message = (
        "The efficiency comes out above 1, so the amplifier favours one quadrature."
        if above
        else "The efficiency is no more than 1."
    )
    checks = [one for result in results for one in result.checks if one.name != "pulses"]
    checks += [assignment.check, Check("physical_bounds", not above, message)]
    return QubitCalibration(found, settings, checks, [*ASSUMPTIONS, _ASSUMED], results[0]._content().panels)
