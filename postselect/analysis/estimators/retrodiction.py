"""The conditional variance with no outcomes: each moment is estimated once from its past and once from its future."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.check import Check, convergence
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.whiteness import whiteness_of
from postselect.analysis.inference.modes import Lines
from postselect.analysis.inference.motion import SETTLING, Motion, MotionFit
from postselect.analysis.inference.oscillators import FREQUENCY

MOST_MODES = 6
_BLOCKS = 30


@dataclass(frozen=True, eq=False)
class Retrodiction:
    """The lists have an entry for each mode, and a last one for the whole signal. All is in the record's units."""

    motion: Motion
    #: The records without their mean and their tones.
    traces: Array
    conditional: list[Estimate]
    #: The variance of prediction − retrodiction as measured, and as the model expects it.
    difference: list[Estimate]
    expected: list[float]
    checks: list[Check]

    @classmethod
    def of(cls, traces: Array, lines: Lines, dt: float) -> Self | str:
        """Or else a sentence on why there is none."""
        if len(lines.modes) > MOST_MODES:
            return f"With over {MOST_MODES} modes no conditional variance is estimated. Notch or demodulate some away."
        traces = _without_tones(traces - traces.mean(), [one.value * dt for one in lines.tones])
        rates = [(2 * np.pi * dt * one.frequency.value, 2 * np.pi * dt * one.linewidth.value) for one in lines.modes]
        try:
            fit = MotionFit.of(traces / traces.std(), rates)
        except (np.linalg.LinAlgError, ValueError):
            return "No model of damped modes could be fitted, so no conditional variance is estimated."
        if fit is None or 3 * SETTLING * fit.motion.memory > traces.shape[1]:
            return (
                f"The record is shorter than {3 * SETTLING} memory times, which prediction against retrodiction needs, "
                "so no conditional variance is estimated."
            )
        return cls._measured(fit, traces)

    @classmethod
    def _measured(cls, fit: MotionFit, traces: Array) -> Self:
        motion, skip = fit.motion, math.ceil(SETTLING * fit.motion.memory)
        innovations, backwards = motion.innovations(traces), traces[:, ::-1]
        # Going backwards, a mode that has heated is there from the first sample, and takes longer to be forgotten.
        end = min(
            traces.shape[1] // 2,
            skip + math.ceil(motion.memory * math.log1p(traces.std() / innovations[:, skip:].std())),
        )
        future = motion.states(motion.innovations(backwards))[..., :0:-1]
        gaps = (motion.states(innovations)[..., 1:] - future)[..., skip : traces.shape[1] - 1 - end]
        gaps = np.concatenate([gaps, gaps.sum(0, keepdims=True)]).reshape(len(gaps) + 1, -1)
        blocks = int(np.clip(gaps.shape[1] / motion.memory / 10, 3, _BLOCKS))
        means = np.array([(part**2).mean(1) for part in np.array_split(gaps, blocks, axis=1)])
        measured, scatter = means.mean(0), means.std(0, ddof=1) / math.sqrt(blocks)
        unit, stated = float(innovations[:, skip:].var()), motion.variances()
        expected = unit * motion.expected_differences()
        doubt = np.linalg.norm([one.variances() / stated - 1 for one in fit.neighbours], axis=0)
        # The model gives only the share of the difference that is the prediction's own error: a half, if undamped.
        value = measured * unit * stated / expected
        error = value * np.linalg.norm([scatter / measured, doubt, (measured / expected - 1) / 2], axis=0)
        white = whiteness_of(innovations[:, skip:], 0, math.inf)
        missed = np.abs(measured - expected) > 4 * scatter + 0.02 * expected
        poor = missed.any() or (not white.white and np.abs(white.autocorrelation).max() > 0.02)
        message = (
            "Damped modes in coloured noise do not quite describe the record, so the conditional variances may be "
            "off by more than their errors."
        )
        notes = [
            Check("model", not poor, message if poor else "Damped modes in coloured noise describe the record."),
            convergence("the modes", [fit.status], "Notch or demodulate the record down to the modes that matter."),
        ]
        pairs = (
            [Estimate(*pair) for pair in np.transpose(both).tolist()] for both in ((value, error), (measured, scatter))
        )
        return cls(motion, traces, next(pairs), next(pairs), expected.tolist(), notes)

    def quadratures(self) -> tuple[Array, Array]:
        """x and p, shaped (mode, shot, time), from the samples before each."""
        innovations = self.motion.innovations(self.traces)
        frequencies = np.maximum(np.abs(self.motion.modes[:, FREQUENCY]), 1e-12)[:, None, None]
        return self.motion.states(innovations), self.motion.states(innovations, 1) / frequencies


def _without_tones(traces: Array, frequencies: list[float]) -> Array:
    """A tone may wander a little, so it is fitted afresh in each of a few stretches."""
    if not frequencies:
        return traces
    parts = np.array_split(traces, max(1, min(8, traces.shape[1] // 20_000)), axis=1)
    cleaned = []
    for part in parts:
        turns = 2 * np.pi * np.outer(np.arange(part.shape[1]), frequencies)
        steady = np.hstack([np.cos(turns), np.sin(turns)])
        basis = np.linalg.qr(np.hstack([steady, steady * np.linspace(-1, 1, len(steady))[:, None]]))[0]
        cleaned.append(part - part @ basis @ basis.T)
    return np.hstack(cleaned)
