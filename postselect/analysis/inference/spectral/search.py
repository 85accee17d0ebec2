"""A model that is being put together, with the pass over the data that its next changes are judged on."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.likelihood import Evaluation, Likelihood
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.inference.spectral.proposals import Leftover
from postselect.analysis.inference.spectral.responses import Coupling, Curve
from postselect.analysis.inference.spectral.segments import Segments
from postselect.analysis.inference.spectral.steady import Tone
from postselect.analysis.inference.spectral.summary import Band, Summary

Line = Resonance | Tone
#: A model, and by how much it must lower the deviance.
Trial = tuple[Model, float]
MOST_LINES = 60
#: With more parts than these, a trial at one line is judged on the frequencies near it.
LARGE_MODEL = 10
_MOST_OVERLAPPING, _MOST_PASSES = 4, 10
#: The search ends after this much `Likelihood.work`, which only a record that no model describes takes.
_MOST_WORK = 150_000


class Search:
    def __init__(self, segments: Segments, model: Model, band: Band, guide: Guide) -> None:
        self.segments, self.band, self.guide = segments, band, guide
        self.summary = Summary.of(segments, model, band)
        self.model = self.summary.model
        #: The frequencies at which lines have been proposed, and how often other things have been tried.
        self.proposed: list[float] = []
        self.tried: Counter[Hashable] = Counter()
        self._work = 0
        self._looked, self._left = (self.model, band), Leftover(self.summary, self.found)

    @property
    def found(self) -> Evaluation:
        return self.summary.likelihood.at(self.model)

    def look(self, others: Sequence[Part] = ()) -> None:
        """Make a new pass, unless the last was made for this model. Its bins also resolve the `others`."""
        if others or self._looked != (self.model, self.band):
            self.summary = Summary.of(self.segments, self.model, self.band, others)
            self.model = self.summary.model
            self._looked = self.model, self.band

    def leftover(self, *, afresh: bool = True) -> Leftover:
        """A pass over a long record is costly, and its model changes little, so the last one serves there."""
        if afresh and self.segments.pilot is self.segments:
            self.look()
        if self._left.summary is not self.summary or self._left.found.model is not self.model:
            self._left = Leftover(self.summary, self.found)
        return self._left

    def settle(self, free: Collection[Part] | None = None) -> None:
        """Fit these parts, by default all, with new passes while their lines move."""
        places = [index for index, one in enumerate(self.model.parts) if free is None or one in free]
        for _ in range(_MOST_PASSES):
            parts = [self.model.parts[index] for index in places]
            self.model = self._fit(self.summary.likelihood, self.model, parts, 0.1 + 0.02 * len(places), 25)
            if self.exhausted or self.summary.bins.resolve(self.model):
                break
            self.look()

    def attempt(
        self, trials: Iterable[Trial], also: Collection[Part] = (), rounds: int = 12, at: Line | None = None
    ) -> bool:
        """Fit the new parts of each trial, and take the one that gains most beyond its price, if any does.

        `also` are fitted with them. The trials may differ only `at` one line.
        """
        model, best = self.model, None
        likelihood, also = (self.summary.likelihood, also) if at is None else self._near(at, also)
        least = now = likelihood.at(model).score + self._crowding(model)
        for trial, price in (one for one in trials if not self.exhausted):
            free = [one for one in trial.parts if one not in model.parts or one in also]
            try:
                fitted = self._fit(likelihood, trial, free, 0.5, rounds)
                score = likelihood.at(fitted).score + price + self._crowding(fitted)
            except np.linalg.LinAlgError:
                continue
            if score < least and self.segments.count > 1 and _extends(trial, model):
                # Over many segments the score gains a little from refitting alone. The new parts must earn theirs.
                with suppress(np.linalg.LinAlgError):
                    bare = likelihood.at(replace(fitted, parts=fitted.parts[: len(model.parts)])).score
                    score += max(0.0, now - bare)
            if score < least:
                best, least = fitted, score
        if best is not None:
            self.model = self.summary.likelihood.allowed(best)
        return best is not None

    def _fit(self, likelihood: Likelihood, model: Model, free: list[Part], tolerance: float, rounds: int) -> Model:
        before = likelihood.work
        model = likelihood.fit(model, free, tolerance=tolerance, rounds=rounds)[0]
        self._work += likelihood.work - before
        return model

    @property
    def exhausted(self) -> bool:
        return self._work > _MOST_WORK

    def _near(self, line: Line, also: Collection[Part]) -> tuple[Likelihood, Collection[Part]]:
        whole, centre = self.summary.likelihood, line["frequency"]
        reach = 60 * line.frame.spacing + (20 * line.width if isinstance(line, Resonance) else 2 * line.reach)
        first, last = np.searchsorted(whole.bins.grid.angle, [centre - reach, centre + reach])
        if len(self.model.parts) <= LARGE_MODEL or reach > abs(centre) / 4 or last - first < 40:
            return whole, also
        inside = [one for one in self.lines if abs(one["frequency"] - centre) < reach]
        return whole.near(self.model, slice(first, last), inside), [one for one in also if one in inside]

    def _crowding(self, model: Model) -> float:
        """Two lines that a segment does not tell apart take up a little of each segment's noise, whatever is there."""
        lines = [*(one for one in model.of_kind(Resonance) if one.narrow), *model.of_kind(Tone)]
        centres = np.sort([one["frequency"] for one in lines])
        return float((self.segments.count - 1) * 2 * np.sum(np.diff(centres) < 2 * model.frame.spacing))

    def score_of(self, model: Model) -> float:
        try:
            return self.summary.likelihood.at(self.summary.likelihood.allowed(model)).score
        except np.linalg.LinAlgError:
            return math.inf

    @property
    def lines(self) -> list[Line]:
        return [*self.model.of_kind(Resonance), *self.model.of_kind(Tone)]

    @property
    def broad(self) -> list[Part]:
        lines = [one for one in self.model.of_kind(Resonance) if one.width > abs(one["frequency"]) / 3]
        return [
            *lines,
            *(one for one in self.model.parts if isinstance(one, Floor | Relaxation | Flicker | Coupling | Curve)),
        ]

    def neighbours(self, line: Line) -> list[Part]:
        """The parts that must give way when this line changes."""
        width = line.width if isinstance(line, Resonance) else line.frame.spacing
        near = [
            one
            for one in self.model.of_kind(Resonance)
            if abs(one["frequency"] - line["frequency"]) < 5 * (one.width + width)
        ]
        return [*near, *self.broad] if width > 0.02 * abs(line["frequency"]) else [*near, self.model.floor]

    def has_room_for(self, line: Resonance) -> bool:
        """Ever more lines in one place would only paper over something that is no line."""
        others = self.model.of_kind(Resonance)
        overlapping = sum(abs(one["frequency"] - line["frequency"]) < one.width + line.width for one in others)
        return overlapping < _MOST_OVERLAPPING and len(self.lines) < MOST_LINES


def _extends(trial: Model, model: Model) -> bool:
    return len(trial.parts) > len(model.parts) and trial.parts[1 : len(model.parts)] == model.parts[1:]
