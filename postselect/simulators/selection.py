"""Choosing the engine for a model."""

from threadpoolctl import threadpool_limits

from postselect._checks import positive_number
from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel
from postselect.models.normal_modes import NormalModes
from postselect.models.systems import Model, System, qubits_of
from postselect.models.systems.base import Equations
from postselect.simulators.engine import Engine, Request
from postselect.simulators.evolution import require_states
from postselect.simulators.gaussian import GaussianEngine


def count_samples(duration: float, dt: float) -> tuple[int, list[str]]:
    """The number of samples in a shot, with a note if they do not fill `duration` exactly."""
    ratio = positive_number("duration", duration) / positive_number("dt", dt)
    if not 1 - 1e-9 <= ratio < 1e12:
        raise InputError(f"duration ({duration:g}) must hold from 1 to 1e12 samples of dt ({dt:g}).")
    samples = round(ratio)
    if abs(ratio - samples) < 1e-6:
        return samples, []
    return samples, [f"duration {duration:g} is no multiple of dt {dt:g}: each shot lasts {samples * dt:g}."]


def build_engine(equations: Equations, request: Request) -> Engine:
    """The compiled engines load only when they are needed."""
    if "states" in request.keep:
        require_states(equations)
    if isinstance(equations, GaussianModel):
        return GaussianEngine(equations, request)
    if isinstance(equations, NormalModes):
        from postselect.simulators.normal_modes import NormalModeEngine

        return NormalModeEngine(equations, request)
    from postselect.simulators.hilbert import HilbertEngine

    with threadpool_limits(1, user_api="blas"):  # The propagator's rounding must not depend on the cores.
        return HilbertEngine(equations, request)


def model_doubts(model: Model, request: Request) -> list[str]:
    return model._doubts(request.duration) if isinstance(model, System) else []


def default_measure(model: Model) -> str:
    return model.default_measure if isinstance(model, System) else "z" if qubits_of(model) else "x"
