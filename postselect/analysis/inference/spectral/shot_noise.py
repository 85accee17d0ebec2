"""The detector's response, from the spectrum of a trace with no signal."""

import math
from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.fitter import Optimum, minimise
from postselect.analysis.inference.spectral.parts import Frame
from postselect.analysis.inference.spectral.passband import DEAD
from postselect.analysis.inference.spectral.responses import Curve
from postselect.analysis.inference.spectral.summary import Band

#: The numbers of knots that are tried, and the deviance that each must be worth.
_KNOTS, _WORTH_A_KNOT = (4, 6, 9, 13, 19, 28, 40, 60, 90), 4.0


def measured_response(frame: Frame, angle: Array, power: Array, variates: Array) -> tuple[Band, list[Curve]]:
    """The band where the spectrum has not died away, and the smoothest curve that describes it, unless it is flat."""
    first, last = np.flatnonzero(power > DEAD * np.quantile(power, 0.9))[[0, -1]]
    low, high = float(angle[first]), float(angle[last])
    top = high if last < len(angle) - 1 else math.pi
    angle, power, variates = (one[first : last + 1] for one in (angle, power, variates))
    level = np.average(power, weights=variates)
    best, least = [], 2 * float(variates @ (np.log(level) + power / level))
    for count in (one for one in _KNOTS if one < len(angle) / 2):
        curve = Curve(frame, np.zeros(count), named=True, low=low, high=high)
        found = _fitted(basis := curve.basis(angle), power, variates)
        if (price := found.deviance + _WORTH_A_KNOT * count) < least:
            # The error of the overall level is carried with the record's scale, so here the level is held.
            held = (weights := basis @ (variates * (angle < 0.1 * math.pi))) / max(weights.sum(), 1e-300)
            known = found.values, found.information + 1e8 * np.outer(held, held)
            best, least = [replace(curve, values=found.values, measured=known)], price
    return (-top if frame.paired else low * bool(first), top), best


def _fitted(basis: Array, power: Array, variates: Array) -> Optimum:
    bends = np.diff(np.eye(len(basis)), 2, axis=0)
    smooth = 0.1 * bends.T @ bends
    information = basis * variates @ basis.T + smooth

    def deviance(values: Array) -> float:
        return float(2 * variates @ (values @ basis + power * np.exp(-values @ basis)) + values @ smooth @ values)

    def linearise(values: Array) -> tuple[Array, Array]:
        return basis @ (variates * (power * np.exp(-values @ basis) - 1)) - smooth @ values, information

    return minimise(
        deviance, linearise, np.linalg.solve(information, basis @ (variates * np.log(power))), restarts=None
    )
