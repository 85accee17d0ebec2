"""The steps of the search that add broad noise, the detector's response and the inputs' delay.

Each says whether it changed the model.
"""

import math
from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral import inputs
from postselect.analysis.inference.spectral.model import Model, own_power
from postselect.analysis.inference.spectral.motions import Flicker, Floor, Motion, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part
from postselect.analysis.inference.spectral.proposals import Leftover
from postselect.analysis.inference.spectral.responses import Curve, Rolloff
from postselect.analysis.inference.spectral.roles import centre_of, overdamped_mode
from postselect.analysis.inference.spectral.scan import Window
from postselect.analysis.inference.spectral.search import Search, Trial
from postselect.analysis.inference.spectral.steady import Drift

_MOST_BROAD, _LONGEST_DELAY, _HIGH_CORNER = 5, 256, 10
#: The deviance that one more degree of a drift must gain, a knot of a curve, and a change of the delay.
_WORTH_A_DEGREE, _WORTH_A_KNOT, _WORTH_A_DELAY = 14.0, 5.0, 4.0
#: Broad components are tried if a misfit has less than this chance; and the free curve, if it is this clear and large.
_SUSPECT, _CLEAR, _LARGE = 0.5, 1e-4, 0.03


def _giving_way(search: Search) -> list[Part]:
    """The parts that must be fitted with a broad one."""
    return [*search.broad, *sorted(search.model.of_kind(Resonance), key=lambda one: -one.width)[:4]]


def _wide(search: Search, window: Window) -> bool:
    sizes = np.abs(search.summary.angle[window.start : window.stop])
    return bool(np.ptp(sizes) + search.model.frame.spacing > sizes.max() / 8)


def add_background(search: Search) -> bool:
    """The one component that best mends what misfits."""
    if not search.leftover().misfits(_SUSPECT):
        return False
    search.settle(_giving_way(search))
    if not (misfits := (leftover := search.leftover(afresh=False)).misfits(_SUSPECT)):
        return False
    hopeless = len(search.broad) > 3 and misfits[0][0].strength > 12
    if (hopeless or search.guide.floor == "response") and add_curve(search):
        return True
    excess = [leftover.peak_in(*one, follow=False) for one in [one for one in misfits[:3] if one[0].ratio > 1][:1]]
    if (peaks := [one for one in excess if search.has_room_for(one.line)]) and not search.summary.bins.resolve(
        search.model.changed([peaks[0].line])
    ):
        search.look([peaks[0].line])
        leftover = search.leftover(afresh=False)
    model, frame, sizes = search.model, search.model.frame, np.abs(search.summary.angle)
    trials = [(model.changed([one.line]), one.line.worth) for one in peaks]
    trials += [(model.changed([one.tone]), one.tone.worth + 4) for one in peaks if one.steady and not one.tone.reach]
    trials += _broad_trials(search, leftover) if any(_wide(search, one) for one, _ in misfits) else []
    if len(sizes) > 30 and any(
        one.ratio > 1 and sizes[one.start : one.stop].min() < 8 * frame.spacing for one, _ in misfits
    ):
        drift = next(iter(model.of_kind(Drift)), Drift(frame, np.zeros(0), degree=0))
        for more in (1, 2, 3) if drift.degree < 4 else ():
            trials.append(
                (model.changed([replace(drift, degree=drift.degree + more)], [drift]), more * _WORTH_A_DEGREE)
            )
    return _take_best(search, trials)


def _take_best(search: Search, trials: list[Trial]) -> bool:
    """With nothing beneath it, a gentle roll-off is more likely the flank of a heavily damped mode, and comes last."""
    later = [one for one in trials if isinstance(one[0].parts[-1], Rolloff) and not search.model.of_kind(Motion)]
    first = [one for one in trials if one not in later]
    return search.attempt(first, _giving_way(search)) or search.attempt(later, _giving_way(search))


def _broad_trials(search: Search, leftover: Leftover) -> list[Trial]:
    if len(search.broad) > _MOST_BROAD or search.model.free_curves:
        return []
    kinds = (one for one in leftover.backgrounds(search.guide.floor == "noise") if one and search.guide.allows(one[0]))
    return [(best := min(guesses, key=search.score_of), best.parts[-1].worth) for guesses in kinds]


def simpler_background(search: Search) -> bool:
    """Heavily damped lines can mimic anything. Where they share the work, it is built up again without them."""
    before = search.model
    dropped = [one for one in search.broad if not (one.named or isinstance(one, Floor))]
    search.tried[key := ("simpler", len(search.lines) - len(dropped))] += 1
    if len(dropped) < 2 or before.free_curves or search.tried[key] > 1:
        return False
    if not any(isinstance(one, Resonance) for one in dropped):
        return False
    search.model = search.summary.likelihood.allowed(before.changed(drop=dropped).less_skewed(0))
    search.settle([search.model.floor])
    for _ in range(3):
        trials = _broad_trials(search, search.leftover(afresh=False))
        if not _take_best(search, [one for one in trials if not isinstance(one[0].parts[-1], Resonance)]):
            break
        search.settle(_giving_way(search))
    search.look(before.parts)

    def cost(model: Model) -> float:
        return search.score_of(model) + sum(one.worth for one in model.parts if math.isfinite(one.worth))

    search.model = min(before, search.model, key=cost)
    return search.model is not before


