"""Finding the equation that explains the shots best: from many starts on a few shots, and then on all."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.fitter import Optimum
from postselect.analysis.inference.sme import starts
from postselect.analysis.inference.sme.likelihood import Likelihood
from postselect.analysis.inference.sme.misfit import Misfit, misfit_of
from postselect.analysis.inference.sme.terms import CORE, Family, parts_of
from postselect.models.qubits.loops import Stepper

#: The search runs on about so many samples, and so many shots at least.
_PILOT_SAMPLES, _PILOT_SHOTS = 120_000, 600
#: The chance that a block of terms is taken in although the truth has none of it.
_CHANCE = 2e-4
#: An even term is tried at this share of its scale.
_PROBE = 0.3
_MOST_REFUSED, _MOST_RETRIES = 2, 2
#: What a drive must take off the deviance. It is high, since a drive also gives the phases something to fit.
_IDLE = 25.0


@dataclass(frozen=True, eq=False)
class Found:
    optimum: Optimum
    free: Array

    @property
    def values(self) -> Array:
        return self.optimum.values

    def information(self, term: Array) -> float:
        """Of one free term, with the others free too."""
        covariance = np.linalg.pinv(self.optimum.information, hermitian=True)
        return 1 / float(covariance.diagonal()[term[self.free]][0] + 1e-300)

    @property
    def cost(self) -> float:
        return self.optimum.deviance + 4 * int(self.free.sum())


def learn(likelihood: Likelihood, detector: Array, hint: Array | None = None) -> Found:
    """The shots must be in a random order. `detector` holds its first guess, and `hint` one of the whole equation."""
    family, cases = likelihood.family, likelihood.cases
    least = _PILOT_SHOTS * math.sqrt(len(likelihood.axes) * family.shape.levels)
    count = int(max(least, _PILOT_SAMPLES / family.shape.samples))
    pilot = likelihood if 1.5 * count > len(cases) else likelihood.on(slice(count))
    guesses = [*starts.guesses(likelihood.on(slice(10 * count)), detector), *([] if hint is None else [hint])]
    found, rng = _explored(pilot, guesses), np.random.default_rng(0)
    for _ in range(_MOST_RETRIES):
        if not misfit(pilot, found.values).serious:
            break
        scanned = _scanned(pilot, found.values, np.isin(family.slot, ("hamiltonian", "drives")) & found.free)
        others = [scanned, *(_shaken(family, guesses[index % len(guesses)], rng) for index in range(6))]
        found = min(found, _explored(pilot, others), key=lambda one: one.cost)
    if pilot is not likelihood:
        found = _extended(likelihood, Found(likelihood.refined(found.values, found.free), found.free))
    # The search gives its trials only a few steps.
    return found if found.optimum.converged else Found(likelihood.refined(found.values, found.free), found.free)


def misfit(likelihood: Likelihood, values: Array) -> Misfit:
    family, cases = likelihood.family, likelihood.cases
    equation, signals = family.equation(values), likelihood.signals(family.detector(values))[2]
    stepper, effects = Stepper.of(equation, likelihood.grid), equation.effects(likelihood.axes)
    return misfit_of(stepper, signals, cases.start, equation.first[cases.level], effects, cases.setting, cases.observed)


def probed(family: Family, values: Array, terms: Array) -> Array:
    """With those of these terms that are even moved off 0, where their effect could not be seen."""
    least = _PROBE * family.scales * np.random.default_rng(1).uniform(0.6, 1.4, len(values))
    return np.where(terms & family.even & (np.abs(values) < least), np.copysign(least, values), values)


def _explored(pilot: Likelihood, guesses: list[Array]) -> Found:
    family, few = pilot.family, pilot.on(slice(max(200, len(pilot.cases) // 3)))
    core = family.block == CORE
    # The first steps leave alone what only blurs the picture.
    plain = (
        core & ~np.isin(family.slot, ("confusion", "unobserved", "lags")) & ~(family.even & (family.slot == "measured"))
    )
    if family.shape.inputs:
        guesses = [_with_inputs(few, one, plain) for one in guesses]
    tried = sorted((few.refined(one, plain, rounds=6, tolerance=1) for one in guesses), key=lambda one: one.deviance)
    tried = [pilot.refined(probed(family, one.values, core), core, rounds=20, tolerance=0.5) for one in tried[:2]]
    best = min(tried, key=lambda one: one.deviance)
    if family.shape.tomography:
        mirrored = _scanned(few, family.mirrored(best.values), family.turns_about_z)
        best = min(best, pilot.refined(mirrored, core, rounds=12, tolerance=0.5), key=lambda one: one.deviance)
    return _extended(pilot, _without_idle_drives(pilot, Found(best, core)))


def _with_inputs(pilot: Likelihood, values: Array, free: Array) -> Array:
    """A drive shows only on a state that is known, so the first state is fitted before and between the scans."""
    family = pilot.family
    for _ in range(2):
        values = pilot.refined(values, free & np.isin(family.slot, ("first", "offset")), rounds=3, tolerance=1).values
        values = _scanned(pilot, values, (family.slot == "drives") & free)
    return values


def _scanned(pilot: Likelihood, values: Array, terms: Array) -> Array:
    """Each of these terms in turn goes to the best value over its whole range."""
    family, few = pilot.family, pilot.on(slice(max(200, _PILOT_SAMPLES // 5 // pilot.cases.record.shape[2])))
    for term in np.flatnonzero(terms):
        if family.slot[term] == "turn":
            grid = np.linspace(-np.pi, np.pi, 8, endpoint=False)
        else:
            grid = np.geomspace(family.scales[term] / 2, 1.5, 14 if family.slot[term] == "drives" else 30)
            grid = np.concatenate([-grid, [0], grid])
        many = np.tile(values, (len(grid) + 1, 1))
        many[1:, term] = grid
        deviances = few.deviances(many)
        values = many[np.argmin(deviances - 4 * np.eye(1, len(many))[0])]
    return values


def _shaken(family: Family, values: Array, rng: np.random.Generator) -> Array:
    """A start that is unlike the usual ones: in its frame, its signs and its frequencies."""
    core, values = family.block == CORE, values.copy()
    noise = rng.normal(size=len(values))
    for slot, size in (("turn", 4), ("first", 1), ("hamiltonian", 3), ("measured", 1.5)):
        values += (family.slot == slot) * core * size * family.scales * noise
    return values


def _without_idle_drives(pilot: Likelihood, found: Found) -> Found:
    """With no drive, the record cannot see x and y. A faint one that fits the noise would pretend that it does."""
    family = pilot.family
    for part in parts_of(family.shape.size)[:2]:
        own = np.arange(len(found.free)) == family.index[f"rabi{part.name}"]
        if found.values[own] ** 2 * found.information(own) < 100 * _IDLE:
            optimum = pilot.refined(found.values * ~own, found.free & ~own, rounds=8, tolerance=0.5)
            found = Found(optimum, found.free & ~own) if optimum.deviance < found.optimum.deviance + _IDLE else found
    if np.all(found.free[family.block == CORE]):
        return found
    if not family.shape.tomography:
        # A tilt of the readout then acts as its errors do.
        own = (family.slot == "turn") & (family.shape.size == 2 and not family.shape.inputs)
        optimum = pilot.refined(found.values * ~own, found.free & ~own, rounds=8, tolerance=0.5)
        return Found(optimum, found.free & ~own) if optimum.deviance < found.optimum.deviance + _IDLE else found
    # Of the equations that the data then cannot tell apart, the one with a pure start and no detuning is preferred.
    detunings = np.array([one.name.startswith("detuning") for one in family.terms])
    for held in (detunings, family.slot == "first"):
        values = found.values * ~detunings if held is detunings else family.purified(found.values)
        start = _scanned(pilot, values, family.turns_about_z)
        optimum = pilot.refined(start, found.free & ~held & ~detunings, rounds=10, tolerance=0.5)
        if optimum.deviance < found.optimum.deviance + scipy.special.chdtri(held.sum(), 1e-3):
            found = Found(pilot.refined(optimum.values, found.free, rounds=4, tolerance=0.5), found.free)
    return found


def _extended(likelihood: Likelihood, found: Found) -> Found:
    """Take in one block of terms after another, while their slopes promise a gain and the fit then finds it."""
    family = likelihood.family
    # A drive that was found idle is a block of its own.
    block = np.where(~found.free & (family.block == CORE), [one.name for one in family.terms], family.block)
    waiting = list(dict.fromkeys(block[~found.free]))
    slopes, refused = None, 0
    while waiting and refused < _MOST_REFUSED:
        spare = np.isin(block, waiting)
        slopes = slopes or _Slopes(likelihood, found, probed(family, found.values, spare), spare)
        limits = {
            one: _IDLE if "rabi" in one else scipy.special.chdtri(np.sum(block == one), _CHANCE) for one in waiting
        }
        gains = {one: gain for one in waiting if (gain := slopes.promise(block == one) - limits[one]) > 0}
        if not gains:
            break
        # Of two blocks that explain the same, the smaller is the better.
        waiting.remove(best := max(gains, key=lambda one: gains[one] - limits[one]))
        free = found.free | (block == best)
        optimum = likelihood.refined(probed(family, found.values, block == best), free, rounds=4)
        if optimum.deviance < found.optimum.deviance - limits[best] / 2:
            optimum = likelihood.refined(optimum.values, free)
        if optimum.deviance < found.optimum.deviance - limits[best]:
            found, slopes = Found(optimum, free), None
        else:
            refused += 1
    return found


class _Slopes:
    """The likelihood's quadratic form around `values`, in the free terms and the `spare` ones."""

    def __init__(self, likelihood: Likelihood, found: Found, values: Array, spare: Array) -> None:
        self._family, self._values, every = likelihood.family, values, found.free | spare
        self._pull, self._information = np.zeros(len(every)), np.zeros((len(every),) * 2)
        self._pull[every], self._information[np.ix_(every, every)] = likelihood.with_priors(values, every)
        self._moving = found.free & (values > self._family.lower)

    def promise(self, added: Array) -> float:
        """What these terms would take off the deviance."""
        family, values = self._family, self._values
        gain, step = self._best(self._moving | added)
        # A rate cannot fall below 0, nor can the square of an even term.
        wrong = added & (
            (values + step < family.lower) | (family.even & (step * values < 0) & (np.abs(step) < 3 * np.abs(values)))
        )
        return self.promise(added & ~wrong) if wrong.any() else gain - self._best(self._moving)[0]

    def _best(self, terms: Array) -> tuple[float, Array]:
        unit, step = self._family.scales[terms], np.zeros(len(terms))
        scaled = self._information[np.ix_(terms, terms)] * np.outer(unit, unit) + 1e-3 * np.eye(len(unit))
        step[terms] = unit * np.linalg.solve(scaled, self._pull[terms] * unit)
        return float(self._pull @ step), step
