"""The entry points of the analysis: `analyze`, `design` and `compare`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from postselect._checks import with_error
from postselect._typing import PathLike
from postselect.analysis.checks import glitches
from postselect.analysis.core.check import warnings_of
from postselect.analysis.core.data import Shots, select_shots
from postselect.analysis.core.estimates import Estimate, Score
from postselect.analysis.core.passes import Scheduler, passes_on
from postselect.analysis.design.comparison import cost_of, rank
from postselect.analysis.design.plan import Request, checked_options, fits_of
from postselect.analysis.estimators.scale import Scale
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.stored import load_filter
from postselect.analysis.inference.steering import Steering
from postselect.analysis.pipeline import Wishes, prepare, run_analysis, with_jumps
from postselect.analysis.results.shots import Result
from postselect.analysis.results.trace_model import UNSTEERED, Advice
from postselect.analysis.results.traces import TraceResult
from postselect.errors import InputError, PostselectWarning
from postselect.records.readers import read
from postselect.records.schema import check_run

if TYPE_CHECKING:
    from postselect.analysis.results.jumps import JumpResult
    from postselect.models.systems import Model


def analyze(
    run: xr.Dataset | PathLike,
    *,
    method: str = "auto",
    filter: Filter | PathLike | None = None,
    model: "Model | None" = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
    block: int | None = None,
    gain: float | tuple[float, float] | None = None,
    scheduler: Scheduler = None,
    pure: bool = False,
    keep_glitches: bool = False,
    steering: Steering | None = None,
    scale: Scale | None = None,
    levels: int | None = None,
) -> "Result | TraceResult | JumpResult":
    """Learn the filter from a run, and postselect.

    A run with outcomes gives a `Result`, which is a `DiscreteResult` if they take few values. One without gives a
    `TraceResult`: its modes, tones and noise, and the modes' trajectory. All channels, logged inputs and labels of the
    run are used. The result's `checks` say what to doubt, and its `assumptions` what cannot be tested.

    Args:
        run: A run, or a file that `read` needs no options for.
        method: The route to the filter: "wiener", "record" or "nonlinear", which learn it; "analytic", "regression"
            or "quantum", which need a model; "sme" or "logistic", which learn it for discrete outcomes; or "auto" for
            the best of those that learn.
        filter: A filter, or its file, to use in place of a new one.
        model: The model. The default is the one in the station's settings.
        fit: For "quantum": the model's settings to fit to the records.
        regressor: For "nonlinear": any object with scikit-learn's `fit` and `predict`, in place of the network.
        block: Report the entanglement of this many sites, from site 0. It needs three final quadratures.
        gain: With no outcomes: the record's signal for x = 1, or that and its error. It gives quantum units.
        scheduler: The address of a Dask scheduler, or a client, whose workers read and filter the records.
        pure: With `block`: take the whole state to be pure, which makes the entropy more precise if it is.
        keep_glitches: Keep the shots whose record holds a glitch, which are otherwise left out and counted.
        steering: With no outcomes: advice for the fit, and the choices that a record cannot settle.
        scale: With no outcomes: what gives physical units.
        levels: Fit the record as jumps between so many levels. With no outcomes that gives a `JumpResult`, and with
            outcomes it gives the result's `jumps`.

    Returns:
        A `Result`, `DiscreteResult`, `TraceResult` or `JumpResult`. Variances are in the square of the outcome's unit,
        and times in the run's.

    Raises:
        InputError: If the run has too few shots, holds samples that are not finite, or does not suit the options. A
            failed check raises nothing.

    >>> result = ps.analyze(ps.simulate(ps.Oscillator(h0=1), shots=2000, seed=0).run)
    >>> abs(result.conditional_variance.value - 0.3932) < 3 * result.conditional_variance.error
    True
    """
    if not isinstance(filter, Filter | str | os.PathLike | None):
        raise InputError(f"filter must be a Filter or the name of its file, got {type(filter).__name__}.")
    run, given = _checked(run), filter if filter is None or isinstance(filter, Filter) else load_filter(filter)
    request = Request.of(method, given, model, fit, regressor)
    for name, value, kind in (("steering", steering, Steering), ("scale", scale, Scale)):
        if not isinstance(value, kind | None):
            raise InputError(f"{name} must be a {kind.__name__}, got {type(value).__name__}.")
    advice = Advice(
        steering or UNSTEERED, scale or Scale(), None if gain is None else Estimate(*with_error("gain", gain))
    )
    advice.scale._check(advice.gain)
    wishes = Wishes(block, bool(pure), advice, bool(keep_glitches))
    # The matrices are small, and BLAS threads would spend longer meeting than working.
    with threadpool_limits(1, user_api="blas"), passes_on(scheduler):
        return run_analysis(run, request, wishes) if levels is None else with_jumps(run, request, wishes, levels)


def design(
    run: xr.Dataset | PathLike,
    *,
    method: str = "auto",
    model: "Model | None" = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
    scheduler: Scheduler = None,
    keep_glitches: bool = False,
) -> Filter:
    """Design a filter on a run, to save or to apply to others.

    Args:
        run: A run, or its file.
        method: The route to the filter, as for `analyze`.
        model: As for `analyze`.
        fit: As for `analyze`.
        regressor: As for `analyze`.
        scheduler: The address of a Dask scheduler, or a client.
        keep_glitches: Whether to keep the shots whose record holds a glitch.

    Returns:
        The filter. With no outcomes, it predicts the next sample.

    Raises:
        InputError: If the run has too few shots, or does not suit the method.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> ps.design(run, method="wiener").apply(run).shape
    (500, 1)
    """
    result = analyze(
        run, method=method, model=model, fit=fit, regressor=regressor, scheduler=scheduler, keep_glitches=keep_glitches
    )
    assert isinstance(result, Result | TraceResult)
    for note in result.warnings:
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return result.filter


def compare(
    run: xr.Dataset | PathLike,
    filters: Iterable[str] | Mapping[str, str | Filter],
    *,
    model: "Model | None" = None,
    fit: str | Iterable[str] = (),
    regressor: Any = None,
    keep_glitches: bool = False,
) -> list[Score]:
    """Rank filters by the paper's cost on held-out shots, best first.

    Args:
        run: A run with outcomes, or its file.
        filters: A list of methods, or a mapping from your own names to methods and filters. A given filter should have
            been designed on other shots.
        model: As for `analyze`.
        fit: As for `analyze`.
        regressor: As for `analyze`.
        keep_glitches: Whether to keep the shots whose record holds a glitch.

    Returns:
        One `Score` for each filter.

    Raises:
        InputError: If a method is unknown, or a filter does not suit the run.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> sorted(score.method for score in ps.compare(run, ["wiener", "analytic"]))
    ['analytic', 'wiener']
    """
    listed = [filters] if isinstance(filters, str) else filters
    named = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError("filters must list some methods, or map names to methods and filters.")
    options = checked_options([one for one in named.values() if not isinstance(one, Filter)], model, fit, regressor)
    whole, costs = Shots.of(_checked(run)), {}
    with threadpool_limits(1, user_api="blas"):
        flags = glitches.Screening.learn(whole).search(whole, np.arange(whole.shots))
        leave_out = flags.any() and not keep_glitches and glitches.may_leave_out(flags, whole)
        kept = select_shots(whole.run, np.flatnonzero(~flags)) if leave_out else whole.run
        notes = warnings_of([glitches.in_records(whole, flags, bool(leave_out))])
        for name, one in named.items():
            request = Request("auto", one, options) if isinstance(one, Filter) else Request(one, None, options)
            data = prepare(kept, request, Wishes())
            assert isinstance(data, Shots)
            costs[name] = cost_of(data, found := fits_of(data, request)[0][0])
            notes += [f"{name}: {note}" for note in warnings_of(found.checks)]
    for note in notes:
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return rank(costs)


def _checked(run: xr.Dataset | PathLike) -> xr.Dataset:
    run = read(run) if isinstance(run, str | os.PathLike) else run
    check_run(run)
    return run
