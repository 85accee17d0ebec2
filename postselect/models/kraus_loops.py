"""The inner loops of a measurement step on a batch of kets, whose last axis is the shot.

If `uniform` holds numbers, the step draws the signal dI/dt, and `signal` holds its white noise on entry. If it is
empty, the step is told the signal. Either way `norm` gets the squared norm that each ket came in with, and the kets
leave scaled by their Kraus operator over that norm.
"""

import math

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array


@compiled
def _decay(exponent: np.float32) -> np.float32:
    """exp(−exponent) to 3e-7, in a form that the compiler vectorises. The floor at 2⁻²⁹ avoids subnormal numbers."""
    power = min(exponent * np.float32(1.4426950408889634), np.float32(29))
    whole = np.int32(power + np.float32(0.5))
    rest = (np.float32(whole) - power) * np.float32(0.6931471805599453)
    series = np.float32(1 / 120) + rest * np.float32(1 / 720)
    for coefficient in (np.float32(1 / 24), np.float32(1 / 6), np.float32(1 / 2), np.float32(1), np.float32(1)):
        series = coefficient + rest * series
    return series * np.int32((np.int32(127) - whole) << 23).view(np.float32)


@compiled
def measure_diagonal(kets: Array, values: Array, step: float, uniform: Array, signal: Array, norm: Array) -> None:
    """Channels with eigenvalues λ: pick an eigenstate, draw 2λ + noise, and apply exp(−step (λ − signal/2)²)."""
    size, shots = kets.shape
    norm[:] = 0
    for j in range(size):
        for s in range(shots):
            norm[s] += kets[j, s].real ** 2 + kets[j, s].imag ** 2
    if len(uniform):
        left, picked = uniform * norm, np.zeros(shots, np.int32)
        for j in range(size - 1):
            for s in range(shots):
                left[s] -= kets[j, s].real ** 2 + kets[j, s].imag ** 2
                picked[s] += np.int32(left[s] > 0)
        for c in range(len(values)):
            for s in range(shots):
                signal[c, s] += 2 * values[c, picked[s]]
    scale, exponent, quarter = norm ** np.float32(-0.5), np.empty(shots, np.float32), np.float32(step / 4)
    for j in range(size):
        exponent[:] = 0
        for c in range(len(values)):
            twice = values[c, j] + values[c, j]
            for s in range(shots):
                exponent[s] += (twice - signal[c, s]) ** 2
        for s in range(shots):
            weight = scale[s] * _decay(quarter * exponent[s])
            kets[j, s] = complex(kets[j, s].real * weight, kets[j, s].imag * weight)


@compiled
def measure_folded(kets: Array, values: Array, step: float, uniform: Array, signal: Array, norm: Array) -> None:
    """The same for one channel with eigenvalues ±λ, on kets shaped (parity, real or imaginary, pair, shot)."""
    even_re, even_im, odd_re, odd_im = kets[0, 0], kets[0, 1], kets[1, 0], kets[1, 1]
    pairs, shots = even_re.shape
    below = np.zeros((pairs + 1, shots), kets.dtype)
    for j in range(pairs):
        before, after = below[j], below[j + 1]
        for s in range(shots):
            after[s] = before[s] + (even_re[j, s] ** 2 + even_im[j, s] ** 2 + odd_re[j, s] ** 2 + odd_im[j, s] ** 2)
    scale = np.empty_like(norm)
    for s in range(shots):
        norm[s] = below[pairs, s]
        scale[s] = np.float32(0.5) / np.sqrt(norm[s])
    if len(uniform):
        target, picked = uniform * norm, np.zeros(shots, np.int32)
        for j in range(1, pairs):
            for s in range(shots):
                picked[s] += np.int32(below[j, s] < target[s])
        for s in range(shots):
            j = picked[s]
            plus = ((even_re[j, s] + odd_re[j, s]) ** 2 + (even_im[j, s] + odd_im[j, s]) ** 2) / 2
            signal[s] += 2 * values[j] if target[s] - below[j, s] < plus else -2 * values[j]
    quarter = np.float32(step / 4)
    same, mixed = np.empty(shots, kets.dtype), np.empty(shots, kets.dtype)
    for j in range(pairs):
        twice = values[j] + values[j]
        for s in range(shots):
            up = _decay(np.float32(quarter * (twice - signal[s]) ** 2))
            down = _decay(np.float32(quarter * (twice + signal[s]) ** 2))
            same[s], mixed[s] = scale[s] * (up + down), scale[s] * (up - down)
        for part in range(2):
            even, odd = kets[0, part, j], kets[1, part, j]
            for s in range(shots):
                even[s], odd[s] = same[s] * even[s] + mixed[s] * odd[s], mixed[s] * even[s] + same[s] * odd[s]


@compiled
def measure_general(branches: Array, step: float, uniform: Array, signal: Array, norm: Array) -> Array:
    """Homodyne a detector mode with 0, 1 or 2 quanta, to each of which belongs a row of `branches`."""
    _, size, shots = branches.shape
    overlap = np.zeros((3, 3, shots), norm.dtype)
    for k in range(3):
        for m in range(k + 1):
            total = overlap[m, k]
            for j in range(size):
                one, other = branches[k, j], branches[m, j]
                for s in range(shots):
                    total[s] += one[s].real * other[s].real + one[s].imag * other[s].imag
    weights = np.empty((3, shots), norm.dtype)
    for s in range(shots):
        norm[s] = overlap[0, 0, s] + overlap[1, 1, s] + overlap[2, 2, s]
        if len(uniform):
            signal[s] = _quadrature(overlap[:, :, s], norm[s], uniform[s]) / math.sqrt(step)
        y = signal[s] * math.sqrt(step)
        scale = math.exp(-min(y * y / 4, 20)) / math.sqrt(norm[s])
        weights[0, s], weights[1, s], weights[2, s] = scale, scale * y, scale * (y * y - 1) / math.sqrt(2)
    kets = np.zeros((size, shots), branches.dtype)
    for j in range(size):
        for k in range(3):
            for s in range(shots):
                kets[j, s] += complex(branches[k, j, s].real * weights[k, s], branches[k, j, s].imag * weights[k, s])
    return kets


@compiled
def _quadrature(overlap: Array, norm: float, uniform: float) -> float:
    """Invert the distribution of the detector mode's quadrature: a Gaussian times a sum of Hermite polynomials."""
    root = math.sqrt(2)
    a1 = 2 * (overlap[0, 1] + root * overlap[1, 2]) / norm
    a2 = (overlap[1, 1] + root * overlap[0, 2] + 2 * overlap[2, 2]) / norm
    a3, a4 = root * overlap[1, 2] / norm, overlap[2, 2] / 2 / norm
    low, high, y = -7.0, 7.0, a1
    for _ in range(60):
        gaussian, square = math.exp(-y * y / 2) / math.sqrt(2 * math.pi), y * y
        he2, he3, he4 = square - 1, y * (square - 3), square * (square - 6) + 3
        miss = math.erfc(-y / root) / 2 - gaussian * (a1 + a2 * y + a3 * he2 + a4 * he3) - uniform
        low, high = (low, y) if miss > 0 else (y, high)
        change = miss / max(gaussian * (1 + a1 * y + a2 * he2 + a3 * he3 + a4 * he4), 1e-30)
        if abs(change) < 1e-4:
            return y - change
        y = y - change if low < y - change < high else (low + high) / 2
    return y
