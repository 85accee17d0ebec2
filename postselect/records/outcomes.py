"""How a run's outcomes lie: one for each site of the record, or on an axis of their own."""

import xarray as xr

from postselect.errors import InputError
from postselect.records.geometry import Geometry

#: The axis of outcomes that are not one for each channel.
TARGET = "target"
_ALONG = ("outcome", "angle", "basis", "estimator")


def outcome_axis(run: xr.Dataset) -> str:
    return TARGET if "outcome" in run and TARGET in run.outcome.dims else "site"


def outcome_geometry(run: xr.Dataset) -> Geometry:
    """That of the outcomes, or of the record if there are none."""
    axis = outcome_axis(run)
    return Geometry.from_attrs(run.attrs, run.sizes[axis], "lattice" if axis == "site" else TARGET)


def with_outcome_geometry(run: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    axis = outcome_axis(run)
    if geometry.sites != run.sizes[axis]:
        shape = "x".join(map(str, geometry.shape))
        raise InputError(
            f"The shape {shape} has {geometry.sites} sites, but the data have {run.sizes[axis]}. "
            "Check --shape (lattice_shape)."
        )
    return run.assign_attrs(geometry.to_attrs("lattice" if axis == "site" else TARGET))


def with_outcomes_of(run: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
    """A run with the outcomes of an `earlier` form of it, which had other channels."""
    if "outcome" not in earlier:
        return run
    geometry = outcome_geometry(earlier)
    axis = "site" if geometry.sites == run.sizes["site"] and not run.attrs.get("iq") else TARGET
    own = {name: earlier[name].variable for name in _ALONG if name in earlier}
    run = run.assign({name: (("shot", axis)[: one.ndim], one.values, one.attrs) for name, one in own.items()})
    run.attrs = {name: value for name, value in run.attrs.items() if name not in geometry.to_attrs(TARGET)}
    return with_outcome_geometry(run, geometry)
