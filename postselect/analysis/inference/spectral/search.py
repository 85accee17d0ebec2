"""Choosing a model's components: each is added when the likelihood asks for it, and dropped when it no longer does."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from postselect.analysis.inference.spectral import inputs, passband
from postselect.analysis.inference.spectral.envelopes import differ_between_shots
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.likelihood import Evaluation
from postselect.analysis.inference.spectral.model import Model, own_terms
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Motion, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part
from postselect.analysis.inference.spectral.proposals import Leftover, Peak, halves
from postselect.analysis.inference.spectral.responses import Coupling, Curve, Rolloff
from postselect.analysis.inference.spectral.roles import mains_of, overdamped_mode
from postselect.analysis.inference.spectral.segments import Segments
from postselect.analysis.inference.spectral.steady import Drift, Tone
from postselect.analysis.inference.spectral.summary import Band, Summary

MOST_LINES = 60
_MOST_BROAD, _LINES_AT_ONCE, _MOST_SPLIT, _MOST_OVERLAPPING = 5, 16, 8, 4
#: The deviance that a second line within a first must gain, one more degree of a polynomial, and a knot of a curve.
_WORTH_SPLITTING, _WORTH_A_DEGREE, _WORTH_A_KNOT = 24.0, 14.0, 5.0
_WORTH_A_HARMONIC = 12.0
_LARGE_MODEL = 10
#: Broad components are tried if a misfit has less than this chance; and the free curve, if it is this clear and large.
_SUSPECT, _CLEAR, _LARGE = 0.5, 1e-4, 0.03


class Search:
    def __init__(self, segments: Segments, model: Model, band: Band, guide: Guide) -> None:
        self.segments, self.band, self.guide = segments, band, guide
        self.summary = Summary.of(segments, model, band)
        self.model = self.summary.model
        self._looked: Model | None = self.model
        #: Where a line was tried and did not stay.
        self._tried: list[float] = []
        self._tested: Counter[tuple[str, int, int]] = Counter()
        self._curved: list[list[tuple[str, int]]] = []
        self._left: Leftover | None = None

    @property
    def found(self) -> Evaluation:
        return self.summary.likelihood.at(self.model)

    def look(self, others: Sequence[Part] = ()) -> None:
        """Make a new pass, unless the last was made for this model."""
        if others or self._looked is not self.model:
            self.summary = Summary.of(self.segments, self.model, self.band, others)
            self.model = self._looked = self.summary.model

    def leftover(self) -> Leftover:
        """A pass over a long record is costly, and its model changes little, so the last one serves there."""
        if self.segments.pilot is self.segments:
            self.look()
        if self._left is None or self._left.summary is not self.summary or self._left.found.model is not self.model:
            self._left = Leftover(self.summary, self.found)
        return self._left

    def settle(self, free: Collection[Part] | None = None) -> None:
        places = [index for index, one in enumerate(self.model.parts) if free is None or one in free]
        for _ in range(5):
            self.model = self.summary.likelihood.fit(
                self.model, [self.model.parts[k] for k in places], tolerance=0.1 + 0.02 * len(places)
            )[0]
            if self.summary.resolves(self.model):
                break
            self.look()

    def grow(self, rounds: int) -> None:
        """Add what is missing, until nothing is."""
        seen = []
        for _ in range(rounds):
            # Parts that are added and dropped again and again are given up on.
            seen.append(
                layout := sorted(
                    (one.kind, getattr(one, "degree", 0), getattr(one, "reach", 0)) for one in self.model.parts
                )
            )
            if seen.count(layout) > 3:
                break
            changed = (
                []
                if seen.count(layout) > 2
                else [self._add_lines(only_tones=True), self._add_lines(), self._add_background()]
            )
            if any(one.limits and not one.named for one in self.model.parts):
                freed = (replace(one, limits={}) if one.limits and not one.named else one for one in self.model.parts)
                self.model = replace(self.model, parts=tuple(freed))
            if not (any(changed) or self._refine()):
                break
            self.settle()
            band = passband.alive(self.model, self.band)
            if np.mean((self.summary.angle < band[0]) | (self.summary.angle > band[1])) > 0.002:
                self.band, self._looked = band, None
                self.look()
            for _ in range(3):
                if not self._prune():
                    break

    def add_named_tones(self) -> None:
        """Each is sought near its frequency, since a generator and a digitizer seldom share a clock."""
        spacing, added = self.model.frame.spacing, []
        for frequency in self.guide.tones:
            leftover, reach = self.leftover(), max(2e-4 * abs(frequency), 2 * spacing)
            known = [one for one in self.model.of_kind(Tone) if abs(one["frequency"] - frequency) < reach]
            self.model = self.model.changed(drop=known) if known else self.model
            tone = known[0] if known else leftover.peak_in(leftover.around(frequency, reach), follow=False).tone
            added.append(replace(tone, named=True))
        if added:
            self.model = self.model.changed(added)
            self.look()
            self.settle(added)

    def _refine(self) -> bool:
        return (
            self._tones_among_modes()
            or self._delay()
            or self._add_harmonics()
            or self._one_power_law()
            or self._split()
            or self._add_curve()
        )

    def attempt(
        self,
        trials: Iterable[tuple[Model, float]],
        also: Collection[Part] = (),
        rounds: int = 12,
        at: Resonance | Tone | None = None,
    ) -> bool:
        """Fit the new parts of each trial, and take the one that gains most beyond its price, if any does.

        `also` are fitted with them. In a large model, trials that differ only `at` one line are judged near it.
        """
        likelihood, best, model = self.summary.likelihood, None, self.model
        if at is not None and len(model.parts) > _LARGE_MODEL:
            reach = 60 * model.frame.spacing + (20 * at.width if isinstance(at, Resonance) else 2 * at.reach)
            low, high = at["frequency"] - reach, at["frequency"] + reach
            if (
                reach < abs(at["frequency"]) / 4
                and np.diff(np.searchsorted(likelihood.bins.grid.angle, [low, high])) > 40
            ):
                inside = [
                    one for one in (*model.of_kind(Resonance), *model.of_kind(Tone)) if low < one["frequency"] < high
                ]
                likelihood, also = likelihood.near(model, low, high, inside), [one for one in also if one in inside]
        least = likelihood.at(model).score
        for trial, price in trials:
            free = [one for one in trial.parts if one not in model.parts or one in also]
            try:
                fitted = likelihood.fit(trial, free, tolerance=0.5, rounds=rounds)[0]
                score = likelihood.at(fitted).score + price
            except np.linalg.LinAlgError:
                continue
            if score < least:
                best, least = fitted, score
        self.model = best or model
        if likelihood is not self.summary.likelihood:
            self.model = self.summary.likelihood.allowed(self.model)
        return best is not None

    def neighbours(self, line: Resonance | Tone) -> list[Part]:
        """The parts that must give way when this line changes."""
        width = line.width if isinstance(line, Resonance) else line.frame.spacing
        near = [
            one
            for one in self.model.of_kind(Resonance)
            if abs(one["frequency"] - line["frequency"]) < 5 * (one.width + width)
        ]
        return [*near, *self._broad()] if width > 0.02 * abs(line["frequency"]) else [*near, self.model.floor]

    def _broad(self) -> list[Part]:
        lines = [one for one in self.model.of_kind(Resonance) if one.width > abs(one["frequency"]) / 3]
        return [
            *lines,
            *(one for one in self.model.parts if isinstance(one, Floor | Relaxation | Flicker | Coupling | Curve)),
        ]

    def _add_lines(self, *, only_tones: bool = False) -> bool:
        """Strong tones come first and alone, since they leak into all other peaks."""
        leftover = self.leftover()
        before, spacing = self.model, self.model.frame.spacing
        room = min(_LINES_AT_ONCE, MOST_LINES - len(before.of_kind(Resonance)) - len(before.of_kind(Tone)))
        fresh: list[Part] = []
        contested: list[tuple[Peak, Tone]] = []
        for peak in leftover.peaks:
            centre, reach = peak.line["frequency"], peak.line.width / 2 + 2 * spacing
            near = [one for one in before.of_kind(Tone) if abs(one["frequency"] - centre) < reach + one.reach]
            if only_tones and (near or not peak.steady):
                continue
            if (
                len(fresh) + len(contested) >= room
                or sum(abs(centre - one) < reach for one in self._tried) > 3
                or self._crowded(peak.line)
            ):
                continue
            self._tried.append(centre)
            if not near:
                fresh.append(peak.tone if peak.steady else replace(peak.line, limits=_leash(peak.line)))
            elif near[0].reach and peak.line.width < 10 * near[0].reach and near[0] in self.model.parts:
                self.model = self.model.swapped(near[0], replace(near[0], reach=2 * near[0].reach))
            else:
                contested.append((peak, min(near, key=lambda one: abs(one["frequency"] - centre))))
        if not (fresh or contested or self.model is not before):
            return False
        self.model = self.model.changed(fresh)
        self.look([peak.line for peak, _ in contested])
        for peak, tone in contested:
            self._contest(peak, tone)
        if new := [one for one in self.model.parts if one not in before.parts]:
            self.settle(new if only_tones else [self.model.floor, *new])
            self._modes_among_tones()
        return bool(new)

    def _contest(self, peak: Peak, tone: Tone) -> None:
        """A peak is left at a tone. The tone lies on a line, is itself a line, changes slowly, or has a twin."""
        if tone not in self.model.parts:
            return
        model, line = self.model, replace(peak.line, limits=_leash(peak.line))
        trials = [(model.changed([line]), line.worth)]
        if not tone.reach:
            trials.append((model.swapped(tone, replace(tone, degree=max(2, tone.degree + 1))), 2 * _WORTH_A_DEGREE))
        if not (tone.named or tone.reach):
            sharp = line.having(frequency=tone["frequency"], damping=min(line["damping"], 2 * line.frame.spacing))
            trials += [(model.swapped(tone, one), one.worth - tone.worth) for one in (line, sharp)]
        if peak.steady and not peak.tone.reach:
            trials.append((model.swapped(tone, replace(tone)).changed([peak.tone]), peak.tone.worth + 4))
        self.attempt(trials, self.neighbours(line), rounds=20, at=line)

    def _modes_among_tones(self) -> None:
        """Shots too short to show a mode's kicks still show that its amplitude is random."""
        pilot, frame, leftover = self.segments.pilot, self.model.frame, Leftover(self.summary, self.found)
        for tone in (one for one in self.model.of_kind(Tone) if not (one.named or one.degree) and pilot.count >= 8):
            window = leftover.around(tone["frequency"], 0.5 * frame.spacing)
            place = self.summary.kept[window.start]
            power = np.concatenate([np.abs(one[:, 0, place]) ** 2 for one in pilot.transforms])
            noise = np.interp(
                tone["frequency"], self.summary.bins.grid.angle, leftover.found.totals.spectrum[0, 0].real
            )
            if differ_between_shots(power, float(noise)):
                line = leftover.peak_in(leftover.around(tone["frequency"], 3 * frame.spacing), follow=False).line
                self.model = self.model.swapped(
                    tone, line.having(frequency=tone["frequency"], damping=0.3 / frame.length)
                )

    def _tones_among_modes(self) -> bool:
        """A line of steady amplitude, whose kicks show in a few frequencies at most, is a tone that changes slowly."""
        before, summary, frame = self.model, self.summary, self.model.frame
        lines = [one for one in before.of_kind(Resonance) if one["damping"] * frame.length < 0.5 and not one.named]
        for line, noise in zip(lines, before.beneath(lines).T, strict=True):
            diffusion, near = math.exp(line["force"]), np.abs(summary.angle - line["frequency"]) < 2 * frame.spacing
            gain = np.interp(line["frequency"], summary.bins.grid.angle, self.found.totals.gain)
            power, wings = (
                summary.raw[line.reference, summary.kept[near]].sum() / frame.length / gain,
                math.sqrt(diffusion / 4 / noise[line.reference]),
            )
            if self.segments.count < 8 and power > 5 * diffusion * frame.length and wings < 8 * frame.spacing:
                self.model = self.model.swapped(
                    line, Tone(frame, line.values[:1].copy(), degree=2, reach=2 * wings + 3 * frame.spacing)
                )
        if changed := self.model is not before:
            self.look()
        return changed

    def _crowded(self, line: Resonance) -> bool:
        """Ever more lines in one place would only paper over something that is no line."""
        lines = self.model.of_kind(Resonance)
        return (
            sum(abs(one["frequency"] - line["frequency"]) < one.width + line.width for one in lines)
            >= _MOST_OVERLAPPING
        )

    def _giving_way(self) -> list[Part]:
        """To a broad component."""
        return [*self._broad(), *sorted(self.model.of_kind(Resonance), key=lambda one: -one.width)[:4]]

    def _add_background(self) -> bool:
        if not self.leftover().misfits(_SUSPECT):
            return False
        self.settle(self._giving_way())
        leftover = Leftover(self.summary, self.found)
        if not (misfits := leftover.misfits(_SUSPECT)):
            return False
        if len(self._broad()) > 3 and misfits[0][0].strength > 12 and self._add_curve():
            return True
        lines = [leftover.peak_in(*one, follow=False) for one in misfits[:3] if one[0].ratio > 1][:1]
        lines = [one for one in lines if not self._crowded(one.line) and len(self.model.parts) < MOST_LINES]
        if lines and not self.summary.resolves(self.model.changed([lines[0].line])):
            self.look([lines[0].line])
            leftover = self.leftover()
        model, size, spacing = self.model, np.abs(self.summary.angle), self.model.frame.spacing
        trials = [(model.changed([one.line]), one.line.worth) for one in lines]
        trials += [
            (model.changed([one.tone]), one.tone.worth + 4) for one in lines if one.steady and not one.tone.reach
        ]
        spans = [(size[one.start : one.stop], one.ratio) for one, _ in misfits]
        curved = any(one.measured is None for one in model.of_kind(Curve))
        if (
            any(np.ptp(own) + spacing > own.max() / 8 for own, _ in spans)
            and len(self._broad()) <= _MOST_BROAD
            and not curved
        ):
            for guesses in leftover.backgrounds(self.guide.floor == "noise"):
                if guesses and self.guide.allows(guesses[0]):
                    added = (best := min(guesses, key=self.score_of)).parts[-1]
                    # With nothing beneath it, a roll-off is more likely the flank of a heavily damped mode.
                    alone = isinstance(added, Rolloff) and not model.of_kind(Motion)
                    trials.append((best, added.worth * (1 + alone)))
        if any(own.min() < 8 * spacing and ratio > 1 for own, ratio in spans) and len(size) > 30:
            drift = next(iter(model.of_kind(Drift)), Drift(model.frame, np.zeros(0), degree=0))
            for more in (1, 2, 3) if drift.degree < 4 else ():
                trials.append(
                    (model.changed([replace(drift, degree=drift.degree + more)], [drift]), more * _WORTH_A_DEGREE)
                )
        return self.attempt(trials, self._giving_way())

    def score_of(self, model: Model) -> float:
        try:
            return self.summary.likelihood.at(self.summary.likelihood.allowed(model)).score
        except np.linalg.LinAlgError:
            return math.inf

    def _split(self) -> bool:
        """Try each line as two. A line that hides another leaves too little behind to be seen as a peak."""
        lines = [one for one in self.model.of_kind(Resonance) if not one.overdamped and not one.limits]
        lines = sorted((one for one in lines if not one.narrow), key=lambda one: -one.width)[:_MOST_SPLIT]
        return any(
            self.attempt([(self.model.changed(halves(one), [one]), _WORTH_SPLITTING)], self.neighbours(one), 8, one)
            for one in lines
        )

    def _add_harmonics(self) -> bool:
        """Once the mains are known, their harmonics need to stand out less than a tone that could lie anywhere."""
        if (mains := mains_of(self.model, self.guide.mains)) is None or mains.frequency < 3 * self.model.frame.spacing:
            return False
        leftover, frame, added = self.leftover(), self.model.frame, []
        ratio, limit = np.max(leftover.series, 0), 1 + 8 / math.sqrt(self.segments.count)
        for multiple in mains.missing(self.model):
            window = leftover.around(multiple, 0.7 * frame.spacing)
            if (
                self.band[0] < multiple < self.band[1]
                and ratio[window.start : window.stop].max() > limit
                and multiple not in self._tried
            ):
                added.append(Tone(frame, np.array([multiple])))
                self._tried.append(multiple)
        if added := added[: max(0, MOST_LINES - len(self.model.of_kind(Tone)))]:
            self.model = self.model.changed(added)
            self.look()
        return bool(added)

    def _one_power_law(self) -> bool:
        """Relaxations that were added one by one may together be 1/f noise."""
        slow = [one for one in self._broad() if isinstance(one, Relaxation | Flicker | Resonance) and not one.named]
        slow = [one for one in slow if not isinstance(one, Resonance) or one["damping"] > abs(one["frequency"])]
        if self.guide.floor != "noise" or sum(len(one.values) for one in slow) < 4:
            return False
        first, frame = slow[0], self.model.frame
        pivot, shape = math.sqrt(frame.spacing), first.system().readout[: frame.detectors, 0]  # type: ignore[union-attr]
        density = sum(
            own_terms(one, Grid(np.array([pivot]))).power[first.reference, first.reference, 0].real for one in slow
        )  # type: ignore[index]
        law = Flicker.guess(frame, pivot, max(density, 1e-3), 1.0, shape, first.reference)
        return self.attempt(
            [(self.model.changed([law], slow), law.worth - sum(one.worth for one in slow))], self.model.parts
        )

    def _delay(self) -> bool:
        if not self.model.frame.inputs or inputs.unexplained(self.leftover()).passed:
            return False
        before, step = self.model.delay, 1
        while step <= min(256, self.model.frame.length // 16):
            delays = [one for one in (self.model.delay + step, self.model.delay - step) if one >= 0]
            moved = self.attempt([(replace(self.model, delay=one), 6.0) for one in delays], self.model.parts, rounds=4)
            step = 1 if moved else step + max(1, step // 2)
        return self.model.delay != before

    def _add_curve(self) -> bool:
        """The last resort for a broad misfit. It replaces the other broad components, but for an overdamped mode."""
        leftover, model = self.leftover(), self.model
        size = np.abs(self.summary.angle)
        wide = [
            one
            for one, _ in leftover.misfits(_CLEAR, _LARGE)
            if np.ptp(own := size[one.start : one.stop]) > own.max() / 8
        ]
        if not wide or self.guide.response is not None or len(size) < 200:
            return False
        bead = overdamped_mode(model, self.guide)
        low = max(float(size.min()), 3 * model.frame.spacing, 0 if bead is None else 3 * bead.slow_rate)
        dropped = [one for one in self._broad() if not (one is bead or one.named or isinstance(one, Floor))]
        span = Curve.span(low, float(size.max()))
        if span < 0.5:
            return False
        if (layout := sorted((one.kind, len(one.values)) for one in dropped)) in self._curved:
            return False
        self._curved.append(layout)
        base, trials = model.changed(drop=dropped), []
        saved = sum(one.worth if math.isfinite(one.worth) else _WORTH_A_KNOT * len(one.values) for one in dropped)
        for count in {3 + math.ceil(span * density) for density in (0.5, 1.2, 3, 6)}:
            curve = Curve(model.frame, np.zeros(count), low=low, high=float(size.max()))
            trials.append((self._through(base, curve), _WORTH_A_KNOT * count - saved))
        changed = self.attempt(trials, self._giving_way())
        self.look()
        return changed

    def _through(self, model: Model, curve: Curve) -> Model:
        """With the curve drawn through what the model leaves, and the lines' forces made up for it."""
        summary, bins = self.summary, self.summary.bins
        background = model.changed(
            drop=[one for one in model.of_kind(Resonance) if one.width < abs(one["frequency"]) / 3]
        )
        reached = self.model.changed(drop=[one for one in model.parts if one not in background.parts])
        target, now = (
            np.log(np.einsum("ccf->f", summary.likelihood.at(one).totals.spectrum).real)
            for one in (reached, background)
        )
        curve, level = curve.through(bins.grid.angle, target - now)
        parts = []
        for part in model.parts:
            if isinstance(part, Floor):
                part = part.having(**{name: part[name] + level for name in part.names if name.startswith("level")})
            elif isinstance(part, Resonance | Relaxation):
                grid = Grid(np.array([part["frequency"] if isinstance(part, Resonance) else 0.0]))
                change = math.log(self.model.gain(grid)[0] / model.changed([curve]).gain(grid)[0])
                skews = {name: 0.0 for name in part.names if name.startswith("skew")}
                part = part.having(force=part["force"] + change, **skews)
            parts.append(part)
        return replace(model, parts=(*parts, curve))

    def _prune(self) -> bool:
        found = self.found
        errors, doubtful = np.sqrt(found.covariance(measured=False).diagonal()), []
        for part in self.model.parts:
            if part.named or not math.isfinite(part.worth):
                continue
            if isinstance(part, Tone):
                amplitudes, covariance = found.amplitudes(part)
                size = float(np.sum(amplitudes @ np.linalg.pinv(covariance) * amplitudes))
                covered = any(
                    abs(one["frequency"] - part["frequency"]) < 3 * one.width
                    for one in self.model.of_kind(Resonance)
                    if one.narrow
                )
                doubtful += [part] * (
                    (covered or size < 100 + 2 * len(covariance) * self.segments.count) and not part.reach
                )
            elif isinstance(part, Coupling) or errors[self.model.place(part, "force")] > 0.15 or part in self._broad():
                doubtful.append(part)
        mains = mains_of(self.model, self.guide.mains)
        # Each trial changes its neighbours, so a part is found again by its place. New parts come after them all.
        doubtful = [one for one in doubtful if self._worth_testing(one)]
        for place in sorted((self.model.parts.index(one) for one in doubtful), reverse=True):
            part = self.model.parts[place]
            also = self.neighbours(part) if isinstance(part, Resonance | Tone) else self._broad()
            harmonic = isinstance(part, Tone) and mains is not None and len(mains.members) > 1 and part in mains.members
            overlapping = isinstance(part, Resonance) and sum(isinstance(one, Resonance) for one in also) > 1
            trials = [
                (
                    self._without(part),
                    2 - (_WORTH_SPLITTING if overlapping else _WORTH_A_HARMONIC if harmonic else part.worth),
                )
            ]
            trials += [
                (self.model.changed(own, [part]), min(sum(one.worth for one in own) - part.worth + 2, -2))
                for own in self._simpler(part)
            ]
            self.attempt(trials, also, rounds=8, at=part if isinstance(part, Resonance | Tone) else None)
        if self.model is found.model:
            return False
        self.look()
        self.settle()
        return True

    def _worth_testing(self, part: Part) -> bool:
        """In a large model, a line that has stayed twice among the same neighbours stays."""
        if len(self.model.parts) <= _LARGE_MODEL or not isinstance(part, Resonance | Tone):
            return True
        key = part.kind, round(part["frequency"] / (8 * part.frame.spacing)), len(self.neighbours(part))
        self._tested[key] += 1
        return self._tested[key] <= 2

    def _without(self, part: Part) -> Model:
        """What it added at all frequencies goes to the floor."""
        model, power = self.model.changed(drop=[part]), self.summary.likelihood.terms(part).power
        if (
            power is None
            or not isinstance(part, Motion)
            or (least := power[part.reference, part.reference].real.min()) <= 0
        ):
            return model
        name = f"level{part.reference}"
        return model.swapped(model.floor, model.floor.having(**{name: math.log(math.exp(model.floor[name]) + least)}))

    def _simpler(self, part: Part) -> list[list[Part]]:
        if not isinstance(part, Resonance):
            return []
        frame, shape = part.frame, part.system().readout[: part.frame.detectors, 0]
        if part.narrow and self.segments.count < 8:
            return [[Tone(frame, part.values[:1].copy())]]
        if frame.paired or part["damping"] < part["frequency"]:
            return []
        rates = np.array([part.slow_rate, part["damping"] - part.slow_rate])
        plateaus = 2 * np.abs(own_terms(part, Grid(rates.clip(max=3))).power[part.reference, part.reference])  # type: ignore[index]
        # An overdamped line has two corners. It may stand for either, or for a mode at one and noise at the other.
        slow, fast = (Relaxation.guess(frame, *one, shape, part.reference) for one in zip(rates, plateaus, strict=True))
        return [[slow], [fast], [slow, fast]][: 3 if part.overdamped else 1]


def _leash(line: Resonance) -> dict[str, tuple[float, float]]:
    """Bounds for a first fit. Until the background is known, a line could run off to play its part."""
    frequency, width = line["frequency"], line.width
    lowest = -math.pi if line.frame.paired else frequency / 2
    return {
        "frequency": (max(frequency - width, lowest), min(frequency + width, math.pi)),
        "damping": (1e-6 / line.frame.length, 2 * width),
        **{name: (0.0, 0.0) for name in line.names if name.startswith("skew")},
    }
