"""The steps of the search that add lines, and that decide between tones and modes.

Each says whether it changed the model.
"""

import math
from dataclasses import replace

import numpy as np

from postselect.analysis.inference.spectral.envelopes import differ_between_shots
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.parts import Part
from postselect.analysis.inference.spectral.proposals import Peak, halves
from postselect.analysis.inference.spectral.roles import mains_of
from postselect.analysis.inference.spectral.search import MOST_LINES, Search
from postselect.analysis.inference.spectral.steady import Tone

_AT_ONCE, _MOST_SPLIT = 16, 8
#: The deviance that a second line within a first must gain.
WORTH_SPLITTING = 24.0


def add_named_tones(search: Search) -> None:
    """Each is sought near its frequency, since a generator and a digitizer seldom share a clock."""
    if not search.guide.tones:
        return
    leftover, model, added = search.leftover(), search.model, list[Tone]()
    for frequency in search.guide.tones:
        reach = max(2e-4 * abs(frequency), 2 * model.frame.spacing)
        known = [one for one in model.of_kind(Tone) if abs(one["frequency"] - frequency) < reach][:1]
        tone = known[0] if known else leftover.peak_in(leftover.around(frequency, reach), follow=False).tone
        if not any(abs(one["frequency"] - tone["frequency"]) < model.frame.spacing / 2 for one in added):
            model, added = model.changed(drop=known), [*added, replace(tone, named=True)]
    search.model = model.changed(added)
    search.look()
    search.settle(added)


def add_lines(search: Search, *, only_tones: bool = False) -> bool:
    """One for each peak. Tones come first and alone, since they leak into all other peaks."""
    leftover = search.leftover()
    before, spacing = search.model, search.model.frame.spacing
    room = min(_AT_ONCE, MOST_LINES - len(search.lines))
    fresh: list[Part] = []
    contested: list[tuple[Peak, Tone]] = []
    for peak in leftover.peaks:
        centre, reach = peak.line["frequency"], peak.line.width / 2 + 2 * spacing
        near = [one for one in before.of_kind(Tone) if abs(one["frequency"] - centre) < reach + one.reach]
        if (only_tones and (near or not peak.steady)) or len(fresh) + len(contested) >= room:
            continue
        if sum(abs(centre - one) < reach for one in search.proposed) > 3 or not search.has_room_for(peak.line):
            continue
        search.proposed.append(centre)
        if not near:
            fresh.append(peak.tone if peak.steady else _leashed(peak.line))
        elif near[0].reach and peak.line.width < 10 * near[0].reach and near[0] in search.model.parts:
            search.model = search.model.swapped(near[0], replace(near[0], reach=2 * near[0].reach))
        else:
            contested.append((peak, min(near, key=lambda one: abs(one["frequency"] - centre))))
    if not (fresh or contested or search.model is not before):
        return False
    search.model = search.model.changed(fresh)
    search.look([peak.line for peak, _ in contested])
    for peak, tone in contested:
        _contest(search, peak, tone)
    if new := [one for one in search.model.parts if one not in before.parts]:
        search.settle(new if only_tones else [search.model.floor, *new])
        _modes_among_tones(search)
    return bool(new)


def _leashed(line: Resonance) -> Resonance:
    """With bounds for its first fits. Until the background is known, a line could run off to play its part."""
    frequency, width = line["frequency"], line.width
    lowest = -math.pi if line.frame.paired else frequency / 2
    limits = {name: (0.0, 0.0) for name in line.names if name.startswith("skew")}
    limits["frequency"] = max(frequency - width, lowest), min(frequency + width, math.pi)
    return replace(line, limits=limits | {"damping": (1e-6 / line.frame.length, 2 * width)})


def unleash(search: Search) -> None:
    if any(one.limits and not one.named for one in search.model.parts):
        parts = (replace(one, limits={}) if one.limits and not one.named else one for one in search.model.parts)
        search.model = replace(search.model, parts=tuple(parts))


