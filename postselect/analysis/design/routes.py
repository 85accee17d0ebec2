"""The routes to a filter, by name."""

from collections.abc import Callable
from dataclasses import dataclass

from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Fit, Options
from postselect.errors import InputError


@dataclass(frozen=True)
class Route:
    linear: bool
    #: Whether it takes any channels and inputs, and not only one channel for each outcome.
    any_channels: bool
    #: Whether it is for discrete outcomes alone. Such a route sees to labels itself.
    discrete: bool = False


ROUTES = {
    "wiener": Route(linear=True, any_channels=True),
    "record": Route(linear=True, any_channels=False),
    "nonlinear": Route(linear=False, any_channels=True),
    "analytic": Route(linear=True, any_channels=False),
    "regression": Route(linear=True, any_channels=False),
    "quantum": Route(linear=False, any_channels=False),
    "logistic": Route(linear=False, any_channels=True, discrete=True),
    "sme": Route(linear=False, any_channels=True, discrete=True),
}


def check_method(method: str) -> None:
    if method != "auto" and method not in ROUTES:
        raise InputError(f"There is no method called {method!r}. The methods are auto, {', '.join(ROUTES)}.")


def fit_route(method: str, data: Shots, options: Options) -> Fit:
    if ROUTES[method].discrete and data.values is None:
        raise InputError(f"The {method} filter needs discrete outcomes. Sort analogue ones with --classify N.")
    if not (ROUTES[method].any_channels or data.sampling.plain):
        raise InputError(
            f"The {method} filter takes one channel for each outcome and no inputs, and the data have {data.sampling} "
            f"for {data.sampling.geometry.sites} outcome(s). Use wiener or nonlinear, or choose a channel with --site."
        )
    return _loaded(method)(data, options)


def _loaded(method: str) -> Callable[[Shots, Options], Fit]:
    """Some routes need libraries that are slow to load, so each is loaded when it is used."""
    match method:
        case "wiener":
            from postselect.analysis.design.wiener import fit
        case "record":
            from postselect.analysis.design.record import fit
        case "nonlinear":
            from postselect.analysis.design.nonlinear import fit
        case "analytic":
            from postselect.analysis.design.analytic import fit
        case "regression":
            from postselect.analysis.design.regression import fit
        case "logistic":
            from postselect.analysis.design.logistic import fit
        case "sme":
            from postselect.analysis.design.sme import fit
        case "quantum":
            from postselect.analysis.design.quantum import fit
    return fit