def corner_in_flicker(search: Search) -> bool:
    """1/f noise that ends in a corner far above the floor is more simply an overdamped mode beside a drift."""
    model, frame = search.model, search.model.frame
    for law in model.of_kind(Flicker) if not (frame.paired or search.tried["corner"]) else ():
        rate, detector = math.exp(law["top"]), law.reference
        density = own_power(law, Grid(np.array([rate / 10, rate])))[detector, detector].real
        if rate < 1 and density[1] > _HIGH_CORNER * model.floor.covariance[detector, detector]:
            search.tried["corner"] += 1
            slow = [one for one in search.broad if isinstance(one, Motion) and not one.named]
            shape, lowest = law.system().readout[:, 0], 2 * frame.spacing
            mode = Relaxation.guess(frame, rate, 2 * density[1], shape, detector)
            drift = Relaxation.guess(
                frame, lowest, own_power(law, Grid(np.array([lowest])))[detector, detector, 0].real, shape, detector
            )
            weaker = Flicker.guess(frame, rate / 10, density[0] / 30, 1.3, shape, detector)
            trials = [(model.changed([mode, one], slow), -law.worth) for one in (drift, weaker)]
            return search.attempt(trials, model.parts, rounds=25)
    return False


def one_power_law(search: Search) -> bool:
    """Relaxations that were added one by one may together be 1/f noise."""
    slow = [one for one in search.broad if isinstance(one, Motion) and not one.named]
    slow = [one for one in slow if not isinstance(one, Resonance) or one["damping"] > abs(one["frequency"])]
    if search.guide.floor != "noise" or len(slow) < 2 or search.tried["corner"]:
        return False
    first, frame = slow[0], search.model.frame
    pivot, shape, detector = math.sqrt(frame.spacing), first.system().readout[: frame.detectors, 0], first.reference
    density = Model((search.model.floor, *slow)).totals(Grid(np.array([pivot]))).power[detector, detector, 0].real
    law = Flicker.guess(frame, pivot, abs(density), 1.0, shape, detector)
    return search.attempt(
        [(search.model.changed([law], slow), law.worth - sum(one.worth for one in slow))], search.model.parts
    )


def delay_inputs(search: Search) -> bool:
    """Longer and longer steps are tried from the best delay so far, if the inputs still explain some of the noise."""
    if not search.model.frame.inputs or not search.model.of_kind(Motion) or search.tried["delay"] > 1:
        return False
    if inputs.unexplained(search.leftover()).passed:
        return False
    search.tried["delay"] += 1
    search.settle()
    before, step = search.model.delay, 1
    while step <= min(_LONGEST_DELAY, search.model.frame.length // 16):
        trials = [
            (_delayed(search.model, one), _WORTH_A_DELAY) for one in (step, -step) if search.model.delay + one >= 0
        ]
        step = 1 if search.attempt(trials, search.model.parts, rounds=4) else step + max(1, step // 2)
    return search.model.delay != before


def _delayed(model: Model, more: int) -> Model:
    """The drives turn so that the response at each resonance stays as it is."""
    for line in model.of_kind(Resonance):
        turn = np.exp(1j * more * line["frequency"] * (1 if model.frame.paired else -1))
        for x, p in ((f"drive_x{k}", f"drive_p{k}") for k in range(model.frame.inputs)):
            drive = complex(line[x], line[p]) * turn
            model = model.swapped(line, line := line.having(**{x: drive.real, p: drive.imag}))
    return replace(model, delay=model.delay + more)


def add_curve(search: Search) -> bool:
    """The last resort for a broad misfit. It replaces the other broad components, but for an overdamped mode."""
    wide = [one for one, _ in search.leftover().misfits(_CLEAR, _LARGE) if _wide(search, one)]
    model, sizes = search.model, np.abs(search.summary.angle)
    if not wide or search.guide.response is not None or len(sizes) < 200:
        return False
    bead = overdamped_mode(model, search.guide)
    low, high = (
        max(float(sizes.min()), 3 * model.frame.spacing, 0 if bead is None else 3 * bead.slow_rate),
        float(sizes.max()),
    )
    dropped = [one for one in search.broad if not (one is bead or one.named or isinstance(one, Floor))]
    search.tried[key := ("curve", *sorted((one.kind, len(one.values)) for one in dropped))] += 1
    if low > high / 1.5 or search.tried[key] > 1:
        return False
    saved = sum(_WORTH_A_KNOT * len(one.values) if isinstance(one, Curve) else one.worth for one in dropped)
    counts = sorted({3 + math.ceil(Curve.span(low, high) * density) for density in (0.5, 1.2, 3, 6)})
    curves = (Curve(model.frame, np.zeros(count), low=low, high=high) for count in counts)
    trials = [
        (_through(search, model.changed(drop=dropped), one), _WORTH_A_KNOT * len(one.values) - saved) for one in curves
    ]
    changed = search.attempt(trials, _giving_way(search))
    search.look()
    return changed


def _through(search: Search, model: Model, curve: Curve) -> Model:
    """With the curve drawn through what `model` lacks of the search's own, and the forces made up for it."""
    lines = [one for one in model.of_kind(Resonance) if one not in search.broad]

    def background(whole: Model) -> Array:
        own = whole.changed(drop=lines)
        spectrum = own.totals(
            search.summary.bins.grid, [search.summary.likelihood.terms(one) for one in own.parts]
        ).spectrum
        return np.log(np.abs(np.einsum("ccf->f", spectrum)))

    curve, level = curve.through(search.summary.bins.grid.angle, background(search.model) - background(model))
    floor = model.floor.having(**{f"level{k}": model.floor[f"level{k}"] + level for k in range(model.frame.detectors)})
    curved = model.swapped(model.floor, floor).changed([curve])
    for part in model.oscillators:
        centre = Grid(np.array([centre_of(part)]))
        change = math.log(search.model.gain(centre)[0] / curved.gain(centre)[0])
        curved = curved.swapped(part, part.having(force=part["force"] + change))
    return curved.less_skewed(0)
