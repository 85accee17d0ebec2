"""The filter of a stochastic master equation that is learned from the shots, or of the qubits' stated one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.check import Check, caveat, convergence
from postselect.analysis.core.data import Shots
from postselect.analysis.design.chances import cross_chances, fields_of, training_shots
from postselect.analysis.design.fitting import Fit, Options
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.chances import levels_of
from postselect.analysis.filters.sme import Member, SmeFilter, axes_of, joint_of, with_label
from postselect.analysis.inference.sme import search, starts
from postselect.analysis.inference.sme.likelihood import Cases, Likelihood
from postselect.analysis.inference.sme.misfit import Misfit, misfit_of
from postselect.analysis.inference.sme.rates import Rates, Units, rates_of
from postselect.analysis.inference.sme.terms import CORE, DETECTOR, DYNAMIC, Family, Shape, StatedFamily
from postselect.errors import InputError
from postselect.models.qubits.equation import Grid
from postselect.records.chunks import some_records
from postselect.records.discrete import ReadoutError, few_values, readout_errors, starts_of

NAME = "model"
_MOST_CHANNELS, _MOST_INPUTS, _MOST_FIRST_TERMS = 4, 4, 250
_LEAST_SHOTS, _LEAST_SAMPLES, _MOST_SAMPLES = 100, 3, 4_000_000
_NODES, _LEAST_REACH, _MOST_REACH = 65, 5.0, 12.0
#: From so many shots a term, two folds lose next to nothing against five.
_SHOTS_FOR_TWO_FOLDS = 150
#: Beyond this angle or decay in one sample, the equation's steps are too coarse for its rates.
_FASTEST = 1.0


def fit(data: Shots, options: Options) -> Fit:
    learner = _Learner(data)
    shared = search.learn(learner.likelihood, learner.detector)
    parts = learner.for_each_label(shared) or [(np.arange(len(learner.rows)), learner.likelihood, shared)]
    folds = 2 if min(len(own) / found.free.sum() for own, _, found in parts) > _SHOTS_FOR_TWO_FOLDS else 5
    fold, members = data.fold[learner.rows, 0] % folds, []
    for own, likelihood, found in parts:
        without = [
            likelihood.on(fold[own] != index).refined(found.values, found.free, rounds=8, tolerance=2)
            for index in range(folds)
        ]
        members.append([learner.member(likelihood, one.values) for one in (*without, found.optimum)])
    labels = learner.units.labels if len(parts) > 1 else []
    units = replace(learner.units, labels=[]) if labels else learner.units
    rates = [rates_of(likelihood, found, units) for _, likelihood, found in parts]
    fields = fields_of(data, "sme")
    fields["info"] |= {"levels": learner.size, "fitted_shots": len(learner.rows), **_described(rates, labels)}
    filters = [SmeFilter(_members=list(own), **fields) for own in zip(*members, strict=True)]
    misfit = max(
        (search.misfit(likelihood, found.values) for _, likelihood, found in parts),
        key=lambda one: (one.serious, one.strength),
    )
    checks = [
        *_verdicts(misfit, "The rates and the states over time may be wrong by more than their errors."),
        convergence("the master equation", [found.optimum.status for *_, found in parts], "Take more shots."),
        *_of_the_steps(max(one.fastest for one in rates)),
    ]
    result = cross_chances(data, filters, np.sort(learner.rows))
    return replace(result, checks=checks, assumptions=list(_assumptions(data, learner.size, rates)))


class _Learner:
    """The training shots in a random order, scaled for the fit."""

    def __init__(self, data: Shots) -> None:
        self.size, self._data, channels = _size_for(data), data, data.sampling.channels
        rows = training_shots(data, _MOST_SAMPLES // (data.samples * channels))
        order = np.random.default_rng(0).permutation(len(rows))
        self.rows, record = rows[order], some_records(data.run, rows)[order]
        start, levels = starts_of(data.run)[self.rows], data.levels
        if few_values(record[:2000, 0]) is not None or not np.diff(record[:2000, :channels]).any((0, 2)).all():
            raise InputError(
                "The sme filter needs an analogue record in each channel. For repeated readouts, see --levels."
            )
        names = [f"input {index}" if data.sampling.inputs > 1 else "input" for index in range(data.sampling.inputs)]
        if levels is not None and levels.smooth:
            record, names = with_label(record, data.places[self.rows], levels.values), [*names, "label"]
        inside, count = np.arange(data.samples) >= start[:, None, None], np.sum(data.samples - start)
        level = np.sum(record * inside, (0, 2), dtype=float) / count * (np.arange(record.shape[1]) < channels)
        record = (record - level[:, None].astype(record.dtype)) * inside
        spread = np.sqrt(np.einsum("sct,sct->c", record, record, dtype=float) / count)
        spread[spread == 0] = 1
        assert data.values is not None
        by_level = np.argsort(levels_of(data.values, self.size))
        labels = [
            f"{one:g}" if isinstance(one, float) else str(one) for one in (levels.values.tolist() if levels else ())
        ]
        self.units = Units(data.sampling.dt, level, spread, data.values[by_level], names, labels)
        observed = joint_of(data.classes[self.rows], data.values, self.size)
        scaled = (record / spread[:, None].astype(record.dtype)).astype(np.float32)
        cases = Cases(scaled, start, data.level[self.rows].astype(int), data.setting[self.rows], observed)
        stated = [
            one if by_level[0] == 0 else ReadoutError(one.down, one.up, one.error) for one in readout_errors(data.run)
        ]
        tomography = len(np.unique(axes_of(data.angles))) > 1
        shape = Shape(self.size, channels, len(names), len(levels or [0]), count / len(rows), tomography, stated)
        family, self.detector = starts.of_the_detector(shape, cases.part(slice(max(300, 500_000 // data.samples))))
        white = family.detector(self.detector).stages(scaled[:2000, :channels], start[:2000])[2]
        reach = np.clip(np.quantile(np.abs(white), 0.99, (0, 2)) + 2.8, _LEAST_REACH, _MOST_REACH)
        reach = np.append(reach, np.abs(scaled[:, channels:]).max((0, 2)) + 1e-6)
        self.likelihood = Likelihood(family, cases, Grid(reach, _NODES), axes_of(data.angles))

    def member(self, likelihood: Likelihood, values: Array) -> Member:
        """In the units of the run."""
        equation, detector = likelihood.family.equation(values), likelihood.family.detector(values)
        channels, level, spread = len(detector.offset), self.units.level, self.units.spread
        return Member(
            replace(equation, drives=equation.drives / spread[channels:, None, None]),
            replace(
                detector,
                offset=level[:channels] + spread[:channels] * detector.offset,
                mixing=detector.mixing / spread[:channels],
                first_shift=spread[:channels, None] * detector.first_shift,
            ),
            likelihood.grid.reach * np.append(np.ones(channels), spread[channels:]),
        )

    def for_each_label(self, shared: search.Found) -> list[tuple[Array, Likelihood, search.Found]]:
        """An equation for each level of the label, if they differ in more than their first state."""
        whole, levels = self.likelihood, self._data.levels
        cells = [np.flatnonzero(whole.cases.level == level) for level in range(len(levels or ()))]
        if levels is None or levels.smooth or len(cells) < 2 or min(map(len, cells)) < _LEAST_SHOTS:
            return []
        single, parts, gain = Family(replace(whole.family.shape, levels=1)), [], 0.0
        for level, own in enumerate(cells):
            cases = replace(whole.cases.part(own), level=np.zeros(len(own), int))
            likelihood = replace(whole, family=single, cases=cases)
            places = [whole.family.index[one.name.replace("first 0 ", f"first {level} ")] for one in single.terms]
            values, free = shared.values[places], shared.free[places]
            moving = free & np.isin(single.slot, (*DYNAMIC, "first", "turn"))
            gain += likelihood.deviance(values) - likelihood.refined(values, moving, rounds=5, tolerance=1).deviance
            parts.append((own, likelihood, self.detector[places], values))
        if gain < 1.3 * scipy.special.chdtri(len(cells) * np.sum(moving & (single.slot != "first")), 1e-4):
            return []
        return [(own, likelihood, search.learn(likelihood, *guesses)) for own, likelihood, *guesses in parts]


def _size_for(data: Shots) -> int:
    assert data.values is not None
    sampling, size = data.sampling, {(1, 2): 2, (1, 3): 3, (2, 2): 4}.get((data.outcome.shape[1], len(data.values)))
    if size is None or (data.axes is None and len(data.angles) > 1):
        raise InputError("The sme filter is for one or two qubits with two outcomes each, or for a qutrit with three.")
    if sampling.channels > _MOST_CHANNELS or sampling.inputs > _MOST_INPUTS:
        raise InputError(f"The sme filter takes up to {_MOST_CHANNELS} channels and {_MOST_INPUTS} inputs.")
    if data.shots < _LEAST_SHOTS or data.samples < _LEAST_SAMPLES:
        raise InputError(f"The sme filter needs {_LEAST_SHOTS} shots of {_LEAST_SAMPLES} samples.")
    if len(data.levels or ()) * size**2 > _MOST_FIRST_TERMS:
        raise InputError(f"The sme filter takes up to {_MOST_FIRST_TERMS // size**2} labels for {size} levels.")
    return size


def _described(rates: list[Rates], labels: list[str]) -> dict[str, Any]:
    endings = [f" for {one}" for one in labels] or [""]
    pairs = list(zip(endings, rates, strict=True))
    parameters = {name + ending: one.to_dict() for ending, own in pairs for name, one in own.identified.items()}
    names = [name + ending for ending, own in pairs for name in own.unidentified]
    return {
        "parameters": parameters,
        "unidentified": [f"These data do not identify: {', '.join(names)}."] * bool(names),
    }


def _verdicts(misfit: Misfit, consequence: str) -> Iterator[Check]:
    if not misfit.serious:
        yield Check(NAME, True, "The master equation explains the records and the outcomes.", misfit.strength)
        return
    message = (
        f"The master equation does not explain {misfit.what}. {consequence} The log loss and the bounds hold all the "
        "same. Look for a drive that changes and is not logged (--input), preparations that differ (--label), drift, "
        "or further levels."
    )
    yield Check(NAME, False, message, misfit.strength, misfit.limit)


def _of_the_steps(fastest: float) -> Iterator[Check]:
    message = (
        f"The state changes by about {fastest:.2g} radians or decay times within one sample, so the rates may be far "
        "off. Sample faster."
    )
    fine = "The state changes little within one sample."
    yield Check("sampling", fastest < _FASTEST, fine if fastest < _FASTEST else message, fastest, _FASTEST, 0.0)


def _assumptions(data: Shots, size: int, rates: list[Rates]) -> Iterator[str]:
    yield (
        f"For the rates and the states over time: the system has {size} levels and no memory, and its equation has no "
        "terms but the usual ones and those that the data clearly ask for."
    )
    if data.axes is None:
        yield "With no basis only z is read out. The other components, and so the purity, come from the equation alone."
    if any(name.startswith(("detuning", "decoherence")) for one in rates for name in one.unidentified):
        yield (
            "A detuning or a decoherence is not identified, so x and y before the end of a shot are only one of "
            "several possibilities."
        )


def judged(data: Shots, given: Filter) -> list[Check]:
    """Whether an equation that was not fitted to these shots explains them."""
    assert isinstance(given, SmeFilter)
    rows = training_shots(data, _MOST_SAMPLES // (data.samples * data.sampling.channels))
    setting, place, start = (one[rows] for one in given._keys(data.run))
    observed, found = joint_of(data.classes[rows], given._values, given._size), []
    for own, member, signals, first in given._parts(some_records(data.run, rows), place, start):
        effects = member.equation.effects(axes_of(given._angles))
        found.append(misfit_of(member.stepper, signals, start[own], first, effects, setting[own], observed[own]))
    worst = max(found, key=lambda one: (one.serious, one.strength))
    return list(_verdicts(worst, "Its states may be wrong; --method sme learns it from these shots."))


def of_a_stated_model(data: Shots, options: Options) -> Fit | None:
    """None unless the model is one of qubits. Only the detector is fitted, and to the records alone."""
    from postselect.analysis.design.stated_qubits import stated_equation

    if (equation := stated_equation(data, options)) is None:
        return None
    learner = _Learner(data)
    likelihood, family = learner.likelihood.on(slice(5000)), learner.likelihood.family
    free, tried = np.isin(family.slot, DETECTOR) & (family.block == CORE), []
    for sign in (1, -1):
        own = replace(
            likelihood, family=StatedFamily(family.shape, replace(equation, measured=sign * equation.measured))
        )
        tried.append((own.refined(np.where(free, learner.detector, family.centres), free), own))
    best, likelihood = min(tried, key=lambda pair: pair[0].deviance)
    found = SmeFilter(_members=[learner.member(likelihood, best.values)], **fields_of(data, "quantum"))
    checks = [
        *judged(data, found),
        *[caveat("labels", "A stated model has one first state for all labels.")] * bool(data.levels),
    ]
    return replace(cross_chances(data, [found], np.arange(0)), learned=False, checks=checks)
