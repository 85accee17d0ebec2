"""The check that the final readout does not show in the record.

A monitored system obeys the same law until the record ends. A predictor of the next sample, learned earlier in the
shot, should therefore leave the same white noise in the last samples. If the readout leaks in, those samples follow
the outcome more closely than the law allows: what the predictor leaves then goes with the estimate of the outcome,
or grows and goes with the outcome itself. Each stretch at the end is compared with the trend of the samples before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import FALSE_ALARM, Check
from postselect.analysis.core.data import Shots

NAME = "leakage"
#: The last so many samples are tested, and then as many means of 6, 36, … samples, until the shot is covered.
_MOST_SAMPLES, _COARSER, _LEAST_SAMPLES = 128, 6, 12
_MOST_LAGS = 32
_LENGTHS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 30)
#: The transient after a shot's start bends the trend by a little. A leak must exceed these shares of the signal in a
#: sample, or of its noise's variance.
_LEAST_SIGNAL, _LEAST_RISE = 0.05, 0.03
#: Once a leak is found, the samples before it are cut away too while they deviate by this many errors.
_STILL_THERE = 2.5


@dataclass(frozen=True, eq=False)
class _Case:
    """Centred signals (row, source, time), of which the first is tested, and the outcome of each row."""

    signals: Array
    outcome: Array
    #: So many rows in turn are the sites of one shot.
    together: int


def leakage(excerpt: Excerpt) -> Check:
    data = excerpt.data
    assert isinstance(data, Shots)
    cases = list(_cases(excerpt, data))
    if not cases or data.samples < _LEAST_SAMPLES:
        return Check(NAME, None, f"To look for the readout in the record takes {_LEAST_SAMPLES} samples a shot.")
    factors = [1]
    while factors[-1] * _MOST_SAMPLES < data.samples and data.samples // (factors[-1] * _COARSER) >= 2 * _LEAST_SAMPLES:
        factors.append(factors[-1] * _COARSER)
    tests = 4 * len(cases) * len(factors) * len(_LENGTHS)
    limit = -scipy.special.stdtrit(min(len(one.outcome) // one.together for one in cases) - 1, FALSE_ALARM / tests)

    def worst(among: list[_Case], cut: int) -> tuple[float, int, _Case]:
        found = ((*_scan(case, factor, cut), case) for case in among for factor in factors)
        return max(found, key=lambda one: one[0])

    strength, cut, case = worst(cases, 0)
    if strength < limit:
        return Check(NAME, True, "The last samples follow the same law as the earlier ones.", strength, limit)
    lengths = [cut]
    while cut < data.samples // 2 and (more := worst([case], cut))[0] > (
        _STILL_THERE if len(lengths) > 1 else _STILL_THERE + 1
    ):
        lengths.append(more[1])
        cut += more[1]
    # A leak that a filter has smeared goes on below the noise.
    cut = min(cut + (int(np.median(lengths)) if len(lengths) > 1 else 0), data.samples - 1)
    message = (
        f"The final readout seems to show in the last {cut} sample(s) of the record: they follow the outcome more "
        "closely than the earlier ones allow. The conditional variance is then too low, and no upper bound. "
        f"--until {data.run.time.values[-cut]:.12g} removes them. A pulse that acts at that time would look the same."
    )
    return Check(NAME, False, message, strength, limit)


def _cases(excerpt: Excerpt, data: Shots) -> Iterator[_Case]:
    count, values, outcome = len(excerpt.channels), excerpt.centred, data.outcome[excerpt.shots]
    inputs = list(range(count, values.shape[1]))
    if data.levels is not None:
        outcome = data.levels.centred(data.places[excerpt.shots], outcome)
    for setting in range(min(3, len(data.angles))):
        own = slice(None) if len(data.angles) == 1 else data.setting[excerpt.shots] == setting
        signals, final = values[own], outcome[own]
        if len(data.angles) > 1 and len(final) >= LEAST_SHOTS:
            signals = signals - signals.mean(0)
        final = final - final.mean(0 if len(final) >= LEAST_SHOTS else None) if len(final) else final
        if data.sampling.channels == outcome.shape[1] and count > 2:  # A site's readout leaks into its own channel.
            final = final[:, excerpt.channels]
            if count <= 8 and len(final) >= LEAST_SHOTS:
                yield from (_Case(signals[:, [site, *inputs]], final[:, site], 1) for site in range(count))
            if not inputs and final.size >= LEAST_SHOTS:
                unit = signals.std((0, 2), keepdims=True) + 1e-300 if len(final) >= LEAST_SHOTS else 1
                rows = (signals / unit).reshape(-1, 1, data.samples)
                yield _Case(rows, final.ravel(), count if len(final) >= LEAST_SHOTS else 1)
        elif len(final) >= LEAST_SHOTS:
            for channel in range(min(count, 8)):
                others = [one for one in range(count) if one != channel and count <= 3]
                last = signals[:, channel, -max(1, data.samples // 20) :].mean(1)
                nearest = np.argsort(-np.abs(last @ final) / (final.std(0) + 1e-300))[:2]
                yield from (_Case(signals[:, [channel, *others, *inputs]], final[:, one], 1) for one in nearest)


def _scan(case: _Case, factor: int, cut: int) -> tuple[float, int]:
    """The largest deviation of a stretch at the end, in errors, and its samples. The last `cut` are left out."""
    rows, sources, stop = case.signals.shape
    if (count := min(_MOST_SAMPLES, (stop := stop - cut) // factor)) < _LEAST_SAMPLES:
        return 0.0, 0
    signals = case.signals[..., stop - count * factor : stop]
    signals = signals.reshape(rows, sources, count, factor).mean(3) if factor > 1 else signals
    flat = (signals / (np.sqrt(np.einsum("rst,rst->s", signals, signals))[:, None] + 1e-300)).reshape(rows, -1)
    if not flat[:, :count].any():
        return 0.0, 0
    left, predicted, estimate = _follow(flat, case.outcome, count)
    lengths = [length for length in _LENGTHS if length + _baseline(length) <= left.shape[1]]
    contrasts = np.array([_contrast(length, left.shape[1]) for length in lengths]).T
    window = np.array([np.arange(left.shape[1]) >= left.shape[1] - length for length in lengths]).T / lengths

    def mean(one: Array, other: Array) -> Array:
        return np.einsum("rt,rt->t", one, other) / rows

    def deviation(products: Array) -> tuple[Array, Array]:
        shots = products.reshape(-1, case.together, products.shape[1]).mean(1) if case.together > 1 else products
        series, noise = shots.mean(0), shots.var(0) / len(shots)
        unsteady = np.array([_unsteadiness(series, noise, length) for length in lengths])
        return series @ contrasts, np.sqrt(
            (shots @ contrasts).var(0) / len(shots) + unsteady * (contrasts**2).sum(0)
        ) + 1e-300

    # A signal that only fades, as when the measurement stops early, tells less about the outcome and not more.
    signal = mean(predicted, predicted) @ window + 1e-300
    fading = np.clip(-(mean(left, predicted) @ contrasts) / signal, 0, 1)
    together, error = deviation(left * estimate)
    together = np.minimum(np.abs(together), np.abs(together + fading * (mean(predicted, estimate) @ window)))
    follows = together / error * (together > _LEAST_SIGNAL * np.sqrt(signal * (mean(estimate, estimate) @ window)))
    rise, error = deviation(left**2)
    rise = rise - fading**2 * signal
    explained = (case.outcome @ left / rows) ** 2 @ window / (np.mean(case.outcome**2) + 1e-300)
    grows = rise / error * (rise > _LEAST_RISE * (mean(left, left) @ window)) * (explained > rise / 3)
    strengths = np.maximum(follows, grows)
    return float(strengths.max()), factor * lengths[np.argmax(strengths)]


def _follow(flat: Array, outcome: Array, count: int) -> tuple[Array, Array, Array]:
    """For each row and later sample: what its predictor leaves, its prediction, and the outcome's estimate so far."""
    sources = flat.shape[1] // count
    lags = min(_MOST_LAGS // min(sources, 2), count // 4, max(2, len(flat) * count // (200 * sources)))
    products, times = flat.T @ flat, np.arange(lags, count)
    # The tested source's past, and the others' past and present.
    past = np.concatenate([source * count - np.arange(lags) - (not source) for source in range(sources)])
    early = times[: max(1, len(times) * 2 // 3)]
    square = np.sum([products[np.ix_(time + past, time + past)] for time in early], axis=0)
    predictor = _solve(square, products[early + past[:, None], early].sum(1))
    # The estimate reads the same samples, one step further back, so that it owes nothing to the tested one.
    last = count - 1 + past + (np.arange(len(past)) < lags)
    ridge = len(past) / len(flat)
    weights = _solve(products[np.ix_(last, last)], outcome @ flat[:, last], ridge)
    maps = np.zeros((2, flat.shape[1], len(times)))
    maps[0, times + past[:, None], times - lags] = predictor[:, None]
    maps[1, times + last[:, None] - count, times - lags] = weights[:, None]
    predicted, estimate = flat @ maps
    return flat[:, times] - predicted, predicted, estimate


def _solve(square: Array, overlap: Array, ridge: float = 1e-11) -> Array:
    return np.linalg.solve(square + (ridge * square.diagonal().mean() + 1e-300) * np.eye(len(square)), overlap)


def _baseline(length: int) -> int:
    return max(6, 2 * length)


def _before(length: int, count: int) -> Array:
    """The samples before a stretch that its trend is taken from."""
    return np.arange(max(0, count - length - max(12, 3 * length)), count - length)


def _contrast(length: int, count: int) -> Array:
    """Weights that give the mean of the last samples, less the straight line through those before them."""
    before, weights = _before(length, count), np.zeros(count)
    steps, ahead = before - before.mean(), count - (length + 1) / 2 - before.mean()
    weights[-length:], weights[before] = 1 / length, -1 / len(before) - steps * ahead / (steps @ steps)
    return weights


def _unsteadiness(series: Array, noise: Array, length: int) -> float:
    """The variance about that line that chance does not explain, as the image of a mixed-down carrier causes."""
    before = _before(length, len(series))
    left = series[before] - np.polyval(np.polyfit(before, series[before], 1), before)
    return max(0.0, float(left @ left) / (len(before) - 2) - 1.5 * float(noise[before].mean()))
