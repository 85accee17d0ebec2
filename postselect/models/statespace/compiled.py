"""The loops over samples of the Kalman filter and smoother, compiled."""

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array
from postselect.models.statespace.system import LinearSystem


def whitened(system: LinearSystem, dt: float, records: Array) -> tuple[Array, Array]:
    """For one channel, from a mean of 0: the innovations (time, row) over their spread, and their variances."""
    step = system.sampled(dt)
    matrices = (step.transition, step.readout[0], step.state_noise, step.cross_noise[:, 0], system.covariance)
    flow, readout, noise, cross, start = (np.array(one, float, order="C") for one in matrices)
    return _filter(flow, readout, noise, cross, float(step.record_noise[0, 0]), start, records)


@compiled
def _filter(
    flow: Array, readout: Array, noise: Array, cross: Array, white: float, covariance: Array, records: Array
) -> tuple[Array, Array]:
    size, (samples, rows) = len(flow), records.shape
    left, variances = np.empty((samples, rows)), np.empty(samples)
    mean, moved = np.zeros((size, rows)), np.empty((size, rows))
    carried, gain = np.empty((size, size)), np.empty(size)
    variance, change = white, 1.0
    for t in range(samples):
        if change > 1e-13:
            variance, change = white, 0.0
            for i in range(size):
                gain[i] = cross[i]
                for j in range(size):
                    variance += readout[i] * covariance[i, j] * readout[j]
                    carried[i, j] = 0
                    for k in range(size):
                        carried[i, j] += flow[i, k] * covariance[k, j]
                    gain[i] += carried[i, j] * readout[j]
            for i in range(size):
                for j in range(i + 1):
                    value = noise[i, j] - gain[i] * gain[j] / variance
                    for k in range(size):
                        value += carried[i, k] * flow[j, k]
                    change = max(change, abs(value - covariance[i, j]) / (abs(value) + 1e-300))
                    covariance[i, j] = covariance[j, i] = value
        variances[t] = variance = max(variance, 1e-3 * white)
        error = left[t]
        for r in range(rows):
            error[r] = records[t, r]
        for i in range(size):
            for r in range(rows):
                error[r] -= readout[i] * mean[i, r]
        for i in range(size):
            for r in range(rows):
                moved[i, r] = gain[i] / variance * error[r]
            for j in range(size):
                for r in range(rows):
                    moved[i, r] += flow[i, j] * mean[j, r]
        mean, moved = moved, mean
        for r in range(rows):
            error[r] *= variance**-0.5
    return left, variances


@compiled
def forward(
    flow: Array, readout: Array, gains: Array, edges: Array, targets: Array, records: Array
) -> tuple[Array, Array]:
    """From a mean of 0, with one gain between each two `edges`: the targets at every edge of the samples (shot, target,
    time + 1), and the innovations of the records (shot, channel, time)."""
    (shots, channels, samples), size = records.shape, len(flow)
    found, errors = np.zeros((shots, len(targets), samples + 1)), np.empty_like(records)
    for shot in range(shots):
        mean, moved = np.zeros(size), np.empty(size)
        for block in range(len(edges) - 1):
            for t in range(edges[block], edges[block + 1]):
                for c in range(channels):
                    error = records[shot, c, t]
                    for j in range(size):
                        error -= readout[c, j] * mean[j]
                    errors[shot, c, t] = error
                for i in range(size):
                    value = 0.0
                    for j in range(size):
                        value += flow[i, j] * mean[j]
                    for c in range(channels):
                        value += gains[block, i, c] * errors[shot, c, t]
                    moved[i] = value
                for i in range(size):
                    mean[i] = moved[i]
                for k in range(len(targets)):
                    value = 0.0
                    for j in range(size):
                        value += targets[k, j] * mean[j]
                    found[shot, k, t + 1] = value
    return found, errors


@compiled
def backward(closed: Array, seen: Array, spreads: Array, edges: Array, errors: Array, found: Array) -> None:
    """Add to the filtered targets what the later innovations say, as `kalman_smoother` does."""
    (shots, channels, _), size = errors.shape, closed.shape[1]
    for shot in range(shots):
        pull, moved = np.zeros(size), np.empty(size)
        for block in range(len(edges) - 2, -1, -1):
            for t in range(edges[block + 1] - 1, edges[block] - 1, -1):
                for i in range(size):
                    value = 0.0
                    for j in range(size):
                        value += closed[block, j, i] * pull[j]
                    for c in range(channels):
                        value += seen[block, i, c] * errors[shot, c, t]
                    moved[i] = value
                for i in range(size):
                    pull[i] = moved[i]
                for k in range(found.shape[1]):
                    value = 0.0
                    for j in range(size):
                        value += spreads[block, k, j] * pull[j]
                    found[shot, k, t] += value
