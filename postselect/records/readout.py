"""The noise of the final measurement, as a run stores it in the attribute `calibration`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.geometry import Geometry
from postselect.records.outcomes import outcome_geometry
from postselect.records.quadratures import same_angle
from postselect.records.schema import json_attr


@dataclass(frozen=True, eq=False)
class ReadoutNoise:
    """An outcome is a gain near 1 times the quadrature at `angle`, plus noise. An angle of None stands for any."""

    angle: float | None
    #: The noise's covariance between sites. A single row stands for all its translations.
    noise: Array
    #: The covariance of the errors of the noise on one site and of the gain.
    errors: Array
    #: The error that the removal of cross-talk leaves in a correlation, over the outcome's variance.
    crosstalk_error: float = 0.0

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        angle = None if stored["angle"] is None else float(stored["angle"])
        noise, errors = np.array(stored["noise"], float), np.array(stored["errors"], float).reshape(2, 2)
        return cls(angle, noise, errors, float(stored.get("crosstalk_error", 0)))

    def matrix(self, geometry: Geometry) -> Array:
        if len(self.noise) == geometry.sites:
            return self.noise
        require_memory(64 * geometry.sites**2, f"The readout noise of {geometry}", "Analyse fewer sites.")
        sites = np.arange(geometry.sites)
        return self.noise[0, geometry.separation(sites[:, None], sites)]

    @property
    def variance(self) -> float:
        return float(self.noise.diagonal().mean())

    def errors_of(self, value: Array | float, noise: Array | float) -> tuple[Array | float, Array | float]:
        """The two independent errors that the calibration gives a covariance `value`, from which `noise` was taken."""
        (of_noise, _), of_gain = np.linalg.cholesky(self.errors + np.diag(1e-9 * self.errors.diagonal() + 1e-300))
        share = of_noise / self.variance if self.variance else 0.0
        return noise * share + 2 * value * of_gain[0], 2 * value * of_gain[1]

    def taken_off(self, measured: float, error: float, noise: float) -> tuple[float, float]:
        """A covariance less `noise`, and its whole error."""
        return measured - noise, float(np.hypot(error, np.hypot(*self.errors_of(measured - noise, noise))))

    def to_dict(self) -> dict[str, Any]:
        arrays = {"noise": self.noise.tolist(), "errors": self.errors.tolist()}
        return {"angle": self.angle, **arrays, "crosstalk_error": self.crosstalk_error}


def readout_noises(run: xr.Dataset) -> list[ReadoutNoise]:
    """One for each final angle that was calibrated."""
    sites = outcome_geometry(run).sites
    try:
        found = [ReadoutNoise.from_dict(one) for one in json_attr(run, "calibration", {}).get("readout", [])]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The attribute calibration is damaged: {error!r}.") from error
    if any(one.noise.shape not in ((1, sites), (sites, sites)) for one in found):
        raise InputError(f"The attribute calibration is not for {sites} site(s). Select a site with --site (site=...).")
    return found


def noise_at(noises: Sequence[ReadoutNoise], angle: float) -> ReadoutNoise | None:
    if not noises:
        return None
    for one in noises:
        if one.angle is None or same_angle(one.angle, angle):
            return one
    raise InputError(f"The run's calibration has no readout noise for the angle {angle:g}.")


def as_attribute(noises: Sequence[ReadoutNoise], **more: Any) -> str:
    return json.dumps({"readout": [one.to_dict() for one in noises], **more})


def as_stated(run: xr.Dataset, variance: float, error: float) -> dict[str, str]:
    """The attributes for a noise that the user measured, alike at all angles and independent between sites."""
    if "outcome" not in run or readout_noises(run):
        raise InputError("A readout noise can be stated only for outcomes that have no calibration of their own.")
    return {
        "calibration": as_attribute(
            [ReadoutNoise(None, variance * np.eye(1, run.outcome.shape[1]), np.diag([error**2, 0]))]
        )
    }


def for_one_site(run: xr.Dataset, site: int) -> dict[str, str]:
    """The attributes that a run needs when only `site` is kept."""
    noises = [replace(one, noise=one.matrix(outcome_geometry(run))[[site]][:, [site]]) for one in readout_noises(run)]
    return {"calibration": as_attribute(noises)} if noises else {}


def for_joined(runs: Sequence[xr.Dataset]) -> dict[str, str]:
    """The attributes of these runs' shots together. Calibrations that differ are independent."""
    noises = [readout_noises(run) for run in runs]
    if not any(noises):
        return {}
    if not all(noises):
        raise InputError("Some of the files have a calibrated readout and some have none, so they cannot be joined.")
    joined = []
    for angle in dict.fromkeys(one.angle for own in noises for one in own):
        parts: dict[str, tuple[ReadoutNoise, int]] = {}
        for run, own in zip(runs, noises, strict=True):
            shots = run.sizes["shot"] if angle is None else int(np.sum(same_angle(run.angle.values, angle)))
            if shots and (one := noise_at(own, angle or 0.0)):
                key = run.attrs["calibration"]
                parts[key] = one, shots + (parts[key][1] if key in parts else 0)
        joined += [replace(mixture(list(parts.values())), angle=angle)] if parts else []
    return {"calibration": as_attribute(joined)}


def mixture(parts: Sequence[tuple[ReadoutNoise, int]]) -> ReadoutNoise:
    """The noise of so many shots from each of some independent calibrations."""
    shares = [(one, shots / sum(count for _, count in parts)) for one, shots in parts]
    noise, errors = np.sum([w * one.noise for one, w in shares], 0), np.sum([w**2 * one.errors for one, w in shares], 0)
    return ReadoutNoise(
        parts[0][0].angle, noise, errors, float(np.linalg.norm([w * one.crosstalk_error for one, w in shares]))
    )
