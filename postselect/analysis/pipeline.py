"""The one path of every analysis: prepare, screen, design, apply held out, estimate, check and present.

Shots and traces differ only in their target, and so in what `_design` and `_present` do for them.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.checks import glitches, jumps, suite
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.core.check import Check
from postselect.analysis.core.data import STATE, Data, Shots, Traces, select_shots
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.design import predictor
from postselect.analysis.design.comparison import cost_of, rank
from postselect.analysis.design.fitting import Design
from postselect.analysis.design.plan import Request, design_shots, fits_of
from postselect.analysis.filters.base import Filter
from postselect.analysis.results.base import Basis
from postselect.analysis.results.findings import check_block
from postselect.analysis.results.shots import Result
from postselect.analysis.results.trace_model import UNSTEERED, Advice
from postselect.analysis.results.traces import TraceResult
from postselect.errors import InputError
from postselect.records.schema import steps_of
from postselect.records.shaping import for_one_channel

if TYPE_CHECKING:
    from postselect.analysis.results.jumps import JumpResult


@dataclass(frozen=True)
class Wishes:
    """What is asked of an analysis besides its filter."""

    block: int | None = None
    pure: bool = False
    advice: Advice = field(default_factory=Advice)
    keep_glitches: bool = False


def run_analysis(run: xr.Dataset, request: Request, wishes: Wishes) -> Result | TraceResult:
    whole = prepare(run, request, wishes)
    screening, flags = glitches.Screening.learn(whole), np.zeros(whole.shots, bool)
    rows = design_shots(whole) if isinstance(whole, Shots) else np.arange(whole.shots)
    flags[rows] = screening.search(whole, rows)
    if "glitch" in whole.run:  # They were found as the run was taken.
        flags |= whole.run.glitch.values > 0
    leave_out = not wishes.keep_glitches and glitches.may_leave_out(flags, whole)
    first = part_of(whole, rows[~flags[rows]] if leave_out else rows)

    design = _design(first, request, whole)
    if len(rows) < whole.shots:
        assert isinstance(design, Design)
        design = _applied_to_the_rest(design, whole, rows, screening, flags, leave_out)
    kept = np.flatnonzero(~flags) if leave_out and flags.any() else None
    data = first if len(rows) == whole.shots else whole if kept is None else part_of(whole, kept)

    excerpt = Excerpt.of(data) if "record" in data.run else None
    checks = suite.record_checks(data, excerpt, screened=bool(screening.screens) or isinstance(data, Traces))
    if screening.screens or "glitch" in whole.run:
        heaviness = max((one.heaviness for one in screening.screens.values()), default=0.0)
        checks.append(glitches.in_records(whole, flags, leave_out, heaviness))
    if isinstance(whole, Shots):
        checks += glitches.in_rare_labels(whole, screening)
    if isinstance(data, Traces) and excerpt is not None:
        checks += jumps.unannounced(excerpt.record)
    checks += _note_cleaning(data.run, design.filter, request.given)
    return _present(Basis(whole.run, data, excerpt, flags, kept, checks, screening), design, request, wishes)


def with_jumps(run: xr.Dataset, request: Request, wishes: Wishes, levels: int) -> "Result | JumpResult":
    from postselect.analysis.results.jumps import JumpResult  # Its loops are slow to load.

    advice = wishes.advice
    steered = advice.steering is not UNSTEERED or advice.scale or advice.gain or wishes.block
    if "outcome" not in run and (steered or request.given or request.method != "auto" or request.options.model):
        raise InputError("levels fits jumps, so a filter, a method, a model and the options for modes do not apply.")
    found = JumpResult(run, levels, keep_glitches=wishes.keep_glitches)
    if "outcome" not in run:
        return found
    result = run_analysis(run, request, wishes)
    assert isinstance(result, Result)
    result._adopt(found)
    return result


def prepare(run: xr.Dataset, request: Request, wishes: Wishes) -> Shots | Traces:
    if request.takes_one_channel and "basis" not in run:
        run = for_one_channel(run, "The filter" if request.given else f"The {request.method} filter")
    if wishes.pure and wishes.block is None:
        raise InputError("pure applies to the entropy of a block. Give its size with --block N.")
    if "outcome" not in run and wishes.block is None:
        if request.method not in ("auto", "wiener", "record"):
            raise InputError(f"The method {request.method} needs outcomes. Name their array with --outcome NAME.")
        return replace(Traces.of(run), keep_glitches=wishes.keep_glitches)
    if wishes.advice.steering is not UNSTEERED or wishes.advice.scale:
        raise InputError("Steering and physical units apply to a record with no outcomes, and this one has outcomes.")
    if wishes.advice.gain is not None:
        raise InputError("gain applies to a record with no outcomes. Outcomes carry their own scale.")
    data = Shots.of(run)
    check_block(wishes.block, data.angles, data.shots)
    return data


def part_of(data: Shots | Traces, shots: Array) -> Shots | Traces:
    if len(shots) == data.shots:
        return data
    part = type(data).of(select_shots(data.run, shots))
    return (
        replace(part, keep_glitches=data.keep_glitches)
        if isinstance(part, Traces) and isinstance(data, Traces)
        else part
    )


def _design(data: Shots | Traces, request: Request, whole: Data) -> Design | predictor.Prediction:
    if isinstance(data, Traces):
        return predictor.fit(data, None if request.given and request.given.target == STATE else request.given)
    fits, reason = fits_of(data, request, outcomes=whole.shots * data.outcome.shape[1])
    return Design(fits, rank({one.filter.method: cost_of(data, one) for one in fits}), reason)


def _applied_to_the_rest(
    design: Design, whole: Data, rows: Array, screening: glitches.Screening, flags: Array, leave_out: bool
) -> Design:
    """One pass filters and screens the shots that the design did not read. It adds to `flags`."""
    fit, at_start = design.fits[0], bool(rows[-1] < len(rows))
    rest = slice(len(rows), None) if at_start else np.setdiff1d(np.arange(whole.shots), rows)
    run, trained = whole.run.isel(shot=rest), rows[~flags[rows]] if leave_out else rows
    estimates, later = np.empty((whole.shots, fit.held_out.shape[1])), np.empty(whole.shots - len(rows), bool)
    own = estimates[rest]
    work = partial(_filter_and_screen, fit.filter, screening, bool(flags.any()))
    for chunk, found in map_chunks(run, work, whole.level[rest], *fit.filter._keys(run)):
        own[chunk], later[chunk] = found
    if not at_start:
        estimates[rest] = own
    estimates[trained], flags[rest] = fit.held_out, flags[rest] | later
    trained = trained[: len(fit.in_sample)]
    if leave_out and flags.any():
        estimates, trained = estimates[~flags], np.cumsum(~flags)[trained] - 1
    reason = f"{design.reason} It was fitted to {'the first ' * at_start}{len(rows)} shots."
    return Design([replace(fit, held_out=estimates, trained=trained), *design.fits[1:]], design.comparison, reason)


def _filter_and_screen(
    one: Filter, screening: glitches.Screening, thorough: bool, record: Array, level: Array, *keys: Array
) -> tuple[Array, Array]:
    return one._filter(record, *keys), screening.flags(thorough, record, level)


def _note_cleaning(run: xr.Dataset, used: Filter, given: Filter | None) -> list[Check]:
    """A filter suits only records that were shaped as those of its design."""
    steps = [step for step in steps_of(run) if step["step"] in ("notch", "demodulate", "decimate")]
    if given is None and steps:
        used.info["cleaning"] = steps
    elif given is not None and (before := given.info.get("cleaning", [])) != steps:
        message = f"The filter was designed on records with other cleaning: {before or 'none'}. Clean these alike."
        return [Check("given_filter", False, message, false_alarm_rate=0.0)]
    return []


def _present(
    basis: Basis, design: Design | predictor.Prediction, request: Request, wishes: Wishes
) -> Result | TraceResult:
    if isinstance(design, Design) and design.fits[0].chances is not None:
        from postselect.analysis.results.discrete import DiscreteResult  # Few runs need what it loads.

        return DiscreteResult(basis, design, wishes.block, wishes.pure)
    if isinstance(design, Design):
        return Result(basis, design, wishes.block, wishes.pure)
    data, parts = basis.data, {}
    if (levels := data.levels) is not None and len(levels) > 1:
        short = []
        for index, label in enumerate(levels.values.tolist()):
            own = select_shots(data.run, np.flatnonzero(data.level == index))
            if Traces.enough_in(own):
                own = own.drop_vars("label") if levels.smooth else own
                parts[label] = run_analysis(own, request, wishes)
            else:
                short.append(repr(label))
        if short:
            message = f"The labels {', '.join(short)} have too few samples to be reported alone. Record more of them."
            basis.checks.append(Check("labels", False, message, false_alarm_rate=0.0))
    return TraceResult(basis, design, request, wishes.advice, parts)
