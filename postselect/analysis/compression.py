"""Runs that keep each shot's estimator in place of its record, which is the paper's own compression."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.estimates import Estimate
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.filters.saved import filter_from
from postselect.analysis.observations import Observations
from postselect.errors import InputError
from postselect.records.schema import json_attr

if TYPE_CHECKING:
    from postselect.analysis.result import Result

_PREFIX = "filter_"
#: So many records of site 0 are kept for the report.
_EXAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class KeptFit(Fit):
    """What the design found, when its records are gone."""

    #: (held out or in sample, shot, site), and each of those shots' angle.
    residuals: Array
    angles: Array
    reason: str
    memory_time: Estimate | None

    def training_residuals(self, data: Observations, setting: int) -> tuple[Array, Array]:
        held_out, in_sample = self.residuals[:, np.abs(self.angles - data.angles[setting, 0]) < 1e-5]
        return held_out, in_sample


def compress(run: xr.Dataset, design: "Result") -> xr.Dataset:
    """`design` is the analysis of the run's first shots. No estimator comes from a filter that saw its outcome."""
    fit, trained = design._fit, len(design._fit.in_sample)
    later = (
        [fit.filter.apply(run.isel(shot=slice(design.shots, None))).values] if run.sizes["shot"] > design.shots else []
    )
    stored, outcome = fit.filter._as_dataset(), run.outcome.values[:trained]
    kept = run.drop_vars("record").assign(
        estimator=(("shot", "site"), np.concatenate([fit.held_out, *later])),
        example=(("example_shot", "time"), run.record[:_EXAMPLES, 0].values, run.record.attrs),
        design_residual=(
            ("design_kind", "design_shot", "site"),
            [outcome - fit.held_out[:trained], outcome - fit.in_sample],
        ),
        design_angle=("design_shot", run.angle.values[:trained]),
    )
    kept = kept.assign(stored.rename({name: f"{_PREFIX}{name}" for name in {*stored.variables, *stored.dims}}))
    description = {
        "filter": {name: np.asarray(value).tolist() for name, value in stored.attrs.items()},
        "folds": fit.folds,
        "shortfall": fit.shortfall,
        "warnings": fit.warnings,
        "reason": f"The filter was designed on the first {design.shots} shots. {design.reason}",
        "memory_time": design.memory_time and design.memory_time.to_dict(),
    }
    return kept.assign_attrs(design=json.dumps(description))


def kept_filter(run: xr.Dataset) -> Filter:
    own = run[[name for name in run.data_vars if str(name).startswith(_PREFIX)]]
    names = {name: str(name).removeprefix(_PREFIX) for name in {*own.variables, *own.dims}}
    return filter_from(
        own.rename(names).drop_attrs(deep=False).assign_attrs(json_attr(run, "design")["filter"]), "The run"
    )


def kept_fit(run: xr.Dataset) -> KeptFit:
    try:
        design, estimator = json_attr(run, "design"), run["estimator"].values
        return KeptFit(
            kept_filter(run),
            estimator,
            estimator[:0],
            design["folds"],
            shortfall=design["shortfall"],
            warnings=design["warnings"],
            residuals=run["design_residual"].values,
            angles=run["design_angle"].values,
            reason=design["reason"],
            memory_time=design["memory_time"] and Estimate(**design["memory_time"]),
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"The run holds estimators, but not the whole of their design: {error} is missing.") from error
