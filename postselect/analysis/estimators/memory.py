"""The memory time: how slowly the slowest part of a linear filter decays."""

import math

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import warnings_of
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.design.fitting import Fit
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.inference.fitter import least_squares
from postselect.analysis.inference.poles import pole_functions


def memory_time(fit: Fit) -> Estimate | None:
    """Fit one damped oscillation to the filter of one site, or of a uniform lattice's slower band edge.

    The error joins the scatter between folds and the change when the latest samples are left out. The result is
    None if one oscillation does not describe the filter, or if the shots are too short to show its decay. A
    filter from the records alone has the memory time of its fit, and one from a stated model has none to measure.
    """
    final, geometry = fit.filter._plain_filters()[0], fit.filter._sampling.geometry
    if len(fit.filter._plain_filters()) > 1:
        return None
    if "memory_time" in final.info.get("parameters", {}):
        return (
            None
            if warnings_of(one for one in fit.checks if one.name in ("model", "convergence"))
            else Estimate(**final.info["parameters"]["memory_time"])
        )
    if not (fit.learned and fit.by_fold):
        return None
    if (
        not isinstance(final, LinearFilter)
        or final.samples < 8
        or not (geometry.sites == 1 or (geometry.periodic and final._sampling.plain))
    ):
        return None

    def edge(whole: Filter, sign: int) -> Array:
        one = whole._plain_filters()[0]
        assert isinstance(one, LinearFilter)
        sources, weights = one._weights_of(0)
        if not one._sampling.plain:  # All channels share the decay.
            return one._basis @ weights[0, 0]
        return one._basis @ (sign ** np.sum(np.unravel_index(sources, geometry.shape), axis=0) @ weights[0])

    if not edge(final, 1).any():
        return None
    poles = {sign: _pole(edge(final, sign)) for sign in (1, -1)[: 1 + (geometry.sites > 1)] if edge(final, sign).any()}
    sign = min(poles, key=lambda sign: poles[sign][0][0])
    pole, misfit = poles[sign]
    if misfit > 0.05 or pole[0] * final.samples < 2:
        return None
    early, _ = _pole(edge(final, sign)[: -math.ceil(0.5 / pole[0])], pole)
    folds = [1 / _pole(edge(one, sign), pole)[0][0] for one in fit.by_fold]
    scatter = np.std(folds) * math.sqrt(len(folds) - 1)
    found = Estimate(final.dt / float(pole[0]), final.dt * math.hypot(scatter, 1 / early[0] - 1 / pole[0]))
    return found if found.error < found.value / 2 else None


def _pole(taps: Array, start: Array | None = None) -> tuple[Array, float]:
    """Decay and frequency a sample, and the share of the taps' squares that they leave."""
    length, unit = len(taps), np.linalg.norm(taps) + 1e-300

    def left(pole: Array) -> Array:
        functions = pole_functions(pole[None], length)
        return (taps - functions @ np.linalg.lstsq(functions, taps, rcond=1e-10)[0]) / unit

    if start is None:
        peak = np.pi * np.argmax(np.abs(np.fft.rfft(taps, 4 * length))) / (2 * length)
        guesses = [np.array([decay, one]) for decay in np.geomspace(1 / length, 2, 12) for one in (decay, peak)]
        start = min(guesses, key=lambda pole: float(np.linalg.norm(left(pole))))
    bounds = ([1e-3 / length, -np.pi], [5, 2 * np.pi])
    # The folds' filters differ little, so each fit must end far closer to its minimum than they do to each other.
    found = least_squares(left, start, scales=start[0], bounds=bounds, tolerance=1e-10, restarts=None)
    return found.values, found.deviance if found.converged else math.inf
