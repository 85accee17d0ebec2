"""Trying the routes that need no model, and keeping the one that leaves the least on held-out shots."""

from contextlib import suppress
from dataclasses import replace

from postselect.analysis.core.check import caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.design import nonlinear
from postselect.analysis.design.comparison import cost_of, rank
from postselect.analysis.design.fitting import Fit, Options
from postselect.analysis.design.routes import fit_route
from postselect.errors import InputError


def candidates(data: Shots, options: Options, *, linear: bool = False) -> tuple[list[Fit], str]:
    """The fits, best first, and a few sentences on why."""
    sources, fits, skipped = data.sampling.sources, {"wiener": fit_route("wiener", data, options)}, []
    if sources == 1 and data.sampling.plain and data.values is None:
        with suppress(InputError):
            found = fit_route("record", data, options)
            # Held-out shots judge it here, so what it assumed does not matter, and a misfit spoils only its rates.
            doubts = [caveat(one.name, one.message) for one in found.checks if one.passed is False]
            fits["record"] = replace(found, checks=doubts, assumptions=[])
        skipped += ["No oscillator could be fitted to the records."] * ("record" not in fits)
    if sources <= nonlinear.MOST_SOURCES and not linear:
        inputs = nonlinear.Inputs(data)
        if inputs.look_nonlinear(fits["wiener"]):
            fits["nonlinear"] = inputs.fit()
        else:
            skipped.append("The shots show no nonlinearity, so nonlinear was not tried.")
    best, *others = rank({name: cost_of(data, one) for name, one in fits.items()})
    if others:
        margins = " and ".join(f"{one.method} leaves {one.excess} more" for one in others)
        reason = f"auto chose {best.method}, which leaves the least variance on held-out shots: {margins}."
    else:
        reason = "auto chose wiener" + (", the learned filter for several channels." if sources > 1 else ".")
    return [fits[score.method] for score in (best, *others)], " ".join([reason, *skipped])
