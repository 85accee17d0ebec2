"""Whether an equation explains its shots: nothing in a record's past may predict what the equation leaves."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.check import FALSE_ALARM
from postselect.models.qubits.loops import Stepper

#: Samples times components of the states that are kept at once, and in all.
_AT_ONCE, _MOST = 4_000_000, 40_000_000
_STRETCHES, _LAGS = 16, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512)
#: A misfit is serious if it is beyond chance, and if its χ² is at least this share of that of the whole signal.
_SHARE = 1e-3


@dataclass(frozen=True)
class Misfit:
    what: str
    #: In standard deviations of a single normal variate with the same chance, and the limit for that.
    strength: float
    limit: float
    share: float

    @property
    def serious(self) -> bool:
        return self.strength > self.limit and self.share > _SHARE


def misfit_of(
    stepper: Stepper, signals: Array, start: Array, first: Array, effects: Array, setting: Array, observed: Array
) -> Misfit:
    """`effects` is shaped (setting, joint outcome, component)."""
    size = signals.shape[2] * len(stepper.sources) * first.shape[1]
    shots, step = min(len(signals), max(300, _MOST // size)), max(1, _AT_ONCE // size)
    parts = [
        _scores(stepper, signals[rows], start[rows], first[rows])
        for rows in (slice(low, min(low + step, shots)) for low in range(0, shots, step))
    ]
    whole = {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
    last, ends, signal = whole.pop("last"), whole.pop("ends"), float(whole.pop("signal").sum())
    found = {name: _chi_squared(one) for name, one in whole.items()}
    chances = np.einsum("sod,sd->so", effects[setting[:shots]], last)
    left = (np.eye(chances.shape[1])[observed[:shots]] - chances)[:, 1:]
    features = np.hstack([last, ends])
    of_settings = [
        _chi_squared((left[own, :, None] * features[own, None]).reshape(own.sum(), -1))
        for own in (setting[:shots] == index for index in np.unique(setting[:shots]))
    ]
    found["the final outcomes"] = sum(one[0] for one in of_settings), sum(one[1] for one in of_settings)
    signal += float(np.sum((chances - chances.mean(0)) ** 2) * 4) + 1e-9
    limit, results = -scipy.special.ndtri(FALSE_ALARM / 2 / len(found)), []
    for name, (squares, freedom) in found.items():
        # Wilson and Hilferty's cube root makes χ² normal.
        strength = (
            ((squares / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * math.sqrt(4.5 * freedom) if freedom else 0.0
        )
        results.append(Misfit(name, strength, float(limit), (squares - freedom) / signal))
    return max(results, key=lambda one: (one.serious, one.strength))


def _scores(stepper: Stepper, signals: Array, start: Array, first: Array) -> dict[str, Array]:
    """Sums for each shot whose mean is 0 under the right equation."""
    (shots, _, samples), maps, grid = signals.shape, len(stepper.sources), stepper.grid
    swept = stepper.sweep(signals, start, first, np.eye(1, first.shape[1]).repeat(shots, 0), path=True)
    states, inside = (
        np.nan_to_num(swept.states[:, :-1]).reshape(shots, samples, maps, -1),
        np.arange(samples) >= start[:, None],
    )
    channels = [index for index, source in enumerate(stepper.sources) if np.sum(stepper.sources == source) == 1]
    moments = []
    for index in channels:
        source = stepper.sources[index]
        powers = grid.moments(source) @ stepper.tables[index, :, 0]
        moments.append(states[:, :, index] @ powers.T.astype(np.float32))
    mean, square = np.moveaxis(np.stack(moments, 1), -1, 0)
    white = signals[:, : len(channels)] * inside[:, None]
    left, edges = white - mean, np.unique(np.linspace(0, samples, _STRETCHES + 1).astype(int))[:-1]
    lags = [one for one in _LAGS if one < samples]
    lagged = [(left[..., lag:] @ left[..., :-lag].mT).reshape(shots, -1) for lag in lags]
    # Time is also counted from each shot's own start, if the shots differ in length.
    early = np.take_along_axis(left, (np.arange(samples) + start[:, None, None]) % samples, 2) if start.any() else left
    found = {
        "the mean record": np.add.reduceat(early, np.union1d(edges, np.arange(min(samples, 3))), 2).reshape(shots, -1),
        "the record's noise": np.add.reduceat(np.minimum(white**2, 49) - square, edges[::4], 2).reshape(shots, -1),
        "how the record follows the state": np.einsum("sct,std->scd", left, states[:, :, channels[0]]).reshape(
            shots, -1
        ),
        "last": swept.last,
        "ends": left[:, :2, -max(1, samples // 4) :].sum(2),
        "signal": np.sum((mean - mean.sum((0, 2), keepdims=True) / inside.sum()) ** 2 * inside[:, None], (1, 2)),
    }
    return found | ({"the record's correlations": np.hstack(lagged)} if lagged else {})


def _chi_squared(scores: Array) -> tuple[float, int]:
    """Of the columns' sums against their own scatter. Few shots test only the strongest patterns."""
    scores = scores.astype(float)
    sizes, axes = np.linalg.eigh(scores.T @ scores)
    kept = np.flatnonzero(sizes > 1e-6 * sizes.max())[-max(1, len(scores) // 10) :]
    return float(np.sum((scores.sum(0) @ axes[:, kept]) ** 2 / sizes[kept])), len(kept)
