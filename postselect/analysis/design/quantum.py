"""The exact filter of any stated model. The detector, and any settings asked for, are fitted to the records."""

from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check, convergence
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.design.analytic import gaussian_filter
from postselect.analysis.design.fitting import Fit, Options, fit_scale
from postselect.analysis.design.given import detector_of
from postselect.analysis.design.stated import Stated
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.replaying import ReplayFilter
from postselect.analysis.inference.fitter import Optimum, minimise
from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.normal_modes import NormalModes
from postselect.models.quantum import Operators, cutoff_doubts
from postselect.models.replay import replay
from postselect.models.splitting import split
from postselect.models.statespace.kalman import kalman_filter
from postselect.models.step_size import choose_substeps
from postselect.models.systems import Model, System, equations_of
from postselect.records.chunks import first_records

#: The likelihood is taken on as many first shots as this many multiplications allow.
_PILOT_WORK = 2e9


def fit(data: Shots, options: Options) -> Fit:
    stated, sampling = Stated.of(data, options, "quantum"), data.sampling
    likelihood = _Likelihood(stated, options.fit, data)
    model, notes, info = likelihood.model, list(stated.checks), {}
    if options.fit or isinstance(likelihood.equations, Operators):
        optimum = likelihood.greatest()
        model, gain, offset = likelihood.unpack(best := optimum.values)
        information = optimum.information + np.diag(1e-9 * optimum.information.diagonal() + 1e-12)
        errors = np.sqrt(np.linalg.inv(information).diagonal())
        found = {name: Estimate(float(best[k]), float(errors[k])) for k, name in enumerate(options.fit)}
        info = {"parameters": {name: one.to_dict() for name, one in found.items()}, "fitted_shots": likelihood.shots}
        notes.append(convergence("the model to the records", [optimum.status], "Start it nearer the truth."))
    equations = equations_of(model, stated.duration)
    shape: Filter
    if isinstance(equations, Operators):
        for angle in set(stated.angles.ravel()):
            equations.quadratures(angle)
        assert not isinstance(model, GaussianModel)
        shape = ReplayFilter(
            method="quantum",
            info=info | detector_of(data),
            _sampling=sampling,
            _angles=stated.angles,
            _scale=np.ones(len(stated.angles)),
            _shift=np.zeros(stated.angles.shape),
            _model=model,
            _samples=data.samples,
            _substeps=likelihood.substeps,
            _gain=gain,
            _offset=offset,
        )
        replayed = replay(shape._splitting, likelihood.substeps, likelihood.signal(gain, offset))
        notes += [Check("cutoff", False, note) for note in cutoff_doubts(equations, replayed.at_cutoff)]
    else:
        # For a Gaussian model the master equation is the Kalman filter.
        shape = gaussian_filter(equations, sampling, data.samples, stated.angles, method="quantum", info=info)
    return replace(fit_scale(data, shape)[0], checks=notes)


