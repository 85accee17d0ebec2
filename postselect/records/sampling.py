"""How a run is sampled: its clock, its channels and its inputs."""

from dataclasses import dataclass
from typing import Self

import xarray as xr

from postselect._units import written
from postselect.records import schema
from postselect.records.context import input_count
from postselect.records.geometry import Geometry
from postselect.records.outcomes import outcome_geometry


@dataclass(frozen=True)
class Sampling:
    """What a filter and a run must agree on."""

    dt: float
    time_units: str
    #: Of what is predicted. The analysis calls each of those a site.
    geometry: Geometry
    channels: int
    inputs: int = 0

    @classmethod
    def of(cls, run: xr.Dataset) -> Self:
        clock = schema.sample_interval(run), schema.time_units(run)
        return cls(*clock, outcome_geometry(run), run.sizes["site"], input_count(run))

    @property
    def sources(self) -> int:
        """The signals that a filter reads: the record's channels, and then the inputs."""
        return self.channels + self.inputs

    @property
    def plain(self) -> bool:
        """Whether each site has one channel, and there is nothing else."""
        return self.channels == self.geometry.sites and not self.inputs

    def __str__(self) -> str:
        return str(self.geometry) if self.plain else self.as_channels

    @property
    def as_channels(self) -> str:
        inputs = f" and {self.inputs} input(s)" * bool(self.inputs)
        return f"{self.channels} channel(s){inputs}"


def describe_run(run: xr.Dataset, *, as_channels: bool = False) -> str:
    shots, _, samples = schema.shape_of(run)
    sampling = Sampling.of(run)
    spacing = "" if sampling.time_units == schema.SAMPLES else f", {written(sampling.dt, sampling.time_units)} apart"
    what = sampling.as_channels if as_channels else sampling
    return f"{shots} shot{'s' * (shots != 1)} of {what}, {samples} samples each{spacing}"
