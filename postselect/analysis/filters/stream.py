"""Applying a filter to samples as they arrive."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import scipy.fft

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.sampling import Sampling
from postselect.records.schema import require_finite

#: Takes the next samples (source, time) of a shot to the estimate after each (site, time), and remembers them.
Follower = Callable[[Array], Array]
_SAMPLES_AT_ONCE = 2**21


class Stream:
    """Made by `Filter.stream`. How the samples are cut into chunks changes nothing but the last digit.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> stream = result.filter.stream()
    >>> stream.process(run.record.values[0, 0, :50]).shape
    (50,)
    """

    def __init__(self, start: Callable[[], Follower], sampling: Sampling) -> None:
        self._start, self._sampling = start, sampling
        self.reset()

    def reset(self) -> None:
        """Forget the past, as before a new shot."""
        self._follow = self._start()

    def process(self, chunk: npt.ArrayLike, input: npt.ArrayLike | None = None) -> Array:
        """Take the next samples, and return the estimate after each.

        Args:
            chunk: The record, shaped (time) or (channel, time). A complex channel stands for two, I and Q.
            input: The logged inputs over the same samples, shaped likewise, if the filter has any.

        Returns:
            An array shaped (site, time), or (time) for one outcome.

        Raises:
            InputError: If the samples have another shape, or are not finite.
        """
        sampling = self._sampling
        signals = _channels("chunk", chunk, sampling.channels)
        if (input is None) == bool(sampling.inputs):
            raise InputError(f"The filter reads {sampling.inputs} logged input(s), which `input` must hold.")
        if input is not None:
            logged = _channels("input", input, sampling.inputs)
            if logged.shape[1] != signals.shape[1]:
                raise InputError(f"input has {logged.shape[1]} samples, and chunk has {signals.shape[1]}.")
            signals = np.vstack([signals, logged])
        estimates = self._follow(signals)
        return estimates[0] if len(estimates) == 1 and np.shape(chunk)[:-1] != (1,) else estimates


def _channels(name: str, values: npt.ArrayLike, count: int) -> Array:
    given = np.asarray(values)
    rows = np.atleast_2d(given)
    if given.dtype.kind == "c" and rows.ndim == 2:
        rows = np.stack([rows.real, rows.imag], 1).reshape(2 * len(rows), -1)
    if rows.dtype.kind not in "biuf" or rows.shape[:-1] != (count,) or not given.ndim:
        shape = "(time)" if count == 1 else f"({count}, time)"
        raise InputError(f"{name} must be real and shaped {shape}, got {given.shape} of {given.dtype}.")
    if not np.isfinite(rows).all():
        require_finite(name, rows[0] if count == 1 else rows, dims=("site", "time")[-min(count, 2) :])
    return rows.astype(float, copy=False)


class Window:
    """Follows a filter of the last `samples` samples. Before the shot, each source counts as at its `level`."""

    def __init__(
        self, estimate: Callable[[Array], Array], sampling: Sampling, samples: int, level: float | Array
    ) -> None:
        self._estimate, self._sites = estimate, sampling.geometry.sites
        self._past = np.zeros((sampling.sources, samples - 1)) + np.reshape(level, (-1, 1))

    def __call__(self, signals: Array) -> Array:
        sources, memory = self._past.shape
        joined = np.concatenate([self._past, signals], axis=1)
        estimates = np.empty((signals.shape[1], self._sites))
        step = max(1, _SAMPLES_AT_ONCE // (sources * (memory + 1)))
        for start in range(0, len(estimates), step):
            windows = np.lib.stride_tricks.sliding_window_view(joined[:, start : start + step + memory], memory + 1, 1)
            estimates[start : start + step] = self._estimate(windows.swapaxes(0, 1))
        self._past = joined[:, joined.shape[1] - memory :].copy()
        return estimates.T


def convolved(values: Array, taps: Array) -> Array:
    """Along the last axis, from rest, at the length of `values`. The leading axes broadcast."""
    size = scipy.fft.next_fast_len(values.shape[-1] + taps.shape[-1], real=True)
    return scipy.fft.irfft(scipy.fft.rfft(values, size) * scipy.fft.rfft(taps, size), size)[..., : values.shape[-1]]


class Convolution:
    """Follows a linear filter with these taps (site, source, lag), as `Window` would."""

    def __init__(self, taps: Array, shift: Array, level: float | Array) -> None:
        self._taps, self._shift, self._level = taps, shift[:, None], np.reshape(level, (-1, 1))
        self._past = np.zeros((taps.shape[1], taps.shape[2] - 1))
        self._size, self._spectrum = 0, np.fft.rfft(taps)

    def __call__(self, signals: Array) -> Array:
        joined, memory = np.concatenate([self._past, signals - self._level], axis=1), self._past.shape[1]
        self._past = joined[:, joined.shape[1] - memory :].copy()
        # What wraps around lands on the past's own samples, which are not wanted.
        if (size := scipy.fft.next_fast_len(max(joined.shape[1], memory + 1), real=True)) != self._size:
            self._size, self._spectrum = size, np.fft.rfft(self._taps, size)
        products = np.fft.rfft(joined, size) * self._spectrum
        total = products[:, 0] if len(joined) == 1 else products.sum(1)
        return np.fft.irfft(total, size)[:, memory : joined.shape[1]] + self._shift
