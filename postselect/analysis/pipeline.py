"""The entry points of the analysis: `analyze`, `design` and `compare`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr
from threadpoolctl import threadpool_limits

from postselect._checks import with_error
from postselect._typing import PathLike
from postselect.analysis.cluster import Scheduler, passes_on
from postselect.analysis.compression import kept_fit
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters import saved
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.comparison import Score, cost_of, rank
from postselect.analysis.filters.fitting import Fit, Options, extended
from postselect.analysis.filters.routes import check_method, fit_route
from postselect.analysis.filters.stated import Stated
from postselect.analysis.observations import Observations
from postselect.analysis.result import Result, check_block
from postselect.errors import InputError, PostselectWarning
from postselect.models.systems import Model
from postselect.records.readers import read
from postselect.records.schema import check_run, steps_of
from postselect.records.shaping import one_quadrature

if TYPE_CHECKING:
    from postselect.analysis.traces.result import TraceResult

#: A station's own model is compared with the learned filter only up to this many sites in all shots.
_MOST_COMPARED = 3_000_000
#: More shots of each angle than these would improve a filter by less than their own error.
_DESIGN_SHOTS = 100_000


def analyze(
    run: xr.Dataset | PathLike,
    *,
    method: str = "auto",
    filter: Filter | PathLike | None = None,
    model: Model | None = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
    block: int | None = None,
    gain: float | tuple[float, float] | None = None,
    scheduler: Scheduler = None,
) -> "Result | TraceResult":
    """Learn the filter from a run, and postselect.

    A run with outcomes gives a `Result`. One without gives a `TraceResult`: its resonances, and how well its
    next sample can be predicted. Reasons for doubt are in the result's `warnings`.

    Args:
        run: A run, or a file that `read` needs no options for.
        method: The route to the filter: "wiener", "record" or "nonlinear", which learn it; "analytic", "regression"
            or "quantum", which need a model; or "auto" for the best of those that learn.
        filter: A filter, or its file, to use in place of a new one.
        model: The model. The default is the one in the station's settings.
        fit: For "quantum": the model's settings to fit to the records.
        regressor: For "nonlinear": any object with scikit-learn's `fit` and `predict`, in place of the network.
        block: Report the entanglement of this many sites, from site 0. It needs three final quadratures.
        gain: With no outcomes: the record's signal for x = 1, or that and its error. It gives quantum units.
        scheduler: The address of a Dask scheduler, or a client, whose workers read and filter the records.

    >>> import postselect as ps
    >>> result = analyze(ps.simulate(ps.Oscillator(h0=1), shots=2000, seed=0).run)
    >>> abs(result.conditional_variance.value - 0.3932) < 3 * result.conditional_variance.error
    True
    """
    run, options = _checked(run), checked_options([method], model, fit, regressor)
    if filter is not None and method != "auto":
        raise InputError("Give a filter or a method, not both.")
    given = filter if filter is None or isinstance(filter, Filter) else saved.load_filter(filter)
    # The matrices are small, and BLAS threads would spend longer meeting than working.
    with threadpool_limits(1, user_api="blas"), passes_on(scheduler):
        if "outcome" not in run and block is None:
            from postselect.analysis.traces.result import analyze_trace

            run = one_quadrature(run, None) if run.attrs.get("iq") else run
            result: Result | TraceResult = analyze_trace(
                run, method, given, None if gain is None else Estimate(*with_error("gain", gain))
            )
        elif gain is not None:
            raise InputError("gain applies to a record with no outcomes. Outcomes carry their own scale.")
        else:
            data = Observations.of(run)
            check_block(block, data.angles, len(data.outcome))
            result = _postselect(data, method, given, options, block)
    _note_cleaning(run, result, given)
    return result


def _postselect(data: Observations, method: str, given: Filter | None, options: Options, block: int | None) -> Result:
    """The filters of a long run are designed and compared on its first shots, and only the best reads the rest."""
    first = data
    if "record" in data.run and 2 * (count := data.shots_for(_DESIGN_SHOTS * len(data.angles))) < len(data.outcome):
        first = Observations.of(data.run.isel(shot=slice(count)))
    fits, reason = _fits(first, method, given, options)
    fits += _reference(first, options) if given is None and method != "analytic" else []
    comparison = rank({one.filter.method: cost_of(first, one) for one in fits})
    if first is not data:
        fits[0], reason = extended(fits[0], data), f"{reason} It was fitted to the first {count} shots."
    return Result(data, fits, comparison, reason, block)


def _note_cleaning(run: xr.Dataset, result: "Result | TraceResult", given: Filter | None) -> None:
    """A filter suits only records that were shaped as those of its design."""
    steps = [step for step in steps_of(run) if step["step"] in ("notch", "demodulate", "decimate")]
    if given is None and steps:
        result.filter.info["cleaning"] = steps
    elif given is not None and (before := given.info.get("cleaning", [])) != steps:
        result.warnings.append(f"The filter was designed on records with other cleaning: {before or 'none'}.")


def design(
    run: xr.Dataset | PathLike,
    *,
    method: str = "auto",
    model: Model | None = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
    scheduler: Scheduler = None,
) -> Filter:
    """Design a filter on a run, to save or to apply to others. The arguments are those of `analyze`."""
    result = analyze(run, method=method, model=model, fit=fit, regressor=regressor, scheduler=scheduler)
    for note in result.warnings:
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return result.filter


def compare(
    run: xr.Dataset | PathLike,
    filters: Iterable[str] | Mapping[str, str | Filter],
    *,
    model: Model | None = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
) -> list[Score]:
    """Rank filters by the paper's cost on held-out shots, best first.

    `filters` lists methods, or maps your own names to methods and filters. A given filter should have been designed
    on other shots. The other arguments are those of `analyze`.
    """
    listed = [filters] if isinstance(filters, str) else filters
    named = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError("filters must list some methods, or map names to methods and filters.")
    options = checked_options([one for one in named.values() if not isinstance(one, Filter)], model, fit, regressor)
    data, costs = Observations.of(_checked(run)), {}
    with threadpool_limits(1, user_api="blas"):
        for name, one in named.items():
            method, given = ("auto", one) if isinstance(one, Filter) else (one, None)
            found = _fits(data, method, given, options)[0][0]
            costs[name] = cost_of(data, found)
            for note in found.warnings:
                warnings.warn(f"{name}: {note}", PostselectWarning, stacklevel=2)
    return rank(costs)


def _checked(run: xr.Dataset | PathLike) -> xr.Dataset:
    run = read(run) if isinstance(run, str | os.PathLike) else run
    check_run(run)
    return run


def checked_options(methods: list[str], model: Model | None, fit: str | Iterable[str], regressor: Any) -> Options:
    for method in methods:
        check_method(method)
    options = Options(model, (fit,) if isinstance(fit, str) else tuple(fit), regressor)
    for name, given, method in (("fit", options.fit, "quantum"), ("regressor", regressor is not None, "nonlinear")):
        if given and method not in methods:
            raise InputError(f"{name} applies to the method {method} alone.")
    return options


def _fits(data: Observations, method: str, given: Filter | None, options: Options) -> tuple[list[Fit], str]:
    if given is not None:
        return [saved.fit(data, given)], "The filter was given."
    if "record" not in data.run and method == "auto":
        kept = kept_fit(data.run)
        return [kept], kept.reason
    if method == "auto":
        from postselect.analysis.filters import auto  # It loads every route, which a given filter does not need.

        return auto.candidates(data, options)
    return [fit_route(method, data, options)], f"The {method} filter was asked for."


def _reference(data: Observations, options: Options) -> list[Fit]:
    """The analytic filter, for comparison only, if the model has one."""
    if options.model is not None:
        Stated.of(data, options, "analytic")  # A model that the user passed must fit the data.
    if options.model is None and ("nominal_model" not in data.run.attrs or data.outcome.size > _MOST_COMPARED):
        return []
    try:
        return [fit_route("analytic", data, options)]
    except InputError:
        return []
