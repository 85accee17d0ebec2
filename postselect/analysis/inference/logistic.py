"""Logistic regression for any number of classes."""

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.fitter import minimise

#: The width of each coefficient's prior, for features of about unit size. It keeps a perfect separation finite.
_WIDTH = 6.0


def fit_logistic(features: Array, classes: Array, count: int, start: Array | None = None) -> Array:
    """Coefficients (class, feature), with which the softmax of their products with the features gives the chances."""
    shape, seen = (count - 1, features.shape[1]), np.eye(count)[classes]

    def odds(values: Array) -> Array:
        return np.hstack([np.zeros((len(features), 1)), features @ values.reshape(shape).T])

    def deviance(values: Array) -> float:
        logs = odds(values)
        logs -= logs.max(1, keepdims=True)
        return float(2 * (np.log(np.exp(logs).sum(1)).sum() - np.vdot(seen, logs)) + values @ values / _WIDTH**2)

    def linearise(values: Array) -> tuple[Array, Array]:
        chances = scipy.special.softmax(odds(values), 1)[:, 1:]
        blocks = [
            [features.T @ (features * (chances[:, i] * ((i == j) - chances[:, j]))[:, None]) for j in range(count - 1)]
            for i in range(count - 1)
        ]
        pull = ((seen[:, 1:] - chances).T @ features).ravel() - values / _WIDTH**2
        return pull, np.block(blocks) + np.eye(len(values)) / _WIDTH**2

    first = np.zeros(shape) if start is None else start[1:]
    found = minimise(deviance, linearise, first.ravel(), scales=5.0, tolerance=0.05, restarts=None).values
    return np.vstack([np.zeros(shape[1]), found.reshape(shape)])
