"""Keeping each shot's estimator in place of its record, while a run is taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.analysis.checks.screen import outside
from postselect.analysis.checks.suite import OF_RECORDS
from postselect.analysis.design.kept import kept_filter, kept_run
from postselect.analysis.filters.base import Filter
from postselect.analysis.results.shots import Result
from postselect.records.schema import json_attr


@dataclass(frozen=True, eq=False)
class Keeper:
    filter: Filter
    #: A record that leaves this range holds a glitch. None if the design had too few shots to tell.
    bounds: Array | None

    @classmethod
    def of(cls, kept: xr.Dataset) -> Self:
        bounds = json_attr(kept, "design").get("bounds")
        return cls(kept_filter(kept), bounds and np.array(bounds))

    def reduce(self, batch: xr.Dataset) -> xr.Dataset:
        kept = batch.assign(estimator=self.filter.apply(batch)).drop_vars("record")
        if self.bounds is not None:
            kept["glitch"] = "shot", outside(self.bounds, batch.record.values).astype(np.int8)
        return kept


def compress(run: xr.Dataset, design: Result) -> xr.Dataset:
    """`design` is the analysis of the run's first shots. No estimator comes from a filter that saw its outcome."""
    fit, count, screen = design._fit, design.run.sizes["shot"], design._basis.screening.screens.get(0)
    # With no finer test to follow, the range is made twice as wide as that of the design's records.
    bounds = None if screen is None else screen.bounds + np.diff(screen.bounds) * [-0.3, 0.3]
    estimator, flags = design.estimator.values.copy(), design._basis.flags
    if len(design.left_out):
        estimator[design.left_out] = fit.filter.apply(run.isel(shot=design.left_out)).values
    if run.sizes["shot"] > count:
        later = Keeper(fit.filter, bounds).reduce(run.isel(shot=slice(count, None)))
        estimator, flags = (
            np.concatenate([estimator, later.estimator.values]),
            np.append(flags, later.get("glitch", [])),
        )
    kept = kept_run(
        run,
        estimator,
        design._data,
        fit,
        [*fit.checks, *(one for one in design.checks if one.name in OF_RECORDS)],
        reason=f"The filter was designed on the first {count} shots. {design.reason}",
        memory_time=design.memory_time and design.memory_time.to_dict(),
        bounds=None if bounds is None else bounds.tolist(),
    )
    return kept if bounds is None else kept.assign(glitch=("shot", flags.astype(np.int8)))
