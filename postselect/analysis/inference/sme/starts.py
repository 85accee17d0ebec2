"""First guesses of an equation, from plain statistics of the shots."""

import itertools
import math
from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.sme.likelihood import Cases, Likelihood
from postselect.analysis.inference.sme.terms import CORE, Family, Shape, parts_of
from postselect.models.qubits import algebra
from postselect.models.qubits.equation import projectors
from postselect.records.spectrum import Periodogram

#: A detector is slow if a sample keeps this share of the one before.
_SLOW = 0.2


def of_the_detector(shape: Shape, cases: Cases) -> tuple[Family, Array]:
    """Differences of neighbouring samples hold little but the noise. One pole makes theirs less anticorrelated."""
    channels = shape.channels
    record = cases.record[:, :channels].astype(float)
    inside = np.arange(record.shape[2]) >= cases.start[:, None] + 3
    if not inside.any():
        return (family := Family(shape)), family.centres.copy()
    steps = np.diff(record, prepend=0).swapaxes(0, 1)
    now, before = steps[:, inside], np.roll(steps, 1, 2)[:, inside]
    poles = np.clip(1 + 2 * np.mean(now * before, 1) / np.mean(now**2, 1), -0.5, 0.95)
    noise = np.atleast_2d(np.cov(now - poles[:, None] * before)) / 2
    mixing = np.linalg.inv(np.linalg.cholesky(noise + 1e-9 * np.eye(channels)))
    family = Family(replace(shape, slow=bool(poles.max() > _SLOW)))
    values, firsts = family.centres.copy(), record[np.arange(len(record)), :, cases.start].mean(0)
    for channel in range(channels):
        values[family.index[f"shift {channel} 0"]] = firsts[channel] * family.shape.slow
        found = {f"lag {channel} 1": poles[channel], f"gain {channel}": math.log(mixing[channel, channel])}
        found |= {
            f"mixing {channel} {other}": mixing[channel, other] / mixing[channel, channel] for other in range(channel)
        }
        for name, value in found.items():
            values[family.index[name]] = value
    return family, values


def guesses(likelihood: Likelihood, detector: Array) -> list[Array]:
    """With the signal that the last samples show, and with each likely frequency as a drive."""
    family, cases = likelihood.family, likelihood.cases
    white = likelihood.signals(family.detector(detector))[2][:, : family.shape.channels].astype(float)
    base, samples = _with_signals(likelihood, detector, white), family.shape.samples
    names = [part.name for part in parts_of(family.shape.size)[:2]]
    slow, peaks = 1 / samples, _frequencies(white, cases)
    choices: list[tuple[tuple[float, float], ...]]
    if len(names) == 1:
        choices = [((one, 0.2 * one),) for one in (*peaks, slow, 5 * slow)]
        choices.append(((0.6 * peaks[0], 0.8 * peaks[0]),))
    else:
        pairs = {(slow / 4,) * 2, *itertools.permutations((slow / 4, *peaks[:2]), 2), (peaks[0],) * 2}
        choices = [tuple((one, 0.0) for one in pair) for pair in sorted(pairs)]
    found = []
    for choice in choices:
        values = base.copy()
        for name, (rabi, detuning) in zip(names, choice, strict=True):
            values[family.index[f"rabi{name}"]], values[family.index[f"detuning{name}"]] = rabi, detuning
        found.append(values)
    return found


def _with_signals(likelihood: Likelihood, values: Array, white: Array) -> Array:
    """The mean of the last samples, given an outcome along z, is twice the measured operator's value there."""
    family, cases, values = likelihood.family, likelihood.cases, values.copy()
    size, samples = family.shape.size, family.shape.samples
    names = [name for name in algebra.names(size) if family.block[family.index[f"signal 0 {name}"]] == CORE]
    columns = [1 + algebra.names(size).index(name) for name in names]
    effects = projectors(size, likelihood.axes)
    seen = (effects[cases.setting, cases.observed] * size)[:, columns]
    design = np.column_stack([np.ones(len(seen)), seen])
    spread, best = np.linalg.pinv(design.T @ design, 1e-9), (-1.0, np.zeros((1 + len(names), white.shape[1])))
    for width in np.unique(np.geomspace(1, max(1, samples / 3), 6).astype(int)):
        slopes = spread @ design.T @ (white[..., -width:].sum(2) / np.minimum(width, cases.counts)[:, None])
        best = max(
            best,
            (float(width * np.sum(slopes[1:] ** 2 / (spread.diagonal()[1:, None] + 1e-300))) / width**0.3, slopes),
            key=lambda one: one[0],
        )
    signals = best[1][1:] / 2
    signals *= max(1, 0.2 / math.sqrt(samples) / (np.linalg.norm(signals) + 1e-9))
    for (row, name), channel in itertools.product(enumerate(names), range(white.shape[1])):
        values[family.index[f"signal {channel} {name}"]] = signals[row, channel]
    values[family.index["lost"]] = np.sum(signals**2) + 0.2 / samples
    values[(family.slot == "unobserved") & (family.block == CORE)] = 0.03 / samples
    values[family.slot == "confusion"] += 0.01 * (not family.shape.stated)
    return values


def _frequencies(white: Array, cases: Cases) -> list[float]:
    """The highest peaks of the records' spectrum, to which their mean adds its own; in radians a sample."""
    samples = white.shape[2]
    if samples < 4:
        return [0.5, 1.0]
    means = np.array([white[cases.level == level].sum(0) for level in np.unique(cases.level)]) / math.sqrt(len(white))
    total = 0.0
    for rows in (white, means):
        rows = (
            rows - white.mean((0, 2), keepdims=True) if rows is white else rows - rows.mean(2, keepdims=True)
        ).reshape(-1, samples)
        spectrum = Periodogram.of(rows, padding=4)
        total = total + (spectrum.power - np.median(spectrum.power)) * math.sqrt(len(rows))
    power = np.asarray(total)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    found = 2 * np.pi * spectrum.frequency[peaks[np.argsort(-power[peaks])[:2]]]
    return [*found.tolist(), 3 / samples, 8 / samples][:2]
