"""Solving S f = g when S and g are noisy, for features that are sorted by how much they should matter."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from postselect._typing import Array


@dataclass(frozen=True)
class Solution:
    weights: Array
    #: The effective number of parameters.
    freedom: float
    #: An estimate of the variance left on new data.
    risk: float


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor, with just enough on the diagonal that dependent features do no harm."""
    diagonal = covariance.diagonal()
    for ridge in (1e-11, 1e-8, 1e-5):
        try:
            return np.linalg.cholesky(covariance + np.diag(ridge * (np.abs(diagonal) + 1e-3 * diagonal.mean())))
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance of the features is not positive")


def solve_shrunk(covariance: Array, count: float, *, trusted: int = 0, caution: float = 0.0) -> Solution:
    """Regress the last column of a covariance on the others, with blockwise James-Stein shrinkage.

    The features are made orthogonal in their order, and cut into blocks of growing size. Each block is
    scaled by the share of its explained variance that exceeds what noise alone would explain.

    Args:
        covariance: Of the features and, last, the target.
        count: The number of independent rows behind it.
        trusted: This many first features are known to matter, and are not shrunk.
        caution: By how many standard deviations a block must beat the noise.
    """
    size = len(covariance) - 1
    root = lower_root(covariance)
    projections = root[-1, :-1]
    noise = root[-1, -1] ** 2 / max(count - size - 1, 1)
    factors = np.ones(size)
    freedom = float(trusted)
    start = trusted
    while start < size:
        block = slice(start, min(size, start + 4 + (start - trusted) // 4))
        width = block.stop - start
        explained = float(projections[block] @ projections[block])
        expected = (width + caution * np.sqrt(2 * width)) * noise
        factor = factors[block] = 1 - expected / explained if explained > expected else 0.0
        # Stein's count: the factor itself moves with the data.
        freedom += width * factor + 2 * (1 - factor) * (factor > 0)
        start = block.stop
    weights = scipy.linalg.solve_triangular(root[:-1, :-1].T, factors * projections, check_finite=False)
    left = root[-1, -1] ** 2 + float(((1 - factors) ** 2 * projections**2).sum())
    return Solution(weights, freedom, left + 2 * freedom * noise)
