"""Runs that keep each shot's estimator in place of its record, which is the paper's own compression."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.design.fitting import Fit
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.stored import filter_from, part
from postselect.errors import InputError
from postselect.records.quadratures import same_angle
from postselect.records.schema import json_attr

_PREFIX = "filter_"
#: So many records of site 0 are kept for the report and for an export.
_EXAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class KeptFit(Fit):
    """What the design found, when its records are gone."""

    #: (held out or in sample, shot, site), and each of those shots' angle.
    residuals: Array
    angles: Array
    reason: str
    memory_time: Estimate | None

    def training_residuals(self, data: Shots, setting: int, level: int | None = None) -> tuple[Array, Array]:
        held_out, in_sample = self.residuals[:, same_angle(self.angles, data.angles[setting, 0])]
        return held_out, in_sample


def kept_run(run: xr.Dataset, estimator: Array, data: Shots, fit: Fit, checks: list[Check], **found: Any) -> xr.Dataset:
    """The run without its records. `fit` was designed on `data`, and `checks` are those that needed the records."""
    trained, stored = np.arange(len(fit.in_sample)) if fit.trained is None else fit.trained, fit.filter._nested(_PREFIX)
    residuals = [data.outcome[trained] - one for one in (fit.held_out[trained], fit.in_sample)]
    kept = run.drop_vars("record").assign(
        estimator=(("shot", "site"), estimator),
        example=(("example_shot", "time"), run.record[:_EXAMPLES, 0].values, run.record.attrs),
        design_residual=(("design_kind", "design_shot", "site"), residuals),
        design_angle=("design_shot", data.run.angle.values[trained]),
    )
    description = {
        "filter": {name: np.asarray(value).tolist() for name, value in stored.attrs.items()},
        "folds": fit.folds,
        "shortfall": fit.shortfall,
        "warnings": [],
        "checks": [vars(one) for one in checks],
        "assumptions": fit.assumptions,
        **found,
    }
    return kept.assign(
        {name: (one.dims, one.values, {} if name == f"{_PREFIX}scale" else one.attrs) for name, one in stored.items()}
    ).assign_attrs(design=json.dumps(description))


def kept_filter(run: xr.Dataset) -> Filter:
    own = part(run, _PREFIX).assign_attrs(json_attr(run, "design")["filter"])
    return filter_from(own, "The run")


def kept_fit(run: xr.Dataset) -> KeptFit:
    try:
        design, estimator = json_attr(run, "design"), run["estimator"].values
        return KeptFit(
            kept_filter(run),
            estimator,
            estimator[:0],
            design["folds"],
            shortfall=design["shortfall"],
            checks=[
                *(caveat("design", note) for note in design["warnings"]),
                *map(Check._from_dict, design.get("checks", ())),
            ],
            assumptions=design.get("assumptions", []),
            residuals=run["design_residual"].values,
            angles=run["design_angle"].values,
            reason=design["reason"],
            memory_time=design["memory_time"] and Estimate(**design["memory_time"]),
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"The run holds estimators, but not the whole of their design: {error} is missing.") from error
