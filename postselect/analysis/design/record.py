"""The Kalman filter of a model that is fitted to the records alone. Outcomes give only its scale."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.design.analytic import gaussian_filter, turned_filter
from postselect.analysis.design.fitting import Fit, Options, assumed_angles, fit_scale
from postselect.analysis.design.lattice_basis import to_modes
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.inference import rates
from postselect.analysis.inference.fitter import Status
from postselect.analysis.inference.oscillators import DAMPING, FREQUENCY, fit_oscillators, system_of
from postselect.errors import InputError
from postselect.models.normal_modes import NormalModes
from postselect.models.statespace.kalman import kalman_taps
from postselect.records.chunks import first_records

_PILOT_SAMPLES = 20_000_000
#: One site with many short shots gains little from more than these.
_PILOT_SHOTS = 30_000
_BANDS = 9


def fit(data: Shots, options: Options) -> Fit:
    angles, notes = assumed_angles(data, "record")
    geometry = data.sampling.geometry
    if geometry.sites > 1 and not geometry.periodic:
        raise InputError(f"The record filter takes one site or a uniform ring or torus, and this is {geometry}.")
    records = first_records(data.run, min(_PILOT_SAMPLES, _PILOT_SHOTS * data.samples * geometry.sites))
    shapes, misfit, statuses = (_one_site if geometry.sites == 1 else _lattice)(records, data, angles)
    # The two shapes differ in the sign of h0, which only matters between x and p.
    oblique = np.abs(np.sin(2 * angles)).max() > 1e-6
    fits = [fit_scale(data, shape)[0] for shape in shapes[: 1 + oblique]]
    result = min(fits, key=lambda one: float(np.mean((data.outcome - one.held_out) ** 2)))
    return replace(result, checks=[*notes, *rates.checks_of(misfit, statuses)])


def _one_site(records: Array, data: Shots, angles: Array) -> tuple[list[LinearFilter], bool, list[Status]]:
    found = fit_oscillators(records[:, 0])
    labels = {"method": "record", "info": rates.describe_fit(found, data.sampling.dt), "level": records.mean()}
    system = system_of(found.modes)
    # The outcome is taken to be the quadrature of the whole signal: x is Σs, and p is Σv/ω.
    momentum = np.zeros((len(found.modes), 2))
    momentum[:, 1] = 1 / np.maximum(found.modes[:, FREQUENCY], 1e-9)
    taps, constants = kalman_taps(system, np.vstack([system.readout, momentum.ravel()]), 1.0, data.samples)
    signs = (np.array([1, sign])[:, None, None] for sign in (1, -1))
    return (
        [turned_filter(sign * taps, constants, data.sampling, angles, **labels) for sign in signs],
        found.misfit,
        [found.status],
    )


def _lattice(records: Array, data: Shots, angles: Array) -> tuple[list[LinearFilter], bool, list[Status]]:
    """Fit narrow bands of momenta as single sites, and then the dispersion J0 − 2J Σ cos q to those."""
    from postselect.models.systems import equations_of  # The named models are slow to load.
    from postselect.models.systems.lattice import Lattice

    geometry, dt = data.sampling.geometry, data.sampling.dt
    modes, cosines = to_modes(records - records.mean(), geometry)
    order = np.argsort(cosines, kind="stable")
    width = int(np.clip(2000 // len(records), 1, max(1, geometry.sites // 100)))
    starts = np.unique(np.linspace(0, geometry.sites - width, _BANDS).astype(int))
    bands = [order[start : start + width] for start in starts]
    fits = [fit_oscillators(modes[:, band].reshape(-1, data.samples), several=False) for band in bands]
    design = np.array([[1, -2 * cosines[band].mean()] for band in bands])
    quantities = {
        ("j0", "j"): lambda modes: abs(modes[0, FREQUENCY]) / dt,
        ("eta_gamma_squared",): lambda modes: rates.strength(modes[0]) / dt**2,
    }
    damped = [one for one in fits if one.free[0, DAMPING]]
    found: dict[str, Estimate] = {}
    misfit = False
    for names, quantity in quantities.items():
        values, poor = _weighted_fit(design[:, : len(names)], [one.estimate(quantity) for one in fits])
        found |= dict(zip(names, values, strict=True))
        misfit |= poor
    if 2 * len(damped) > len(fits):
        dampings = [one.estimate(lambda modes: modes[0, DAMPING] ** 2 / dt) for one in damped]
        (found["damping"],), _ = _weighted_fit(np.ones((len(damped), 1)), dampings)
    slowest = max(fits[:: max(1, len(fits) - 1)], key=lambda one: rates.poles(one.modes)[0].real)
    edge = rates.describe_fit(slowest, dt)
    parameters = {name: one.to_dict() for name, one in found.items()} | {
        "memory_time": edge["parameters"]["memory_time"]
    }
    info: dict[str, Any] = {
        "parameters": parameters,
        "poles": edge["poles"],
        "unidentified": list(rates.UNIDENTIFIED),
    }

    def shape(sign: int) -> LinearFilter:
        settings = {name: sign * found[name].value for name in ("j0", "j")}
        settings |= {"gamma": found["eta_gamma_squared"].value ** 0.5, "damping": float(found.get("damping", 0))}
        equations = equations_of(Lattice(sites=geometry.shape, **settings), 0)
        assert isinstance(equations, NormalModes)
        labels: dict[str, Any] = {"method": "record", "info": info, "_level": float(records.mean())}
        return gaussian_filter(equations, data.sampling, data.samples, angles, **labels)

    return (
        [shape(1), shape(-1)],
        misfit or 2 * sum(one.misfit for one in fits) > len(fits),
        [one.status for one in fits],
    )


def _weighted_fit(design: Array, points: list[Estimate]) -> tuple[list[Estimate], bool]:
    """Linear least squares, with errors that grow if the fit is poor; and whether it is."""
    values, errors = np.array([(one.value, one.error) for one in points]).T
    scaled = design / errors[:, None]
    covariance = np.linalg.pinv(scaled.T @ scaled)
    best = covariance @ scaled.T @ (values / errors)
    scatter = np.sum((values / errors - scaled @ best) ** 2) / max(1, len(values) - len(best))
    spread = np.sqrt(covariance.diagonal() * max(1, scatter))
    return list(itertools.starmap(Estimate, zip(best.tolist(), spread.tolist(), strict=True))), bool(scatter > 9)
