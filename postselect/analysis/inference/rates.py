"""What the oscillators fitted to a record mean: rates, poles, and what stays unknown."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check, convergence
from postselect.analysis.inference.oscillators import (
    DAMPING,
    FORCE,
    FREQUENCY,
    JITTER,
    MISFIT_CHANCE,
    Oscillators,
    system_of,
)
from postselect.errors import InputError
from postselect.models.statespace.kalman import steady_state

UNIDENTIFIED = (
    "A record fixes ηΓ², and not η and Γ apart. A thermal force adds to it.",
    "The scale of x and p needs outcomes or a calibration, and the sign of h0 needs outcomes between x and p.",
)
_MISFIT = (
    "Oscillators in white noise do not describe these records, so the fitted parameters mean little. The system may "
    "be nonlinear, or the detector's noise coloured."
)


def checks_of(misfit: bool, statuses: Iterable[str]) -> list[Check]:
    fitting = "Oscillators in white noise describe the records."
    return [
        Check("model", not misfit, _MISFIT if misfit else fitting, false_alarm_rate=MISFIT_CHANCE),
        convergence("oscillators to the records", statuses, "The wiener filter needs no such fit."),
    ]


def describe_fit(fit: Oscillators, dt: float) -> dict[str, Any]:
    """Parameters with errors, in the run's units of time, fit for JSON. Rates are angular."""

    def found(function: Callable[[Array], float], power: int) -> dict[str, float]:
        return fit.estimate(lambda modes: function(modes) / dt**power).to_dict()

    def of_mode(k: int) -> dict[str, Any]:
        return {
            "h0": found(lambda modes: abs(modes[k, FREQUENCY]), 1),
            "eta_gamma_squared": found(lambda modes: strength(modes[k]), 2),
            **({"damping": found(lambda modes: modes[k, DAMPING] ** 2, 1)} if fit.free[k, DAMPING] else {}),
        }

    def of_pole(k: int) -> dict[str, Any]:
        return {
            "decay": found(lambda modes: -poles(modes)[k].real, 1),
            "frequency": found(lambda modes: poles(modes)[k].imag, 1),
        }

    order = np.argsort(fit.modes[:, FREQUENCY])
    suffixes = [""] if len(order) == 1 else [f"_{number + 1}" for number in range(len(order))]
    parameters = {name + end: one for k, end in zip(order, suffixes, strict=True) for name, one in of_mode(k).items()}
    parameters["memory_time"] = found(lambda modes: -1 / poles(modes)[0].real, -1)
    doubts = [
        f"The records do not fix {name}: its error is over a third of its value."
        for name, one in parameters.items()
        if not one["error"] < one["value"] / 3
    ]
    return {
        "parameters": parameters,
        "poles": [of_pole(k) for k in range(len(order))],
        "unidentified": [*UNIDENTIFIED, *doubts],
    }


def strength(mode: Array) -> float:
    """ηΓ², from the height of the line."""
    return float((mode[FORCE] / (mode[FREQUENCY] or math.nan)) ** 2 + mode[JITTER] ** 2) / 4


def poles(modes: Array) -> Array:
    """The slowest pole of the steady filter for each mode, slowest first: the zeros of the record's spectrum."""
    system = system_of(modes)
    try:
        closed = system.drift - steady_state(system) @ system.readout.T @ system.readout
    except InputError:
        return np.full(len(modes), complex(math.nan, math.nan))
    values = np.linalg.eigvals(closed).astype(complex)
    upper = values[values.imag >= 0]
    return upper[np.argsort(-upper.real)][: len(modes)]
