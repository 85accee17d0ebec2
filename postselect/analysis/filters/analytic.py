"""The Kalman filter of a stated Gaussian model, exact for sampled records."""

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.filters.fitting import Fit, Options, fit_scale
from postselect.analysis.filters.linear import LinearFilter, filter_from_taps
from postselect.analysis.observations import Observations, Sampling
from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel, linear_system, outcome_rows
from postselect.models.riccati import kalman_taps
from postselect.models.systems import Model, System, equations_of, from_description
from postselect.records.schema import SAMPLES, json_attr


def stated_model(run: xr.Dataset, options: Options) -> Model | None:
    """The user's model, or else the one that the station's settings describe."""
    if options.model is not None:
        return options.model
    description = json_attr(run, "nominal_model")
    return from_description(description) if isinstance(description, dict) else None


def fit(data: Observations, options: Options) -> Fit:
    """The model gives the shape. The detector's gain, sign and offset are cross-fitted."""
    model = stated_model(data.run, options)
    if model is None:
        raise InputError(
            "The analytic filter needs a model, and the data state none. Give its settings with "
            "--model KEY=VALUE (model=... in Python), or use a learned filter."
        )
    if data.sampling.time_units == SAMPLES:
        raise InputError("The analytic filter needs the sample interval. Give it with --dt.")
    notes = []
    if np.isnan(data.angles).any():
        notes.append("The data do not say which quadrature was measured; the analytic filter takes it to be x.")
    shape = kalman_filter(model, data.sampling, data.samples, np.nan_to_num(data.angles))
    result, _ = fit_scale(data, shape)
    result.warnings.extend(notes)
    return result


def kalman_filter(model: Model, sampling: Sampling, samples: int, angles: Array) -> LinearFilter:
    """The filter at unit detector gain, for shots of exactly `samples` samples."""
    duration = samples * sampling.dt
    equations = model._linear_equations(duration) if isinstance(model, System) else equations_of(model, duration)
    if not isinstance(equations, GaussianModel):
        raise InputError("The analytic filter needs a Gaussian model.")
    sites = sampling.geometry.sites
    if equations.geometry.sites != sites:
        raise InputError(f"The model's geometry is {equations.geometry}, but the data's is {sampling.geometry}.")
    targets = np.vstack([outcome_rows(equations, 0), outcome_rows(equations, np.pi / 2)])
    taps, constants = kalman_taps(linear_system(equations), targets, sampling.dt, samples)
    turn = np.stack([np.cos(angles), np.sin(angles)])
    return filter_from_taps(
        np.einsum("qai,qijt->aijt", turn, taps.reshape(2, sites, sites, samples)),
        np.einsum("qai,qi->ai", turn, constants.reshape(2, sites)),
        sampling=sampling,
        angles=angles,
        method="analytic",
    )
