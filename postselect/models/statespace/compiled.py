"""The fast path of `kalman_filter` for one channel: its innovations, in a loop quick enough to fit a system with."""

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array
from postselect.models.statespace.system import LinearSystem


def whitened(system: LinearSystem, dt: float, records: Array) -> tuple[Array, Array]:
    """For a start of mean 0 and no inputs: the innovations (time, row) over their spread, and their variances."""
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
