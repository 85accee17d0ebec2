"""The check that detector and system stay the same along a run.

Each of a few numbers of a shot is replaced by the normal score of its rank among the shots of its label and setting,
so the test assumes no distribution. The run is cut into blocks. Every stretch of blocks is compared with the rest,
which finds steps and slow drifts, and all blocks with each other, which finds quicker changes.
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
from postselect.analysis.core.estimates import drift_factor, mean_of, stratified
from postselect.analysis.estimators.residuals import Residuals
from postselect.records.chunks import spread_shots
from postselect.records.schema import steps_of

NAME = "stationarity"
_BLOCKS, _MOST_SHOTS, _MOST_CHANNELS = 40, 60_000, 4
#: A change by less than this share of the scatter between shots moves no variance by a thousandth.
_LEAST_CHANGE = 0.06
#: A gain that jitters by this share adds 1 % to a conditional variance that is a tenth of the whole.
_LEAST_JITTER = 0.033
_OFFSET, _NOISE, _DYNAMICS = (
    "The record's offset drifts",
    "The record's noise level drifts",
    "The record's dynamics change",
)
_OUTCOME, _BIAS = "The mean outcome changes", "The mean of outcome − estimator drifts"
_SLOPE, _SPREAD = "The scale between record and outcome drifts", "The residual variance drifts"


@dataclass(frozen=True, eq=False)
class _Series:
    what: str
    shots: Array
    values: Array


@dataclass(frozen=True)
class _Change:
    what: str
    #: In the standard deviations of a single normal variate with the same chance.
    strength: float
    #: The shots where the stretch that stands out most begins and ends, and how far its mean lies from the rest's.
    start: int
    stop: int
    size: float
    #: Whether most of it happens at once.
    abrupt: bool


def stationarity(data: Shots, excerpt: Excerpt | None, settings: list[Residuals], glitches: Array) -> list[Check]:
    """`settings` is empty if the residuals are known to be at fault. `glitches` flags all shots."""
    found: list[Check] = []
    if data.shots < LEAST_SHOTS:
        return [Check(NAME, None, "There are too few shots to compare the parts of the run.")]
    driven = bool(data.sampling.inputs) if excerpt is None else excerpt.driven
    series = [*(() if excerpt is None else _of_records(excerpt)), *_of_residuals(settings, driven)]
    cell = data.level * len(data.angles) + data.setting
    changes = [_change(one, cell[one.shots]) for one in series]
    limit = -scipy.special.ndtri(FALSE_ALARM / 2 / max(len(series), 1))
    failed = {one.what: one for one in sorted(changes, key=lambda one: one.strength) if one.strength > limit}
    strength = max((one.strength for one in changes), default=0.0)
    if failed:
        found.append(Check(NAME, False, _message(data, failed), strength, limit))
    elif excerpt is not None:
        found += _jitter(excerpt)
    for one in settings:
        if one.blocks.whole_shots and (factor := drift_factor(one.variance.rows)) > 1:
            message = (
                f"The residual variance of {one.name} drifts along the run, so the shots are not "
                f"independent and alike. The error bar was widened {factor:.1f} times."
            )
            found.append(Check(NAME, False, message))
    if (count := glitches.sum()) >= 10 and np.count_nonzero(glitches[1:] & glitches[:-1]) > count / 2:
        message = "The shots with glitches follow one another, so the detector may have changed for a while."
        found.append(Check(NAME, False, message))
    steady = "Noise and residuals" if driven else "Gain, offset and dynamics"
    return [*found, Check(NAME, True, f"{steady} stay the same along the run.", strength, limit)]


def _of_records(excerpt: Excerpt) -> Iterator[_Series]:
    count, samples = len(excerpt.channels), excerpt.data.samples
    record = excerpt.centred[:, :count]
    numbers = [(_NOISE, np.abs(np.diff(record)).mean(2))] if samples > 1 else []
    if not excerpt.driven:
        power = np.einsum("sct,sct->sc", record, record) + 1e-300
        lags = np.unique(np.geomspace(1, max(1, samples // 3), 5).astype(int))
        numbers += [(_OFFSET, record.mean(2))]
        numbers += [
            (_DYNAMICS, np.einsum("sct,sct->sc", record[..., lag:], record[..., :-lag]) / power) for lag in lags
        ]
    for what, values in numbers:
        yield from (_Series(what, excerpt.shots, one) for one in values.T[: _MOST_CHANNELS * (1 + (what != _DYNAMICS))])
        if count > 2:
            yield _Series(what, excerpt.shots, (values / (values.std(0) + 1e-300)).mean(1))


def _of_residuals(settings: list[Residuals], driven: bool) -> Iterator[_Series]:
    for one in settings[:3]:
        own = spread_shots(len(one.shots), min(_MOST_SHOTS, 2_000_000 // one.data.outcome.shape[1]))
        outcome, estimator = one.within_labels(slice(None), own)
        numbers = [(_BIAS, left := outcome - estimator), (_SLOPE, left * estimator), (_SPREAD, np.abs(left))]
        for what, values in numbers + [(_OUTCOME, outcome)] * (not driven):
            columns = values.T if values.shape[1] <= 2 else [(values / (values.std(0) + 1e-300)).mean(1)]
            yield from (_Series(what, one.shots[own], column) for column in columns)


def _jitter(excerpt: Excerpt) -> Iterator[Check]:
    """A gain that differs at random between shots makes the noise of a shot's two halves go together."""
    for channel in excerpt.centred.swapaxes(0, 1)[: min(len(excerpt.channels), _MOST_CHANNELS)]:
        steps = np.diff(channel[:: max(1, len(channel) // 5000)], 2)
        # Second differences of white noise correlate by −2/3. Others hold signal, which differs between shots anyway.
        if steps.shape[1] < 16 or np.vdot(steps[:, 1:], steps[:, :-1]) >= -0.6 * np.vdot(steps, steps):
            continue
        level = excerpt.data.level[excerpt.shots[:: max(1, len(channel) // 5000)]]
        early, late = (stratified(np.abs(part).mean(1), level) for part in np.array_split(steps, 2, axis=1))
        together = mean_of((early / early.mean() - 1) * (late / late.mean() - 1))
        if together.value > max(5 * together.error, _LEAST_JITTER**2) and not getattr(excerpt.data, "discrete", False):
            message = (
                f"The record's gain or noise differs from shot to shot, by about {together.value**0.5:.0%}, which "
                "raises the conditional variance. If the shots take turns between settings, name those with --label."
            )
            yield Check(NAME, False, message, together.value / together.error, 5)
            return


def _scores(values: Array, cell: Array) -> Array:
    """Normal scores within each cell. Equal values share their rank."""
    scores = np.empty(len(values))
    order = np.argsort(cell, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        _, index, counts = np.unique(values[own], return_inverse=True, return_counts=True)
        ranked = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / len(own))[index]
        scores[own] = ranked - ranked.mean()
    return scores


def _change(series: _Series, cell: Array) -> _Change:
    scores, count = _scores(series.values, cell), len(series.values)
    # Few distinct values are far from normal, so their blocks must hold many of the rarer ones.
    rare = count - np.unique(scores, return_counts=True)[1].max()
    if (blocks := min(_BLOCKS, count // 5, rare // 20 if rare < count * 0.9 else count)) < 2 or not scores.std() > 0:
        return _Change(series.what, 0.0, 0, 0, 0.0, False)
    edges = np.arange(blocks + 1) * count // blocks
    sums = np.append(0, np.cumsum(scores / scores.std()))[edges]
    first, last = np.triu_indices(blocks + 1, 1)
    inside = edges[last] - edges[first]
    weight = np.where(inside < count, inside * (1 - inside / count), np.inf)
    pulls = (sums[last] - sums[first]) / np.sqrt(weight)
    best = int(np.argmax(np.abs(pulls)))
    scatter = float(np.sum(np.diff(sums) ** 2 / np.diff(edges)))
    # The logs of the chances, each with the number of its trials.
    chances = (
        scipy.special.log_ndtr(-abs(pulls[best])) + np.log(4 * len(pulls)),
        np.log(2 * scipy.special.chdtrc(blocks - 1, scatter) + 1e-300),
    )
    matters = np.ptp(np.diff(sums) / np.diff(edges)) > _LEAST_CHANGE and scatter - blocks > count * _LEAST_CHANGE**2 / 4
    start, stop = edges[first[best]], edges[last[best]]
    size = series.values[start:stop].mean() - np.delete(series.values, np.s_[start:stop]).mean()
    return _Change(
        series.what,
        float(-scipy.special.ndtri_exp(min(*chances, np.log(0.5)))) * matters,
        int(series.shots[start]),
        int(series.shots[stop - 1]),
        float(size),
        bool(pulls[best] ** 2 > 0.85 * (scatter - blocks)),
    )


def _message(data: Shots, failed: dict[str, _Change]) -> str:
    def told(one: _Change) -> str:
        first, last = data.numbers(np.array([one.start, one.stop]))
        how = "in a step" if one.abrupt else "gradually or in several steps"
        return f"{one.what} between shots, {how}: shots {first} to {last} differ most from the rest."

    bias = abs(failed[_BIAS].size) if _BIAS in failed else 0.0
    if any(step["step"] == "drift" for step in steps_of(data.run)) and {_OUTCOME, _BIAS} <= failed.keys():
        return (
            f"{told(failed[_OUTCOME])} If the shots are grouped by preparation, the cleaning took their signal for a "
            "drift: leave that step out, and name the preparations with --label NAME."
        )
    if _OUTCOME in failed and bias < 0.7 * abs(failed[_OUTCOME].size):
        return (
            f"{told(failed[_OUTCOME])} The record follows it, so the shots seem to be grouped by a preparation or a "
            "setting, which is no drift. Name it with --label NAME."
        )
    remedies = {
        _NOISE: "The detector's gain or noise has changed.",
        _OFFSET: "--detrend drift takes a slow drift off, but not a step."
        if _OUTCOME not in failed
        else "That may be the detector, or a change of preparation.",
        _DYNAMICS: "A frequency, a rate or the measurement's phase has changed.",
        _SLOPE: "The detector's gain or phase, or the final measurement's, has changed.",
        _BIAS: "The offset of the final measurement has changed.",
        _SPREAD: "The system or the final measurement's noise has changed.",
        _OUTCOME: "",
    }
    named = [what for what in remedies if what in failed][:2]
    advice = "Analyse the parts apart, or name them with --label NAME if the change was meant."
    return " ".join([*(f"{told(failed[what])} {remedies[what]}" for what in named), advice])
