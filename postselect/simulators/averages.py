"""The unconditional evolution: what is left when all records are averaged over."""

import warnings

import numpy as np
import numpy.typing as npt

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError, PostselectWarning
from postselect.models import arguments
from postselect.models.gaussian import GaussianModel, linear_system, quadrature_labels
from postselect.models.master import average_states
from postselect.models.normal_modes import NormalModes
from postselect.models.quantum import Operators, cutoff_doubts
from postselect.models.systems import Model, equations_of
from postselect.simulators.evolution import Evolution


def unconditional(model: Model, times: npt.ArrayLike) -> Evolution:
    """Solve the master equation of a model at `times`, which rise from 0 or later.

    Args:
        model: A named model, a `GaussianModel` or a `QuantumModel`.
        times: In the inverse unit of the model's rates.

    Returns:
        The means and covariances of the state that is averaged over all records.

    Raises:
        InputError: If the times do not rise, or the model is too large.

    >>> print(ps.unconditional(ps.Oscillator(initial="0+5"), [0, 10]).covariances.values[:, 0, 0].round(3))
    [3.    7.772]
    """
    when = arguments.real_part("times", arguments.finite_array("times", times, None)).ravel()
    if not when.size or when[0] < 0 or np.any(np.diff(when) <= 0):
        raise InputError("times must rise, from 0 or later.")
    equations = equations_of(model, float(when[-1]))
    if isinstance(equations, Operators):
        states = average_states(equations, when)
        rows = equations.at_cutoff
        for note in cutoff_doubts(equations, states[:, rows, rows].real.sum(1).max(keepdims=True)):
            warnings.warn(note, PostselectWarning, stacklevel=2)
        means, covariances = equations.moments(states.transpose(1, 2, 0))
        arrays = {"means": means, "covariances": covariances, "states": states}
        return Evolution(equations, arrays, when.tolist(), equations.labels)
    modes = equations.modes if isinstance(equations, GaussianModel) else equations.geometry.sites
    require_memory(64 * modes**2 * (len(when) + 1), f"The covariances of {modes} modes", "Ask for fewer times.")
    means, covariances = map(np.array, zip(*(_gaussian_moments(equations, time) for time in when), strict=True))
    return Evolution(equations, {"means": means, "covariances": covariances}, when.tolist(), quadrature_labels(modes))


def _gaussian_moments(equations: GaussianModel | NormalModes, time: float) -> tuple[Array, Array]:
    if isinstance(equations, GaussianModel):
        return linear_system(equations).unconditional(time)
    covariance = equations.covariance(equations.solve(lambda batch: batch.unconditional(time)[1]))
    return np.zeros(len(covariance)), covariance
