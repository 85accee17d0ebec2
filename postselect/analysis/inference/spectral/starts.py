"""What it costs to take each segment's start as wholly unknown.

That leaves a slope in the deviance of about one filter memory's worth for each segment, which does not average away.
It is harmless for long segments, and would bias the linewidths of many short shots. It does not depend on the data, so
it is computed here and taken off.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Motion, Resonance
from postselect.analysis.inference.spectral.parts import Part, joined, sampled
from postselect.analysis.inference.spectral.steady import Tone
from postselect.models.statespace.long_records import Schedule

#: The bias, in standard deviations, from which it is taken off; and the memory times over which it is summed.
_MATTERS, _MEMORIES = 0.2, 12
#: Tones last for the whole segment, and matter only in those that are shorter than this.
_SHORT, _MOST_TONES, _MOST_SAMPLES = 5000, 8, 100_000
_SHAPING = ("frequency", "damping", "rate", "along", "across")


def tilted(model: Model, segments: int) -> Model:
    """The model with each part's `tilt` brought up to date."""
    length, floor = model.frame.length, model.floor.covariance.diagonal()
    memories: dict[Motion, float] = {}
    for one in model.oscillators:
        memory = 1 / math.sqrt(one.slow_rate**2 + math.exp(one["force"]) / 4 / floor[one.reference])
        # A drift that outlasts the segments has no numbers worth mending.
        memories |= {one: min(memory, length)} if isinstance(one, Resonance) or memory < length else {}
    if segments < 4 or segments * max(memories.values(), default=0) < _MATTERS**2 * length:
        return model
    tones = [one for one in model.of_kind(Tone) if length < _SHORT and not one.degree][:_MOST_TONES]
    samples = length if tones else int(min(length, 30 + _MEMORIES * max(memories.values()), _MOST_SAMPLES))
    systems = {one: one.system() for one in model.of_kind(Motion)}
    starts = (
        0 * one.drift if part in memories else scipy.linalg.solve_continuous_lyapunov(one.drift, -one.diffusion)
        for part, one in systems.items()
    )
    whole = joined([sampled(one) for one in systems.values()], model.floor.covariance)
    schedule = Schedule.of(whole, scipy.linalg.block_diag(*starts), samples)
    # A part that hardly decays starts with so large a variance that rounding breaks the filter.
    if not all(
        np.isfinite(one.innovation).all() and np.linalg.eigvalsh(one.innovation)[0] > 0 for one in schedule.steps
    ):
        return model

    def whitened(part: Part) -> Array:
        return (found := schedule.whitened(_free_motion(part, samples))).reshape(len(found), -1)

    shapes = {one: whitened(one) for one in (*memories, *tones)}
    duals = np.linalg.pinv(np.concatenate(list(shapes.values())), 1e-9).T
    scales, row, tilts = model.ranges()[0], 0, dict[Part, Array]()
    for part, shape in shapes.items():
        tilts[part], dual = np.zeros(len(part.values)), duals[row : (row := row + len(shape))]
        for index, name in enumerate(part.names):
            if name.startswith(_SHAPING):
                step = 1e-4 * scales[model.place(part, name)]
                tilts[part][index] = (
                    -2 * np.vdot(dual, whitened(part.having(**{name: part[name] + step})) - shape) / step
                )
    return replace(model, parts=tuple(replace(one, tilt=tilts[one]) if one in tilts else one for one in model.parts))


def _free_motion(part: Part, samples: int) -> Array:
    """The record (start, channel, time) that each unit start gives."""
    if not isinstance(part, Motion):
        cos, sin = (wave(part["frequency"] * np.arange(samples)) for wave in (np.cos, np.sin))
        if part.frame.paired:
            return np.array([[cos, sin], [-sin, cos]])
        return np.array([np.outer(one, wave) for one in np.eye(part.frame.detectors) for wave in (cos, sin)])
    system = sampled(part.system())
    rows, flow = system.readout[None], system.transition
    while len(rows) < samples:
        rows, flow = np.concatenate([rows, rows @ flow]), flow @ flow
    return rows[:samples].T
