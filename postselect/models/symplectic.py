"""Gaussian states by their covariance matrices, which may carry leading axes."""

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.models.gaussian import symplectic_form
from postselect.models.statespace.system import matrix_root


def on_one_site(angles: Array) -> Array:
    """What each angle's variance takes from v_x, u and v_p."""
    return np.stack([np.cos(angles) ** 2, np.sin(2 * angles), np.sin(angles) ** 2], axis=-1)


def symplectic_values(covariances: Array) -> Array:
    values = np.linalg.eigvals(symplectic_form(covariances.shape[-1] // 2) @ covariances)
    return np.maximum(np.sort(np.abs(np.imag(values)))[..., ::2], 1e-12)


def mode_entropy(values: Array) -> Array:
    occupation = np.maximum(values - 0.5, 0)
    return scipy.special.xlog1py(occupation + 1, occupation) - scipy.special.xlogy(occupation, occupation)


def pure_part(covariances: Array) -> Array:
    """The covariances with the same normal modes, and every symplectic eigenvalue ½."""
    root = matrix_root(covariances)
    turned = root @ symplectic_form(root.shape[-1] // 2) @ root
    squares, vectors = np.linalg.eigh(turned @ turned.mT)
    return root @ (vectors / np.sqrt(np.maximum(squares, 1e-12))[..., None, :]) @ vectors.mT @ root / 2


def nearest_pure(variances: Array, angles: Array) -> Array:
    """Pure 2 by 2 covariances that fit variances (..., angle), all of which have about the same relative error."""
    design, variances = on_one_site(angles), np.maximum(variances, 1e-3)
    v_x, u, v_p = np.moveaxis(variances @ np.linalg.pinv(design).T, -1, 0)
    v_x, v_p = np.maximum(v_x, 1e-3), np.maximum(v_p, 1e-3)
    u = np.clip(u, -np.sqrt(v_x * v_p), np.sqrt(v_x * v_p))
    for _ in range(12):  # Gauss and Newton's steps in log v_x and u.
        v_p, zero = (0.25 + u**2) / v_x, np.zeros_like(u)
        model = np.stack([v_x, u, v_p], -1) @ design.T
        slopes = design @ np.stack(
            [np.stack(row, -1) for row in ((v_x, zero), (zero, zero + 1), (-v_p, 2 * u / v_x))], -2
        )
        slopes /= model[..., None]
        step = np.linalg.solve(slopes.mT @ slopes + 1e-3 * np.eye(2), slopes.mT @ np.log(variances / model)[..., None])
        v_x, u = v_x * np.exp(np.clip(step[..., 0, 0], -1, 1)), u + np.clip(step[..., 1, 0], -0.5, 0.5)
    return np.stack([v_x, u, (0.25 + u**2) / v_x], -1)[..., [[0, 1], [1, 2]]]
