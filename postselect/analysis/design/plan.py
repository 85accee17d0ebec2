"""From what the user asks for to fitted filters, compared on held-out shots."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.data import Shots
from postselect.analysis.design import given, labels
from postselect.analysis.design.fitting import Fit, Options
from postselect.analysis.design.kept import kept_fit
from postselect.analysis.design.routes import ROUTES, check_method, fit_route
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.chances import ChanceFilter
from postselect.analysis.filters.labelled import LabelledFilter
from postselect.analysis.filters.linear import LinearFilter
from postselect.errors import InputError
from postselect.records.chunks import spread_shots

if TYPE_CHECKING:
    from postselect.models.systems import Model

#: More than these would improve a filter by less than their own error: shots of each angle for a few channels, and
#: sites in all shots for a uniform lattice and for any other.
_DESIGN_SHOTS, _UNIFORM_SITES, _LOCAL_SITES = 100_000, 800_000, 6_000_000
#: Labelled shots are designed on in memory, so no more of their samples than these.
_LABELLED_SAMPLES = 60_000_000
#: A station's own model is compared with the learned filter only up to this many sites in all shots.
_MOST_COMPARED = 3_000_000


@dataclass(frozen=True)
class Request:
    method: str
    given: Filter | None
    options: Options

    @classmethod
    def of(
        cls, method: str, given: Filter | None, model: "Model | None", fit: str | Iterable[str], regressor: Any
    ) -> Self:
        options = checked_options([method], model, fit, regressor)
        if given is not None and method != "auto":
            raise InputError("Give a filter or a method, not both.")
        return cls(method, given, options)

    @property
    def takes_one_channel(self) -> bool:
        if self.given is not None:
            return self.given._sampling.channels == 1
        return self.method != "auto" and not ROUTES[self.method].any_channels


def checked_options(methods: list[str], model: "Model | None", fit: str | Iterable[str], regressor: Any) -> Options:
    if model is not None:
        from postselect.models.systems import check_model  # The models are slow to load, and seldom needed.

        check_model(model)
    for method in methods:
        check_method(method)
    options = Options(model, (fit,) if isinstance(fit, str) else tuple(fit), regressor)
    for name, used, method in (("fit", options.fit, "quantum"), ("regressor", regressor is not None, "nonlinear")):
        if used and method not in methods:
            raise InputError(f"{name} applies to the method {method} alone.")
    return options


def design_shots(data: Shots) -> Array:
    """The shots that the filters of a long run are designed and compared on: the first, or with labels some of all."""
    geometry, settings = data.sampling.geometry, len(data.angles)
    if data.values is not None:  # Their routes choose for themselves.
        return np.arange(data.shots)
    wanted = _DESIGN_SHOTS * settings
    if geometry.sites > 1:
        enough = (_UNIFORM_SITES, 2 * LEAST_SHOTS) if geometry.periodic else (_LOCAL_SITES, 1000)
        wanted = min(wanted, max(enough[0] // geometry.sites, enough[1] * settings))
    if data.levels is None:
        count = data.shots_for(wanted) if "record" in data.run and 2 * wanted < data.shots else data.shots
        return np.arange(count if 2 * count < data.shots else data.shots)
    share = min(2 * wanted, _LABELLED_SAMPLES // (data.sampling.sources * data.samples)) / data.shots
    cell = data.level * settings + data.setting
    cells = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
    chosen = [one[spread_shots(len(one), max(2 * LEAST_SHOTS, int(np.ceil(share * len(one)))))] for one in cells]
    return np.sort(np.concatenate(chosen))


def fits_of(data: Shots, request: Request, *, outcomes: int | None = None) -> tuple[list[Fit], str]:
    """The fits, best first, and why that one is used.

    For a run of so many `outcomes` in all, the last fit may be that of the model's own filter, for comparison only.
    """
    if data.values is None:
        return _for_any_outcomes(data, request, outcomes)
    from postselect.analysis.design import discrete  # Few runs need what it loads.

    others = partial(_for_any_outcomes, data, request, outcomes if request.method != "auto" else None)
    return discrete.fits_of(data, request.method, request.given, request.options, others)


def linear_fit(data: Shots, request: Request) -> Fit:
    return _for_any_outcomes(data, request, None)[0][0]


def _for_any_outcomes(data: Shots, request: Request, outcomes: int | None) -> tuple[list[Fit], str]:
    method, filter_given = request.method, request.given
    if isinstance(filter_given, ChanceFilter):
        raise InputError("The filter is for discrete outcomes, and these are not. Sort them with --classify N.")
    if method != "auto" and ROUTES[method].discrete:
        fit_route(method, data, request.options)  # It refuses.
    if "record" not in data.run and method == "auto" and filter_given is None:
        if data.levels is not None:
            raise InputError("The run kept only estimators, from a filter that knew no labels, so it cannot take any.")
        kept = kept_fit(data.run)
        return [kept], kept.reason
    if data.levels is None or isinstance(filter_given, LabelledFilter):
        fits, reason = _unlabelled(data, request)
        fits += [] if outcomes is None or data.levels else _reference(data, request, outcomes)
    elif filter_given is not None and not isinstance(filter_given, LinearFilter):
        raise InputError("The filter is not linear, and knows no labels. Design it with --label, or leave that out.")
    else:
        shared = filter_given is not None or method == "auto" or ROUTES[method].linear
        fits, reason = labels.fit(
            data,
            (lambda shots: _unlabelled(shots, request, linear=True)) if shared else None,
            (lambda shots: _unlabelled(shots, request)) if filter_given is None else None,
        )
    if filter_given is None and (noise := given.noise_of(data)):
        fits[0] = replace(fits[0], filter=replace(fits[0].filter, info=fits[0].filter.info | noise))
    return fits, reason


def _unlabelled(data: Shots, request: Request, *, linear: bool = False) -> tuple[list[Fit], str]:
    if request.given is not None:
        return [given.fit(data, request.given)], "The filter was given."
    if request.method == "auto":
        from postselect.analysis.design import auto  # It loads routes that a given filter does not need.

        return auto.candidates(data, request.options, linear=linear)
    return [fit_route(request.method, data, request.options)], f"The {request.method} filter was asked for."


def _reference(data: Shots, request: Request, outcomes: int) -> list[Fit]:
    """The analytic filter, if the model has one."""
    options = request.options
    if request.given is not None or request.method == "analytic" or not data.sampling.plain:
        return []
    if options.model is not None:
        from postselect.analysis.design.stated import Stated

        Stated.of(data, options, "analytic")  # A model that the user passed must fit the data.
    if options.model is not None or ("nominal_model" in data.run.attrs and outcomes <= _MOST_COMPARED):
        with suppress(InputError):
            return [fit_route("analytic", data, options)]
    return []
