"""Choosing a route to a filter by name. A route's module loads when it is used."""

import importlib

from postselect.analysis.filters.fitting import Fit, Options
from postselect.analysis.observations import Observations
from postselect.errors import InputError

#: Each is a module in this folder with `fit(data, options)`.
ROUTES = ("wiener", "record", "nonlinear", "analytic", "regression", "quantum")


def check_method(method: str) -> None:
    if method != "auto" and method not in ROUTES:
        raise InputError(f"There is no method called {method!r}. The methods are auto, {', '.join(ROUTES)}.")


def fit_route(method: str, data: Observations, options: Options) -> Fit:
    return importlib.import_module(f"{__package__}.{method}").fit(data, options)
