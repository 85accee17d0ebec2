"""The check that the final readout does not show in the record.

A monitored system obeys one law until its record ends. A predictor of the next sample, learned earlier in the shot,
should therefore leave the same white noise in the last samples. If the readout leaks in, what it leaves there goes
with the estimate of the outcome. Each stretch at the end is compared with the samples before it, and must stand out
whether their trend goes on or levels off.

That needs a past which foretells the outcome. Where there is none, a leak still makes the last samples noisier than
those before, by a part that goes with the outcome.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from postselect._typing import Array
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import FALSE_ALARM, Check
from postselect.analysis.core.data import Shots
from postselect.analysis.inference.shrinkage import lower_root
from postselect.records.schema import steps_of

NAME = "leakage"
#: The last so many samples are read, and then as many means of 4, 16, … samples, until the shot is covered.
_MOST_SAMPLES, _COARSER, _LEAST_SAMPLES = 200, 4, 12
_LENGTHS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 30)
#: The transient after the start changes the best predictor along a shot. A leak must therefore exceed the first share
#: of the signal, plus twice the change that is seen before it, plus its own share of the shot times the second number.
#: That number holds in full where the filter's mean lag is the third share of the shot, and falls as the lag's square.
#: They are as low as leaves the short shots of `benchmarks/checks.py kinds` without false alarms.
_LEAST_SIGNAL, _OVER_A_SHOT, _UNSETTLED = 0.03, 2.0, 0.17
#: Chance acts on top of a true transient, so errors count from this share of what is allowed for one. Counted from 0,
#: short shots of a slow oscillator fail in up to 15 % of runs; a larger share misses more of the weak leaks.
_TRUE_TRANSIENT = 2 / 3
#: The least rise in the noise's variance that counts.
_LEAST_RISE = 0.05
#: Once a leak is found, the samples before it are cut away too while they deviate by this many errors.
_STILL_THERE = 3.0


@dataclass(frozen=True, eq=False)
class _Case:
    """One channel's centred records (row, time), and the outcome of each row."""

    signals: Array
    outcome: Array
    #: So many rows in turn are the sites of one shot.
    together: int = 1

    def of_shots(self, products: Array) -> Array:
        return products.reshape(-1, self.together, products.shape[1]).mean(1) if self.together > 1 else products


@dataclass(frozen=True, order=True)
class _Deviation:
    #: In errors.
    pull: float = 0.0
    samples: int = 0


