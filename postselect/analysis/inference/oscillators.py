"""Oscillators in white noise, fitted to records alone by their exact likelihood. Time is counted in samples.

Each mode adds s to the record, with ds = (v − γs/2) dt and dv = (−ω²s − γv/2) dt plus noise. In units of the
detector's noise, s is 2√(ηΓ) x, and the back-action feeds v at the rate 4ηΓ²h0².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.fitter import Status, least_squares, measured_axes
from postselect.analysis.inference.shrinkage import lower_root
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.parts import Frame
from postselect.analysis.inference.spectral.roles import centre_of
from postselect.errors import InputError
from postselect.models.statespace.compiled import whitened
from postselect.models.statespace.system import LinearSystem
from postselect.records.spectrum import Periodogram

_MOST_VALUES = 400_000
_MOST_MODES = 4
MISFIT_CHANCE = 1e-5
#: By how much of twice the log-likelihood an oscillator, or its damping, must improve the fit.
_WORTH_A_MODE, _WORTH_DAMPING = 40.0, 16.0
#: The columns of a mode's parameters. All but the first are square roots, so that 0 is within reach.
FREQUENCY, FORCE, START_S, START_V, DAMPING, JITTER = range(6)


def system_of(modes: Array) -> LinearSystem:
    """The state is (s₁, v₁, s₂, v₂, …)."""
    drift = [[[-(one[DAMPING] ** 2) / 2, 1], [-(one[FREQUENCY] ** 2), -(one[DAMPING] ** 2) / 2]] for one in modes]
    size = 2 * len(modes)
    return LinearSystem(
        drift=scipy.linalg.block_diag(*drift),
        diffusion=np.diag(modes[:, [JITTER, FORCE]].ravel() ** 2),
        readout=np.tile([[1.0, 0.0]], len(modes)),
        cross=np.zeros((size, 1)),
        mean=np.zeros(size),
        covariance=np.diag(modes[:, [START_S, START_V]].ravel() ** 2),
    )


@dataclass(frozen=True, eq=False)
class Records:
    """Columns (time, row) with the same second moments as the records, and how many records they stand for."""

    columns: Array
    count: int

    @classmethod
    def of(cls, records: Array) -> "Records":
        """From (shot, time). Many short shots shrink to a square matrix; of long ones only the first are used."""
        shots, samples = records.shape
        centred = records - records.mean(0 if shots >= 30 else None)
        if samples < 8 or not centred.any():
            raise InputError("A model cannot be fitted to records that are constant, or shorter than 8 samples.")
        centred /= centred.std()
        if samples < shots and samples**2 <= _MOST_VALUES:
            return cls(lower_root(centred.T @ centred), shots - (shots >= 30))
        kept = centred[: max(1, _MOST_VALUES // samples), :_MOST_VALUES]
        return cls(np.ascontiguousarray(kept.T), len(kept))

    @property
    def values(self) -> int:
        return self.count * len(self.columns)

    def residuals(self, modes: Array) -> Array:
        """Their least squares is the greatest likelihood, whatever the detector's gain."""
        left, variances = whitened(system_of(modes), 1.0, self.columns)
        return left.ravel() * math.exp(np.log(variances).mean() / 2)

    def deviance(self, modes: Array) -> float:
        left = self.residuals(modes) if len(modes) else self.columns.ravel()
        return self.values * math.log(left @ left)


