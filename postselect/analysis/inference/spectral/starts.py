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
from postselect.analysis.inference.spectral.motions import Motion, Relaxation, Resonance
from postselect.analysis.inference.spectral.parts import Part, joined, sampled
from postselect.models.statespace.long_records import Schedule
from postselect.models.statespace.system import SampledSystem

#: The bias, in standard deviations, from which it is taken off; and the memory times over which it is summed.
_MATTERS, _MEMORIES = 0.2, 12
_MOST_VALUES = 4_000_000


def tilted(model: Model, segments: int) -> Model:
    """The model with each part's `tilt` brought up to date."""
    parts: list[Resonance | Relaxation] = [*model.of_kind(Resonance), *model.of_kind(Relaxation)]
    length, floor = model.frame.length, model.floor.covariance.diagonal()
    # A drift that outlasts the segments has no numbers worth mending.
    memories = {
        one: 1 / math.sqrt(one.slow_rate**2 + math.exp(one["force"]) / 4 / floor[one.reference]) for one in parts
    }
    parts = [one for one in parts if isinstance(one, Resonance) or memories[one] < length]
    if segments < 4 or segments * max((min(memories[one], length) for one in parts), default=0) < _MATTERS**2 * length:
        return model
    samples = int(min(length, 30 + _MEMORIES * max(memories[one] for one in parts), _MOST_VALUES / (10 * len(parts))))
    others = [one for one in model.of_kind(Motion) if one not in parts]
    blocks = [sampled(one.system()) for one in (*parts, *others)]
    steady = [scipy.linalg.solve_continuous_lyapunov(one.system().drift, -one.system().diffusion) for one in others]
    start = scipy.linalg.block_diag(*(0 * one.transition for one in blocks[: len(parts)]), *steady)
    schedule = Schedule.of(joined(blocks, model.floor.covariance), start, samples)
    shapes = [
        schedule.whitened(_free_motion(one, samples)).reshape(len(one.transition), -1) for one in blocks[: len(parts)]
    ]
    weights = np.split(np.linalg.pinv(np.concatenate(shapes), 1e-9).T, np.cumsum([len(one) for one in shapes]))
    scales, slopes = model.ranges()[0], dict[Part, Array]()
    for part, shape, weight in zip(parts, shapes, weights, strict=False):
        slopes[part] = np.zeros(len(part.values))
        for index, name in enumerate(part.names):
            if name.startswith(("frequency", "damping", "rate", "along", "across")):
                step = 1e-4 * scales[model.place(part, name)]
                moved = _free_motion(sampled(part.having(**{name: part[name] + step}).system()), samples)
                slopes[part][index] = -2 * np.vdot(weight, schedule.whitened(moved).reshape(shape.shape) - shape) / step
    return replace(model, parts=tuple(replace(one, tilt=slopes[one]) if one in slopes else one for one in model.parts))


def _free_motion(system: SampledSystem, samples: int) -> Array:
    """The record (state, channel, time) that each unit start gives."""
    rows, flow = system.readout[None], system.transition
    while len(rows) < samples:
        rows, flow = np.concatenate([rows, rows @ flow]), flow @ flow
    return rows[:samples].T
