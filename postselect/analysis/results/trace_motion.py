"""A trace's trajectory as a dataset, and the filter that estimates it."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.check import Check
from postselect.analysis.display import style
from postselect.analysis.estimators.conditional import Joint, size_of
from postselect.analysis.estimators.state_filter import Comparison, poles_of, state_filter
from postselect.analysis.estimators.trajectory import Follower
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.export import Export, export
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.results.trace_model import Modelled
from postselect.errors import InputError

#: The samples on which a filter's taps are compared with the Kalman filter.
_COMPARED = 2**18
#: A given filter may raise a conditional variance by this share.
_MOST_EXCESS = 0.1
_UNITS = {"metres": ("sensitivity", "m"), "quantum": ("gain", "quantum units")}


class Motion:
    def __init__(self, found: Modelled) -> None:
        if found.conditional is None:
            raise InputError("There are no quadratures to estimate: the record shows no mode.")
        self._found, fit = found, found.fit
        vacuum: dict[Part, float] = {
            part: value / size_of(fit, fit.model, part) ** 2 for part, value in found.vacua.items()
        }
        joint = Joint(fit.model, found.advice.steering.forces, vacuum) if vacuum else found.conditional.joint
        self._follower = Follower(fit, joint, found.mixing, {mode: power for mode, (power, _) in found.powers.items()})
        #: The targets that exist: each mode's x, and its p unless it is overdamped.
        self._rows = np.flatnonzero(self._follower.targets.any(1)).tolist()

    @property
    def memory(self) -> int:
        return self._follower.memory

    def units(self, name: str | None) -> tuple[Array, str]:
        """What each target is divided by, and the unit that this gives."""
        found = self._found
        sizes = {"detector": [1.0] * len(found.modes)}
        for kind, (key, _) in _UNITS.items():
            own = [one.physical.get(key, found.ruler.known.get(key)) for one in found.modes]
            sizes |= {} if None in own else {kind: [float(one or 0) for one in own]}
        name = name or next(
            one for one in ("quantum" * bool(found.advice.gain), "metres", "quantum", "detector") if one in sizes
        )
        if name not in sizes:
            raise InputError(f"units must be {' or '.join(sizes)}, got {name!r}. Others need a gain or a Scale.")
        return np.repeat(sizes[name], 2), _UNITS[name][1] if name in _UNITS else style.record_units(
            found.data.run.record
        )

    def samples_between(self, start: float | None, stop: float | None) -> slice:
        data = self._found.data
        first, dt = float(data.run.time[0]), data.sampling.dt
        if not all(one is None or (isinstance(one, Real) and math.isfinite(one)) for one in (start, stop)):
            raise InputError(f"start and stop must be times, got {start!r} and {stop!r}.")
        low, high = (
            usual if one is None else math.ceil((one - first) / dt - 1e-6)
            for one, usual in ((start, 0), (stop, data.samples))
        )
        if max(low, 0) >= min(high, data.samples):
            raise InputError(
                f"No sample lies from {start} to {stop}. The record spans {first:g} to {first + dt * data.samples:g}."
            )
        return slice(max(low, 0), min(high, data.samples))

    def dataset(self, shots: slice, times: slice, units: str | None = None, *, whole: bool = True) -> xr.Dataset:
        """Unless `whole`, it has only the filtered estimates."""
        found, follower, data = self._found, self._follower, self._found.data
        # Tones are measured over a whole segment, and the estimates need some time to forget the cut.
        margin = max(
            follower.memory,
            (follower.fit.model.frame.length - (times.stop - times.start)) // 2 * bool(found.tones or follower.drifts),
        )
        wider = slice(max(0, times.start - margin), min(data.samples, times.stop + margin))
        size = (shots.stop - shots.start) * (wider.stop - wider.start)
        require_memory(
            size * (120 * len(found.modes) + 80 * len(found.sources)),
            "This trajectory",
            "Ask for a part of it, with start and stop.",
        )
        try:
            paths = follower.paths(data.read(shots, wider)[:, found.sources], self._level, whole=whole)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The fitted model has no Kalman filter, so there is no trajectory. See the checks."
            ) from error
        (sizes, unit), cut = self.units(units), slice(times.start - wider.start, times.stop - wider.start)
        variables: dict[str, Any] = {}
        sizes = np.where(np.isin(np.arange(len(sizes)), self._rows), sizes, np.nan).reshape(-1, 2)
        trusted = np.array([np.nan if one.conditional_variance is None else 1 for one in found.modes])
        for name, (first, second) in {"x": (0, 0), "p": (1, 1), "xp": (0, 1)}.items():
            spreads = np.array(
                [
                    [one.covariance(2 * k + first, 2 * k + second)[cut] for k in range(len(sizes))]
                    for one in paths.values()
                ]
            )
            spreads *= (trusted / sizes[:, first] / sizes[:, second])[:, None]
            if first == second:
                means = (
                    np.array([one.means[:, first::2, cut].swapaxes(0, 1) for one in paths.values()])
                    / sizes[:, first, None, None]
                )
                variables[name] = ("estimate", "mode", "shot", "time"), means, {"units": unit}
            variables[f"{name}_{'variance' if first == second else 'covariance'}"] = (
                ("estimate", "mode", "time"),
                spreads,
                {"units": f"({unit})²"},
            )
        coords = {
            "estimate": list(paths),
            "frequency": ("mode", [one.frequency.value for one in found.modes]),
            "shot": data.numbers(np.arange(data.shots)[shots]),
            "time": ("time", data.run.time[times].values, data.run.time.attrs),
        }
        return xr.Dataset(variables, coords=coords)

    @cached_property
    def _level(self) -> Array:
        return self._found.data.level_of_sources[self._found.sources]

    @cached_property
    def _compared(self) -> Comparison:
        data = self._found.data
        values = data.read(slice(0, max(1, _COMPARED // data.samples)), slice(0, _COMPARED))
        return Comparison(self._follower, values[:, self._found.sources], self._level, self._rows)

    @cached_property
    def filter(self) -> LinearFilter:
        found = self._found
        if len(found.sources) < found.data.sampling.sources:
            raise InputError("The state filter reads the first channel alone. Choose one with --site N.")
        sizes, unit = self.units(None)
        info = {
            "outputs": [f"{'xp'[row % 2]}{row // 2 + 1}" for row in self._rows],
            "frequencies_hz": [one.frequency.value for one in found.modes],
            "units": unit,
            "model": found.fit.model.to_dict() | {"dt": found.data.sampling.dt},
        }
        made = state_filter(
            self._follower, self._compared, self._rows, self._level, sizes[self._rows], found.data.sampling, info
        )
        made.info["variance"] = [
            value if found.modes[row // 2].conditional_variance else None
            for row, value in zip(self._rows, made.info["variance"], strict=True)
        ]
        return made

    def judged(self, given: Filter) -> Check:
        """How much worse a stored state filter does on this record than the one that is fitted to it."""
        assert isinstance(given, LinearFilter)
        if len(given.info.get("outputs", ())) != len(self._rows) or 2 * given.samples > self._compared.signals.shape[2]:
            return Check(
                "given_filter", False, "The filter is for other modes than the record shows, or for longer shots."
            )
        taps = np.array([given.taps(site).values[0] for site in range(len(self._rows))])
        # The filter's unit of x is its own, and the record's may differ.
        own = np.array([self.filter.taps(site).values[0] for site in range(len(self._rows))])
        shared = min(taps.shape[2], own.shape[2])
        ratio = (
            1.0
            if given.info.get("units") == self.filter.info["units"]
            else np.vdot(own[..., :shared], taps[..., :shared]) / np.vdot(taps, taps)
        )
        excess = float(self._compared.excess(ratio * taps * self.units(None)[0][self._rows, None, None]).max())
        message = f"The given filter leaves up to {excess:.1%} more variance than one that is fitted to this record."
        return Check(
            "given_filter",
            excess < _MOST_EXCESS,
            message + " Design it anew." * (excess >= _MOST_EXCESS),
            excess,
            _MOST_EXCESS,
        )

    def export(self, one: Filter, bits: int) -> Export:
        assert isinstance(one, LinearFilter)
        compared, sizes = self._compared, self.units(None)[0][self._rows]
        return export(
            one,
            [np.zeros(len(compared.signals), int)],
            compared.signals + self._level[:, None],
            compared.estimates / sizes[:, None],
            bits,
            unexplained=compared.variances / sizes**2,
            poles=poles_of(self._follower, one.samples),
        )
