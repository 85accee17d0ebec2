"""Using a filter that was designed earlier."""

import numpy as np
import xarray as xr

from postselect._typing import PathLike
from postselect.analysis.filters.base import OUTCOME, Filter
from postselect.analysis.filters.fitting import Fit, fit_scale
from postselect.analysis.filters.linear import LinearFilter, LocalFilter
from postselect.analysis.filters.network import NetworkFilter
from postselect.analysis.filters.replaying import ReplayFilter
from postselect.analysis.filters.uniform import UniformFilter
from postselect.analysis.observations import Observations
from postselect.errors import InputError
from postselect.records.chunks import first_records
from postselect.records.storage import open_stored

_FORMS: dict[str, type[Filter]] = {
    form._form: form for form in (LocalFilter, UniformFilter, NetworkFilter, ReplayFilter)
}


def load_filter(path: PathLike) -> Filter:
    """Read a filter that `Filter.save` or `postselect design` stored."""
    return filter_from(open_stored(path, kind="filter"), str(path))


def filter_from(stored: xr.Dataset, source: str) -> Filter:
    form = str(stored.attrs.get("form"))
    if form not in _FORMS:
        raise InputError(f"{source} holds a filter of the form {form!r}, unknown here. Upgrade postselect.")
    try:
        for name, variable in stored.data_vars.items():
            if name != "angle" and not np.isfinite(variable.values).all():
                raise ValueError(f"{name} is not finite")
        return _FORMS[form]._from_stored(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} holds a damaged filter ({error}).") from error


def fit(data: Observations, saved: Filter) -> Fit:
    """Keep the filter's shape. The detector may have changed, so its gain and offset are cross-fitted anew."""
    result, slopes = fit_scale(data, saved)
    slope, error = slopes[0]
    if saved.target != OUTCOME:
        result.warnings.append("The filter was designed to predict the next sample, not an outcome.")
    elif abs(slope - 1) > 0.05 + 5 * error:
        result.warnings.append(
            f"The filter had to be scaled by {slope:.3g} to fit these outcomes: the detector's gain or the "
            "system has changed since it was designed."
        )
    if not isinstance(saved, LinearFilter):
        result.warnings.extend(_detector_changes(data, saved))
    if saved.target == OUTCOME and saved.samples != data.samples:
        result.warnings.append(
            f"The filter was designed for shots of {saved.samples} samples, and these have {data.samples}. "
            "It was aligned with their end; a filter designed on these shots may leave less variance."
        )
    return result


def detector_of(data: Observations) -> dict[str, float]:
    """The record's level and spread. A filter that is not linear keeps them, since it cannot follow a change."""
    pilot = first_records(data.run, 1_000_000, least=30)
    doubt = max(pilot.mean((1, 2)).std(), pilot.std((1, 2)).std()) / np.sqrt(len(pilot))
    return {"record_mean": float(pilot.mean()), "record_spread": float(pilot.std()), "record_error": float(doubt)}


def _detector_changes(data: Observations, saved: Filter) -> list[str]:
    now, then = detector_of(data), saved.info
    allowed = 5 * np.hypot(now["record_error"], then["record_error"]) + 0.01 * now["record_spread"]
    if all(abs(now[key] - then[key]) < allowed for key in ("record_mean", "record_spread")):
        return []
    return ["The record's level or spread differs from the design's. A nonlinear filter cannot follow; design it anew."]
