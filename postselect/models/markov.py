"""The forward and backward recursions of a hidden Markov chain in which each state has a few successors."""

import math

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array


@compiled
def forward(emission: Array, target: Array, chance: Array, first: Array, filtered: Array) -> float:
    """Fill `filtered`, shaped as `emission` (shot, time, state), and return the log likelihood.

    State s goes to the state `target[s, j]` with the chance `chance[s, j]`.
    """
    shots, samples, states = emission.shape
    ahead, total, product = np.empty(states), 0.0, 1.0
    for shot in range(shots):
        for state in range(states):
            ahead[state] = first[state]
        for time in range(samples):
            norm = 1e-100
            for state in range(states):
                ahead[state] *= emission[shot, time, state]
                norm += ahead[state]
            for state in range(states):
                filtered[shot, time, state], ahead[state] = ahead[state] / norm, 1e-30
            for state in range(states):
                for way in range(target.shape[1]):
                    ahead[target[state, way]] += filtered[shot, time, state] * chance[state, way]
            product *= norm
            if not 1e-150 < product < 1e150:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@compiled
def backward(emission: Array, target: Array, chance: Array, held: Array, block: int, moves: Array) -> None:
    """Turn the filtered chances in `held` into smoothed ones.

    The expected number of each move is added to `moves` (block, state, way), for blocks of so many samples.
    """
    shots, samples, states = emission.shape
    later, weighed = np.empty(states), np.empty(states)
    for shot in range(shots):
        for state in range(states):
            later[state] = 1.0
        for time in range(samples - 2, -1, -1):
            norm, index = 1e-300, (shot * samples + time) // block
            for state in range(states):
                weighed[state] = later[state] * emission[shot, time + 1, state]
            for state in range(states):
                later[state] = 0.0
                for way in range(target.shape[1]):
                    later[state] += chance[state, way] * weighed[target[state, way]]
                norm += held[shot, time, state] * later[state]
            for state in range(states):
                share = held[shot, time, state] / norm
                for way in range(target.shape[1]):
                    moves[index, state, way] += share * chance[state, way] * weighed[target[state, way]]
                held[shot, time, state] = share * later[state]
                later[state] = min(later[state] / norm, 1e100)
