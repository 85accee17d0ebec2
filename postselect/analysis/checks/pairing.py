"""The check that each outcome belongs to its own shot's record."""

import math

import numpy as np
import scipy.fft
import scipy.special

from postselect._typing import Array
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import FALSE_ALARM, Check
from postselect.analysis.core.data import Shots
from postselect.analysis.estimators.residuals import Residuals
from postselect.records.chunks import first_records, spread_shots

NAME = "pairing"
#: No single shot counts for more than this in favour of a mismatch, so that a glitch alone is none.
_MOST_EVIDENCE = 2.5
#: So many outcomes are searched for strays, which must lower the deviance by so much. Chance does so once in 3000.
_MOST_MIXED, _STRAY_GAIN = 100_000, 13.0
_REMEDY = "A missed trigger, or files in the wrong order, cause that. Pair them anew, or leave those shots out."


def pairing(settings: list[Residuals]) -> Check:
    data = settings[0].data
    if data.shots < LEAST_SHOTS:
        return Check(NAME, None, "There are too few shots to test that records and outcomes belong together.")
    outcome, estimator = np.zeros((2, *data.outcome[:, :64].shape), np.float32)
    score = np.zeros(data.shots, np.float32)
    for one in settings:
        own = slice(None) if len(settings) == 1 else one.shots
        parts = one.within_labels(slice(64))
        # Single precision suffices, once the units and the worst glitches are out of the way.
        unit = np.quantile(np.abs(parts[0][:: max(1, len(parts[0]) // 2000)]), 0.9) + 1e-300
        outcome[own], estimator[own] = (np.clip(np.divide(part, unit, out=part), -50, 50, out=part) for part in parts)
        del parts
        if one.follows_the_record:
            score[own] = _evidence(outcome[own], estimator[own])
    weak = not score.any() or np.mean((outcome - estimator)[:100_000] ** 2) > 0.5 * np.mean(outcome[:100_000] ** 2)
    if weak and "record" in data.run and (shift := _shift_of_records(data, outcome[:, 0])):
        return Check(NAME, False, f"{_shifted(shift)}, over most of the run. {_REMEDY}")
    if not score.any():
        return Check(
            NAME, None, "The record predicts nothing, so the pairing of records and outcomes cannot be tested."
        )

    start, stop, strength = _worst_stretch(score)
    limit = math.log(data.shots / FALSE_ALARM)
    passed = Check(NAME, True, "Records predict their own outcomes all along the run.", strength, limit)
    if strength < limit:
        return _scattered(outcome, estimator) or passed
    inside = np.zeros(data.shots, bool)
    inside[start:stop] = True
    (slope, error), (usual, _) = (_slope(outcome[own], estimator[own]) for own in (inside, ~inside))
    if slope > 0.6 * usual or abs(slope) - 3 * error > 0.35 * usual:
        return passed  # The record still tells the outcome there. What has changed is a matter for `stationarity`.
    first, last = data.numbers(np.array([start, stop - 1]))
    overlaps = _overlaps(outcome[:, 0] * inside, estimator[:, :1])
    found = _clear_peak(overlaps / (np.sum(outcome[inside, 0] ** 2) * estimator[:, 0].var() + 1e-300), 1)
    what = _shifted(found) if found else "The outcomes belong to other records, or the detector saw nothing"
    return Check(NAME, False, f"{what}, from about shot {first} to {last}. {_REMEDY}", strength, limit)


def _scattered(outcome: Array, estimator: Array) -> Check | None:
    """Stray outcomes follow no record, whereas other heavy tails of the residuals still follow the estimator."""
    own = spread_shots(len(outcome), max(1, _MOST_MIXED // outcome.shape[1]))
    y, x = (one[own].astype(float).ravel() for one in (outcome, estimator))
    left, total, chance = y - x, y @ y / len(y), np.sqrt(24 / len(y))
    # Outcomes in a few clusters, as a qubit's, would be taken for a mixture too.
    if (
        np.mean(left**4) < (3 + 5 * chance) * np.mean(left**2) ** 2
        or abs(np.mean(y**4) / total**2 - 3) > 0.3 + 4 * chance
    ):
        return None
    free, strays, slopes, variances = _two_lines(y, x, shared=False)
    gain, count = 2 * (free - _two_lines(y, x, shared=True)[0]), strays.sum()
    # A nonlinear system strays where its estimator is large, and a mismatch anywhere.
    anywhere = abs(np.log(strays @ x**2 / count / np.mean(x**2))) < 0.2 + 3 * np.sqrt(2 / count)
    apart = abs(slopes[1]) < 0.2 * slopes[0] + 2 / np.sqrt(count) and variances[1] > max(total / 2, 2 * variances[0])
    if not (gain > _STRAY_GAIN and apart and anywhere):
        return None
    message = (
        f"About {100 * count / len(y):.2g} % of the outcomes, scattered over the run, have nothing to do with their "
        "records, which raises the conditional variance. Look for shots that were logged out of order, or for "
        "something that kicks the system just before its final measurement."
    )
    return Check(NAME, False, message, gain, _STRAY_GAIN)


def _two_lines(y: Array, x: Array, *, shared: bool) -> tuple[float, Array, Array, Array]:
    """Fit two normal scatters about lines through 0, perhaps of one slope, by expectation and maximisation.

    Returns the log likelihood, each point's chance to belong to the wider scatter, and the slopes and variances.
    """
    slopes, shares = np.array([1.0, float(shared)]), np.array([0.9, 0.1])
    variances, before = np.array([np.median((y - x) ** 2) / 0.455, np.mean(y**2)]) + 1e-12, -np.inf
    for _ in range(200):
        logs = np.log(shares / np.sqrt(variances))[:, None] - (y - slopes[:, None] * x) ** 2 / (2 * variances[:, None])
        weights, now = np.exp(logs - (each := np.logaddexp(*logs))) + 1e-300, float(each.sum())
        if now < before + 0.01:
            break
        moments = np.array([weights @ (x * y), weights @ x**2]) / variances
        slopes = np.full(2, np.divide(*moments.sum(1))) if shared else np.divide(*moments)
        variances = np.average((y - slopes[:, None] * x) ** 2, 1, weights) + 1e-12
        shares, before = weights.mean(1), now
    return now, weights[1], slopes, variances


def repeats(excerpt: Excerpt) -> list[Check]:
    """A shot that stands in the run twice is no longer held out from its own filter."""
    rows = excerpt.values[:, 0, :200].astype(float)
    if len(rows) < 2 or len(np.unique(rows[len(rows) // 2])) < 8:  # Records of few levels repeat by chance.
        return []
    marks = np.einsum("st,t->s", rows, np.random.default_rng(0).standard_normal(rows.shape[1]))[
        np.ptp(rows, axis=1) > 0
    ]
    if not (count := len(marks) - len(np.unique(marks))):
        return []
    message = (
        f"{count} of {len(rows)} shots that were compared repeat another shot's record, so the shots are not "
        "independent, and the result may be too low and too sure. Look for a file that was joined twice, or a buffer "
        "that was read twice."
    )
    return [Check(NAME, False, message, count, 1)]


def _shifted(shift: int) -> str:
    return f"Each outcome belongs to the record {abs(shift)} shot(s) {'later' if shift > 0 else 'earlier'}"


def _evidence(outcome: Array, estimator: Array) -> Array:
    """For each shot, the log of how much likelier its outcomes are without its record than with it."""
    left, total = (np.einsum("si,si->s", one, one) for one in (outcome - estimator, outcome))
    sites, unit = outcome.shape[1], float(total.mean()) / outcome.shape[1] + 1e-30
    usual = np.minimum(
        left[:: max(1, len(left) // 100_000)], 20 * np.quantile(left[:: max(1, len(left) // 100_000)], 0.8)
    )
    variance = min(float(usual.mean()) / sites + 1e-6 * unit, 0.999 * unit)
    evidence = left / (2 * variance) - total / (2 * unit) - sites / 2 * math.log(unit / variance)
    return np.clip(evidence, -2 * _MOST_EVIDENCE, _MOST_EVIDENCE)


def _worst_stretch(score: Array) -> tuple[int, int, float]:
    """The stretch with the greatest sum, and minus the log of the chance that a given shot starts one as great.

    That chance is for these same scores in a random order (Lundberg's inequality), whatever their distribution.
    """
    some = score[:: max(1, len(score) // 30_000)].astype(float)
    lean = max(0.0, float(some.mean() + 0.05 * some.std()))
    exponents = np.geomspace(1e-2, 4, 30)
    exponent = exponents[[np.exp(one * (some - lean)).mean() <= 1 for one in exponents]].max(initial=0)
    sums = np.zeros(len(score) + 1)
    np.cumsum(score - np.float32(lean), dtype=float, out=sums[1:])
    lowest = np.minimum.accumulate(sums)
    stop = int(np.argmax(np.subtract(sums, lowest, out=lowest)))
    start = int(np.argmin(sums[: stop + 1]))
    return start, stop, float(exponent * (sums[stop] - sums[start]))


def _slope(outcome: Array, estimator: Array) -> tuple[float, float]:
    outcome, estimator = (one - one.mean(0) if len(one) > 1 else one for one in (outcome, estimator))
    spread = float(np.vdot(estimator, estimator)) + 1e-300
    slope = float(np.vdot(estimator, outcome)) / spread
    return slope, float(np.linalg.norm(np.sum(estimator * (outcome - slope * estimator), axis=1))) / spread


def _shift_of_records(data: Shots, outcome: Array) -> int:
    """When all is out of step no filter is learned, so the strongest patterns of the records' ends stand in for one."""
    ends = first_records(data.run, 4_000_000, least=100)[:, :2, -min(64, max(4, data.samples // 5)) :]
    if data.levels is not None:
        ends = data.levels.centred(data.places[: len(ends)], ends)
    rows = ((ends - ends.mean(0)) / (ends.std((0, 2), keepdims=True) + 1e-300)).reshape(len(ends), -1)
    sizes, patterns = np.linalg.eigh(rows.T @ rows / len(rows))
    features = rows @ patterns[:, -3:] / np.sqrt(np.maximum(sizes[-3:], 1e-12))
    own = outcome[: len(rows)] - outcome[: len(rows)].mean()
    return _clear_peak(_overlaps(own, features) / (own @ own + 1e-300), features.shape[1])


def _overlaps(outcome: Array, features: Array) -> Array:
    """Σ (Σ outcome × feature so many shots later)² for each shift. Negative shifts count from the end."""
    size = scipy.fft.next_fast_len(2 * len(outcome), real=True)
    spectra = scipy.fft.rfft(outcome, size).conj()[:, None] * scipy.fft.rfft(features, size, axis=0)
    return np.sum(scipy.fft.irfft(spectra, size, axis=0) ** 2, axis=1)


def _clear_peak(squares: Array, freedom: int) -> int:
    """The shift that beats chance, and stands above no shift and most others, as a drift's or a cycle's does not."""
    best = 1 + int(np.argmax(squares[1:]))
    floor = max(
        squares[0], 2 * np.partition(squares, -8)[-8], scipy.special.chdtri(freedom, FALSE_ALARM / 10 / len(squares))
    )
    return 0 if squares[best] <= floor else best if 2 * best < len(squares) else best - len(squares)
