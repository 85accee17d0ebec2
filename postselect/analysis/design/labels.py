"""Conditioning on labels, for any route: one filter with a shift for each label, or a filter for each.

A preparation only displaces a linear system, so one filter serves, and it learns from all the shots. A swept setting
may change the dynamics, and then each label needs its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import Check
from postselect.analysis.core.data import Shots, select_shots
from postselect.analysis.core.estimates import mean_of
from postselect.analysis.core.labels import Levels
from postselect.analysis.design.comparison import cost_of
from postselect.analysis.design.fitting import Fit
from postselect.analysis.design.time_basis import octave_basis
from postselect.analysis.filters.labelled import LabelledFilter
from postselect.errors import InputError
from postselect.records.chunks import some_records

#: From shots with no labels to fits, best first, and why.
Design = Callable[[Shots], tuple[list[Fit], str]]
_CHANCE = 1e-4


def fit(data: Shots, linear: Design | None, each: Design | None) -> tuple[list[Fit], str]:
    """`linear` designs the filter that all labels share, and `each` that of one label. Either may be left out."""
    levels = data.levels
    assert levels is not None
    counts = np.zeros((len(levels), len(data.angles)), int)
    np.add.at(counts, (data.level, data.setting), 1)
    large = np.flatnonzero(counts.min(1) >= LEAST_SHOTS)
    if linear is None:
        if len(large) < len(levels) or each is None:
            raise InputError(
                f"Too few shots: this method gives each label its own filter, which needs {LEAST_SHOTS} shots for each "
                f"final angle, and the rarest has {counts.min()}. A linear filter can be shared between the labels."
            )
        return [_separate(data, levels, large, each, None)], "Each label has its own filter."
    records = some_records(data.run, np.arange(data.shots))
    found, reason = linear(_centred(data, levels, records))
    fits = [_shared(data, levels, records, one) for one in found]
    reason = f"{reason} All labels share it, each with its own shift."
    checks = [
        Check("labels", True, "What the filter leaves does not depend on the label."),
        *_unresolved(data, levels),
    ]
    if each is not None and len(levels) > 1 and _differ(data, levels, records, fits[0]):
        if counts[large].sum() < data.shots / 2:
            message = (
                f"The labels need filters of their own, which takes {LEAST_SHOTS} shots of each for each final angle. "
                "One filter serves them all, so the conditional variance is too high. Take more shots."
            )
            checks.append(Check("labels", False, message, false_alarm_rate=_CHANCE))
        else:
            own = _separate(data, levels, large, each, fits[0])
            if (gain := mean_of(cost_of(data, fits[0]) - cost_of(data, own))).value > 2 * gain.error:
                fits, reason = [own], f"Each label has its own filter, which leaves {gain} less than a shared one."
    return [replace(fits[0], checks=[*fits[0].checks, *checks]), *fits[1:]], reason


def _centred(data: Shots, levels: Levels, records: Array) -> Shots:
    """Each fold is centred on its own, so that no held-out outcome reaches the others through a label's mean."""
    centred, outcome = np.empty_like(records), np.empty_like(data.outcome)
    cell = data.setting * data.folds + data.fold[:, 0]
    for index in np.unique(cell):
        rows = np.flatnonzero(cell == index)
        centred[rows], outcome[rows] = (levels.centred(data.places[rows], one[rows]) for one in (records, data.outcome))
    # A drive that is the same in all shots of a label leaves only rounding.
    centred[:, np.ptp(centred, axis=(0, 2)) < 1e-5 * np.ptp(records, axis=(0, 2))] = 0
    parts = np.split(centred, [data.sampling.channels], axis=1)
    signals = {
        name: data.run[name].copy(data=one) for name, one in zip(("record", "input"), parts, strict=True) if one.size
    }
    return replace(data, run=data.run.drop_vars("label").assign(signals), outcome=outcome)


def _shared(data: Shots, levels: Levels, records: Array, centred: Fit) -> Fit:
    """Each fold's filter gets the shifts that the other folds ask for."""
    level, held_out, filters = records.mean((0, 2), dtype=float), np.empty_like(data.outcome), []
    for index, one in enumerate([*centred.by_fold, centred.filter]):
        one = one._at_rest(level.item() if len(level) == 1 else level)
        estimates, own = one._filter(records, one._keys(data.run)[0]), data.fold[:, 0] == index
        shift = np.zeros((len(levels), *one._angles.shape))
        for setting, key in enumerate(one._keys(data.run)[0][np.unique(data.setting, return_index=True)[1]]):
            shots = data.setting == setting
            shift[:, key] = levels.means(data.places[shots & ~own], (data.outcome - estimates)[shots & ~own])
            estimates[shots] += levels.weights(data.places[shots]) @ shift[:, key]
        held_out[own] = estimates[own]
        filters.append(LabelledFilter.of(levels, [one], np.zeros(len(levels), int), shift))
    return replace(centred, filter=filters[-1], held_out=held_out, in_sample=estimates, by_fold=filters[:-1])


