"""The trials of a calibration so far, and the device that they point to."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from postselect.analysis.inference.device import DeviceFit, best_of, fit_device, uses_means
from postselect.analysis.inference.trials import Trial
from postselect.errors import InputError
from postselect.protocols import phases
from postselect.protocols.lab import Lab

#: A trial is averaged down to about this many samples.
_SAMPLES = 60


class Campaign:
    """`priors` has the width of each constant that has been set free. It starts by measuring the detector's noise."""

    def __init__(self, lab: Lab, shots: int, tick: Callable[[], object]) -> None:
        self.lab, self._shots, self._tick = lab, shots, tick
        self.trials: dict[str, Trial] = {}
        stated = lab.stated_device(anew=True)
        self.priors: dict[str, float] = {}
        dark = {**lab.unmonitored, f"{lab.signal}.readout_gate": "off"}
        length = _SAMPLES * lab.digitizer.dt
        unlit, lit = (self.take(f"noise, LO {gate}", length, dark | {"lo.lo_gate": gate}) for gate in ("off", "on"))
        if lit.noise_level < 1.05 * unlit.noise_level:
            raise InputError(
                "The local oscillator adds next to no noise, so the detector does not see it. Check its cable."
            )
        vacuum = math.sqrt(lit.noise_level**2 - unlit.noise_level**2) / 10 ** (lab["lo.lo_power"] / 20)
        self.device = self._centre = replace(
            stated, shot_noise=vacuum, electronic_noise=max(unlit.noise_level, vacuum / 100)
        )
        self.refit(shot_noise=1, electronic_noise=1, bandwidth=1)

    def take(self, name: str, duration: float, changes: Mapping[str, Any], readout: float = 0.0) -> Trial:
        """A record of about `duration` seconds, and `readout` seconds of the final measurement."""
        lab = self.lab
        merged = max(1, round(duration / lab.digitizer.dt / _SAMPLES))
        duration, window = lab.whole(duration, merged), lab.whole(readout, merged) or lab.digitizer.dt
        longer = max(0.0, duration + window - lab.digitizer.timing.readout_end)
        times = {
            "duration": duration,
            "readout_duration": window,
            "burst_period": lab["timing.burst_period"] + 1.1 * longer,
        }
        timing = {f"timing.{key}": value for key, value in times.items()} | {"timing.readout_delay": 0.0}
        self.trials[name] = lab.trial(self._shots, {**timing, **changes}, merged=merged, readout=bool(readout))
        self._tick()
        return self.trials[name]

    def guess(self, **constants: float) -> None:
        self.device, self._centre = (replace(one, **constants) for one in (self.device, self._centre))

    def search(self, trials: Sequence[Trial], **grid: Iterable[float]) -> None:
        """Try every combination of these changes, for constants that a fit would not find from afar."""
        best = best_of(self.device, trials, grid, means=uses_means(self.priors))
        self.guess(**{name: getattr(best, name) for name in grid})

    def refit(self, trials: Sequence[Trial] | None = None, /, **priors: float) -> None:
        """Set more constants free, and fit all free ones; by default to every trial."""
        self.priors |= priors
        chosen = trials or list(self.trials.values())
        self.device = fit_device(self.device, chosen, self.priors, centre=self._centre, thorough=False).device

    def finish(self, **priors: float) -> DeviceFit:
        """The same for the last time, with a test that the fit ends at a minimum."""
        self.priors |= priors
        fit = fit_device(self.device, list(self.trials.values()), self.priors, centre=self._centre)
        self.device = fit.device
        return fit

    def relock(self, line: str) -> None:
        """Find the phase of a line that was retuned, and restate the trials so far as if it had always had that."""
        name = f"{line}_phase_offset"
        found = getattr(phases.lock(self.lab, self.device, max(phases.FEWEST, self._shots // 20)).device, name)
        self.trials = {key: one.turned({line: found - getattr(self.device, name)}) for key, one in self.trials.items()}
        self.guess(**{name: found})

    def adopt(self, *names: str) -> dict[str, float]:
        """Make the station state these constants as they were found; by default all that are free.

        A new frequency retunes its sources, which then lose their phases.
        """
        keys = self.lab.constant_keys()
        names = names or (*self.priors, *(name for name in keys if name.startswith("calibration_")))
        values = {name: float(getattr(self.device, name)) for name in names if name in keys}
        values |= {
            name: max(0.0, values[name]) for name in ("occupation", "heating", "transverse_noise") if name in values
        }
        if "efficiency" in values:
            values["efficiency"] = min(1.0, self.device.detection(self.trials["noise, LO on"].setup.knobs)[1])
        rounded = {keys[name]: _rounded(name, value) for name, value in values.items()}
        self.lab.update(rounded)
        return rounded


def _rounded(name: str, value: float) -> float:
    if name.endswith("phase_offset"):
        return round((value + 180) % 360 - 180, 2)
    return round(value, 2) if name.endswith("frequency") else float(f"{value:.6g}")
