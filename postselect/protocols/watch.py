"""Watching a station while it takes a run: its phases, its model, and what its readout adds."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check
from postselect.analysis.inference.device import DeviceFit, Misfit
from postselect.analysis.inference.readout import Readout
from postselect.analysis.inference.tracking import Step, Tracker
from postselect.analysis.inference.trials import Setup, Trial
from postselect.protocols import lab_checks, phases
from postselect.protocols.knobs import KnobWatch
from postselect.protocols.lab import Lab
from postselect.records.readout import ReadoutNoise

#: The share of a run's shots that is spent on the phases between its batches.
_SHARE = 0.1
#: They are corrected after so many shots, or after so many seconds and a fifth of those shots.
_SHOTS, _SECONDS = 500, 20.0
#: The drift that is expected, in degrees in a second and between any two corrections.
_DRIFT, _LEAST_DRIFT = 0.1, 0.3
#: A step of more degrees is beyond first order. So often at most are the phases then searched for anew.
_JUMP, _MOST_JUMPS = 15.0, 3


def _is_gross(misfit: Misfit) -> bool:
    return misfit.significance > 8 and misfit.excess > 0.1


class Watch:
    """`settings` end a shot in each of the `angles`. `fit` is that of the shots before the run."""

    def __init__(self, lab: Lab, fit: DeviceFit, angles: Sequence[float], settings: Sequence[dict[str, Any]]) -> None:
        self._lab, self._fit, self._tracker = lab, fit, Tracker(fit)
        self._stated = replace(lab.stated_device(), shot_noise=fit.device.shot_noise)
        self._coarsely, record = lab.coarsely, lab.digitizer.samples(lab["timing.duration"])
        self._setups: list[Setup] = []
        for one in settings:
            with lab.changed(one):
                self._setups.append(lab.setup())
        self._knobs = KnobWatch(lab, settings)
        pairs = list(zip(angles, self._setups, strict=True))
        self.readouts = [Readout.design(fit, setup, record, angle) for angle, setup in pairs]
        self._expected = [self._variances(replace(setup, samples=record), angle) for angle, setup in pairs]
        self._record = record
        self._swings = [self._swing(setup) for setup in self._setups]
        self._offsets, knobs = lab.phase_offsets(as_constants=True), lab.knobs()
        self._occupation = lab_checks.first_occupation(lab, fit, self._setups[0].knobs)
        self._fixed = [*lab_checks.of_settings(lab, knobs, fit.device), lab_checks.of_start(lab, self._occupation)]
        self._plain = self._stated.is_plain(knobs) and not any(one.name == "gates" for one in self._fixed)
        self._sound = all(one.passed is not False for one in self.checks_of_model())
        self._steps: list[float] = []
        self._jumps: list[tuple[int, int]] = []
        #: The shots of this sitting, those since the phases were last measured, and the number of the run's next one.
        self._taken = self._since = self._next = 0
        #: Whether those last shots show a jump by themselves, which is all that a run that breaks off can tell.
        self._spoilt = False

    def _variances(self, setup: Setup, angle: float) -> dict[str, float]:
        """Those that the station's file leads one to expect."""
        chain, found = setup.chain(self._stated), {"angle": angle}
        for name, one in (("conditional_variance", chain), ("unconditional_variance", chain.unobserved())):
            variance = self._stated.site_covariance(one, setup.knobs, setup.geometry, angle).diagonal().mean()
            found[name] = float(f"{variance:.4g}")
        return found

    def steadied(self, turn: int, signals: Array) -> Array:
        """A burst (shot, site, time) without the swing that the drive's drift since the last correction gives its mean.

        A drive that is a tenth of a degree off swings a large spin by more than the mean of a burst scatters. That is
        a displacement of the first state, common to the shots, so taking it off changes no conditional variance.
        """
        if (swing := self._swings[turn]) is None or len(signals) < 16:
            return signals
        (mean, shape), record = swing, self._record
        basis = np.column_stack([shape[:record], np.ones(record)])
        size = np.linalg.lstsq(basis, signals[:, 0, :record].mean(0) - mean[:record])[0][0]
        return signals - np.float32(size * shape)

    def _swing(self, setup: Setup) -> Array | None:
        """The mean signal, and how it follows the first p of a spin; None unless the record shows that."""
        if self._lab.signal == "pumps" or not (setup.knobs["drive"].windows and setup.knobs["probe"].windows):
            return None
        response = (chain := setup.chain(self._fit.device)).response()[0]
        seen, noise = response[: self._record, 1], self._fit.device.detection(setup.knobs)[0] ** 2 / 2 / setup.dt
        return np.array([response @ chain.mean[0], response[:, 1]]) if seen.var() * len(seen) > noise else None

    def observe(self, turn: int, signals: Array, *, whole: bool) -> None:
        """Take a burst (shot, site, time) that ends in the angle number `turn`. Unless `whole`, it is only counted."""
        self._knobs.observe(turn, self._next)
        self._taken, self._since = self._taken + len(signals), self._since + len(signals)
        self._next += len(signals)
        if whole and len(signals) > 1:
            now, setup = self._lab.phase_offsets(as_constants=True), self._setups[turn]
            turns = {name.removesuffix("_phase_offset"): now[name] - one for name, one in self._offsets.items()}
            trial = Trial.of(replace(setup, knobs=setup.knobs.turned(turns)), [signals], **self._coarsely)
            self._tracker.observe(turn, trial)
            self._spoilt = self._sound and _is_gross(self._tracker.step(self._drift).misfit)

    @property
    def _seconds(self) -> float:
        return self._since * self._lab.digitizer.timing.period

    @property
    def _drift(self) -> float:
        return max(_LEAST_DRIFT, _DRIFT * math.sqrt(self._seconds))

    @property
    def _stretch(self) -> tuple[int, int]:
        return self._next - self._since, self._next - 1

    def correct_if_due(self, shot: int) -> None:
        """Before the run's shot of this number."""
        lab, self._next = self._lab, shot
        if self._since < (_SHOTS if self._seconds < _SECONDS else _SHOTS / 5):
            return
        step, jumped = self._judge(self._tracker)
        present, largest = lab.phase_offsets(as_constants=True), max(map(abs, step.degrees.values()))
        device = replace(self._fit.device, **{name: present[name] + by for name, by in step.degrees.items()})
        if jumped and len(self._jumps) <= _MOST_JUMPS:
            phases.lock(lab, self._fit.device, max(phases.FEWEST, self._since // 4))
        elif largest < 3 * _JUMP:
            lab.turn_to(device)
        self._steps += [by for name, by in step.degrees.items() if not name.startswith("drive")]
        self._tracker.turned_to(lab.phase_offsets(as_constants=True), None if jumped else step)
        self._since = 0

    def finish(self) -> None:
        """Judge the last shots too. Nothing is left to correct, so the trials that this takes serve nothing else."""
        if self._since and self._sound and self._judge(copy.deepcopy(self._tracker), phases.FEWEST)[1]:
            self._tracker.turned_to(self._lab.phase_offsets(as_constants=True), None)

    def _judge(self, tracker: Tracker, fewest: int = 0) -> tuple[Step, bool]:
        """Measure how far the phases have moved. If that is a jump, note its shots."""
        for angle in phases.ANGLES[:2]:
            tracker.observe(
                ("probe", angle), phases.probe(self._lab, angle, max(fewest, int(_SHARE * self._since / 2)))
            )
        step, priors = tracker.step(self._drift), self._fit.priors
        # A step is the difference of two measurements, and the earlier is at least as good as the first fit.
        errors = dict(zip(priors, np.sqrt((step.found.covariance + self._fit.covariance).diagonal()), strict=True))
        far = any(abs(by) > max(_JUMP, 4 * errors[name] * priors[name]) for name, by in step.degrees.items())
        if jumped := self._sound and (far or _is_gross(step.misfit)):
            self._jumps.append(self._stretch)
        self._spoilt = False
        return step, jumped

    def noises(self) -> list[ReadoutNoise]:
        """For each angle, over the shots so far."""
        pooled = self._tracker.pooled()
        return [one.noise_given(pooled.shift, pooled.covariance, self._lab.geometry) for one in self.readouts]

    def checks_of_model(self) -> list[Check]:
        return [*self._fixed, *lab_checks.of_model(self._fit, self._tracker.pooled())]

    def report(self) -> dict[str, Any]:
        """What a run stores as its attribute `station`."""
        first = self._expected[0]
        swing, count = (
            first["unconditional_variance"] / first["conditional_variance"],
            self._taken * self._lab.geometry.sites,
        )
        jumps = self._jumps + [self._stretch] * self._spoilt
        moved = lab_checks.of_phases(self._steps, jumps, swing if np.isfinite(swing) else 1.0, max(count, 1))
        return {
            "checks": [vars(one) for one in (*self._knobs.checks(), *self.checks_of_model(), moved)],
            "assumptions": lab_checks.assumptions(self._lab),
            "expected": self._expected,
            "plain": bool(self._plain),
            "occupation": self._occupation and self._occupation[0].to_dict(),
            "against_clipping": self._lab.digitizer.advice[0],
        }
