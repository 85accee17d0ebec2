"""The numbers that records with no outcomes give."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.checks.lines import trace_checks
from postselect.analysis.checks.stationarity import stationarity
from postselect.analysis.core.check import caveat
from postselect.analysis.core.data import Traces
from postselect.analysis.core.estimates import Estimate, ratio_of
from postselect.analysis.design.plan import Request
from postselect.analysis.design.predictor import Prediction
from postselect.analysis.estimators.whiteness import Whiteness, whiteness_of
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.export import Export, export
from postselect.analysis.inference.modes import Mode, find_lines
from postselect.analysis.results.base import Basis, Judged
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.shaping import for_one_channel

_BLOCKS = 25


class TraceFindings(Judged):
    """The numbers of a `TraceResult`, apart from how they are shown."""

    run: xr.Dataset
    shots: int
    filter: Filter
    unexplained_fraction: Estimate
    whiteness: Whiteness

    def __init__(
        self, basis: Basis, prediction: Prediction, request: Request, gain: Estimate | None, parts: Mapping[Any, Any]
    ) -> None:
        from postselect.analysis.estimators.retrodiction import Retrodiction  # It is slow to load.

        data = basis.data
        assert isinstance(data, Traces)
        self._data, self._gain, self._parts = data, gain, dict(parts)
        self.run = basis.run
        self.shots = data.shots
        self.filter = prediction.filter
        actual = prediction.actual - prediction.actual.mean((0, 2), keepdims=True)
        left, total = (
            np.mean((one / actual.std((0, 2), keepdims=True)) ** 2, 1) for one in (prediction.innovations, actual)
        )
        self.unexplained_fraction = ratio_of(_block_means(left), _block_means(total))
        white = prediction.innovations / prediction.innovations.std((0, 2), keepdims=True)
        self.whiteness = whiteness_of(white.reshape(-1, white.shape[2]), prediction.taps, prediction.trained_on)
        #: The last held-out samples, and their predictions.
        self._example = prediction.actual[-1, 0, -200:], (prediction.actual - prediction.innovations)[-1, 0, -200:]

        #: The one channel in which lines are sought.
        self._lined = for_one_channel(
            schema.with_record(data.run, data.values[:, : data.sampling.channels]), "The search for lines"
        ).isel(site=[0])
        self._lined.attrs["lattice_shape"] = 1
        traces, dt = self._lined.record.values[:, 0], data.sampling.dt
        self._lines = find_lines((traces - traces.mean()) / traces.std(), dt)
        checks = [
            *stationarity(data, basis.excerpt, [], basis.flags),
            *trace_checks(self.unexplained_fraction, self.whiteness, self._lines, dt),
        ]
        found = Retrodiction.of(traces, self._lines, dt) if self._lines.modes else None
        if data.sampling.inputs and found:
            found = "The lines are those of the record with its inputs acting, so no conditional variance is estimated."
        self._retrodiction = None if isinstance(found, str) else found
        checks += [caveat("model", found)] if isinstance(found, str) else found.checks if found else []
        if request.method == "record":
            from postselect.analysis.inference import oscillators, rates

            model = oscillators.fit_oscillators(traces)
            self.filter.info.update(rates.describe_fit(model, dt))
            checks += rates.checks_of(model.misfit, [model.status])
        if request.options.model is not None:
            checks.append(caveat("model", "A record with no outcomes is analysed without a model, so none was used."))
        assumptions = [
            "The detector measures each mode's position, and its noise is independent of the forces on the modes.",
            *["The lines and their conditional variances are those of the first channel alone."]
            * (data.sampling.channels > 1 + bool(data.run.attrs.get("iq"))),
        ]
        self._judge([*checks, *basis.checks], assumptions, schema.run_warnings(self._lined))

    def by_label(self) -> dict[float | str, Any]:
        """The result of each label's shots alone. It is empty without labels."""
        return self._parts

    @property
    def modes(self) -> list[Mode]:
        """The resonances, from the lowest frequency."""
        if self._retrodiction is None:
            return self._lines.modes
        pairs = zip(self._lines.modes, self._retrodiction.conditional, strict=False)
        return [replace(mode, conditional_variance=self._calibrated(one)) for mode, one in pairs]

    @property
    def conditional_variance(self) -> Estimate | None:
        """Of all the modes' signal together, given its past, by prediction against retrodiction.

        It is in `variance_units`. None if there is no mode, or the record is too short.
        """
        return None if self._retrodiction is None else self._calibrated(self._retrodiction.conditional[-1])

    @property
    def variance_units(self) -> str:
        units = self.run.record.attrs.get("units", "arbitrary")
        return "quantum units" if self._gain else f"detector units, {units if len(units) < 3 else f'({units})'}²"

    @cached_property
    def quadratures(self) -> xr.Dataset:
        """Each mode's `x` and `p` (mode, shot, time), each estimated from the samples before it."""
        if self._retrodiction is None:
            raise InputError("There are no quadratures to estimate: the record shows no mode, or is too short.")
        x, p = ((("mode", "shot", "time"), one / float(self._gain or 1)) for one in self._retrodiction.quadratures())
        frequency = ("mode", [mode.frequency.value for mode in self.modes])
        return xr.Dataset({"x": x, "p": p}, coords={"frequency": frequency, "time": self.run.time.variable})

    def _calibrated(self, variance: Estimate) -> Estimate:
        gain = self._gain or Estimate(1, 0)
        levels = [step["relative_error"] for step in schema.steps_of(self.run) if step["step"] == "shot noise"]
        error = math.hypot(variance.error, 2 * variance.value * math.hypot(gain.error / gain.value, *levels[-1:]))
        return Estimate(variance.value / gain.value**2, error / gain.value**2)

    def export(self, *, bits: int = 16) -> Export:
        """The predictor as FIR taps and as second-order sections, with what each form loses on this run."""
        traces, channels = (
            self._data.values[: max(1, 200_000 // self._data.samples), :, :200_000],
            self._data.sampling.channels,
        )
        return export(
            self.filter,
            [np.zeros(len(traces), int)],
            traces[..., :-1],
            traces[:, :channels, self.filter.samples :],
            bits,
        )

    @property
    def tones(self) -> list[Estimate]:
        """Frequencies of lines too narrow to resolve: pick-up, drives, or modes that outlive the trace."""
        return self._lines.tones

    def to_dict(self) -> dict[str, Any]:
        found = self._retrodiction
        return {
            "shots": self.shots,
            "method": self.filter.method,
            "filter": self.filter.info,
            "modes": [mode.to_dict() for mode in self.modes],
            "tones": [{"frequency_hz": tone.value, "frequency_error_hz": tone.error} for tone in self.tones],
            "conditional_variance": self.conditional_variance and self.conditional_variance.to_dict(),
            "variance_units": self.variance_units,
            "retrodiction": found and {"difference": found.difference[-1].to_dict(), "expected": found.expected[-1]},
            "unexplained_fraction": self.unexplained_fraction.value,
            "unexplained_fraction_error": self.unexplained_fraction.error,
            "whiteness": self.whiteness.to_dict(),
            **(
                {"labels": [{"label": label, **one.to_dict()} for label, one in self._parts.items()]}
                if self._parts
                else {}
            ),
            **self._verdicts(),
        }

    def _arrays(self) -> xr.Dataset:
        test = self.whiteness
        lag = self.filter.dt * np.arange(1, len(test.error) + 1)
        arrays = xr.Dataset(
            {"autocorrelation": ("lag", test.autocorrelation), "autocorrelation_error": ("lag", test.error)},
            coords={"lag": ("lag", lag, {"units": self.filter._sampling.time_units})},
        )
        return arrays if self._retrodiction is None else arrays.merge(self.quadratures)


def _block_means(values: Array) -> Array:
    """Means over stretches that are long enough to be nearly independent."""
    parts = values if len(values) >= _BLOCKS else np.array_split(values.ravel(), min(_BLOCKS, values.size))
    return np.array([part.mean() for part in parts])
