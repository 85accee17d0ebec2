"""The conditional means and the likelihood of given records: the general solution to the estimation problem."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from postselect._resources import require_memory, usable_cores
from postselect._typing import Array
from postselect.models.conditional import batch_size, observed_states
from postselect.models.splitting import Splitting


@dataclass(frozen=True)
class Replay:
    #: (shot, operator): all x and then all p, at the end.
    means: Array
    log_likelihood: Array
    #: The final population of the highest levels.
    at_cutoff: Array


def replay(splitting: Splitting, substeps: int, signal: Array) -> Replay:
    """Follow records (shot, site, time) of dI/dt, each sample held for `substeps` steps."""
    model = splitting.model
    numbers = model.size if model.stays_pure else model.size**2
    size = batch_size(numbers)
    require_memory(100 * numbers * size * usable_cores(), f"Replaying {model.size} states", "Use a smaller model.")

    def run(start: int) -> tuple[Array, Array, Array]:
        samples = np.ascontiguousarray(signal[start : start + size].T, splitting.real)
        states = observed_states(splitting, samples.shape[2])
        for sample in samples:
            for _ in range(substeps):
                states.follow(sample)
        return model.moments(states.in_model_basis())[0], states.log_likelihood(), states.at_cutoff()

    with ThreadPoolExecutor(usable_cores()) as pool:
        return Replay(*map(np.concatenate, zip(*pool.map(run, range(0, len(signal), size)), strict=True)))
