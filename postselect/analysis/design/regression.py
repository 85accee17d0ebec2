"""The best linear filter of a stated model, from its unconditional dynamics alone."""

from postselect.analysis.core.data import Shots
from postselect.analysis.design.analytic import gaussian_filter, turned_filter
from postselect.analysis.design.fitting import Fit, Options, fit_scale
from postselect.analysis.design.stated import Stated
from postselect.models import regression
from postselect.models.quantum import Operators


def fit(data: Shots, options: Options) -> Fit:
    stated, sampling = Stated.of(data, options, "regression"), data.sampling
    equations = stated.linear_equations()
    if isinstance(equations, Operators):
        for angle in set(stated.angles.ravel()):
            equations.quadratures(angle)
        taps, constants = regression.quantum_taps(equations, sampling.dt, data.samples)
        shape = turned_filter(taps, constants, sampling, stated.angles, method="regression")
    else:
        shape = gaussian_filter(
            equations, sampling, data.samples, stated.angles, regression.linear_taps, method="regression"
        )
    result, _ = fit_scale(data, shape)
    result.checks.extend(stated.checks)
    return result
