"""Fitting the model to a trace: the components are chosen on a pilot, and then fitted to all the data."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.fitter import Status
from postselect.analysis.inference.spectral import passband
from postselect.analysis.inference.spectral.growth import grow
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.likelihood import Evaluation, Likelihood
from postselect.analysis.inference.spectral.line_steps import add_named_tones
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Floor, Oscillator, Resonance
from postselect.analysis.inference.spectral.naming import find_named, with_limits
from postselect.analysis.inference.spectral.parts import Frame, Part
from postselect.analysis.inference.spectral.proposals import Leftover
from postselect.analysis.inference.spectral.responses import Curve
from postselect.analysis.inference.spectral.roles import modes_of
from postselect.analysis.inference.spectral.search import Search
from postselect.analysis.inference.spectral.segments import SEGMENT, Reader, Segments
from postselect.analysis.inference.spectral.shot_noise import measured_response
from postselect.analysis.inference.spectral.steady import Drift
from postselect.analysis.inference.spectral.summary import Band, Summary

#: Of the search on the pilot, and on all the data.
_ROUNDS, _LATER_ROUNDS = 16, 3
#: Shorter shots are given no drift unless they ask for it.
_DRIFTING = 1024


@dataclass(frozen=True, eq=False)
class TraceFit:
    model: Model
    guide: Guide
    band: Band
    #: Of all the data, and of the pilot.
    summary: Summary
    pilot: Summary
    status: Status
    #: From the lowest frequency.
    modes: list[Oscillator]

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
        return cls.around(model, guide, search.band, search.summary, status)

    @classmethod
    def around(cls, model: Model, guide: Guide, band: Band, summary: Summary, status: Status) -> Self:
        """For a model that was fitted to this pass over all the data."""
        segments = summary.segments
        pilot = summary if segments.pilot is segments else Summary.of(segments.pilot, model, band)
        return cls(model, guide, band, summary, pilot, status, modes_of(model, guide))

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

    def error_of(self, part: Part, name: str) -> float:
        return math.sqrt(self.covariance[(place := self.model.place(part, name)), place])

    def power_of(self, part: Part) -> Array:
        """What a part adds to the spectrum (detector, detector, bin), before the response."""
        power = self.summary.likelihood.terms(part).power
        assert power is not None
        return power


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
    frame, known = segments.frame, list[Curve]()
    band, edges = passband.cliffs(segments.outline, frame)
    if guide.response is not None:
        edges, (band, known) = [], measured_response(frame, *guide.response)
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


def _rescaled(model: Model, ratio: Array) -> Model:
    """For a record that is `ratio` times as large. The next fit mends what differs between its channels."""
    shift = 2 * math.log(ratio[0])
    logs = ("force", "level")
    parts = (
        one.having(**{name: one[name] + shift for name in one.names if name.startswith(logs)}) for one in model.parts
    )
    return replace(model, parts=tuple(parts))
