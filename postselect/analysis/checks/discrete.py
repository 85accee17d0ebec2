"""The checks of a run with discrete outcomes."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.special
import xarray as xr

from postselect._typing import Array
from postselect.analysis.checks import leakage
from postselect.analysis.checks.excerpt import Excerpt
from postselect.analysis.checks.pairing import pairing, repeats
from postselect.analysis.checks.stationarity import stationarity
from postselect.analysis.core.check import FALSE_ALARM, Check, caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.residuals import Residuals
from postselect.analysis.estimators.shadows import Figures
from postselect.analysis.estimators.variances import Variances

#: Predicted chances may miss by this much, as a root mean square, before that counts.
_LEAST_MISS = 0.015
#: A filter's own noise also scatters the bins, which this factor on χ² allows for.
_ALLOWANCE = 1.3


def of_the_shots(settings: list[Residuals], gain: Estimate, excerpt: Excerpt | None, flags: Array) -> Iterator[Check]:
    """`gain` is what the record takes off the log loss."""
    if gain.value > 3 * gain.error:
        yield Check("signal", True, "The record predicts the outcome.", gain.value / gain.error, 3)
    else:
        message = (
            "The record predicts nothing about the outcome. Check that records and outcomes are in the same order, and "
            "that the detector sees the system."
        )
        yield Check("signal", False, message, gain.value / (gain.error + 1e-300), 3)
    if excerpt is None:
        yield Check(leakage.NAME, None, "The records are gone, so they cannot be searched for the readout.")
    else:
        yield leakage.leakage(excerpt)
        yield from repeats(excerpt)
    varied = [one for one in settings if np.ptp(one.own(one.data.outcome), axis=0).all()] or settings
    yield (paired := pairing(varied))
    yield from stationarity(settings[0].data, excerpt, [] if paired.passed is False else varied, flags)


def calibration(name: str, tables: Mapping[str, xr.Dataset]) -> Check:
    """Whether outcomes occur as often as predicted, in each bin of each table."""
    worst, limit = (0.0, "", 0.0), float(-scipy.special.ndtri(FALSE_ALARM / max(len(tables), 1)))
    for what, table in tables.items():
        table = table.isel(bin=(table.error * table.shots) ** 2 > 5)  # Rarer events are far from normal.
        if count := table.sizes["bin"]:
            misses = (table.observed - table.predicted).values
            chance = scipy.special.chdtrc(count, np.sum((misses / table.error.values) ** 2) / _ALLOWANCE)
            size = np.average(misses**2 - table.error.values**2, weights=table.shots.values)
            if size > _LEAST_MISS**2:
                worst = max(worst, (float(-scipy.special.ndtri(max(chance, 1e-300))), what, float(np.sqrt(size))))
    if worst[0] < limit:
        return Check(
            name, True, "In each bin of the prediction, the outcomes occur as often as predicted.", worst[0], limit
        )
    message = (
        f"The predicted chances of {worst[1]} miss the observed frequencies by about {worst[2]:.2f}, so the filter's "
        "chances and states are off by as much. The log loss and any bounds hold all the same."
    )
    return Check(name, False, message, worst[0], limit)


def random_axes(data: Shots, states: Array) -> Check:
    """The bounds need axes that owe nothing to the state, so the records must be alike for all of them."""
    features = np.column_stack([states[:, 1:], np.sum(states**2, 1)])
    features = data.levels.centred(data.places, features) if data.levels else features - features.mean(0)
    sizes, axes = np.linalg.eigh(features.T @ features / len(features))
    kept = np.flatnonzero(sizes > 1e-2 * sizes.max())[-4:]
    white = features @ axes[:, kept] / np.sqrt(sizes[kept])
    squares = sum(np.sum(np.bincount(data.setting, one) ** 2 / np.bincount(data.setting)) for one in white.T)
    limit = float(scipy.special.chdtri(max(len(kept), 1) * (len(data.angles) - 1), FALSE_ALARM))
    message = (
        "The records differ between the readout's axes, so the axes are not independent of the state, and the bounds "
        "need not hold. Choose the axes at random for each shot, and keep their pulses out of the record."
    )
    fine = "The records are alike for all axes of the readout."
    return Check("random_axes", bool(squares < limit), fine if squares < limit else message, squares, limit)


def of_the_bounds(found: Figures, corrected: Figures | None) -> Iterator[Check]:
    """`corrected` has the readout errors taken out that the filter finds, where none are stated."""
    tops = {"purity": 1.0, "negativity": 0.5}
    beyond = [name for name, top in tops.items() if (one := found.bounds.get(name)) and one.value > top + 4 * one.error]
    if beyond:
        message = f"The bound on the {beyond[0]} is {found.bounds[beyond[0]]}, which no state reaches."
        yield Check("physical_bounds", False, f"{message} The stated readout errors are too large.")
    if corrected is None:
        return
    purity, better = found.bounds["purity"], corrected.bounds["purity"]
    if purity.value > better.value + purity.error:
        message = (
            "The final readout seems to favour one outcome, which makes states look purer than they are, so the bounds "
            "need not hold. Measure its errors, and state them with --readout-error."
        )
        yield Check("readout_error", False, message)
    elif better.value > purity.value + 3 * purity.error + 0.02:
        message = "The final readout seems to make errors, which the bounds count against the states."
        yield caveat("readout_error", f"{message} Measure them, and state them with --readout-error.")


def of_the_variances(found: Mapping[str, Variances]) -> Iterator[Check]:
    for name, one in found.items():
        if (variance := one.conditional_variance).value < -4 * variance.error:
            message = f"The conditional variance of {name} is {variance}, and no variance is negative."
            yield Check("physical_bounds", False, f"{message} The stated readout errors are too large.")