@dataclass(frozen=True, eq=False)
class Oscillators:
    """A fit. `modes` has one row of parameters for each oscillator, of which the `free` ones were varied."""

    records: Records
    modes: Array
    free: Array
    status: Status = "not converged"

    @cached_property
    def deviance(self) -> float:
        return self.records.deviance(self.modes)

    def _with(self, values: Array) -> Array:
        modes = self.modes.copy()
        modes[self.free] = values
        return modes

    @property
    def _scales(self) -> Array:
        """A change that matters, for each free parameter."""
        scales = []
        for one in self.modes:
            slow = 1 / len(self.records.columns)
            frequency = abs(one[FREQUENCY]) + slow
            rate = min(abs(one[FORCE]) / frequency, abs(one[FORCE]) ** 0.5) + one[DAMPING] ** 2 + slow
            speed = frequency + rate
            scales.append([rate, rate * speed, rate**0.5, rate**0.5 * speed, rate**0.5, rate])
        return np.array(scales)[self.free]

    def refined(self) -> "Oscillators":
        found = least_squares(
            lambda values: self.records.residuals(self._with(values)),
            self.modes[self.free],
            count=self.records.values,
            scales=self._scales,
            rounds=25,
        )
        return Oscillators(self.records, np.abs(self._with(found.values)), self.free, found.status)

    @cached_property
    def _axes(self) -> Array:
        return measured_axes(
            lambda values: self.records.deviance(self._with(values)), self.modes[self.free], self._scales
        )

    def estimate(self, function: Callable[[Array], float]) -> Estimate:
        """A function of the parameters, with its error. A square near 0 has its error from the curvature."""
        best, value = self.modes[self.free], function(self.modes)
        ends = np.array([[function(self._with(best + sign * axis)) for sign in (1, -1)] for axis in self._axes])
        return Estimate(float(value), float(np.sqrt(np.sum((ends - value) ** 2) / 2)))

    @property
    def misfit(self) -> bool:
        """Whether what the model leaves is clearly not white noise of one strength."""
        left, count = self.records.residuals(self.modes).reshape(self.records.columns.shape), self.records.count
        left /= np.sqrt(np.sum(left**2) / self.records.values)
        lags = range(1, min(50, len(left) // 2))
        excess = [np.vdot(left[lag:], left[:-lag]) ** 2 / (count * (len(left) - lag)) for lag in lags]
        excess += [
            (np.sum(part**2) - count * len(part)) ** 2 / (2 * count * len(part)) for part in np.array_split(left, 8)
        ]
        return bool(scipy.special.chdtrc(len(excess), np.sum(excess)) < MISFIT_CHANCE)


def fit_oscillators(records: Array, *, several: bool = True) -> Oscillators:
    """Fit one oscillator to the records (shot, time), or if that fails one for each line of their spectrum."""
    data = Records.of(records)
    fit = _one_oscillator(data)
    if not data.deviance(np.empty((0, 6))) - fit.deviance > _WORTH_A_MODE:
        raise InputError("The records look like white noise, so no model can be fitted to them alone.")
    if several and fit.misfit and records.shape[1] >= 64:
        rows = records[: max(1, 1_000_000 // records.shape[1]), None]
        found = TraceFit.of(
            lambda shots, times: rows[shots, :, times], len(rows), rows.shape[2], Frame(1, False, 0, 0), Guide()
        )
        lines = [(one["frequency"], one.width) for one in found.modes if isinstance(one, Resonance) and centre_of(one)]
        if 2 <= len(lines) <= _MOST_MODES:
            larger = _on_lines(data, lines)
            fit = larger if fit.deviance - larger.deviance > _WORTH_A_MODE else fit
    return fit


def _one_oscillator(data: Records) -> Oscillators:
    """Start from the best of a few frequencies and strengths. Damping is kept only if the records ask for it."""
    samples = len(data.columns)
    power = Periodogram.of(data.columns[:, :64].T, tapered=0, padding=2).power
    smooth = (np.convolve(power, np.hanning(width), "same") for width in (3, 2 * int(samples**0.5) + 3))
    guesses = [
        np.array([[frequency, rate * (frequency + rate), start, start * frequency, 0, 0]])
        for frequency in sorted({max(1, int(np.argmax(one))) * np.pi / samples for one in smooth})
        for rate in np.geomspace(max(0.3 / samples, 1e-4), 2, 8)
        for start in np.sqrt(rate) * np.array([1, 10])
    ]
    undamped = Oscillators(data, min(guesses, key=data.deviance), np.arange(6)[None] < DAMPING).refined()
    modes, rate = undamped.modes.copy(), undamped._scales[0]
    modes[0, [DAMPING, JITTER]] = (0.3 * rate) ** 0.5, 0.3 * rate
    damped = Oscillators(data, modes, np.ones((1, 6), bool)).refined()
    return damped if undamped.deviance - damped.deviance > _WORTH_DAMPING else undamped


def _on_lines(data: Records, lines: list[tuple[float, float]]) -> Oscillators:
    """Damped oscillators that start from these angular frequencies and damping rates."""
    guesses = [
        np.array([[w, size * rate**0.5 * w, size, size * w, rate**0.5, size * rate**0.5] for w, rate in lines])
        for size in np.geomspace(0.01, 100, 9)
    ]
    return Oscillators(data, min(guesses, key=data.deviance), np.ones((len(lines), 6), bool)).refined()
