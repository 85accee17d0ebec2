"""Whether the record is sampled fast enough, and long enough, for the filter that was found.

What a part of the record adds to the estimate is the estimator's variance given the other parts, which needs no
outcomes.
"""

import numpy as np

from postselect._typing import Array
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.check import Check
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.residuals import Residuals
from postselect.analysis.filters.linear import LinearFilter
from postselect.records.schema import MODEL_UNITS

#: The share of the conditional variance that slow sampling may cost. An oscillator loses it at 6 samples a period.
_MOST_LOSS = 0.04
#: A short record is at fault only if the system is excited from its start: if the signal in its first half is at least
#: this share of that in its second, and the filter leaves less than this share of the variance.
_STEADY_SIGNAL, _WIDE_START = 0.75, 0.25
_MOST_ROWS, _MOST_COLUMNS = 4000, 240


def timing_checks(excerpt: Excerpt, residuals: Residuals, memory: Estimate | None) -> list[Check]:
    data, one = residuals.data, residuals.fit.filter._plain_filters()[0]
    reason = (
        "An ideal model checks its own timing." * (data.sampling.time_units == MODEL_UNITS)
        or "It takes a record that predicts the outcome to tell." * (not residuals.follows_the_record)
        or "It takes a linear filter of four samples to tell." * (not isinstance(one, LinearFilter) or one.samples < 4)
        or "There are too few shots to tell." * (excerpt.record[..., 0].size < 100)
    )
    if reason or not isinstance(one, LinearFilter):
        return [Check(name, None, reason) for name in ("sampling", "memory_time")]
    taps, signals = _taps_and_signals(excerpt, data, one, residuals)
    outcome, estimator = residuals.within_labels(slice(None), np.arange(min(len(residuals.shots), 100_000)))
    left = float(np.mean((outcome - estimator) ** 2)) + 1e-300
    # A filter's own noise varies quickly, and may be all that the test of the sampling would see.
    noise = 2 * abs(float(residuals.learning(residuals.squares))) / left
    share = left / float(np.mean(outcome**2))
    return [_sampling(taps, signals, left, noise), _memory(taps, signals, share, memory, one.dt)]


def _taps_and_signals(excerpt: Excerpt, data: Shots, one: LinearFilter, residuals: Residuals) -> tuple[Array, Array]:
    """Those (source, time) and (row, source, time) of site 0. On a lattice it reads only its own channel."""
    sampling, length = data.sampling, min(one.samples, data.samples)
    signals = excerpt.centred[..., -length:]
    sources = np.append(excerpt.channels, sampling.channels + np.arange(signals.shape[1] - len(excerpt.channels)))
    if sampling.plain and sampling.channels > 2:
        signals = signals.reshape(-1, 1, length) if sampling.geometry.periodic else signals[:, :1]
        sources = sources[:1]
    setting = int(one._keys(data.run.isel(shot=residuals.shots[:1]))[0][0])
    taps = one.taps(sources=sources.tolist())[setting].reindex(source=sources, fill_value=0).values
    return taps[:, :length][:, ::-1], signals[:: max(1, len(signals) // _MOST_ROWS)]


def _unexplained(values: Array, kept: Array) -> float:
    """The variance of `values` that is left given the signals (row, source, time), or their strongest patterns."""
    rows = (kept / (kept.std((0, 2), keepdims=True) + 1e-300)).reshape(len(kept), -1)
    if rows.shape[1] > (most := min(_MOST_COLUMNS, len(rows) // 3)):
        sketch = np.random.default_rng(0).standard_normal((rows.shape[1], most))
        rows = rows @ np.linalg.qr(rows.T @ (rows @ sketch))[0]
    square = rows.T @ rows
    fitted = rows @ np.linalg.solve(square + 1e-10 * (np.trace(square) + 1e-200) * np.eye(len(square)), values @ rows)
    return float(np.sum((values - fitted) ** 2) / (len(rows) - len(square)))


def _sampling(taps: Array, signals: Array, left: float, noise: float) -> Check:
    spare = taps.shape[1] % 2
    steps = (taps[:, spare::2] - taps[:, spare + 1 :: 2]) / 2
    early, late = signals[..., spare::2], signals[..., spare + 1 :: 2]
    # Averaging over an interval costs as its square, so doubling it costs three times what it costs now.
    loss = max(0.0, _unexplained(np.einsum("rst,st->r", early - late, steps), early + late) / left - noise) / 3
    if loss < _MOST_LOSS:
        return Check(
            "sampling", True, f"Faster samples would lower the variance by about {loss:.1%}.", loss, _MOST_LOSS
        )
    message = (
        "The sampling is too slow for the dynamics: the filter changes much from one sample to the next. The result "
        f"holds for this record, but faster samples would lower it, by roughly {min(loss, 0.5):.0%} or more."
    )
    return Check("sampling", False, message, loss, _MOST_LOSS)


def _memory(taps: Array, signals: Array, unexplained: float, memory: Estimate | None, dt: float) -> Check:
    energy, half = taps**2 * signals.var((0, 2))[:, None], taps.shape[1] // 2
    if energy[:, :half].sum() < 0.15 * energy.sum() if memory is None else 2 * memory.value < taps.shape[1] * dt:
        return Check("memory_time", True, "The filter forgets within the record.")
    # White noise drops out of the products of neighbouring samples.
    main = signals[:, np.argmax(energy.sum(1))]
    early, late = (np.abs(np.mean(part[:, 1:] * part[:, :-1])) for part in (main[:, :half], main[:, -half:]))
    short = "The record is shorter than about two memory times, so the result is not that of the steady state."
    if early > _STEADY_SIGNAL * late and unexplained < _WIDE_START:
        more = "The system is excited from the first sample on, so a longer record would lower the variance."
        return Check("memory_time", False, f"{short} {more}")
    return Check("memory_time", None, f"{short} It holds for shots of this length.")
