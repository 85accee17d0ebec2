"""The causal filter that predicts a record's next sample, designed from its autocorrelation."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.core.data import LEAST_LENGTH, NEXT_SAMPLE, Traces
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter, filter_from_taps
from postselect.analysis.inference.shrinkage import lower_root
from postselect.errors import InputError

_MOST_TAPS = 1024


@dataclass(frozen=True, eq=False)
class Prediction:
    filter: Filter
    #: Held-out samples (shot, channel, time), and those less their predictions.
    actual: Array
    innovations: Array
    #: The taps of each source, and the samples of each channel, that the scored predictor was designed with.
    taps: int
    trained_on: float


def fit(data: Traces, given: Filter | None) -> Prediction:
    """Design on the first half of the data and score on the second; or score a `given` filter on all of it."""
    channels, (training, held_out) = data.sampling.channels, data.halves
    if not np.ptp(training[:, :channels], axis=(0, 2)).all():
        raise InputError("record is constant, at least in its first half: it holds no signal and no noise.")
    if given is None:
        (taps, level), trained_on = _design(training, channels), float(training[:, 0].size)
        whole, mean = _design(data.values, channels)
        given = filter_from_taps(
            whole[None, ..., ::-1],
            mean[:channels],
            sampling=data.sampling,
            angles=np.full((1, channels), np.nan),
            level=mean.item() if mean.size == 1 else mean,
            method="record",
            target=NEXT_SAMPLE,
            info={"training_samples": data.values[:, 0].size},
        )
    else:
        # Gain and sign drop out of a predictor. The offset is this record's own.
        taps, level, held_out = _taps_of(given, data), data.values.mean((0, 2)), data.values
        trained_on = given.info.get("training_samples", math.inf)
    count, centred = taps.shape[2], held_out - level[:, None]
    if not np.ptp(actual := held_out[:, :channels, count:], axis=(0, 2)).all():
        raise InputError("record is constant in its held-out half, so no prediction can be scored.")
    size = scipy.fft.next_fast_len(centred.shape[2], real=True)
    spectra = np.einsum("skf,ckf->scf", scipy.fft.rfft(centred, size), scipy.fft.rfft(taps, size))
    predicted = scipy.fft.irfft(spectra, size)[..., count - 1 : centred.shape[2] - 1]
    return Prediction(given, actual, centred[:, :channels, count:] - predicted, count, trained_on)


def _taps_of(given: Filter, data: Traces) -> Array:
    if given.target != NEXT_SAMPLE or not isinstance(given, LinearFilter):
        raise InputError(
            "The filter estimates an outcome, and the data have none to compare it with. Name their array with "
            "--outcome NAME; in Python, filter.apply(run) gives the estimators alone."
        )
    given._require_fit(data.run)
    if data.samples < given.samples + LEAST_LENGTH // 2:
        raise InputError(f"The filter's memory is {given.samples} samples, but a shot has {data.samples}.")
    return np.array([given.taps(channel).values[0] for channel in range(data.sampling.channels)])


def _design(traces: Array, channels: int) -> tuple[Array, Array]:
    """Solve the Wiener-Hopf equations, with the number of taps that promises the least error on new data.

    Returns:
        The taps (channel, source, lag), latest first, and each source's level.
    """
    shots, sources, length = traces.shape
    most = max(1, min(_MOST_TAPS // sources, length // 3, shots * length // (30 * sources)))
    level, unit = traces.mean((0, 2)), traces.std((0, 2))
    unit = np.where(unit > 0, unit, 1.0)
    products = _lag_products((traces - level[:, None]) / unit[:, None], most)
    root = lower_root(products[sources:, sources:])
    projections = scipy.linalg.solve_triangular(root, products[sources:, :channels], lower=True)
    left = products.diagonal()[:channels] - np.cumsum(projections**2, axis=0)[sources - 1 :: sources]
    count, sizes = shots * (length - most), sources * np.arange(1, most + 1)
    # Akaike's final prediction error.
    errors = np.log(np.maximum(left, 1e-300)).mean(1) + np.log((count + sizes) / (count - sizes))
    size = sizes[np.argmin(errors)]
    weights = scipy.linalg.solve_triangular(root[:size, :size].T, projections[:size]).reshape(-1, sources, channels)
    return weights.T * (unit[:channels, None] / unit)[..., None], level


def _lag_products(traces: Array, most: int) -> Array:
    """Σ x(t − i) x(t − j) over shots and over t ≥ `most`, for i and j up to `most`; the sources take turns.

    Unlike a Toeplitz matrix, this assumes nothing about samples beyond the ends, so short shots and records
    that heat up cause no bias.
    """
    shots, sources, length = traces.shape
    size = scipy.fft.next_fast_len(length, real=True)
    present = np.where(np.arange(length) >= most, traces, 0)
    cross = np.einsum("saf,sbf->abf", scipy.fft.rfft(present, size), scipy.fft.rfft(traces, size).conj())
    products = np.empty((most + 1, sources, most + 1, sources))
    products[0] = scipy.fft.irfft(cross, size)[..., : most + 1].transpose(0, 2, 1)
    products[:, :, 0] = products[0].transpose(1, 2, 0)
    # Raising both lags by one gains a term at the start and loses one at the end.
    head, tail = (one[..., ::-1].mT.reshape(shots, -1) for one in (traces[..., :most], traces[..., -most:]))
    change = (head.T @ head - tail.T @ tail).reshape(most, sources, most, sources)
    for row in range(most):
        products[row + 1, :, 1:] = products[row, :, :-1] + change[row]
    return products.reshape(sources * (most + 1), -1)
