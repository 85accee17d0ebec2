"""Numbers with error bars."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from postselect._typing import Array

_STRETCHES, _PIECE = 30, 2**15
_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Estimate:
    """A value and its error, which is one standard deviation.

    >>> print(ps.Estimate(0.393193, 0.00556))
    0.3932 ± 0.0056
    """

    value: float
    error: float

    def __str__(self) -> str:
        if not (math.isfinite(self.value) and 0 < self.error < math.inf):
            return f"{self.value:.6g} ± {self.error:.2g}"
        last = math.floor(math.log10(self.error)) - 1
        first = math.floor(math.log10(max(abs(self.value), self.error)))
        if -4 <= first <= 6 and last <= 3:
            value, error = (f"{round(x, -last):z.{max(0, -last)}f}" for x in (self.value, self.error))
            return f"{value} ± {error}"
        return f"({self.value / 10**first:z.{first - last}f} ± {self.error / 10**first:.{first - last}f})e{first}"

    def __float__(self) -> float:
        return self.value

    def to_dict(self) -> dict[str, float]:
        return {"value": self.value, "error": self.error}


@dataclass(frozen=True)
class Score:
    """How one filter did.

    Attributes:
        residual_variance: Mean square of outcome − estimator on held-out shots. It is the paper's cost plus
            the conditional variance, which is the same for every filter.
        excess: How far that lies above the best filter's. The shots are the same, so its error is far smaller.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> ps.compare(run, ["wiener"])[0].method
    'wiener'
    """

    method: str
    residual_variance: Estimate
    excess: Estimate

    def to_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "residual_variance": self.residual_variance.to_dict(),
            "excess": self.excess.to_dict(),
        }


def spread(values: Array) -> Array:
    """The standard deviation along the first axis. Millions of values are taken in pieces that stay in the cache."""
    if values.ndim > 1 or len(values) <= _PIECE:
        return values.std(0, ddof=1)
    mean, pieces = values.mean(), (values[start : start + _PIECE] for start in range(0, len(values), _PIECE))
    return np.sqrt(sum(np.vdot(left := one - mean, left) for one in pieces) / (len(values) - 1))


def mean_of(values: Array) -> Estimate:
    """The mean of one value a shot. Its error grows if the values drift along the run."""
    error = spread(values) / math.sqrt(len(values)) * drift_factor(values)
    return Estimate(float(values.mean()), float(error))


def ratio_of(numerator: Array, denominator: Array) -> Estimate:
    """The ratio of two means over the same shots."""
    ratio = float(numerator.mean() / denominator.mean())
    return Estimate(ratio, mean_of((numerator - ratio * denominator) / denominator.mean()).error)


def stratified(values: Array, group: Array) -> Array:
    """Values with the same mean, without the differences between groups whose sizes the experimenter chose."""
    counts = np.maximum(np.bincount(group), 1)
    columns = values.reshape(len(values), -1).T
    deviations = columns - np.array([np.bincount(group, one) / counts for one in columns])[:, group]
    return values.mean(0) + (deviations * np.sqrt(counts / np.maximum(counts - 1, 1))[group]).T.reshape(values.shape)


def drift_factor(values: Array) -> float:
    """How much more long stretches of the run differ than independent shots would; 1 unless that is clear."""
    if len(values) < 100 * _STRETCHES or not (usual := spread(values)) > 0:
        return 1.0
    length = len(values) // _STRETCHES
    means = values[: length * _STRETCHES].reshape(_STRETCHES, length).mean(1)
    excess = float(means.var(ddof=1) * length / usual**2)
    limit = scipy.special.chdtri(_STRETCHES - 1, _FALSE_ALARM) / (_STRETCHES - 1)
    return math.sqrt(excess) if excess > limit else 1.0
