"""The Kalman filter of a stated Gaussian model, exact for sampled records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Fit, Options, fit_scale
from postselect.analysis.filters.kalman import KalmanFilter
from postselect.analysis.filters.linear import LinearFilter, LocalFilter, factor_taps, filter_from_taps
from postselect.analysis.filters.uniform import UniformFilter
from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel, linear_system, outcome_rows
from postselect.models.normal_modes import NormalModes
from postselect.models.quantum import Operators
from postselect.models.statespace.kalman import kalman_taps
from postselect.models.statespace.system import LinearSystem
from postselect.records.sampling import Sampling

#: From a system, the rows to estimate, dt and a number of samples to taps and constants; see `kalman_taps`.
Solver = Callable[[LinearSystem, Array, float, int], tuple[Array, Array]]


def fit(data: Shots, options: Options) -> Fit:
    """The model gives the shape. The detector's gain, sign and offset are cross-fitted."""
    from postselect.analysis.design.stated import Stated  # The named models are slow to load.

    stated = Stated.of(data, options, "analytic")
    equations = stated.linear_equations()
    if isinstance(equations, Operators):
        raise InputError("The analytic filter needs a Gaussian model. For this one use quantum or regression.")
    result, _ = fit_scale(
        data, gaussian_filter(equations, data.sampling, data.samples, stated.angles, method="analytic")
    )
    result.checks.extend(stated.checks)
    return result


def gaussian_filter(
    equations: GaussianModel | NormalModes,
    sampling: Sampling,
    samples: int,
    angles: Array,
    solver: Solver = kalman_taps,
    **labels: Any,
) -> LinearFilter:
    """The filter at unit detector gain, for shots of exactly `samples` samples."""
    sites, turn = sampling.geometry.sites, np.stack([np.cos(angles), np.sin(angles)])
    if isinstance(equations, GaussianModel):
        require_memory(100 * sites * equations.modes * samples, "This model's filter", "Use a learned one.")
        targets = np.vstack([outcome_rows(equations, 0), outcome_rows(equations, np.pi / 2)])
        taps, constants = solver(system := linear_system(equations), targets, sampling.dt, samples)
        turned = np.einsum("qai,qik->aik", turn, targets.reshape(2, sites, -1))
        return turned_filter(
            taps, constants, sampling, angles, kind=KalmanFilter, _system=system, _targets=turned, **labels
        )
    taps = equations.solve(lambda batch: solver(batch, np.eye(2), sampling.dt, samples)[0][:, :, 0])
    basis, _ = factor_taps(taps[np.argsort(equations.frequencies)[:: max(1, sites // 500)]], 1e-6)
    weights = (taps @ basis).transpose(1, 2, 0)  # (x or p, component, mode)
    shared = {
        "_sampling": sampling,
        "_angles": angles,
        "_scale": np.ones(len(angles)),
        "_shift": np.zeros(angles.shape),
    }
    labels |= shared | {"_basis": basis}
    if equations.shapes is None and sampling.geometry == equations.geometry and np.all(angles == angles[:, :1]):
        kernel = equations.to_sites(weights.astype(complex)).real / np.sqrt(sites)
        return UniformFilter(
            _offsets=np.arange(sites), _kernel=np.einsum("qa,qkr->ark", turn[..., 0], kernel), **labels
        )
    require_memory(8 * (4 + 3 * len(angles)) * sites**2 * basis.shape[1], "This model's filter", "Use a learned one.")
    matrices = np.einsum("qai,qkij->aijk", turn, equations.matrix(weights))
    return LocalFilter(_sources=np.broadcast_to(np.arange(sites), (sites, sites)), _weights=matrices, **labels)


def turned_filter(taps: Array, constants: Array, sampling: Sampling, angles: Array, **labels: Any) -> LinearFilter:
    """From taps (target, source, time) and constants for all x and then all p, to the filter for these angles."""
    sites, turn = sampling.geometry.sites, np.stack([np.cos(angles), np.sin(angles)])
    return filter_from_taps(
        np.einsum("qai,qijt->aijt", turn, taps.reshape(2, sites, sites, -1)),
        np.einsum("qai,qi->ai", turn, constants.reshape(2, sites)),
        sampling=sampling,
        angles=angles,
        **labels,
    )
