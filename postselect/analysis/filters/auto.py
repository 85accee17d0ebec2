"""Trying the routes that need no model, and keeping the one that leaves the least on held-out shots."""

from contextlib import suppress

from postselect.analysis.filters import nonlinear
from postselect.analysis.filters.comparison import cost_of, rank
from postselect.analysis.filters.fitting import Fit, Options
from postselect.analysis.filters.routes import fit_route
from postselect.analysis.observations import Observations
from postselect.errors import InputError


def candidates(data: Observations, options: Options) -> tuple[list[Fit], str]:
    """The fits, best first, and a few sentences on why."""
    sites, fits, skipped = data.sampling.geometry.sites, {"wiener": fit_route("wiener", data, options)}, []
    if sites == 1:
        with suppress(InputError):
            fits["record"] = fit_route("record", data, options)
            # Held-out shots judge it here, so what it assumed of the quadrature does not matter.
            fits["record"].warnings[:] = [one for one in fits["record"].warnings if "--measure" not in one]
        skipped += ["No oscillator could be fitted to the records."] * ("record" not in fits)
    if sites <= nonlinear.MOST_SITES:
        inputs = nonlinear.Inputs(data, fits["wiener"])
        if inputs.look_nonlinear():
            fits["nonlinear"] = inputs.fit()
        else:
            skipped.append("The shots show no nonlinearity, so nonlinear was not tried.")
    best, *others = rank({name: cost_of(data, one) for name, one in fits.items()})
    if others:
        margins = " and ".join(f"{one.method} leaves {one.excess} more" for one in others)
        reason = f"auto chose {best.method}, which leaves the least variance on held-out shots: {margins}."
    else:
        reason = "auto chose wiener" + (", the learned filter for a lattice." if sites > 1 else ".")
    return [fits[score.method] for score in (best, *others)], " ".join([reason, *skipped])