def _contest(search: Search, peak: Peak, tone: Tone) -> None:
    """A peak is left at a tone. The tone lies on a line, changes slowly, is itself a line, or has a twin."""
    model, line = search.model, _leashed(peak.line)
    if tone not in model.parts:
        return
    trials = [(model.changed([line]), line.worth)]
    for degree in range(tone.degree + 2, 7, 2) if not tone.reach else ():
        changing = replace(tone, degree=degree)
        trials.append((model.swapped(tone, changing), changing.worth - tone.worth))
    if not (tone.named or tone.reach):
        sharp = line.having(frequency=tone["frequency"], damping=min(line["damping"], 2 * line.frame.spacing))
        trials += [(model.swapped(tone, one), one.worth - tone.worth) for one in (line, sharp)]
    if peak.steady and not peak.tone.reach:
        trials.append((model.swapped(tone, replace(tone)).changed([peak.tone]), peak.tone.worth + 4))
    search.attempt(trials, search.neighbours(line), rounds=20, at=line)


def _modes_among_tones(search: Search) -> None:
    """Shots too short to show a mode's kicks still show that its amplitude is random."""
    pilot, frame, summary = search.segments.pilot, search.model.frame, search.summary
    if pilot.count < 8:
        return
    leftover = search.leftover(afresh=False)
    for tone in (one for one in search.model.of_kind(Tone) if not (one.named or one.degree)):
        place = summary.kept[leftover.around(tone["frequency"], 0.5 * frame.spacing).start]
        power = np.concatenate([np.abs(one[:, 0, place]) ** 2 for one in pilot.transforms])
        noise = np.interp(tone["frequency"], summary.bins.grid.angle, leftover.found.totals.spectrum[0, 0].real)
        if differ_between_shots(power, float(noise)):
            line = leftover.peak_in(leftover.around(tone["frequency"], 3 * frame.spacing), follow=False).line
            search.model = search.model.swapped(
                tone, line.having(frequency=tone["frequency"], damping=1 / frame.length)
            )


def tones_among_modes(search: Search) -> bool:
    """A line of steady amplitude, whose kicks show in a few frequencies at most, is a tone that changes slowly."""
    before, summary, frame = search.model, search.summary, search.model.frame
    lines = [one for one in before.of_kind(Resonance) if one["damping"] * frame.length < 0.5 and not one.named]
    for line, noise in zip(lines, before.beneath(lines).T, strict=True):
        diffusion, near = math.exp(line["force"]), np.abs(summary.angle - line["frequency"]) < 2 * frame.spacing
        gain = np.interp(line["frequency"], summary.bins.grid.angle, search.found.totals.gain)
        power = summary.raw[line.reference, summary.kept[near]].sum() / frame.length / gain
        wings = math.sqrt(diffusion / 4 / noise[line.reference])
        if search.segments.count < 8 and power > 5 * diffusion * frame.length and wings < 8 * frame.spacing:
            tone = Tone(frame, line.values[:1].copy(), degree=2, reach=2 * wings + 3 * frame.spacing)
            search.model = search.model.swapped(line, tone)
    if changed := search.model is not before:
        search.look()
    return changed


def split(search: Search) -> bool:
    """Try each line as two. A line that hides another leaves too little behind to be seen as a peak."""
    lines = [one for one in search.model.of_kind(Resonance) if not (one.overdamped or one.narrow or one.named)]
    return any(
        search.attempt([(search.model.changed(halves(one), [one]), WORTH_SPLITTING)], search.neighbours(one), 8, one)
        for one in sorted(lines, key=lambda one: -one.width)[:_MOST_SPLIT]
    )


def add_harmonics(search: Search) -> bool:
    """Once the mains are known, their harmonics need to stand out less than a tone that could lie anywhere."""
    frame, mains, added = search.model.frame, mains_of(search.model, search.guide.mains), []
    if mains is None or mains.frequency < 3 * frame.spacing:
        return False
    leftover, (low, high) = search.leftover(), search.band
    ratio, limit = np.max(leftover.series, 0), 1 + 8 / math.sqrt(search.segments.count)
    for multiple in mains.missing(search.model):
        window, key = leftover.around(multiple, 0.7 * frame.spacing), ("harmonic", round(multiple / mains.frequency))
        if low < multiple < high and ratio[window.start : window.stop].max() > limit and not search.tried[key]:
            added.append(Tone(frame, np.array([multiple])))
            search.tried[key] += 1
    if added := added[: max(0, MOST_LINES - len(search.lines))]:
        search.model = search.model.changed(added)
        search.look()
    return bool(added)
