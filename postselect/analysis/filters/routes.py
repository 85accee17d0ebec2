"""Choosing a route to a filter by name."""

from collections.abc import Callable

from postselect.analysis.filters import analytic, wiener
from postselect.analysis.filters.fitting import Fit, Options
from postselect.analysis.observations import Observations
from postselect.errors import InputError

ROUTES: dict[str, Callable[[Observations, Options], Fit]] = {
    "wiener": wiener.fit,
    "analytic": analytic.fit,
}


def check_method(method: str) -> None:
    if method != "auto" and method not in ROUTES:
        raise InputError(f"There is no method called {method!r}. The methods are auto, {', '.join(ROUTES)}.")
