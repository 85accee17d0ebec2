"""The numbers that records with no outcomes give."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import NEXT_SAMPLE, STATE, Traces
from postselect.analysis.core.estimates import Estimate, ratio_of
from postselect.analysis.design.plan import Request
from postselect.analysis.design.predictor import Prediction
from postselect.analysis.estimators.modes import Mode
from postselect.analysis.estimators.noise import noise_of
from postselect.analysis.estimators.whiteness import Whiteness, whiteness_of
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.export import Export, export
from postselect.analysis.results.base import Basis, Judged
from postselect.analysis.results.trace_assumptions import assumptions_of
from postselect.analysis.results.trace_model import Advice, Modelled
from postselect.analysis.results.trace_motion import Motion
from postselect.errors import InputError
from postselect.records import schema

_BLOCKS = 25
#: Over all modes, a stored result holds the trajectory of so many first samples, and the filtered part of so many.
_MOST_STORED, _MOST_FILTERED = 2**19, 2**25


class TraceFindings(Judged):
    """The numbers of a `TraceResult`, apart from how they are shown."""

    run: xr.Dataset
    shots: int
    filter: Filter
    unexplained_fraction: Estimate
    whiteness: Whiteness

    def __init__(
        self, basis: Basis, prediction: Prediction, request: Request, advice: Advice, parts: Mapping[Any, Any]
    ) -> None:
        data = basis.data
        assert isinstance(data, Traces)
        self._data, self._parts = data, dict(parts)
        self.run, self.shots, self.filter = basis.run, data.shots, prediction.filter
        actual = prediction.actual - prediction.actual.mean((0, 2), keepdims=True)
        left, total = (
            np.mean((one / actual.std((0, 2), keepdims=True)) ** 2, 1) for one in (prediction.innovations, actual)
        )
        self.unexplained_fraction = ratio_of(_block_means(left), _block_means(total))
        white = prediction.innovations / prediction.innovations.std((0, 2), keepdims=True)
        self.whiteness = whiteness_of(white.reshape(-1, white.shape[2]), prediction.taps, prediction.trained_on)

        self._given = request.given if request.given is not None and request.given.target == STATE else None
        if self._given is not None and advice.steering.start is None:
            self._given._require_fit(data.run)
            advice = replace(advice, steering=replace(advice.steering, start=self._given))
        self._found = found = Modelled(data, advice)
        checks = [*found.verdicts.checks, *self._of_the_predictor(request)]
        if self._given is not None and found.modes:
            checks.append(self._motion.judged(self._given))
        if request.method == "record":
            from postselect.analysis.inference import oscillators, rates

            model = oscillators.fit_oscillators(data.values[:, 0])
            self.filter.info.update(rates.describe_fit(model, data.sampling.dt))
            checks += rates.checks_of(model.misfit, [model.status])
        if request.options.model is not None:
            checks.append(caveat("model", "A record with no outcomes is analysed without a model, so none was used."))
        self._judge([*checks, *basis.checks], assumptions_of(found), schema.run_warnings(data.run))

    def _of_the_predictor(self, request: Request) -> Iterator[Check]:
        fraction, test, found = self.unexplained_fraction, self.whiteness, self._found
        if found.modes:
            yield Check("signal", True, "A mode stands out of the spectrum.")
        elif fraction.value > 1 - 2 * fraction.error and not found.tones:
            yield Check(
                "signal", False, "The record's past predicts nothing about its next sample. Check the detector."
            )
        else:
            yield caveat(
                "signal",
                "No mode stands out, so signal cannot be told from noise, and there is no conditional variance. "
                "--mode HZ names one.",
            )
        # The predictor's few taps miss what the model holds, such as drift. So its test speaks only beside another.
        given = request.given is not None and request.given.target == NEXT_SAMPLE
        if not test.white and (
            given or any(one.passed is False and one.name == "stationarity" for one in found.verdicts.checks)
        ):
            message = (
                f"What the predictor leaves of held-out samples is not white (p = {test.p_value:.1g}; the largest "
                f"autocorrelation is {np.abs(test.autocorrelation).max():.3f}): they differ from those of its design."
            )
            yield Check("whiteness", False, message, test.p_value, 1e-3)

    def by_label(self) -> dict[float | str, Any]:
        """A dictionary from each label to the `TraceResult` of its shots alone. It is empty without labels."""
        return self._parts

    @property
    def modes(self) -> list[Mode]:
        """A list with each `Mode` that was found, from the lowest frequency."""
        return self._found.modes

    @property
    def tones(self) -> list[Estimate]:
        """An `Estimate` of the frequency of each steady line, such as pick-up, a drive or a calibration tone."""
        return [one.frequency for one in self._found.tones]

    @property
    def conditional_variance(self) -> Estimate | None:
        """An `Estimate` of the variance of all the modes' signal together, given its past, in `variance_units`.

        It is None if there is no mode, or if a check has withheld that of any.
        """
        return self._found.total

    @property
    def variance_units(self) -> str:
        """The name of the variances' unit, which is quantum with a `gain` and else the square of the record's."""
        units = self.run.record.attrs.get("units", "arbitrary")
        gain = self._found.advice.gain
        return "quantum units" if gain else f"detector units, {units if len(units) < 3 else f'({units})'}²"

    @cached_property
    def _motion(self) -> Motion:
        return Motion(self._found)

    def trajectory(
        self, start: float | None = None, stop: float | None = None, *, units: str | None = None
    ) -> xr.Dataset:
        """Each mode's quadratures at the start of each sample, with their variances.

        Args:
            start: The first time. A long record may need to be taken in parts.
            stop: The time before which it ends.
            units: "metres", "quantum" or "detector". The default is quantum with a gain, and else the first of them
                that is known.

        Returns:
            `x` and `p` (estimate, mode, shot, time), and `x_variance`, `p_variance` and `xp_covariance` (estimate,
            mode, time). The estimates are "filtered", from the samples before; "retrodicted", from the others; and
            "smoothed", from all. An overdamped mode's p is NaN, and so is a variance that a check has withheld.

        Raises:
            InputError: If there is no mode, no sample lies between those times, or those units are not known.
        """
        return self._motion.dataset(slice(0, self.shots), self._motion.samples_between(start, stop), units)

    @cached_property
    def quadratures(self) -> xr.Dataset:
        """Each mode's filtered `x` and `p` (mode, shot, time), in the square root of `variance_units`."""
        units = "quantum" if self._found.advice.gain else "detector"
        found = self._motion.dataset(slice(0, self.shots), slice(0, self._data.samples), units, whole=False)
        return found[["x", "p"]].isel(estimate=0, drop=True)

    @property
    def state_filter(self) -> Filter:
        """The filter that estimates each mode's x and p. Its `info` names the outputs, and gives their variances."""
        found = self._given or self._motion.filter
        if self._given is None and "cleaning" in self.filter.info:
            found.info["cleaning"] = self.filter.info["cleaning"]
        return found

    def export(self, *, bits: int = 16, target: str = NEXT_SAMPLE) -> Export:
        """A filter in forms that other programs and hardware can run.

        Args:
            bits: The width of the integer forms, from 4 to 32.
            target: "next sample" for `filter`, or "state" for `state_filter`.

        Returns:
            The `Export`, with what each form loses on this run.

        Raises:
            InputError: If "state" is asked of a record that shows no mode.
        """
        if target not in (NEXT_SAMPLE, STATE):
            raise InputError(f"target must be {NEXT_SAMPLE!r} or {STATE!r}, got {target!r}.")
        if target == STATE:
            return self._motion.export(self.state_filter, bits)
        traces = self._data.values[: max(1, 200_000 // self._data.samples), :, :200_000]
        targets = traces[:, : self._data.sampling.channels, self.filter.samples :]
        return export(self.filter, [np.zeros(len(traces), int)], traces[..., :-1], targets, bits)

    @cached_property
    def _retrodiction(self) -> dict[str, Any] | None:
        if (found := self._found.conditional) is None:
            return None
        measured, error, expected = found.retrodiction()
        return {"difference": Estimate(measured, error).to_dict(), "expected": expected}

    def to_dict(self) -> dict[str, Any]:
        found, labels = self._found, [{"label": label, **one.to_dict()} for label, one in self._parts.items()]
        angle = found.fit.summary.angle
        return {
            "shots": self.shots,
            "method": self.filter.method,
            "filter": self.filter.info,
            "modes": [mode.to_dict() for mode in self.modes],
            "tones": [tone.to_dict() for tone in found.tones],
            "noise": noise_of(found.fit, self.filter.dt),
            "band_hz": [float(one * found.verdicts.hertz) for one in (angle[0], angle[-1])],
            "conditional_variance": self.conditional_variance and self.conditional_variance.to_dict(),
            "variance_units": self.variance_units,
            "retrodiction": self._retrodiction,
            "unexplained_fraction": self.unexplained_fraction.value,
            "unexplained_fraction_error": self.unexplained_fraction.error,
            "whiteness": self.whiteness.to_dict(),
            "model": found.fit.model.to_dict() | {"dt": self.filter.dt},
            **({"labels": labels} if labels else {}),
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        test, data = self.whiteness, self._data
        lag = self.filter.dt * np.arange(1, len(test.error) + 1)
        arrays = xr.Dataset(
            {"autocorrelation": ("lag", test.autocorrelation), "autocorrelation_error": ("lag", test.error)},
            coords={"lag": ("lag", lag, {"units": self.filter._sampling.time_units})},
        )
        if not self.modes:
            return arrays
        samples = min(data.samples, most := _MOST_STORED // len(self.modes))
        shots, units = min(data.shots, most // samples), "quantum" if self._found.advice.gain else "detector"
        try:
            path = self._motion.dataset(slice(0, shots), slice(0, samples), units)
        except InputError:  # The numbers are stored all the same.
            return arrays
        plain = path[["x", "p"]].isel(estimate=0, drop=True)
        path = path.rename(x="x_estimates", p="p_estimates")
        if (shots, samples) != (data.shots, data.samples):
            path = path.rename(shot="first_shot", time="first_time")
            whole = data.shots * data.samples * len(self.modes) <= _MOST_FILTERED
            plain = self.quadratures if whole else plain.rename(shot="first_shot", time="first_time")
        return arrays.merge(plain, compat="equals").merge(path, compat="equals")


def _block_means(values: Array) -> Array:
    """Means over stretches that are long enough to be nearly independent."""
    parts = values if len(values) >= _BLOCKS else np.array_split(values.ravel(), min(_BLOCKS, values.size))
    return np.array([part.mean() for part in parts])
