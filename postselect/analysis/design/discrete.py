"""Choosing among the filters for discrete outcomes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import mean_of
from postselect.analysis.design import given, logistic
from postselect.analysis.design.chances import cross_chances
from postselect.analysis.design.comparison import cost_of
from postselect.analysis.design.fitting import Fit, Options
from postselect.analysis.design.routes import ROUTES, fit_route
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.chances import ChanceFilter
from postselect.errors import InputError

Others = Callable[[], tuple[list[Fit], str]]
#: The master equation also gives states and rates, so another filter must beat it by this many errors.
_CLEARLY = 2.5


def fits_of(data: Shots, method: str, saved: Filter | None, options: Options, others: Others) -> tuple[list[Fit], str]:
    """The fits, of which the first is used and has its chances, and why. `others` are those for any outcomes."""
    if isinstance(saved, ChanceFilter):
        return [_given(data, saved)], "The filter was given."
    if saved is None and "record" in data.run:
        if method == "auto":
            return _auto(data, options, others)
        if ROUTES[method].discrete:
            return [fit_route(method, data, options)], f"The {method} filter was asked for."
        if method == "quantum":
            from postselect.analysis.design.sme import of_a_stated_model  # It is slow to load.

            if (found := of_a_stated_model(data, options)) is not None:
                return [found], "The quantum filter was asked for."
    fits, reason = others()
    return [logistic.with_chances(data, fits[0]), *fits[1:]], reason


def _given(data: Shots, saved: ChanceFilter) -> Fit:
    assert data.values is not None
    if not np.array_equal(data.values, saved._values):
        raise InputError(
            f"The filter is for the outcomes {saved._values.tolist()}, and these are {data.values.tolist()}."
        )
    found = cross_chances(data, [saved], np.arange(0))
    checks = [Check(given.NAME, True, "The filter suits these records."), *given.detector_changes(data, saved)]
    if saved.method != "logistic":
        from postselect.analysis.design.sme import judged

        checks += judged(data, saved)
    return replace(
        found, learned=False, checks=checks, assumptions=["The filter was designed on other shots than these."]
    )


def _auto(data: Shots, options: Options, others: Others) -> tuple[list[Fit], str]:
    fits, notes = {}, []
    for method in ("sme", "logistic"):
        try:
            fits[method] = fit_route(method, data, options)
        except InputError as error:
            notes.append(str(error))
    equation = fits.get("sme")
    if equation is None or any(one.passed is False for one in equation.checks):
        fits |= {one.filter.method: one for one in others()[0]}
    costs = {name: cost_of(data, one) for name, one in fits.items()}
    order = sorted(fits, key=lambda name: costs[name].mean())
    # A filter that predicts chances is preferred to one whose estimators leave hardly less.
    for name in [name for name in ("sme", "logistic") if name in fits]:
        if (gap := mean_of(costs[name] - costs[order[0]])).value <= _CLEARLY * gap.error / (1 + (name != "sme")):
            order.insert(0, order.pop(order.index(name)))
            break
    best = fits[order[0]]
    best = best if best.chances is not None else logistic.with_chances(data, best)
    if equation is not None and order[0] != "sme":
        notes.append("No master equation was found that predicts as well, so there are no rates and no states.")
        best = replace(best, checks=[*best.checks, *[caveat("model", notes[-1])] * (data.axes is not None)])
    margins = [f"{name} leaves {mean_of(costs[name] - costs[order[0]])} more" for name in order[1:]]
    reason = f"auto chose {order[0]}" + f": of the variance of held-out shots, {' and '.join(margins)}" * bool(margins)
    return [best, *(fits[name] for name in order[1:])], " ".join([f"{reason}.", *notes])
