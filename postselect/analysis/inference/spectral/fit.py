"""Fitting the model to a trace: the components are chosen on a pilot, and then fitted to all the data."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.fitter import Status, minimise
from postselect.analysis.inference.spectral import passband
from postselect.analysis.inference.spectral.growth import grow
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.likelihood import Evaluation, Likelihood
from postselect.analysis.inference.spectral.line_steps import add_named_tones
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Floor, Relaxation, Resonance
from postselect.analysis.inference.spectral.naming import find_named, with_limits
from postselect.analysis.inference.spectral.parts import Frame, Part
from postselect.analysis.inference.spectral.proposals import Leftover
from postselect.analysis.inference.spectral.responses import Curve
from postselect.analysis.inference.spectral.roles import Oscillator, centre_of, modes_of, variance_of
from postselect.analysis.inference.spectral.search import Search
from postselect.analysis.inference.spectral.segments import SEGMENT, Reader, Segments
from postselect.analysis.inference.spectral.steady import Drift
from postselect.analysis.inference.spectral.summary import Band, Summary

#: Of the search on the pilot, and on all the data.
_ROUNDS, _LATER_ROUNDS = 16, 3
#: Shorter shots are given no drift unless they ask for it.
_DRIFTING = 1024
#: I and Q count as alike while opposite frequencies correlate by less than this.
_ROUND = 0.15
#: Modes that stand above the noise in this share of the spectrum may hide some.
_HIDING = 0.15
#: With inputs, an error beyond this share of the linewidth is checked against the likelihood itself.
_LOOSE = 0.06


@dataclass(frozen=True, eq=False)
class TraceFit:
    model: Model
    guide: Guide
    band: Band
    #: Of all the data, and of the pilot.
    summary: Summary
    pilot: Summary
    status: Status

    @classmethod
    def of(cls, read: Reader, shots: int, samples: int, frame: Frame, guide: Guide) -> Self:
        segments = Segments.of(read, shots, samples, frame)
        search = _begun(segments.pilot, guide)
        grow(search, _ROUNDS)
        if find_named(search):
            grow(search, _LATER_ROUNDS)
        if segments.frame.length < samples / 2 and any(one.narrow for one in search.model.of_kind(Resonance)):
            # Each segment starts afresh, so a line that outlives them is measured better by longer ones.
            segments = Segments.of(read, shots, samples, frame, SEGMENT * (8 if len(search.model.parts) < 12 else 2))
            model = _rescaled(search.model.framed(segments.frame), search.segments.unit / segments.unit)
            search = Search(segments.pilot, model, search.band, guide)
            search.settle()
        pilot = search
        if segments.pilot is not segments:
            search = Search(segments, search.model, search.band, guide)
            search.settle()
            grow(search, _LATER_ROUNDS)
        if guide.limits:
            search.model = with_limits(search.model, guide, segments.unit)
            search.settle()
            search.look()
        search.leftover()
        model, status = _finished(search.summary.likelihood, search.model, guide)
        if model.frame.inputs:  # What is left of the record depends on the fit's own response to them.
            search.model = model
            search.settle()
            search.look()
            model = search.model
        own = search.summary if pilot is search else Summary.of(segments.pilot, model, search.band)
        return cls(model, guide, search.band, search.summary, own, status)

    def imbalance(self) -> complex:
        """0 if I and Q are those of one complex signal y, whose opposite frequencies are independent.

        Else the b for which y − b ȳ comes nearest to that.
        """
        pilot, index = self.pilot, self.pilot.segments.index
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

    def with_hidden_noise(self) -> Self:
        """For the errors alone. Modes that cover much of the spectrum would hide coloured noise of a few times the floor.

        A trace of such noise joins the model. Its logarithm's weak prior then stands for that much doubt.
        """
        frame, summary, floor = self.model.frame, self.summary, self.model.floor.covariance[0, 0]
        signal = sum(summary.likelihood.terms(one).power[0, 0].real for one in self.modes)  # type: ignore[index]
        hidden = 2 * signal > self.found.totals.power[0, 0].real
        if summary.bins.counts @ hidden < _HIDING * frame.length / (2 - frame.paired):
            return self
        rate, shape = float(np.abs(summary.bins.grid.angle[hidden]).max()) / 8, np.eye(frame.detectors)[0]
        plateau = 0.1 * floor
        noise: Part = (
            Resonance.guess(frame, 0, 2 * rate, 2 * plateau * rate**2, shape, 0)
            if frame.paired
            else Relaxation.guess(frame, rate, plateau, shape, 0)
        )
        held = {name: (noise[name],) * 2 for name in noise.names if name != "force"}
        wider = replace(self, model=self.model.changed([replace(noise, limits=held)]))
        vars(wider)["modes"] = self.modes
        return wider

    def looseness(self, mode: Oscillator) -> tuple[float, float]:
        """Errors of a mode's frequency and linewidth that the covariance misses, or 0.

        In a feedback loop with little or no dither, the likelihood has a curved valley along which the mode and the
        loop trade their damping. So each is moved by a linewidth, and all else is fitted again.
        """
        found = {"frequency": 0.0, "damping": 0.0, "rate": 0.0}
        width = mode.width if isinstance(mode, Resonance) else 1.0
        for name in (one for one in found if self.model.frame.inputs and one in mode.names and one not in mode.limits):
            error = math.sqrt(self.covariance[(place := self.model.place(mode, name)), place])
            if error < _LOOSE * width:
                continue
            step = max(0.7 * width, 3 * error)
            moved = replace(mode, limits={**mode.limits, name: (mode[name] + step,) * 2}).having(
                **{name: mode[name] + step}
            )
            search = Search(self.pilot.segments, self.model.swapped(mode, moved), self.band, self.guide)
            for _ in range(2):
                search.settle()
                search.look([mode])
            rise = search.found.deviance - search.summary.likelihood.deviance(self.model)
            reach = step / math.sqrt(max(rise * self.summary.bins.segments / self.pilot.bins.segments - 1, 0.1))
            found[name] = reach * (reach > 1.5 * error)
        return found["frequency"], found["damping"] + 2 * mode.slow_rate * found["rate"]

    def joined(self, wandering: Collection[Part]) -> Self:
        """A line that wanders looks like several side by side. Those that touch one of these are made one again."""
        lines = sorted(
            (one for one in self.model.of_kind(Resonance) if not (one.named or one.overdamped)), key=centre_of
        )
        groups: list[list[Resonance]] = []
        for line in lines:
            touches = groups and any(
                line["frequency"] - one["frequency"]
                < 3 * (line.width + one.width)
                < 20 * min(line.width, one.width) * 3
                for one in groups[-1]
            )
            groups[-1:] = [[*groups[-1], line]] if touches else [*groups[-1:], [line]]
        model = self.model
        for group in (one for one in groups if len(one) > 1 and len(set(one) & set(wandering)) > 1):
            powers, centres = (np.array(list(map(function, group))) for function in (variance_of, centre_of))
            centre, strongest = np.average(centres, weights=powers), group[int(np.argmax(powers))]
            width = strongest.width + 2 * math.sqrt(np.average((centres - centre) ** 2, weights=powers))
            model = model.changed(
                [strongest.having(frequency=centre, damping=width, force=math.log(2 * width * powers.sum()))], group
            )
        if model is self.model:
            return self
        summary = Summary.of(self.summary.segments, model.less_skewed(0), self.band)
        model, status = summary.likelihood.fit(summary.model)
        return replace(
            self, model=model, summary=summary, pilot=Summary.of(self.pilot.segments, model, self.band), status=status
        )

    @property
    def unit(self) -> Array:
        return self.summary.segments.unit

    @cached_property
    def found(self) -> Evaluation:
        return self.summary.likelihood.at(self.model)

    @cached_property
    def leftover(self) -> Leftover:
        return Leftover(self.summary, self.found)

    @cached_property
    def covariance(self) -> Array:
        return self.found.covariance()

    @cached_property
    def modes(self) -> list[Oscillator]:
        return modes_of(self.model, self.guide)


def _finished(likelihood: Likelihood, model: Model, guide: Guide) -> tuple[Model, Status]:
    """Noises that can stand for each other may go on trading places. That does no harm once the modes stay put."""
    model, status = likelihood.fit(model, tolerance=0.02, rounds=40, test=len(model.values) < 60)
    for _ in range(2 * (status != "converged")):
        before, errors = model, np.sqrt(likelihood.at(model).covariance().diagonal())
        model, status = likelihood.fit(model, tolerance=0.02, rounds=40)
        modes = [own for part, own in before.places() if part in modes_of(before, guide)]
        if all(np.all(np.abs(model.values - before.values)[own] <= 0.3 * errors[own]) for own in modes):
            return model, "converged"
        status = "not converged"
    return model, status


def _begun(segments: Segments, guide: Guide) -> Search:
    frame, known = segments.frame, []
    band, edges = passband.cliffs(segments.outline, frame)
    if guide.response is not None:
        edges, known = [], [curve := _measured_response(frame, *guide.response)]
        band = (-curve.high if frame.paired else curve.low * (curve.low > guide.response[0][0]), curve.high if curve.high < guide.response[0][-1] else math.pi)  # fmt: skip
        known = known[: bool(curve.values.any())]
    if guide.band is not None:
        band = guide.band
        edges = [one for one in edges if 0.9 * band[0] < math.exp(one["corner"]) < 1.1 * max(np.abs(band))]
    angle = np.linspace(0, math.pi, segments.outline.shape[1])
    inside = (angle >= band[0] - angle[1]) & (angle <= max(np.abs(band)) + angle[1])
    levels = np.quantile(segments.outline[:, inside], 0.2, axis=1)
    parts: list[Part] = [Floor.guess(frame, levels), *edges]
    if guide.response is None and (wall := passband.wall(segments.outline, frame, band)):
        parts = [Floor.guess(frame, np.full(frame.detectors, math.exp(wall[1]))), wall[0]]
    if frame.length >= _DRIFTING:
        parts.append(Drift(frame, np.zeros(0)))
    model = Model(tuple(parts))
    if guide.start is not None:
        model = guide.start.framed(frame)
        model = model.changed(drop=model.of_kind(Curve) if guide.response is not None else [])
        band = band if guide.band else passband.alive(model, band)
    search = Search(segments, model.changed(known), band, guide)
    if guide.start is not None:
        search.settle()
    add_named_tones(search)
    return search


def _measured_response(frame: Frame, angle: Array, power: Array, variates: Array) -> Curve:
    """The smoothest curve that describes a trace of shot noise, where that has not died away. A flat one is all 0."""
    alive = np.flatnonzero(power > passband.DEAD * np.quantile(power, 0.9))
    angle, power, variates = (one[alive[0] : alive[-1] + 1] for one in (angle, power, variates))
    flat = Curve(frame, np.zeros(4), low=float(angle[0]), high=float(angle[-1]))
    level = np.average(power, weights=variates)
    best, least = flat, 2 * float(variates @ (np.log(level) + power / level)) - 8
    for count in (one for one in (4, 6, 9, 13, 19, 28, 40, 60, 90) if one < len(angle) / 2):
        curve = replace(flat, values=np.zeros(count))
        basis, smooth = curve.basis(angle), 0.1 * (bends := np.diff(np.eye(count), 2, axis=0)).T @ bends
        information = basis * variates @ basis.T + smooth

        def deviance(values: Array, basis: Array = basis, smooth: Array = smooth) -> float:
            return float(2 * variates @ (values @ basis + power * np.exp(-values @ basis)) + values @ smooth @ values)

        def linearise(
            values: Array, basis: Array = basis, smooth: Array = smooth, information: Array = information
        ) -> tuple[Array, Array]:
            return basis @ (variates * (power * np.exp(-values @ basis) - 1)) - smooth @ values, information

        found = minimise(
            deviance, linearise, np.linalg.solve(information, basis @ (variates * np.log(power))), restarts=None
        )
        if (price := found.deviance + 4 * count) < least:
            # The error of the overall level is carried with the record's scale, so here the level is held.
            held = (weights := basis @ (variates * (angle < 0.1 * math.pi))) / max(weights.sum(), 1e-300)
            known = information + 1e8 * np.outer(held, held)
            best, least = replace(curve, values=found.values, measured=(found.values, known), named=True), price
    return best


def _rescaled(model: Model, ratio: Array) -> Model:
    """For a record that is `ratio` times as large. The next fit mends what differs between its channels."""
    shift = 2 * math.log(ratio[0])
    logs = ("force", "level")
    parts = (
        one.having(**{name: one[name] + shift for name in one.names if name.startswith(logs)}) for one in model.parts
    )
    return replace(model, parts=tuple(parts))
