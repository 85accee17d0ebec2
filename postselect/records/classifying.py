"""From analogue readouts to discrete outcomes."""

import warnings

import numpy as np
import xarray as xr

from postselect._checks import whole_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.discrete import MOST_VALUES, few_values
from postselect.records.geometry import Geometry
from postselect.records.outcomes import TARGET

_MOST_FITTED = 20_000
#: Clouds that overlap more than this are hardly separate levels.
_MOST_OVERLAP = 0.2


def classified(run: xr.Dataset, count: int) -> xr.Dataset:
    """Each outcome, or each pair of I and Q, becomes the number of its level, counted from the lowest signal."""
    count = whole_number("classify", count, least=2, most=MOST_VALUES)
    if "outcome" not in run or "calibration" in run.attrs:
        raise InputError("classify needs analogue outcomes, with no readout noise stated for them.")
    width = 2 if run.outcome.attrs.get("iq") else 1
    readouts = run.outcome.values.astype(float).reshape(run.sizes["shot"], -1, width).swapaxes(0, 1)
    if (values := few_values(readouts)) is not None or run.sizes["shot"] < 10 * count:
        why = f"take only {len(values)} values" if values is not None else f"are fewer than {10 * count}"
        raise InputError(f"The outcomes {why}, so they cannot be classified.")
    levels, overlaps = zip(*(_levels(one, count) for one in readouts), strict=True)
    bare = run.drop_vars("outcome")
    bare.attrs = {name: one for name, one in run.attrs.items() if name not in Geometry().to_attrs(TARGET)}
    run = schema.with_outcomes(bare, np.column_stack(levels).astype(float))
    shares = " and ".join(f"{one:.2%}" for one in overlaps)
    note = f"The readouts were sorted into {count} levels, whose overlap alone puts {shares} of them in a wrong one."
    doubt = " That is so much that they may be no separate levels at all." * (max(overlaps) > _MOST_OVERLAP)
    schema.add_warnings(run, [note + doubt])
    return schema.with_step(run, "classify", levels=count, overlap=list(overlaps))


def _levels(readouts: Array, count: int) -> tuple[Array, float]:
    """Gaussian clouds of one shape are fitted. The likeliest gets each readout, whatever the clouds' weights."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(readouts.T)))
    kept = sizes > 1e-12 * sizes.max()
    # In units of their own spread, a noisy quadrature does not look more telling than a quiet one.
    white = (readouts - readouts.mean(0)) @ axes[:, kept] / np.sqrt(sizes[kept])
    mixture = GaussianMixture(count, covariance_type="tied", n_init=8, tol=1e-5, max_iter=300, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(white[:: max(1, len(white) // _MOST_FITTED)])
    centres = mixture.means_ * np.sqrt(sizes[kept]) @ axes[:, kept].T
    order = np.argsort(centres[:, np.argmax(np.ptp(centres, axis=0))])
    chances = mixture.predict_proba(white)[:, order]
    levels = np.argmax(chances / mixture.weights_[order], axis=1)
    return levels, float(1 - chances[np.arange(len(levels)), levels].mean())
