"""The analysis of records with no outcomes, and its result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.estimates import Estimate, mean_of, ratio_of
from postselect.analysis.filters.base import NEXT_SAMPLE, Filter
from postselect.analysis.filters.linear import LinearFilter, filter_from_taps
from postselect.analysis.observations import Sampling
from postselect.analysis.presentation import Presentable
from postselect.analysis.quality import record_doubts
from postselect.analysis.traces.modes import Lines, Mode, find_lines
from postselect.analysis.traces.prediction import Predictor, Whiteness, design_predictor, whiteness_of
from postselect.analysis.traces.retrodiction import Retrodiction
from postselect.errors import InputError
from postselect.records.chunks import first_records
from postselect.records.schema import SAMPLES, run_warnings

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content
    from postselect.analysis.filters.export import Export

_LEAST_SAMPLES, _LEAST_LENGTH = 256, 16
_BLOCKS = 25


@dataclass(frozen=True, eq=False, repr=False)
class TraceResult(Presentable):
    """What a record says with no outcomes. Without a `gain` it is in the detector's units, and claims nothing quantum.

    Attributes:
        run: The run that was analysed.
        filter: The causal filter that predicts the next sample.
        unexplained_fraction: The variance that it leaves of held-out samples, over their whole variance.
        whiteness: The test of what it leaves.
        warnings: Reasons to doubt the numbers.
    """

    run: xr.Dataset
    filter: Filter
    unexplained_fraction: Estimate
    whiteness: Whiteness
    warnings: list[str]
    _lines: Lines
    #: The last held-out samples, and their predictions.
    _example: tuple[Array, Array]
    _retrodiction: Retrodiction | None
    _gain: Estimate | None

    @property
    def shots(self) -> int:
        return self.run.sizes["shot"]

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
        error = math.hypot(variance.error, 2 * variance.value * gain.error / gain.value)
        return Estimate(variance.value / gain.value**2, error / gain.value**2)

    def export(self, *, bits: int = 16) -> "Export":
        """The predictor as FIR taps and as second-order sections, with what each form loses on this run."""
        from postselect.analysis.filters.export import export

        traces = first_records(self.run, 200_000)[:, 0, :200_000]
        return export(self.filter, 0, traces[:, :-1], traces[:, self.filter.samples :], bits)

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
            "warnings": self.warnings,
        }

    def _arrays(self) -> xr.Dataset:
        test = self.whiteness
        lag = self.filter.dt * np.arange(1, len(test.error) + 1)
        arrays = xr.Dataset(
            {"autocorrelation": ("lag", test.autocorrelation), "autocorrelation_error": ("lag", test.error)},
            coords={"lag": ("lag", lag, {"units": self.filter._sampling.time_units})},
        )
        return arrays if self._retrodiction is None else arrays.merge(self.quadratures)

    def _content(self) -> "Content":
        from postselect.analysis.display.trace_content import content

        return content(self)


def analyze_trace(run: xr.Dataset, method: str, given: Filter | None, gain: Estimate | None) -> TraceResult:
    """Design on the first half of the data and score on the second; or score a `given` filter on all of it."""
    if method not in ("auto", "wiener", "record"):
        raise InputError(f"The method {method} needs outcomes. Name their array with --outcome NAME.")
    traces, sampling = _traces_of(run), Sampling.of(run)
    if given is None:
        training, held_out = _halves(traces)
        predictor, trained_on = design_predictor(training), float(training.size)
        given = _as_filter(design_predictor(traces), sampling, traces.size)
    else:
        predictor, held_out = _as_predictor(given, run), traces
        trained_on = given.info.get("training_samples", math.inf)
    taps = len(predictor.taps)
    innovations = predictor.innovations(held_out)
    actual = held_out[:, taps:]
    if np.ptp(actual) == 0:
        raise InputError("record is constant in its held-out half, so no prediction can be scored.")
    fraction = ratio_of(_block_means(innovations**2), _block_means((actual - actual.mean()) ** 2))
    whiteness = whiteness_of(innovations, taps, trained_on)

    standard = (traces - traces.mean()) / traces.std()
    lines = find_lines(standard, sampling.dt)
    notes = [*run_warnings(run), *lines.warnings, *_stationarity(standard), *record_doubts(run)]
    if any(mode.frequency.value + 2 * mode.linewidth.value > 0.42 / sampling.dt for mode in lines.modes):
        notes.append(
            "The sampling is too slow for the dynamics: a mode lies near half the sample rate, and may be an alias."
        )
    retrodiction = Retrodiction.of(traces, lines, sampling.dt) if lines.modes else None
    if isinstance(retrodiction, str):
        notes, retrodiction = [*notes, retrodiction], None
    notes += retrodiction.warnings if retrodiction else []
    if fraction.value > 1 - 2 * fraction.error:
        notes.append("The record's past predicts nothing about its next sample.")
    elif not lines.modes:
        notes.append(
            "No resonance stands out, so signal cannot be told from noise, and there is no conditional variance."
        )
    if not whiteness.white:
        notes.append(
            f"What the filter leaves is not white (p = {whiteness.p_value:.1g}; the largest autocorrelation is "
            f"{np.abs(whiteness.autocorrelation).max():.3f}): the record drifts, or has a longer memory."
        )
    if method == "record":
        from postselect.analysis import record_model, state_space

        model = state_space.fit_oscillators(traces)
        given.info.update(record_model.describe_fit(model, sampling.dt))
        notes += [record_model.MISFIT] * model.misfit
    example = actual[-1, -200:], (actual[-1] - innovations[-1])[-200:]
    return TraceResult(run, given, fraction, whiteness, notes, lines, example, retrodiction, gain)


def _traces_of(run: xr.Dataset) -> Array:
    shots, sites, length = run.record.shape
    if sites > 1:
        raise InputError(
            f"The record has {sites} sites and no outcomes, and such records are analysed one site at a time. "
            "Choose one with --site N, or name the outcomes with --outcome NAME."
        )
    if Sampling.of(run).time_units == SAMPLES:
        raise InputError(
            "The data state no sample interval, which frequencies need. Give it with --dt SECONDS, or name "
            "the outcomes with --outcome NAME."
        )
    if shots * length < _LEAST_SAMPLES or length < _LEAST_LENGTH:
        raise InputError(
            f"Too few samples: a record with no outcomes needs {_LEAST_SAMPLES} in all and {_LEAST_LENGTH} a "
            f"shot, and has {shots} shot(s) of {length}."
        )
    require_memory(200 * shots * length, "Analysing this trace", "Select a part of it.")
    traces = first_records(run, shots * length)[:, 0]
    if np.ptp(_halves(traces)[0]) == 0:
        raise InputError("record is constant, at least in its first half: it holds no signal and no noise.")
    return traces


def _halves(traces: Array) -> tuple[Array, Array]:
    shots, length = traces.shape
    if shots == 1:
        return traces[:, : length // 2], traces[:, length // 2 :]
    return traces[: shots // 2], traces[shots // 2 :]


def _block_means(values: Array) -> Array:
    """Means over stretches that are long enough to be nearly independent."""
    parts = values if len(values) >= _BLOCKS else np.array_split(values.ravel(), min(_BLOCKS, values.size))
    return np.array([part.mean() for part in parts])


def _stationarity(standard: Array) -> list[str]:
    """With many shots, a variance that changes along the shot can be told from chance."""
    if len(standard) < 10:
        return []
    half = standard.shape[1] // 2
    growth = mean_of((standard[:, half:] ** 2).mean(1) - (standard[:, :half] ** 2).mean(1))
    if abs(growth.value) < max(0.05, 5 * growth.error):
        return []
    return [
        f"The record is not stationary: its variance changes by {growth.value:+.0%} between the halves of a "
        "shot. Linewidths are then not damping rates, and frequencies may be off by more than their errors."
    ]


def _as_filter(predictor: Predictor, sampling: Sampling, trained_on: int) -> Filter:
    return filter_from_taps(
        predictor.taps[None, None, None, ::-1],
        np.array(predictor.level),
        sampling=sampling,
        angles=np.full((1, 1), np.nan),
        level=predictor.level,
        method="record",
        target=NEXT_SAMPLE,
        info={"training_samples": trained_on},
    )


def _as_predictor(given: Filter, run: xr.Dataset) -> Predictor:
    if given.target != NEXT_SAMPLE or not isinstance(given, LinearFilter):
        raise InputError(
            "The filter estimates an outcome, and the data have none to compare it with. Name their array with "
            "--outcome NAME; in Python, filter.apply(run) gives the estimators alone."
        )
    given._require_fit(run)
    if run.sizes["time"] < given.samples + _LEAST_LENGTH // 2:
        raise InputError(f"The filter's memory is {given.samples} samples, but a shot has {run.sizes['time']}.")
    # Gain and sign drop out of a predictor. The offset is this record's own.
    return Predictor(given.taps().values[0, 0], float(run.record.mean()))
