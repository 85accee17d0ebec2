"""Choosing the engine for a model."""

from postselect._checks import positive_number
from postselect.errors import InputError
from postselect.models.systems import Model, System, equations_of
from postselect.simulators.engine import Engine, Request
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


def build_engine(model: Model, request: Request) -> Engine:
    return GaussianEngine(equations_of(model, request.duration), request)


def model_doubts(model: Model, request: Request) -> list[str]:
    return model._doubts(request.duration) if isinstance(model, System) else []


def default_measure(model: Model) -> str:
    return model.default_measure if isinstance(model, System) else "x"
