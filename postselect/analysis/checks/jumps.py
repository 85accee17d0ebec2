"""Whether a record jumps between levels, and whether a chain of so many levels describes it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.check import FALSE_ALARM, Check, convergence

if TYPE_CHECKING:
    from postselect.analysis.estimators.jumps import Summary
    from postselect.analysis.inference.jumps.fit import Fitted

NAME, MOST_LEVELS = "jumps", 6
#: What levels must take off the deviance of noise alone, and what one level more must take off.
_OVER_NOISE, _OVER_FEWER = 50.0, 30.0
#: One level more counts only if it also gains so much for each jump. Any real noise differs a little from a Gaussian's.
_FOR_EACH_JUMP = 0.25
_FEWEST_JUMPS, _SEARCHED = 10, 2**17


def unannounced(record: Array) -> list[Check]:
    """For records (shot, channel, time) that are analysed as a linear system's."""
    record = record[: max(1, _SEARCHED // record.shape[2]), :2, :_SEARCHED]
    if not any(_has_steps(one) for one in record.swapaxes(0, 1)):
        return []
    from postselect.analysis.estimators.jumps import Summary  # Its loops are slow to load.
    from postselect.analysis.inference.jumps import fit

    scaling = fit.scaling_for(record)
    fitted = fit.fit_levels(scaling(record), 2, highest=4)
    found, gain = Summary(fitted, scaling, None), fit.without_jumps(fitted) - fitted.optimum.deviance
    low, high = found.levels
    apart = any(
        abs(a.value - b.value) > 0.3 * noise.value
        for a, b, noise in zip(low.signal, high.signal, low.noise, strict=True)
    )
    count = sum(one.count for one in found.jumps)
    if gain < _OVER_NOISE + count or count < 3 or not apart or max(one.probability.value for one in found.jumps) > 0.25:
        return []
    message = (
        f"The record jumps between levels, about {count:.0f} times in its first {record[:, 0].size} samples. Modes and "
        "variances do not describe that. Fit the jumps with --levels 2, or with as many levels as there are."
    )
    return [Check(NAME, False, message, gain, _OVER_NOISE)]


def _has_steps(channel: Array) -> bool:
    """Jumps make a few differences of neighbouring means far larger than the others. No linear system does."""
    for width in 4 ** np.arange(6):
        count = channel.shape[1] // width
        if count > 1 and len(channel) * count >= 200:
            steps = np.diff(channel[:, : count * width].reshape(len(channel), count, -1).mean(2, dtype=float)).ravel()
            steps -= steps.mean()
            if np.mean(steps**4) > np.mean(steps**2) ** 2 * (3.1 + 7 * np.sqrt(24 / len(steps))):
                return True
    return False


def spikes(found: Array, times: Array, *, kept: bool) -> Check:
    """`found` (shot, channel, time) marks the samples that lie far beyond all levels."""
    if not (count := int(found.sum())):
        return Check("glitches", True, "No sample lies far beyond the levels.", 0, 1)
    shot, _, sample = np.argwhere(found)[0]
    done = (
        "All but marks of an overload were kept, and may spoil the levels' noise."
        if kept
        else "They were replaced by the sample before; --keep-glitches keeps them."
    )
    message = (
        f"{count} sample(s) lie far beyond all levels, the first at the time {times[sample]:.6g} of shot {shot}. "
        f"{done} Look for interference or an overload."
    )
    return Check("glitches", False, message, count, 1)


def of_the_chain(found: "Summary", pilot: "Fitted", record: Array) -> Iterator[Check]:
    """`pilot` is the fit to the first part of the scaled `record`."""
    from postselect.analysis.inference.jumps import fit

    chain, count = pilot.chain, sum(one.count for one in found.jumps)
    gain = fit.without_jumps(pilot) - pilot.optimum.deviance
    if gain < _OVER_NOISE:
        message = (
            "No jumps stand out: noise with a memory explains the record as well, so the levels and rates mean nothing."
        )
        yield Check(NAME, False, message, gain, _OVER_NOISE)
        return
    few = (
        f"The record holds only about {count:.0f} jumps, too few for rates with a trustworthy error. Record for longer."
    )
    yield Check(
        NAME,
        count >= _FEWEST_JUMPS,
        "Jumps stand out of the noise." if count >= _FEWEST_JUMPS else few,
        gain,
        _OVER_NOISE,
    )
    yield convergence("the levels", [found.fitted.optimum.status], "Try another number of levels.")
    more, fewer = (
        pilot.optimum.deviance - fit.fit_levels(record, levels, order=chain.order).optimum.deviance
        if levels > 1
        else -np.inf
        for levels in (chain.levels + 1, chain.levels - 1)
    )
    limit = _OVER_FEWER + _FOR_EACH_JUMP * count * chain.record.size / found.fitted.chain.record.size
    if more > limit:
        message = (
            f"{chain.levels + 1} levels explain the record far better than {chain.levels}, so the rates may be wrong. "
            "There may be another level, rates that change, or noise with heavy tails."
        )
        advice = f" Try --levels {chain.levels + 1}." * (chain.levels < MOST_LEVELS)
        yield Check("levels", False, message + advice, more, limit)
    elif fewer > -_OVER_FEWER:
        message = f"{chain.levels - 1} levels explain the record as well, so the extra one means nothing."
        yield Check("levels", False, f"{message} Use --levels {chain.levels - 1}.", -fewer, _OVER_FEWER)
    else:
        yield Check("levels", True, "Neither one level more nor one less explains the record better.", more, limit)
    yield _steady(found.fitted)


def _steady(fitted: "Fitted") -> Check:
    """Each quarter of the record must pull the parameters no harder than chance does."""
    scores = fitted.chain.scores(fitted.values)
    parts = np.array_split(scores, 4)
    within = np.vstack([one - one.mean(0) for one in parts])
    pulls = np.array([(one.sum(0) - len(one) * scores.mean(0)) / np.sqrt(len(one)) for one in parts])
    # Rare events make sums that are far from normal.
    usual = np.mean(within**4, 0) < len(within) / 30 * np.mean(within**2, 0) ** 2
    strengths = np.sum(pulls**2, 0) / (within.var(0) + 1e-300) * usual
    limit = 1.3 * float(scipy.special.chdtri(3, FALSE_ALARM / len(strengths)))
    if strengths.max() < limit:
        return Check(
            "stationarity", True, "Levels, noise and rates stay the same along the record.", strengths.max(), limit
        )
    what = "rates of the jumps" if np.argmax(strengths) < fitted.chain.own_from else "levels or their noise"
    message = f"The {what} change along the record, so the results are averages. Analyse its parts apart."
    return Check("stationarity", False, message, strengths.max(), limit)
