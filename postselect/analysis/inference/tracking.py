"""Following a device's phases through a run, and holding its shots against the device's model.

Everything is taken to first order about the fit that the run started with. The station is turned by each step that is
found, so a kind of trial stays the same from the device's point of view, and its slopes are worked out only once.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.device import DeviceFit, Misfit, Tangent, uses_means
from postselect.analysis.inference.trials import Trial

#: The degrees by which the phases may be off on average over the run, beyond what the first fit leaves open.
_SLACK = 1.0
#: A step whose χ² is larger shows that the phases move faster than was assumed.
_SURPRISE = 14


@dataclass(frozen=True, eq=False)
class Pooled:
    """What all the trials so far say: a `shift` from the first fit with its `covariance`, in widths of the priors."""

    shift: Array
    covariance: Array
    misfit: Misfit | None = None


@dataclass(frozen=True)
class Step:
    #: By how many degrees each phase offset should change, and the error of that.
    degrees: dict[str, float]
    error: float
    #: Of the trials since the step before.
    misfit: Misfit
    found: Pooled


class Tracker:
    """A Kalman filter, in which the phases walk at random and the other constants stand still."""

    def __init__(self, fit: DeviceFit) -> None:
        self._fit, self._device = fit, fit.device
        self._phases = [index for index, name in enumerate(fit.priors) if name in fit.device.phases()]
        self._widths = np.array(list(fit.priors.values()))[self._phases]
        self._state, self._covariance = np.zeros(len(fit.priors)), fit.covariance
        self._tangents: dict[Hashable, Tangent] = {}
        self._all: dict[Hashable, Trial] = {}
        self._fresh: list[tuple[Hashable, Trial]] = []

    def observe(self, kind: Hashable, trial: Trial) -> None:
        if kind not in self._tangents:
            self._tangents[kind] = Tangent(self._device, self._fit.priors, trial)
        self._fresh.append((kind, trial))

    def turned_to(self, offsets: dict[str, float], step: Step | None) -> None:
        """The station now has these phase offsets: from a `step`, or after a jump, which spoils the last trials."""
        if step is None:
            self._covariance = self._widened(self._covariance, 5 * _SLACK)
        else:
            self._all, self._state, self._covariance = self._merged(), step.found.shift.copy(), step.found.covariance
            self._state[self._phases] = 0
        self._device, self._fresh = replace(self._device, **offsets), []

    def _merged(self) -> dict[Hashable, Trial]:
        merged = dict(self._all)
        for kind, trial in self._fresh:
            merged[kind] = merged[kind] + trial if kind in merged else trial
        return merged

    def step(self, drift: float) -> Step:
        """What the trials since the last step call for, if each phase should have drifted by about `drift` degrees."""
        fresh, own = self._fresh, np.ix_(self._phases, self._phases)
        prior = self._widened(self._covariance, drift)
        for _ in range(4):
            found = self._solve(fresh, self._state, prior)
            moved, expected = found.shift[self._phases], (prior - found.covariance)[own]
            if moved @ np.linalg.pinv(expected, 1e-6) @ moved < _SURPRISE:
                break
            prior = self._widened(prior, 3 * float(np.abs(moved * self._widths).max()))
        names = [list(self._fit.priors)[index] for index in self._phases]
        error = float(np.max(np.sqrt(np.maximum(expected.diagonal(), 0)) * self._widths))
        assert found.misfit is not None
        return Step(dict(zip(names, (moved * self._widths).tolist(), strict=True)), error, found.misfit, found)

    def pooled(self) -> Pooled:
        start = np.zeros(len(self._state))
        if not (trials := self._merged()):
            return Pooled(start, self._fit.covariance)
        return self._solve(list(trials.items()), start, self._widened(self._fit.covariance, _SLACK))

    def _widened(self, covariance: Array, degrees: float) -> Array:
        wider = covariance.copy()
        wider[self._phases, self._phases] += (degrees / self._widths) ** 2
        return wider

    def _solve(self, trials: list[tuple[Hashable, Trial]], mean: Array, covariance: Array) -> Pooled:
        parts = [self._tangents[kind].normal_equations(one) for kind, one in trials]
        pull, information, chi_square = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        before = np.linalg.inv(covariance)
        after = np.linalg.inv(before + information)
        shift = after @ (before @ mean + pull)
        left = chi_square - 2 * pull @ shift + shift @ information @ shift + (shift - mean) @ before @ (shift - mean)
        return Pooled(shift, after, Misfit.of(float(left), [one for _, one in trials], uses_means(self._fit.priors)))
