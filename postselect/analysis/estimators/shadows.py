"""Bounds on the mean purity, entropy and negativity of trajectories, which hold however wrong the filter is.

A filter gives a state σ from each record. The shot's readouts give a "shadow" s, which is noisy but whose mean is the
true state ρ. Anything linear in s is therefore measured without bias, and the bounds are linear in it (Garratt and
Altman, arXiv:2305.20092). Here s is σ plus the weighted misses of σ, which has the same mean and less noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate, mean_of, stratified
from postselect.analysis.estimators.chances import less_errors
from postselect.analysis.filters.chances import signs_of
from postselect.models.qubits import algebra

#: σ's eigenvalues are raised to this before their logarithm is taken.
_FLOOR = 2e-3
_DRAWS = 400
#: Transposing the second qubit turns its y over.
_TRANSPOSED = np.tile([1, 1, -1, 1], 4)


@dataclass(frozen=True)
class Figures:
    """The entropy is in nats, and of the first qubit. One qubit has no negativity."""

    #: Lower bounds on `purity` and `negativity`, and `entropy_lower` and `entropy_upper`.
    bounds: dict[str, Estimate]
    #: The means of the filter's own states, and the values of the average state.
    model: dict[str, float]
    average: dict[str, Estimate]


def covers_all_axes(data: Shots) -> bool:
    """Whether the shots of every label were read along every pattern of axes."""
    qubits = data.outcome.shape[1]
    if data.axes is None or qubits > 2 or len(data.axes) < 3**qubits:
        return False
    return len(np.unique(data.level.astype(int) * len(data.axes) + data.setting)) == len(np.unique(data.level)) * len(
        data.axes
    )


def readings(data: Shots, undo: Array | None = None) -> tuple[Array, Array]:
    """(shot, component): the product of outcomes that measures each component, and whether the shot measured it."""
    assert data.values is not None
    assert data.axes is not None
    products, measured = np.ones((data.shots, 1)), np.ones((data.shots, 1), bool)
    for qubit, (classes, axis) in enumerate(zip(data.classes.T, data.axes[data.setting].T, strict=True)):
        signs = signs_of(data.values) @ (np.eye(2) if undo is None else undo[qubit])
        own = np.column_stack([np.ones(data.shots), np.eye(3)[axis] * signs[classes, None]])
        products = (products[:, :, None] * own[:, None]).reshape(data.shots, -1)
        measured = (
            measured[:, :, None] & np.column_stack([np.ones(data.shots, bool), np.eye(3, dtype=bool)[axis]])[:, None]
        ).reshape(data.shots, -1)
    return products, measured


def figures_of(data: Shots, states: Array, own: Array, undo: Array | None = None) -> Figures:
    """`states` stand for σ in the bounds, and `own` are the filter's own. `undo` replaces the stated errors'."""
    level, size = data.level.astype(int), math.isqrt(states.shape[1])
    states = algebra.vector(algebra.physical(states))
    slopes, offsets = _linear_bounds(states)

    def measure(undone: Array) -> list[Estimate]:
        products, measured = readings(data, undone)
        shares = (
            np.array([np.bincount(level, one) for one in measured.T]).T / np.maximum(np.bincount(level), 1)[:, None]
        )
        shadows = states + measured / shares[level] * (products - states)
        rows = [np.sum(slopes[name] * shadows, 1) / size + offsets.get(name, 0) for name in slopes]
        return [*(mean_of(stratified(one, level)) for one in rows), *_of_the_average(stratified(shadows, level))]

    found = less_errors(data, measure) if undo is None else measure(undo)
    model = {name: float(one.mean()) for name, one in _quantities(own).items()}
    return Figures(dict(zip(slopes, found, strict=False)), model, dict(zip(model, found[len(slopes) :], strict=True)))


def _linear_bounds(states: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each bound is the mean of Tr(A s) plus a number. These are the components of A, and that number."""
    size = math.isqrt(states.shape[1])

    def surprise(components: Array) -> Array:
        return -algebra.vector(algebra.of_eigenvalues(np.log, algebra.physical(components, _FLOOR)))

    whole = first = surprise(states)
    if size == 4:
        first = np.zeros(states.shape)
        first[:, ::4] = 2 * surprise(states[:, ::4])
    slopes = {"purity": 2 * states, "entropy_lower": first - whole, "entropy_upper": first}
    if size == 4:
        values, vectors = np.linalg.eigh(algebra.matrix(states * _TRANSPOSED))
        slopes["negativity"] = (
            -algebra.vector((vectors * (values < -1e-9)[:, None]) @ algebra.dagger(vectors)) * _TRANSPOSED
        )
    return slopes, {"purity": -np.sum(states**2, 1) / size}


def _quantities(states: Array) -> dict[str, Array]:
    size = math.isqrt(states.shape[1])
    length = np.minimum(np.linalg.norm(states[:, :: size // 2 * (size // 2)][:, 1:], axis=1), 1 - 1e-12)
    found = {
        "purity": np.sum(states**2, 1) / size,
        "entropy": -sum(one * np.log(one) for one in ((1 + length) / 2, (1 - length) / 2)),
    }
    if size == 4:
        found["negativity"] = np.maximum(-np.linalg.eigvalsh(algebra.matrix(states * _TRANSPOSED)), 0).sum(1)
    return found


def _of_the_average(shadows: Array) -> list[Estimate]:
    """The errors come from draws around the mean, and so include the bias that its noise causes."""
    mean, rng = shadows.mean(0), np.random.default_rng(0)
    sizes, axes = np.linalg.eigh(np.cov(shadows.T) / len(shadows))
    changes = rng.standard_normal((_DRAWS, len(mean))) @ (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
    found = _quantities(np.vstack([mean, mean + changes, mean - changes]))
    # At the edge of entanglement half of the draws give exactly 0, which would hide how far the others reach.
    return [Estimate(float(one[0]), float(np.quantile(np.abs(one[1:] - one[0]), 0.955) / 2)) for one in found.values()]
