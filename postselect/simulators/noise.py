"""The Wiener increments of simulated shots."""

from dataclasses import replace

import numpy as np

from postselect._typing import Array
from postselect.models.gaussian import GaussianModel, linear_system
from postselect.models.quantum import Operators
from postselect.models.systems.base import Equations
from postselect.simulators.engine import Request
from postselect.simulators.selection import build_engine
from postselect.simulators.shots import make_shots


def repeatable(equations: Equations, kept: frozenset[str]) -> Equations:
    """Those whose shots `noise_of` can repeat. Whether a frame moves depends on what is kept."""
    if isinstance(equations, Operators) and ("states" in kept or not equations.stays_pure):
        return replace(equations, narrow=None)
    return equations


def noise_of(equations: Equations, request: Request, seed: int, angles: Array, threads: int | None) -> Array:
    """dW (shot, site, time): each sample's dI, less the integral of its conditional mean by the trapezoidal rule.

    The engines draw whole samples, and never dW itself. So the shots are made once more, with their means at all times.
    """
    name = "signals" if isinstance(equations, Operators) else "means"
    every = replace(request, keep=frozenset([name]), edges=tuple(range(request.samples + 1)))
    made = make_shots(build_engine(equations, every), seed, 0, angles, threads=threads)
    if isinstance(equations, Operators):
        signals = made[name]
    elif isinstance(equations, GaussianModel):
        signals = made[name] @ linear_system(equations).readout.T
    else:
        signals = made[name][..., : equations.geometry.sites] * equations.site.readout.ravel()[0]
    return (request.dt * (made["record"] - (signals[:, 1:] + signals[:, :-1]).mT / 2)).astype(np.float32)
