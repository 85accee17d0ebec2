"""Choosing the time step in Hilbert space from the rates that the populated states feel."""

import math
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.moving import drawn_kets
from postselect.models.quantum import Operators
from postselect.models.splitting import Splitting, split

#: The fastest rate times the step. Variances are then right to a few parts in 10,000.
_PHASE_A_STEP = 0.08
_PILOT_SHOTS = 16
_MOST_STEPS, _MOST_TIMES = 10**7, 200


def choose_substeps(model: Operators, dt: float, samples: int) -> int:
    """How many steps to cut a sample into. A few trial shots, always the same, show which states matter."""
    splitting = split(model, dt)
    weights, kets = model.mixture
    substeps = _substeps(splitting, kets * np.sqrt(weights), dt, samples)
    splitting = splitting if substeps == 1 else split(model, dt / substeps)
    rng = np.random.default_rng(0)
    pilot, seen = drawn_kets(splitting, rng, _PILOT_SHOTS), []
    for part in np.array_split(np.arange(samples), min(samples, 7)):
        for _ in part:
            pilot.draw(*pilot.noise(rng, substeps))
        seen.append(pilot.in_model_basis())
    states = np.hstack(seen)
    return max(substeps, _substeps(splitting, states / math.sqrt(states.shape[1]), dt, samples))


def _substeps(splitting: Splitting, states: Array, dt: float, samples: int) -> int:
    model = splitting.model
    if model.schedule is None:
        rate = _fastest_rate(splitting, model.hamiltonian, states)
    else:
        middles = (np.unique(np.linspace(0, samples - 1, _MOST_TIMES).astype(int)) + 0.5) * dt
        energies = [[model.schedule(time + share * dt) for share in (-0.13, 0, 0.13)] for time in middles]
        strongest = sorted((one[1] for one in energies), key=lambda one: -abs(one - energies[0][1]).sum())[:4]
        rate = max(_fastest_rate(splitting, one, states) for one in (energies[0][1], *strongest))
        rate = max(rate, _rate_of_change(energies, 0.13 * dt))
    if rate * dt * samples / _PHASE_A_STEP > _MOST_STEPS:
        raise InputError(
            f"The model has a rate of {rate:.3g}, so a shot would take more than {_MOST_STEPS} steps. Write it in "
            "a rotating frame, or shorten the shot."
        )
    return max(1, math.ceil(rate * dt / _PHASE_A_STEP))


def _rate_of_change(energies: list[list[Any]], spacing: float) -> float:
    """The frequency at which a Hamiltonian swings, from triples of it. A jump between two samples does no harm."""
    mean: Any = sum(one[1] for one in energies) / len(energies)
    bend = sum(abs(before - 2 * now + after).sum() for before, now, after in energies)
    swing = sum(abs(one - mean).sum() for triple in energies for one in triple) / 3
    return math.sqrt(bend / swing) / spacing if swing > 1e-12 * abs(energies[0][1]).sum() else 0.0


def _fastest_rate(splitting: Splitting, hamiltonian: Any, states: Array) -> float:
    """The splitting's error comes from commutators. Their sizes, on the mixture of `states`, are rates."""
    model = splitting.model

    def size(operator: Any) -> float:
        return float(np.linalg.norm(operator @ states))

    def relative(change: Any, operator: Any) -> float:
        scale = math.hypot(size(operator), size(operator.conj().T))
        return math.hypot(size(change), size(change.conj().T)) / scale if scale > 1e-6 * abs(operator).max() else 0.0

    def dissipated(operator: Any) -> Any:
        return (
            sum(c.conj().T @ _commutator(operator, c) + _commutator(c.conj().T, operator) @ c for c in model.channels)
            / 2
        )

    rates = [0.0]
    for index, channel in enumerate(model.channels):
        moved = _commutator(hamiltonian, channel)
        turning = max(relative(moved, channel), relative(_commutator(hamiltonian, moved), moved))
        squeezing = math.sqrt(2 * size(_commutator(channel.conj().T, moved)))
        rates += [(turning**4 + squeezing**4) ** 0.25, relative(dissipated(moved), moved)]
        if index in splitting.general:
            rates += [size(channel.conj().T @ channel), relative(dissipated(channel), channel)]
    return max(rates)


def _commutator(one: Any, other: Any) -> Any:
    return one @ other - other @ one