class _Likelihood:
    """The parameters are the fitted settings, then each site's log gain and offset, in units of the noise."""

    def __init__(self, stated: Stated, names: tuple[str, ...], data: Shots) -> None:
        self._names, self._duration, self._dt = names, stated.duration, data.sampling.dt
        self.model, self.equations = stated.model, equations_of(stated.model, stated.duration)
        fields = dict(self.model) if isinstance(self.model, System) else {}
        numeric = [name for name, value in fields.items() if isinstance(value, float)]
        if any(name not in numeric for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"Cannot fit {', '.join(names)}. This model can fit, once each: {', '.join(numeric) or 'nothing'}."
            )
        if names and isinstance(self.equations, NormalModes):
            raise InputError("The quantum filter cannot fit a lattice's settings. The record filter does that.")
        if "kerr" in names and not isinstance(self.equations, Operators):
            raise InputError("To fit kerr, start it from a value other than 0.")
        self.substeps, work = 1, 2000 * data.samples * data.sampling.geometry.sites
        if isinstance(self.equations, Operators):
            self.substeps = choose_substeps(self.equations, self._dt, data.samples)
            if "levels" in fields:  # A cutoff that moved with the settings would make the likelihood jump.
                self.model = self._changed({"levels": self.equations.dims[0]})
            work = self.equations.size ** (2 if self.equations.stays_pure else 3) * data.samples * self.substeps
        wanted = int(np.clip(_PILOT_WORK / work, 100, 5000))
        self._records = first_records(data.run, 0, least=wanted if names else min(wanted, 1000))
        self.shots = len(self._records)
        if data.samples < 3 or not np.diff(self._records).any((0, 2)).all():
            raise InputError("record is constant, or has under 3 samples: the detector's gain cannot be found.")
        # Second differences hold little but the white noise, whose strength is known.
        self._gain = np.sqrt(np.mean(np.diff(self._records, 2) ** 2, (0, 2)) / 6 * self._dt)
        self._offset = self._records.mean((0, 2))
        self._start = np.array([*(fields[name] for name in names), *np.zeros(2 * len(self._gain))])

    def _changed(self, settings: dict[str, float]) -> Model:
        return (
            type(self.model)(**dict(self.model) | settings)
            if settings and isinstance(self.model, System)
            else self.model
        )

    def unpack(self, parameters: Array) -> tuple[Model, Array, Array]:
        log_gain, shift = parameters[len(self._names) :].reshape(2, -1)
        model = self._changed(dict(zip(self._names, parameters.tolist(), strict=False)))
        return model, self._gain * np.exp(log_gain), self._offset + shift * np.abs(self._gain) / np.sqrt(self._duration)

    def signal(self, gain: Array, offset: Array) -> Array:
        return (self._records - offset[:, None]) / gain[:, None]

    def __call__(self, parameters: Array) -> Array:
        """Of each shot; −∞ for settings that are not allowed."""
        try:
            model, gain, offset = self.unpack(parameters)
        except InputError:
            return np.full(self.shots, -np.inf)
        equations, signal = equations_of(model, self._duration), self.signal(gain, offset)
        if isinstance(equations, Operators):
            values = replay(split(equations, self._dt / self.substeps), self.substeps, signal).log_likelihood
        else:
            assert isinstance(equations, GaussianModel)
            values = kalman_filter(linear_system(equations), self._dt, signal).log_likelihood
        return values - signal.shape[2] * np.log(np.abs(gain)).sum()

    def greatest(self) -> Optimum:
        best = self._maximum()
        for site in range(len(self._gain)):
            # A model with no preferred direction cannot tell the sign; the outcomes then settle it.
            self._gain[site] *= -1
            other = self._maximum() if abs(self._deviance(best.values) - best.deviance) > 10 else best
            if other.deviance < best.deviance - 10:
                best = other
            else:
                self._gain[site] *= -1
        return best

    def _deviance(self, parameters: Array) -> float:
        return -2 * float(self(parameters).sum())

    def _maximum(self) -> Optimum:
        """The information comes from the scatter of the shots' scores (Berndt, Hall, Hall and Hausman)."""
        scales = np.where(self._start, np.abs(self._start), 1.0)

        def linearise(values: Array) -> tuple[Array, Array]:
            columns = []
            for step in np.diag(0.01 * scales):
                ends = [(sign, one) for sign in (1, -1) if np.isfinite(one := self(values + sign * step)).all()]
                (far, ahead), (near, behind) = ends if len(ends) == 2 else (*ends, (0, self(values)))
                columns.append((ahead - behind) / ((far - near) * step.sum()))
            scores = np.column_stack(columns)
            return scores.sum(0), len(scores) * np.atleast_2d(np.cov(scores.T))

        return minimise(self._deviance, linearise, self._start, scales=scales / 2, tolerance=0.1, rounds=25, restarts=1)
