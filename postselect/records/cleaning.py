"""Cleaning a run's records. No step reads or changes an outcome."""

import json
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from postselect._checks import positive_number, whole_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import loaded_records, records_of
from postselect.records.context import INPUT_DIMS, as_labels
from postselect.records.discrete import with_lengths
from postselect.records.screening import refuse_overloads
from postselect.records.shaping import first_samples, one_quadrature
from postselect.records.spectrum import Periodogram

#: A notch is this many times narrower than its frequency.
_QUALITY = 100
_SAME_RATE = 1e-6


def clean(
    run: xr.Dataset,
    *,
    until: float | None = None,
    detrend: str | None = None,
    notch: float | Iterable[float] = (),
    demodulate: float | None = None,
    phase: float | str | None = None,
    decimate: int | None = None,
    shot_noise: xr.Dataset | None = None,
) -> xr.Dataset:
    """Return the run with these steps applied, in the order of the arguments. Its attribute `history` lists them.

    Args:
        run: A run.
        until: Drop the samples from this time on. Use it if the record still holds the final measurement.
        detrend: "offset" takes off each site's mean. "drift" takes off a straight line through a single trace, or a
            cubic through the means of many shots. Neither takes off a shot's own mean, which is signal, nor what
            differs between labels.
        notch: Frequencies of mains and drive tones to remove, in Hz.
        demodulate: Mix this intermediate frequency down to 0, which gives two channels, I and Q. It needs `decimate`.
        phase: Keep only the quadrature with this phase in degrees at time 0, or the strongest for "principal".
        decimate: Average this many samples into one.
        shot_noise: A trace of the detector with no signal. It gets the same steps, and the record is then divided by
            its level, so that the noise is the paper's dW/dt. Its spectrum is kept as the detector's response.

    Returns:
        A new run, whose attribute `history` lists the steps.

    Raises:
        InputError: If a step does not suit the run, such as a frequency above half the sample rate.

    >>> run = ps.make_run(np.arange(8.0), dt=1)
    >>> ps.clean(run, detrend="offset", decimate=2).record.values.ravel()
    array([-3., -1.,  1.,  3.])
    """
    schema.check_run(run)
    if phase is not None and demodulate is None:
        raise InputError("phase applies only with demodulate.")
    tones = list(notch) if isinstance(notch, Iterable) else [notch]
    if (tones or demodulate is not None) and schema.time_units(run) == schema.SAMPLES:
        raise InputError("A frequency needs the sample interval. Give it with --dt SECONDS.")
    if "length" in run and (detrend or tones or demodulate is not None or shot_noise is not None):
        raise InputError("Shots of different lengths can only be cut with until, or decimated.")
    if shot_noise is not None:
        _require_like(run, shot_noise)
        steps = {
            "notch": tones,
            "demodulate": demodulate,
            "phase": None if phase is None else 0.0,
            "decimate": decimate,
        }
        shot_noise = clean(shot_noise, detrend="offset", **steps)  # type: ignore[arg-type]
    if until is not None:
        run = _cropped(run, until)
    if detrend is not None:
        run = schema.with_step(schema.with_record(run, _detrended(_floats(run), detrend, run.get("label"))), detrend)
    for frequency in tones:
        cycles = _below_nyquist("notch", frequency, run)
        run = schema.with_step(
            schema.with_record(run, _notched(_floats(run), cycles)), "notch", frequency_hz=float(frequency)
        )
    if demodulate is not None:
        run = _demodulated(run, demodulate, phase, decimate)
    elif decimate is not None:
        run = _decimated(run, _floats(run), decimate)
    return run if shot_noise is None else _normalised(run, shot_noise)


def _floats(run: xr.Dataset) -> Array:
    record = loaded_records(run)
    schema.require_finite("record", record, remedy=" --drop-bad leaves such shots out.")
    refuse_overloads("record", record)
    return record.astype(float)


def _below_nyquist(name: str, frequency: float, run: xr.Dataset) -> float:
    """In cycles a sample."""
    dt = schema.sample_interval(run)
    if not (cycles := positive_number(name, frequency) * dt) < 0.5:
        raise InputError(f"{name} must be below half the sample rate, which is {0.5 / dt:g}; got {frequency:g}.")
    return cycles


