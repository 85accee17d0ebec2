"""The band that a steep filter leaves. What lies beyond it tells nothing, and no simple curve describes it."""

import math

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.parts import Frame, Grid
from postselect.analysis.inference.spectral.responses import Coupling, Curve, Rolloff
from postselect.analysis.inference.spectral.summary import Band

#: A cliff falls by this factor within this ratio of frequencies, and the spectrum never comes back.
_FALL, _WITHIN = 30, 1.15
_LONG_FALL, _LONG = 5000, 2.5
#: Below this share of the highest frequency, a steep fall is more likely the flank of low-frequency noise.
_LOWEST_CLIFF = 0.04
#: Two octaves take a mode's flank down by about 250, and a wall by more than this.
_WALL = 5000
#: The fit ends where the response has fallen to this.
DEAD = 0.02


def cliffs(outline: Array, frame: Frame) -> tuple[Band, list[Coupling]]:
    """The band between the points where the smoothed spectrum has halved, and a first guess of its shoulders."""
    level, last = outline.max(0), outline.shape[1] - 1
    places = np.unique(np.geomspace(8, 0.97 * last, 400).astype(int)) if last > 24 else np.zeros(0, int)

    def shoulder(before: Array, here: float, beyond: Array) -> bool:
        plateau = np.sort(before)[len(before) * 3 // 10]
        return bool(here >= plateau / 2 and beyond.max() < plateau / _FALL)

    tops = [
        k
        for k in places[places > _LOWEST_CLIFF * last]
        if shoulder(level[int(0.7 * k) : k], level[k], level[int(min(_WITHIN * k, 0.98 * last)) :])
    ]
    # A gentler filter shows in a long fall from a flat stretch.
    tops = (
        tops
        or [
            k
            for k in places[(places > _LOWEST_CLIFF * last / 2) & (_LONG * places < 0.98 * last)]
            if shoulder(level[k // 2 : k], level[k], _LONG_FALL / _FALL * level[int(_LONG * k) :])
            and 1 / 3 < np.quantile(level[k // 4 : k // 2], 0.3) / np.quantile(level[k // 2 : k], 0.3) < 3
        ][-1:]
    )
    bottoms = [k for k in places if shoulder(level[k : int(1.4 * k)], level[k], level[1 : int(k / _WITHIN)])]
    high = math.pi * max(k for k in tops if k < 1.2 * tops[0]) / last if tops else math.pi
    low = math.pi * min(bottoms) / last if bottoms and not frame.paired else 0.0
    low = low if low < high else 0.0
    steep = [math.log(15), -20]
    edges = [Rolloff(frame, np.array([math.log(high), *steep, 0, 0]), _near(high), True)] if tops else []
    coupled = [Coupling(frame, np.array([math.log(low), *steep]), _near(low), True)] if low else []
    return (-high if frame.paired else low, high), [*edges, *coupled]


def wall(outline: Array, frame: Frame, band: Band) -> tuple[Curve, float] | None:
    """A curve through the smoothed spectrum, and its level, if low-frequency noise falls more steeply than a mode."""
    level, angle = outline.max(0), np.linspace(0, math.pi, outline.shape[1])
    low, high = max(band[0], 3 * frame.spacing), max(np.abs(band))
    places = np.flatnonzero(
        (angle > max(1.5 * low, 3 * angle[1])) & (angle < min(_LOWEST_CLIFF * math.pi / 2, high / 4))
    )
    if not any(level[int(k / 1.5) : k + 1].min() > _WALL * level[4 * k] for k in places):
        return None
    curve = Curve(frame, np.zeros(3 + math.ceil(3 * Curve.span(low, high))), low=low, high=high)
    points = np.union1d(np.geomspace(low, high, 600), np.linspace(low, high, 200))
    return curve.through(points, np.interp(points, angle, np.log(level)))


def _near(edge: float) -> dict[str, tuple[float, float]]:
    """Bounds that keep a shoulder where it was seen, while the model still lacks its lines."""
    return {"corner": (math.log(edge) - 0.15, math.log(edge) + 0.15), "order": (math.log(2), math.log(200))}


def alive(model: Model, band: Band) -> Band:
    """The part of `band` that the detector's steep filters let through, with room for the lines that were found."""
    angle = np.geomspace(model.frame.spacing / 2, math.pi, 2000)
    gentle = [one for one in model.of_kind(Rolloff) if one["order"] < math.log(2.5)]
    steep, whole = (one.gain(Grid(angle), Coupling) for one in (model.changed(drop=gentle), model))
    passed = angle[(steep > DEAD * steep.max()) & (whole > DEAD**2 * whole.max())]
    lines = [one for one in model.of_kind(Resonance) if one.width < abs(one["frequency"]) / 30]
    lines = [one for one in lines if np.interp(abs(one["frequency"]), angle, whole) > DEAD**3]
    if not passed.size:
        return band
    low = min([passed[0] * (passed[0] > angle[0]), *(abs(one["frequency"]) - 5 * one.width for one in lines)])
    high = max([passed[-1], *(abs(one["frequency"]) + 5 * one.width for one in lines)])
    return max(band[0], -high if model.frame.paired else low), min(band[1], high)
