"""Questions to a finished fit that its covariance and its residual spectrum do not answer."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.fit import TraceFit
from postselect.analysis.inference.spectral.motions import Oscillator, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.inference.spectral.roles import centre_of, variance_of
from postselect.analysis.inference.spectral.search import Search
from postselect.analysis.inference.spectral.summary import Summary

#: I and Q count as alike while opposite frequencies correlate by less than this.
_ROUND = 0.15
#: Modes that stand above the noise in this share of the spectrum may hide some.
_HIDING = 0.15
#: With inputs, an error beyond this share of the linewidth is checked against the likelihood itself.
_LOOSE = 0.06


def imbalance(fit: TraceFit) -> complex:
    """0 if I and Q are those of one complex signal y, whose opposite frequencies are independent.

    Else the b for which y − b ȳ comes nearest to that.
    """
    pilot, index = fit.pilot, fit.pilot.segments.index
    assert pilot.left is not None
    left, white = np.zeros((2, len(pilot.left), len(index)), complex)
    left[:, pilot.kept] = pilot.left[:, 0]
    white[:, pilot.kept] = pilot.spread(pilot.likelihood.at(pilot.model).whitening)[0, 0] * pilot.left[:, 0]
    middle, count = len(index) // 2, (len(index) - 1) // 2

    def products(values: Array) -> Array:
        return values[:, middle + 1 :] * values[:, middle - count : middle][:, ::-1]

    sums, squares = (np.append(0, np.cumsum(one.sum(0))) for one in (products(white), np.abs(products(white)) ** 2))
    for width in 2 ** np.arange(1, math.ceil(math.log2(count)) + 1):
        edges = np.append(np.arange(0, count, width), count)
        tied = np.abs(np.diff(sums[edges]))
        if np.any((tied**2 > 25 * np.diff(squares[edges])) & (tied > _ROUND * len(white) * np.diff(edges))):
            ratio = complex(2 * products(left).sum() / np.vdot(left, left))
            return ratio / (1 + math.sqrt(max(1 - abs(ratio) ** 2, 0)))
    return 0j


def with_hidden_noise(fit: TraceFit) -> TraceFit:
    """For the errors alone. Modes that cover much of the spectrum would hide coloured noise of a few times the floor.

    A tenth of the floor of such noise joins the model. The weak prior on its logarithm then stands for that much doubt.
    """
    frame, bins, plateau = fit.model.frame, fit.summary.bins, 0.1 * fit.model.floor.covariance[0, 0]
    hidden = 2 * sum(fit.power_of(one)[0, 0].real for one in fit.modes) > fit.found.totals.power[0, 0].real
    if bins.counts @ hidden < _HIDING * frame.length / (2 - frame.paired):
        return fit
    rate, shape = float(np.abs(bins.grid.angle[hidden]).max()) / 8, np.eye(frame.detectors)[0]
    noise: Part = Relaxation.guess(frame, rate, plateau, shape, 0)
    if frame.paired:
        noise = Resonance.guess(frame, 0, 2 * rate, 2 * plateau * rate**2, shape, 0)
    held = {name: (noise[name],) * 2 for name in noise.names if name != "force"}
    return replace(fit, model=fit.model.changed([replace(noise, limits=held)]))


def looseness(fit: TraceFit, mode: Oscillator) -> tuple[float, float]:
    """Errors of a mode's frequency and linewidth that the covariance misses, or 0.

    In a feedback loop with little or no dither, the likelihood has a curved valley along which the mode and the loop
    trade their damping. So each is moved by about a linewidth, and all else is fitted again.
    """
    found = {"frequency": 0.0, "damping": 0.0, "rate": 0.0}
    width = mode.width if isinstance(mode, Resonance) else 1.0
    for name in (one for one in found if fit.model.frame.inputs and one in mode.names and one not in mode.limits):
        if (error := fit.error_of(mode, name)) < _LOOSE * width:
            continue
        there = mode[name] + (step := max(0.7 * width, 3 * error))
        moved = replace(mode, limits={**mode.limits, name: (there, there)}).having(**{name: there})
        search = Search(fit.pilot.segments, fit.model.swapped(mode, moved), fit.band, fit.guide)
        for _ in range(2):
            search.settle()
            search.look([mode])
        rise = search.found.deviance - search.summary.likelihood.deviance(fit.model)
        reach = step / math.sqrt(max(rise * fit.summary.bins.segments / fit.pilot.bins.segments - 1, 0.1))
        found[name] = reach * (reach > 1.5 * error)
    return found["frequency"], found["damping"] + 2 * mode.slow_rate * found["rate"]


def rejoined(fit: TraceFit, wandering: Collection[Part]) -> TraceFit:
    """A line that wanders looks like several side by side. Neighbours that wander together are made one again."""
    groups: list[list[Resonance]] = [[]]
    for line in sorted(
        (one for one in fit.model.of_kind(Resonance) if not (one.named or one.overdamped)), key=centre_of
    ):
        groups += [] if any(touch(line, one) for one in groups[-1]) else [[]]
        groups[-1].append(line)
    model = fit.model
    for group in (one for one in groups if len(set(one) & set(wandering)) > 1):
        powers, centres = np.array([(variance_of(one), centre_of(one)) for one in group]).T
        centre, strongest = np.average(centres, weights=powers), group[int(np.argmax(powers))]
        width = strongest.width + 2 * math.sqrt(np.average((centres - centre) ** 2, weights=powers))
        one = strongest.having(frequency=centre, damping=width, force=math.log(2 * width * powers.sum()))
        model = model.changed([one], group)
    if model is fit.model:
        return fit
    summary = Summary.of(fit.summary.segments, model.less_skewed(0), fit.band)
    model, status = summary.likelihood.fit(summary.model)
    return TraceFit.around(model, fit.guide, fit.band, summary, status)


def touch(one: Resonance, other: Resonance) -> bool:
    """Whether two lines are so near, and so alike, that they could be one that wanders."""
    both = one.width + other.width
    return abs(one["frequency"] - other["frequency"]) < 3 * both and both < 20 * min(one.width, other.width)