def _cropped(run: xr.Dataset, until: float) -> xr.Dataset:
    times = run.time.values
    count = int(np.sum(times < until - 1e-6 * schema.sample_interval(run))) if isinstance(until, Real) else 0
    records_of(run)
    if not count:
        raise InputError(f"until must be a time after the first sample, at {times[0]:g}; got {until!r}.")
    return schema.with_step(first_samples(run, count), "until", time=float(until))


def _detrended(record: Array, kind: str, label: xr.DataArray | None) -> Array:
    if kind not in ("offset", "drift"):
        raise InputError(f"detrend must be offset or drift, got {kind!r}.")
    if kind == "offset":
        return record - record.mean((0, 2), keepdims=True)
    if len(record) == 1:
        return record - _polynomial(record[0].T, 1).T
    return record - _polynomial(record.mean(2), min(3, len(record) // 10), label)[..., None]


def _polynomial(values: Array, degree: int, label: xr.DataArray | None = None) -> Array:
    """With labels it is fitted to the changes within each, so that shots grouped by label are not taken for drift."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), degree)
    if label is None:
        return basis @ np.linalg.lstsq(basis, values)[0]
    _, group, counts = np.unique(as_labels(label.values), return_inverse=True, return_counts=True)
    if len(values) < 2 * len(counts):
        raise InputError("A drift cannot be told from the labels, since most shots have a label of their own.")
    slopes = basis[:, 1:] - np.array([np.bincount(group, one) / counts for one in basis.T]).T[group, 1:]
    return values.mean(0) + basis[:, 1:] @ np.linalg.lstsq(slopes, values)[0]


def _notched(record: Array, cycles: float) -> Array:
    """Each shot loses its best-fitting sinusoid. A long one also passes a causal notch, in case the tone wanders."""
    import scipy.signal

    samples = record.shape[2]
    if cycles * samples < 1:
        raise InputError(
            f"A shot holds only {cycles * samples:.2g} of a period of that tone, so a notch would take the signal "
            "with it."
        )
    turns = 2 * np.pi * cycles * np.arange(samples)
    basis = np.column_stack([np.cos(turns), np.sin(turns), np.ones(samples)])
    record = record - (record @ np.linalg.pinv(basis).T)[..., :2] @ basis[:, :2].T
    if cycles * samples < 5 * _QUALITY:
        return record
    level = record.mean(2, keepdims=True)
    return scipy.signal.lfilter(*scipy.signal.iirnotch(cycles, _QUALITY, fs=1), record - level) + level


def _decimated(run: xr.Dataset, record: Array, factor: int, inputs: Array | None = None) -> xr.Dataset:
    """The groups are counted from the end, since the last samples matter most."""
    factor, samples = whole_number("decimate", factor), record.shape[2]
    if factor > samples:
        raise InputError(f"decimate is {factor}, and a shot has only {samples} samples.")
    spare = samples % factor

    def means(values: Array) -> Array:
        return values[..., spare:].reshape(*values.shape[:2], -1, factor).mean(-1)

    clock = {"dt": factor * schema.sample_interval(run), "start": float(run.time[spare])}
    coarse = schema.with_record(run.drop_vars("input", errors="ignore"), means(record), **clock)
    if "input" in run:
        coarse["input"] = INPUT_DIMS, means(run.input.values if inputs is None else inputs), run.input.attrs
    if "length" in run:
        coarse = with_lengths(coarse, run["length"].values // factor, aligned=True)
    return schema.with_step(coarse, "decimate", factor=factor, first_samples_dropped=spare)


def _demodulated(run: xr.Dataset, frequency: float, phase: float | str | None, factor: int | None) -> xr.Dataset:
    cycles, record = _below_nyquist("demodulate", frequency, run), _floats(run)
    if factor is None or whole_number("decimate", factor) * min(cycles, 0.5 - cycles) < 0.4999:
        least = math.ceil(0.4999 / min(cycles, 0.5 - cycles))
        raise InputError(f"demodulate needs decimate, of at least {least}, to average twice that frequency away.")
    paired = bool(run.attrs.get("iq"))
    record -= record.mean((0, 2), keepdims=True)
    turn, inputs = np.exp(-2j * np.pi * frequency * run.time.values), None
    mixed = (record[:, ::2] + 1j * record[:, 1::2] if paired else 2 * record) * turn
    if "input" in run:  # A logged drive may be an envelope, or hold the carrier itself, so both forms are kept.
        logged = run.input.values
        inputs = np.concatenate([logged, 2 * logged * turn.real, 2 * logged * turn.imag], axis=1)
    kept = _decimated(schema.with_step(run, "demodulate", frequency_hz=float(frequency)), mixed, factor, inputs)
    kept = kept if phase is None else one_quadrature(kept, phase)
    if (
        abs(math.sin(2 * math.pi * cycles * factor)) > 0.05 * factor * abs(math.sin(2 * math.pi * cycles))
        and not paired
    ):
        schema.add_warnings(
            kept,
            ["decimate spans no whole number of half periods, so some of twice the intermediate frequency is left."],
        )
    return kept


def _require_like(run: xr.Dataset, reference: xr.Dataset) -> None:
    schema.check_run(reference)
    own, other = (
        (schema.sample_interval(one), records_of(one).attrs.get("units"), one.sizes["site"]) for one in (run, reference)
    )
    if own[1:] != other[1:] or not math.isclose(own[0], other[0], rel_tol=_SAME_RATE):
        raise InputError(f"The shot-noise trace's interval, unit and channels are {other}, and the record's are {own}.")


def _normalised(run: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """The level is that of the lowest tenth of the spectrum, which a detector's bandwidth leaves alone."""
    noise, dt = _floats(reference), schema.sample_interval(run)
    if noise[:, 0].size < 1000 or noise.shape[2] < 20:
        raise InputError(
            f"The shot-noise trace needs 1000 samples, 20 in a row, and has {noise[:, 0].size} after the other steps."
        )
    length = min(noise.shape[2], 200)
    segments = np.lib.stride_tricks.sliding_window_view(noise, length, axis=2)[:, :, :: length // 2]
    spectra = (Periodogram.of(one.reshape(-1, length), tapered=1) for one in segments.swapaxes(0, 1))
    band = [dt * one.power[1 : 1 + length // 20] for one in spectra]
    # Each bin of a segment is an exponential variate. Hann's window ties it to its neighbours in frequency (35/18) and
    # to the segments that overlap its own (3/35).
    variance = 35 / 18 * (1 + 3 / 35 * (1 - 1 / segments.shape[2])) / (len(noise) * segments.shape[2] * len(band[0]))
    # A tone in the band would otherwise count as noise.
    levels = np.sqrt([one[one <= 2 * np.median(one)].mean() for one in band])
    if not levels.all():
        raise InputError("The shot-noise trace is constant.")
    scaled = schema.with_record(run, _floats(run) / levels[:, None])
    scaled.record.attrs["units"] = f"1/√{schema.time_units(run)}"
    scaled.attrs["shot_noise_spectrum"] = json.dumps(_response(noise / levels[:, None] * math.sqrt(dt), dt))
    return schema.with_step(scaled, "shot noise", level=levels.tolist(), relative_error=math.sqrt(variance) / 2)


def _response(noise: Array, dt: float) -> dict[str, Any]:
    """The spectrum of all channels together, which is 1 at their level, in groups of frequencies without tones."""
    noise = (noise - noise.mean(2, keepdims=True)).reshape(-1, noise.shape[2])
    spectrum = Periodogram.of(
        noise, max(min(noise.shape[1], 256), min(noise.shape[1], noise.size // 16, 2**16)), tapered=0.5
    )
    frequency, power = spectrum.frequency[2:-1], spectrum.power[2:-1]
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(power, 15, "edge"), 31), axis=1)
    kept = power < usual * (1.2 + 8 / math.sqrt(spectrum.segments))
    group = np.unique(np.floor(20 * np.log(frequency[kept]) + 400 * frequency[kept]), return_inverse=True)[1]
    counts = np.bincount(group)
    # A taper ties neighbouring frequencies to each other.
    variates = counts * spectrum.segments / (spectrum.length * np.sum(spectrum.taper**4))
    columns = np.bincount(group, frequency[kept]) / counts / dt, np.bincount(group, power[kept]) / counts, variates
    named = zip(("frequency", "density", "variates"), columns, strict=True)
    return {"dt": dt} | {name: [float(f"{one:.6g}") for one in values] for name, values in named}
