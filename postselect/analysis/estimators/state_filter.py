"""A trace's fitted Kalman filter as taps, which can be stored, streamed and exported like any filter."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.core.data import STATE
from postselect.analysis.estimators.trajectory import Follower
from postselect.analysis.filters.linear import LinearFilter, filter_from_taps
from postselect.analysis.filters.stream import convolved
from postselect.analysis.inference.spectral.steady import Tone
from postselect.records.geometry import Geometry
from postselect.records.sampling import Sampling

_MOST_TAPS = 2**17
#: Taps are added until the estimates are worse than the Kalman filter's by less than this share of their variance.
_GOOD_ENOUGH = 0.005


class Comparison:
    """A stretch of the record, and the Kalman filter's estimates there."""

    def __init__(self, follower: Follower, values: Array, level: Array, rows: list[int]) -> None:
        self.signals, path = values - level[:, None], follower.paths(values, level, whole=False)["filtered"]
        #: After each sample of the second half, which taps up to half as long as the stretch can serve.
        self.estimates = path.means[:, rows, values.shape[2] // 2 + 1 :]
        self.variances = path.covariances[-1].diagonal()[rows]

    def excess(self, taps: Array) -> Array:
        """By which share taps (output, source, lag) raise each conditional variance."""
        outputs = (convolved(self.signals, one).sum(1)[:, -self.estimates.shape[2] :] for one in taps)
        gaps = [np.var(one - own) for one, own in zip(outputs, self.estimates.swapaxes(0, 1), strict=True)]
        return np.array(gaps) / self.variances


def state_filter(
    follower: Follower,
    compared: Comparison,
    rows: list[int],
    level: Array,
    units: Array,
    sampling: Sampling,
    info: dict[str, Any],
) -> LinearFilter:
    """It estimates the follower's targets in `rows`, each divided by its entry in `units`."""
    longest = min(_MOST_TAPS, compared.signals.shape[2] // 2)
    whole, trials = _taps(follower, rows, longest), []
    for length in np.unique(np.minimum(2 ** np.arange(4, 18), longest)):
        for taps in _blind(whole[..., :length], follower):
            trials.append((float(np.max(excess := compared.excess(taps))), taps, excess))
        if min(one[0] for one in trials) < _GOOD_ENOUGH:
            break
    _, taps, excess = min(trials, key=lambda one: one[0])
    angles = np.array([[math.pi / 2 * (row % 2) for row in rows]])
    return filter_from_taps(
        (taps / units[:, None, None])[None, ..., ::-1],
        np.zeros(len(rows)),
        sampling=replace(sampling, geometry=Geometry((len(rows),))),
        angles=angles,
        level=level.item() if level.size == 1 else level,
        method="record",
        target=STATE,
        info=info | {"variance": (compared.variances * (1 + excess) / units**2).tolist(), "excess": excess.tolist()},
    )


def poles_of(follower: Follower, length: int) -> Array:
    """Those that a recursive form of a filter of so many taps needs."""
    step = follower.joint.step
    notches = [
        np.exp(sign * 1j * one["frequency"] - 4 / length)
        for one in follower.fit.model.of_kind(Tone)
        for sign in (1, -1)
    ]
    return np.append(np.linalg.eigvals(step.system.transition - step.gain @ step.system.readout), notches)


def _taps(follower: Follower, rows: list[int], length: int) -> Array:
    """(output, source, lag), for the sources in their own units. Sources that the model leaves out get no weight."""
    step, fit = follower.joint.step, follower.fit
    system, channels = step.system, fit.model.frame.channels
    closed, weights = system.transition - step.gain @ system.readout, step.gain
    if system.drive is not None:
        weights = np.hstack([weights, system.drive - step.gain @ system.feedthrough])
    weights = weights[None]
    while len(weights) < length:
        weights, closed = np.concatenate([weights, closed @ weights]), closed @ closed
    taps = (follower.targets[rows] @ weights[:length]).transpose(1, 2, 0) / fit.unit[:, None]
    taps[:, channels:] = np.pad(taps[:, channels:], [(0, 0), (0, 0), (fit.model.delay, 0)])[..., :length]
    return convolved(follower.mixing.T @ taps, follower.equaliser[:length])


def _blind(taps: Array, follower: Follower) -> list[Array]:
    """The taps with the least change that makes them ignore the tones; and those that ignore a drift too."""
    lags, channels = np.arange(taps.shape[2]), follower.fit.model.frame.channels
    span, fading = lags / len(lags), np.sin(math.pi * (lags + 0.5) / len(lags)) ** 0.5
    waves = [
        wave(tone["frequency"] * lags) * span**power
        for tone in follower.fit.model.of_kind(Tone)
        for power in range(1 + 2 * (tone.degree > 0))
        for wave in (np.cos, np.sin)
    ]
    found = []
    for shapes in (np.array(one) for one in (waves, [*waves, np.ones(len(lags))])):
        found.append(own := taps.copy())
        if 0 < len(shapes) < len(lags):
            own[:, :channels] -= own[:, :channels] @ shapes.T @ scipy.linalg.pinv(shapes * fading, rtol=1e-9).T * fading
    return found
