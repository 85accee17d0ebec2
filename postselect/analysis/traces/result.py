"""The analysis of records with no outcomes, and its result."""

import math
from dataclasses import dataclass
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
from postselect.analysis.traces.modes import Lines, Mode, find_lines
from postselect.analysis.traces.prediction import Predictor, Whiteness, design_predictor, whiteness_of
from postselect.errors import InputError
from postselect.records.chunks import first_records
from postselect.records.schema import SAMPLES, run_warnings

if TYPE_CHECKING:
    from postselect.analysis.display.content import Content

_LEAST_SAMPLES, _LEAST_LENGTH = 256, 16
_BLOCKS = 25


@dataclass(frozen=True, eq=False, repr=False)
class TraceResult(Presentable):
    """What a record says with no outcomes. It is in the detector's units, and claims nothing quantum.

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

    @property
    def shots(self) -> int:
        return self.run.sizes["shot"]

    @property
    def modes(self) -> list[Mode]:
        """The resonances, from the lowest frequency."""
        return self._lines.modes

    @property
    def tones(self) -> list[Estimate]:
        """Frequencies of lines too narrow to resolve: pick-up, drives, or modes that outlive the trace."""
        return self._lines.tones

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots,
            "method": self.filter.method,
            "filter": self.filter.info,
            "modes": [mode.to_dict() for mode in self.modes],
            "tones": [{"frequency_hz": tone.value, "frequency_error_hz": tone.error} for tone in self.tones],
            "unexplained_fraction": self.unexplained_fraction.value,
            "unexplained_fraction_error": self.unexplained_fraction.error,
            "whiteness": self.whiteness.to_dict(),
            "warnings": self.warnings,
        }

    def _arrays(self) -> xr.Dataset:
        test = self.whiteness
        lag = self.filter.dt * np.arange(1, len(test.error) + 1)
        return xr.Dataset(
            {"autocorrelation": ("lag", test.autocorrelation), "autocorrelation_error": ("lag", test.error)},
            coords={"lag": ("lag", lag, {"units": self.filter._sampling.time_units})},
        )

    def _content(self) -> "Content":
        from postselect.analysis.display.trace_content import content

        return content(self)


def analyze_trace(run: xr.Dataset, method: str, given: Filter | None) -> TraceResult:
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
    notes = [*run_warnings(run), *lines.warnings, *_stationarity(standard)]
    if fraction.value > 1 - 2 * fraction.error:
        notes.append("The record's past predicts nothing about its next sample.")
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
    return TraceResult(run, given, fraction, whiteness, notes, lines, example)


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
    require_memory(80 * shots * length, "Analysing this trace", "Select a part of it.")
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
