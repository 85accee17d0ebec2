"""The inner loops of a `Chain`. A fit runs them thousands of times, on matrices too small for NumPy to be quick."""

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array


@compiled
def _multiply(flow: Array, columns: Array, count: int, out: Array) -> None:
    """`flow` times the first `count` columns, in place. `out` is scratch space."""
    size = len(flow)
    out[:size, :count] = 0.0
    for i in range(size):
        for k in range(size):
            if flow[i, k] != 0:
                for j in range(count):
                    out[i, j] += flow[i, k] * columns[k, j]
    for i in range(size):
        for j in range(count):
            columns[i, j] = out[i, j]


@compiled
def _advance(flow: Array, noise: Array, spread: Array, out: Array) -> None:
    """One step of the covariance of the first entries, in place. Any further entries stay as they are."""
    size = len(flow)
    _multiply(flow, spread, len(spread), out)
    _multiply(flow, spread.T, len(spread), out)
    for i in range(size):
        for j in range(size):
            spread[i, j] += noise[i, j]


@compiled
def discretise(drifts: Array, diffusions: Array) -> tuple[Array, Array]:
    """The flows and noises of a stack (count, n, n) over a time of 1: Taylor's series over a short time, doubled."""
    size = drifts.shape[1]
    flows, noises, out = np.zeros_like(drifts), np.zeros_like(drifts), np.empty((size, size))
    for index in range(len(drifts)):
        rate = 0.0
        for i in range(size):
            rate = max(rate, np.abs(drifts[index, i]).sum())
        doublings = int(np.ceil(np.log2(min(max(8 * rate, 1.0), 1e30))))
        drift, flow, spread = drifts[index] / 2.0**doublings, flows[index], noises[index]
        power, term = np.eye(size), diffusions[index] / 2.0**doublings
        for order in range(1, 13):
            flow += power
            spread += term
            _multiply(drift, power, size, out)
            _multiply(drift, term, size, out)
            for i in range(size):
                for j in range(i + 1):
                    term[i, j] = term[j, i] = (term[i, j] + term[j, i]) / (order + 1)
            power /= order
        for _ in range(doublings):
            power[:], term[:] = flow, spread
            _advance(power, term, spread, out)
            _multiply(power, flow, size, out)
    return flows, noises


@compiled
def combine(flows: Array, noises: Array, kinds: Array, rows: Array) -> tuple[Array, Array]:
    """The flows and noises over runs of steps (run, step), with the sum of their samples as a last entry.

    Each run has one more row than steps, for the state that it starts from.
    """
    modes, size = flows.shape[1], flows.shape[2]
    flow, noise = np.zeros((2, len(kinds), modes, size + 1, size + 1))
    out = np.empty((size + 1, size + 1))
    for run in range(len(kinds)):
        for mode in range(modes):
            carried, spread = flow[run, mode], noise[run, mode]
            for i in range(size):
                carried[i, i], carried[size, i] = 1.0, rows[run, 0, i]
            for step in range(kinds.shape[1]):
                kind, row = kinds[run, step], rows[run, step + 1]
                _multiply(flows[kind, mode], carried, size, out)
                _advance(flows[kind, mode], noises[kind, mode], spread, out)
                for k in range(size):
                    for j in range(size + 1):
                        carried[size, j] += row[k] * carried[k, j]
                        spread[size, j] += row[k] * spread[k, j]
                for k in range(size):
                    for j in range(size + 1):
                        spread[j, size] += row[k] * spread[j, k]
    return flow, noise


@compiled
def sample_moments(
    flows: Array, noises: Array, kinds: Array, rows: Array, mean: Array, covariance: Array, skipped: int
) -> Array:
    """Shaped (mode, sample, 1 + sample): the mean, and then the covariance with each sample up to this one."""
    (modes, size), count = mean.shape, len(kinds) - skipped
    seen, out = np.zeros((modes, count, count + 1)), np.empty((size, max(size, count + 1)))
    for mode in range(modes):
        carried, spread = np.zeros((size, count + 1)), covariance[mode].copy()
        carried[:, 0] = mean[mode]
        for step in range(len(kinds)):
            kind, index = kinds[step], step - skipped
            _multiply(flows[kind, mode], carried, max(index, 0) + 1, out)
            _advance(flows[kind, mode], noises[kind, mode], spread, out)
            if index >= 0:
                for i in range(size):
                    for k in range(size):
                        carried[i, index + 1] += spread[i, k] * rows[step, k]
                    for j in range(index + 2):
                        seen[mode, index, j] += rows[step, i] * carried[i, j]
    return seen


@compiled
def condition(flows: Array, noises: Array, kinds: Array, rows: Array, covariance: Array) -> tuple[Array, Array]:
    """How each unit innovation moves the mean (sample, mode, n), and the covariance given all samples."""
    modes, size = covariance.shape[0], covariance.shape[1]
    kicks, final, out = np.zeros((len(kinds), modes, size)), covariance.copy(), np.empty((size, size))
    for mode in range(modes):
        spread = final[mode]
        for step in range(len(kinds)):
            _advance(flows[kinds[step], mode], noises[kinds[step], mode], spread, out)
            kick, variance = kicks[step, mode], 0.0
            for i in range(size):
                for k in range(size):
                    kick[i] += spread[i, k] * rows[step, k]
                variance += rows[step, i] * kick[i]
            # A detector may have no noise, and then a sample that is known already tells nothing.
            kick *= 1 / np.sqrt(variance) if variance > 0 else 0.0
            for i in range(size):
                for k in range(i + 1):
                    spread[i, k] = spread[k, i] = spread[i, k] - kick[i] * kick[k]
    return kicks, final