def leakage(excerpt: Excerpt) -> Check:
    data = excerpt.data
    assert isinstance(data, Shots)
    cases = list(_cases(excerpt, data, excerpt.centred[:, : len(excerpt.channels)]))
    if not cases or data.samples < _LEAST_SAMPLES:
        return Check(NAME, None, f"To look for the readout in the record takes {_LEAST_SAMPLES} samples a shot.")
    tests, ripple = 3 * len(cases) * len(_factors(data.samples)) * len(_LENGTHS), _ripple(data)
    limit = -scipy.special.stdtrit(min(len(one.outcome) // one.together for one in cases) - 1, FALSE_ALARM / tests)
    found, case = max(((_scan(one, 0, ripple), one) for one in cases), key=lambda pair: pair[0].pull)
    strength = found.pull
    if strength > limit and data.sampling.inputs:  # The response to a logged pulse is no leak.
        strength = min(
            strength, max(_scan(one, 0, ripple).pull for one in _cases(excerpt, data, _without_inputs(excerpt)))
        )
    if strength < limit:
        return Check(NAME, True, "The last samples follow the same law as the earlier ones.", strength, limit)
    lengths = [found.samples]
    while sum(lengths) < data.samples // 2 and (found := _scan(case, sum(lengths), ripple)).pull > _STILL_THERE + (
        len(lengths) == 1
    ):
        lengths.append(found.samples)
    # A leak that a filter has smeared goes on below the noise.
    cut = min(sum(lengths) + (max(lengths[-1], sum(lengths) // 2) if len(lengths) > 1 else 0), 2 * data.samples // 3)
    message = (
        f"The final readout seems to show in the last {cut} sample(s) of the record: they follow the outcome more "
        "closely than the earlier ones allow. The conditional variance is then too low, and no upper bound. "
        f"--until {data.run.time.values[-cut]:.12g} removes them. A pulse that acts at that time would look the same."
    )
    return Check(NAME, False, message, strength, limit)


def _cases(excerpt: Excerpt, data: Shots, record: Array) -> Iterator[_Case]:
    count, outcome = len(excerpt.channels), data.outcome[excerpt.shots]
    if data.levels is not None:
        outcome = data.levels.centred(data.places[excerpt.shots], outcome)
    for setting in np.unique(data.setting[excerpt.shots])[:3]:
        own = slice(None) if len(data.angles) == 1 else data.setting[excerpt.shots] == setting
        signals, many = record[own], len(outcome[own]) >= LEAST_SHOTS
        signals = signals - signals.mean(0) if many and len(data.angles) > 1 else signals
        final = outcome[own] - outcome[own].mean(0 if many else None)
        if data.sampling.channels == outcome.shape[1] and count > 2:  # A site's readout leaks into its own channel.
            final = final[:, excerpt.channels]
            yield from (_Case(signals[:, site], final[:, site]) for site in range(count * (many and count <= 8)))
            if final.size >= LEAST_SHOTS:
                rows = signals / (signals.std((0, 2), keepdims=True) + 1e-300) if many else signals
                yield _Case(rows.reshape(-1, data.samples), final.ravel(), count if many else 1)
        elif many:
            for channel in signals.swapaxes(0, 1)[:8]:
                last = channel[:, -max(1, data.samples // 20) :].mean(1)
                nearest = np.argsort(-np.abs(last @ final) / (final.std(0) + 1e-300))[:2]
                yield from (_Case(channel, final[:, one]) for one in nearest)


def _without_inputs(excerpt: Excerpt) -> Array:
    """The record, less what the strongest patterns of the inputs explain."""
    record, inputs = np.split(excerpt.centred, [len(excerpt.channels)], axis=1)
    rows = (inputs / (inputs.std((0, 2), keepdims=True) + 1e-300)).reshape(len(inputs), -1)
    span = np.linalg.qr(rows @ (rows.T @ np.random.default_rng(0).standard_normal((len(rows), 8))))[0]
    return record - np.tensordot(span, np.tensordot(span, record, (0, 0)), 1)


def _ripple(data: Shots) -> float:
    """By what share the strength of a mixed-down signal swings, because the means leave some of twice the carrier."""
    for step, later in itertools.pairwise(steps := steps_of(data.run)):
        if step["step"] == "demodulate":
            turn = 2 * np.pi * step["frequency_hz"] * data.sampling.dt
            turn /= math.prod(one["factor"] for one in steps[steps.index(step) :] if one["step"] == "decimate")
            return abs(math.sin(turn * later["factor"]) / (later["factor"] * math.sin(turn)))
    return 0.0


def _factors(samples: int) -> list[int]:
    factors = [1]
    while factors[-1] * _MOST_SAMPLES < 1.5 * samples and samples // (factors[-1] * _COARSER) >= 2 * _LEAST_SAMPLES:
        factors.append(factors[-1] * _COARSER)
    return factors


def _scan(case: _Case, cut: int, ripple: float) -> _Deviation:
    """The stretch at the end that deviates most, with the last `cut` samples left out."""
    found, samples = [_Deviation()], case.signals.shape[1] - cut
    for factor in _factors(samples):
        count = min(_MOST_SAMPLES, samples // factor, len(case.signals) // 2 + _LEAST_SAMPLES)
        signals = case.signals[:, samples - count * factor : samples]
        signals = signals.reshape(len(signals), count, factor).mean(2) if factor > 1 else signals
        if count >= _LEAST_SAMPLES and signals.any():
            products = signals.T @ signals / len(signals)
            for pull, length in (
                _follows(case, signals, products, ripple, factor / samples, not cut),
                _rises(case, signals, products, ripple),
            ):
                found.append(_Deviation(pull, factor * length))
    return max(found)


def _follows(
    case: _Case, signals: Array, products: Array, ripple: float, share: float, may_fade: bool
) -> tuple[float, int]:
    """How clearly what the predictor leaves goes with the outcome's estimate, and in how many last samples.

    A sample is this `share` of the shot. `may_fade` is off, and the test keener, once a leak is known to be there.
    """
    left, predicted, estimate, lag = _predictions(signals, products, case.outcome)
    rows, count = left.shape
    lengths = [length for length in _LENGTHS if length + max(6, 2 * length) <= count]
    window = np.array([np.arange(count) >= count - length for length in lengths]).T / lengths
    contrasts = np.stack([_contrasts(length, count) for length in lengths], axis=2)  # (trend or level, time, length)

    def mean(one: Array, other: Array) -> Array:
        return np.einsum("rt,rt->t", one, other) / rows

    shots = case.of_shots(left * estimate)
    series, noise = shots.mean(0), shots.var(0) / len(shots)
    unsteady, swing = np.transpose([_unsteadiness(series, noise, length) for length in lengths])
    error = np.sqrt((shots @ contrasts).var(1) / len(shots) + unsteady * (contrasts**2).sum(1)) + 1e-300
    # A signal that only fades, as when the measurement stops early, tells less about the outcome and not more.
    signal, together = mean(predicted, predicted) @ window + 1e-300, series @ contrasts
    fading = np.clip(-(mean(left, predicted) @ contrasts) / signal, 0, float(may_fade))
    size = np.minimum(np.abs(together), np.abs(together + fading * (mean(predicted, estimate) @ window)))
    transient = np.minimum(_OVER_A_SHOT * min(1, lag * share / _UNSETTLED) ** 2 * share * np.array(lengths), 0.5)
    least = _LEAST_SIGNAL + 2 * ripple + transient * (1 if may_fade else 0.5)
    scale = np.sqrt(signal * (mean(estimate, estimate) @ window))
    matters = size - 2 * swing > least * scale
    beyond = np.maximum(size - may_fade * _TRUE_TRANSIENT * transient * scale, 0)
    pulls = np.min(beyond / error * matters, axis=0) * (together[0] * together[1] > 0)
    return float(pulls.max()), lengths[np.argmax(pulls)]


def _predictions(signals: Array, products: Array, outcome: Array) -> tuple[Array, Array, Array, float]:
    """For each row and later sample: what its predictor leaves, its prediction, and the outcome's estimate so far.

    Last comes the mean lag of that estimate's weights.
    """
    rows, count = signals.shape
    # The predictor reads the whole past, or a long one. One that forgot sooner than the system does would change as
    # the system heats up. Before its start, a shot counts as at its mean.
    first = max(count // 5, count - 110)
    lags = min(max(first, min(count - count // 8, 90)), max(2, rows * count // 300))
    filler = max(0, lags - first)
    products, times, past = np.pad(products, (filler, 0)), filler + np.arange(first, count), -1 - np.arange(lags)
    early = times[: -max(1, count // 8)]

    def solve(square: Array, overlap: Array, ridge: float) -> Array:
        return np.linalg.solve(square + (ridge * square.diagonal().mean() + 1e-300) * np.eye(lags), overlap)

    square = np.sum([products[np.ix_(time + past, time + past)] for time in early], axis=0)
    predictor = solve(square, products[early + past[:, None], early].sum(1), 1e-11)
    # The same weights then follow the shot, so at each time they owe nothing to the sample that is tested.
    weights = solve(products[np.ix_(past, past)], outcome @ signals[:, past] / rows, lags / rows)
    maps = np.zeros((2, filler + count, len(times)))
    maps[:, times + past[:, None], times - times[0]] = np.array([predictor, weights])[..., None]
    predicted, estimate = signals @ maps[:, filler:]
    return signals[:, first:] - predicted, predicted, estimate, float(-past @ weights**2 / (weights @ weights + 1e-300))


def _before(length: int, count: int) -> Array:
    """The samples that a stretch is compared with. Where there is room they leave a gap, for a smeared leak's tail."""
    stop = count - length - min(length + 2, max(0, count - length - max(24, 3 * length)))
    return np.arange(max(0, stop - max(30, 4 * length)), stop)


def _contrasts(length: int, count: int) -> Array:
    """Weights that give the mean of the last samples less the line through those before them, and less their end."""
    before, weights = _before(length, count), np.zeros((2, count))
    steps, ahead = before - before.mean(), count - (length + 1) / 2 - before.mean()
    weights[:, -length:] = 1 / length
    weights[0, before] = -1 / len(before) - steps * ahead / (steps @ steps)
    weights[1, before[-(len(before) // 3) :]] = -1 / (len(before) // 3)
    return weights


def _unsteadiness(series: Array, noise: Array, length: int) -> tuple[float, float]:
    """What chance does not explain before a stretch: the variance about a cubic, and that cubic's own spread."""
    before = _before(length, len(series))
    shapes = np.linalg.qr(np.vander(np.linspace(-1, 1, len(before)), 4, increasing=True))[0]
    parts, chance = series[before] @ shapes, float(noise[before].mean())
    left = series[before] - shapes @ parts
    swing = max(0.0, float(parts[1:] @ parts[1:]) - 5 * chance) / len(before)
    return max(0.0, float(left @ left) / (len(before) - 4) - 1.5 * chance), math.sqrt(swing)


def _rises(case: _Case, signals: Array, products: Array, ripple: float) -> tuple[float, int]:
    """How clearly the past leaves more variance in the last samples than in any stretch before, and in how many."""
    rows, count = len(signals), min(len(products), 48, len(signals) // 2)
    root = lower_root(products[-count:, -count:] + 1e-12 * products[-1, -1] * np.eye(count) + 1e-300)
    variances = (
        root.diagonal() ** 2 * rows / (rows - np.arange(count))
    )  # Each earlier sample takes a degree of freedom.
    overlaps = scipy.linalg.solve_triangular(root, case.outcome @ signals[:, -count:] / rows, lower=True)
    explained = overlaps**2 / np.maximum(np.mean(case.outcome**2) - np.cumsum(overlaps**2) + overlaps**2, 1e-300)
    found = [(0.0, 0)]
    for length in range(1, min(6, count // 4) + 1):
        before = np.convolve(variances[count // 4 : -length], np.ones(length) / length, "valid")
        trend = np.polyval(np.polyfit(np.arange(len(before)), before, 1), len(before) - 1 + length)
        rise = 1 - max(trend, np.quantile(before, 0.9)) / variances[-length:].mean()
        if rise > _LEAST_RISE * (1 + 4 * length / count) + 2 * ripple and explained[-length:].mean() > rise / 3:
            white = signals[:, -count:] @ np.linalg.inv(root)[-length:].T
            squares = case.of_shots(np.mean(white**2, axis=1, keepdims=True))
            found.append((float(rise * len(squares) ** 0.5 / (squares.std() + 1e-300)), length))
    return max(found)