def _separate(data: Shots, levels: Levels, large: Array, design: Design, shared: Fit | None) -> Fit:
    """Labels that are too rare, or whose outcomes do not vary, keep the shared filter."""
    held_out = np.empty_like(data.outcome) if shared is None else shared.held_out.copy()
    in_sample = held_out.copy() if shared is None else shared.in_sample.copy()
    fits: dict[int, Fit] = {}
    for level in large:
        rows = np.flatnonzero(data.level == level)
        try:
            found = fits[level] = design(Shots.of(select_shots(data.run, rows).drop_vars("label")))[0][0]
        except InputError as error:
            if shared is None:
                raise InputError(f"For the label {levels.values[level].item()!r}: {error}") from error
            continue
        held_out[rows] = in_sample[rows] = found.held_out
        in_sample[rows[: len(found.in_sample)]] = found.in_sample
    members, member_of = [one.filter for one in fits.values()], np.full(len(levels), len(fits))
    member_of[list(fits)], shift = np.arange(len(fits)), np.zeros((len(levels), *data.angles.shape))
    if shared is not None and len(fits) < len(levels):
        assert isinstance(shared.filter, LabelledFilter)
        members += shared.filter._members
        shift[member_of == len(fits)] = shared.filter._label_shift[member_of == len(fits)]
    whole = LabelledFilter.of(levels, members, member_of, shift)
    named = [
        replace(check, message=f"For the label {levels.values[level].item()!r}: {check.message}")
        for level, one in fits.items()
        for check in one.checks
        if check.passed is False
    ]
    assumptions = list(dict.fromkeys(note for one in fits.values() for note in one.assumptions))
    return Fit(whole, held_out, in_sample, data.folds, checks=named, assumptions=assumptions)


def _differ(data: Shots, levels: Levels, records: Array, shared: Fit) -> bool:
    """Whether, within the labels, some plain functions of the record explain what the shared filter leaves."""
    sources = records[:, : min(4, data.sampling.sources)].swapaxes(0, 1)
    patterns = np.stack([one @ octave_basis(one[:2000], 12)[:, :12] for one in sources], 2).reshape(data.shots, -1)
    squares, freedom, tests = 0.0, 0, 0
    for rows in _cells(data.level * len(data.angles) + data.setting):
        for estimator, outcome in zip(shared.held_out[rows].T[:4], data.outcome[rows].T, strict=False):
            powers = (estimator - estimator.mean())[:, None] ** np.arange(4)
            span = np.linalg.qr(np.hstack([powers[:, :2], patterns[rows], powers[:, 2:]])[:, : 1 + len(rows) // 4])[0]
            if (left := outcome - estimator).std() > 0 and span.shape[1] > 1:
                squares, freedom = (
                    squares + np.sum((left @ span[:, 1:]) ** 2) / left.var(ddof=1),
                    freedom + span.shape[1] - 1,
                )
                tests += 1
    # A label's own filter would have about four more parameters, whose noise must be paid for.
    return bool(squares - freedom > 4 * tests > 0 and scipy.special.chdtrc(freedom, squares) < _CHANCE)


def _cells(key: Array) -> Sequence[Array]:
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


def _unresolved(data: Shots, levels: Levels) -> list[Check]:
    """Between the levels, shots with neighbouring labels must not have outcomes that stray alike."""
    if not levels.smooth:
        return []
    groups = (own[np.argsort(data.places[own], kind="stable")] for own in _cells(data.setting))
    left = np.vstack([levels.centred(data.places[own], data.outcome[own]) for own in groups])
    alike = mean_of(np.mean(left[1:] * left[:-1], axis=1) / np.mean(left**2))
    if alike.value < (limit := -scipy.special.ndtri(_CHANCE)) * alike.error:
        return []
    message = (
        f"The outcome changes with the label faster than its {len(levels)} levels follow: {alike.value:.0%} of its "
        "variance is missed. The conditional variance is then too high. Take at least 20 shots at each value."
    )
    return [Check("labels", False, message, alike.value / alike.error, limit, _CHANCE)]
