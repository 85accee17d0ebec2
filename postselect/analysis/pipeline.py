"""The two entry points of the analysis: `analyze` and `design`."""

import os
import warnings

import xarray as xr
from threadpoolctl import threadpool_limits

from postselect._typing import PathLike
from postselect.analysis.filters import analytic, saved
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.comparison import cost_of, rank
from postselect.analysis.filters.fitting import Options
from postselect.analysis.filters.routes import ROUTES, check_method
from postselect.analysis.observations import Observations
from postselect.analysis.result import Result
from postselect.analysis.traces.result import TraceResult, analyze_trace
from postselect.errors import InputError, PostselectWarning
from postselect.models.systems import Model
from postselect.records.readers import read
from postselect.records.schema import check_run


def analyze(
    run: xr.Dataset | PathLike,
    *,
    method: str = "auto",
    filter: Filter | PathLike | None = None,
    model: Model | None = None,
) -> Result | TraceResult:
    """Learn the filter from a run, and postselect.

    A run with outcomes gives a `Result`. One without gives a `TraceResult`: its resonances, and how well its
    next sample can be predicted. Reasons for doubt are in the result's `warnings`.

    Args:
        run: A run, or a file that `read` needs no options for.
        method: The route to the filter. "auto" never uses a model.
        filter: A filter, or its file, to use in place of a new one.
        model: The model for the analytic filter. The default is the one in the station's settings.

    >>> import postselect as ps
    >>> result = analyze(ps.simulate(ps.Oscillator(h0=1), shots=2000, seed=0).run)
    >>> abs(result.conditional_variance.value - 0.3932) < 3 * result.conditional_variance.error
    True
    """
    if isinstance(run, str | os.PathLike):
        run = read(run)
    check_run(run)
    check_method(method)
    if filter is not None and method != "auto":
        raise InputError("Give a filter or a method, not both.")
    given = filter if filter is None or isinstance(filter, Filter) else saved.load_filter(filter)
    # The matrices are small, and BLAS threads would spend longer meeting than working.
    with threadpool_limits(1, user_api="blas"):
        if "outcome" not in run:
            return analyze_trace(run, method, given)
        return _analyze_outcomes(Observations.of(run), method, given, Options(model))


def design(run: xr.Dataset | PathLike, *, method: str = "auto", model: Model | None = None) -> Filter:
    """Design a filter on a run, to save or to apply to others. The arguments are those of `analyze`."""
    result = analyze(run, method=method, model=model)
    for note in result.warnings:
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return result.filter


def _analyze_outcomes(data: Observations, method: str, given: Filter | None, options: Options) -> Result:
    if given is not None:
        fit = saved.fit(data, given)
        return Result(data, fit, rank({"saved": cost_of(data, fit)}), [])
    fit = ROUTES["wiener" if method == "auto" else method](data, options)
    costs = {fit.filter.method: cost_of(data, fit)}
    others = []
    if "analytic" not in costs and (options.model is not None or "nominal_model" in data.run.attrs):
        try:
            reference = analytic.fit(data, options)
            costs["analytic"] = cost_of(data, reference)
            others.append(reference.filter)
        except InputError:
            # A station's model may have no analytic filter. One that the user passed must be usable.
            if options.model is not None:
                raise
    return Result(data, fit, rank(costs), others)
