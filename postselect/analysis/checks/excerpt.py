"""A bounded part of a run's records, from all along it, on which they are checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.data import Data
from postselect.records.chunks import some_records, spread_shots

#: The most values that are kept, and that are read to get them.
_MOST_KEPT, _MOST_READ = 2_400_000, 20_000_000
_LEAST_SHOTS, _LEAST_CHANNELS, _MOST_INPUTS = 60, 8, 4


@dataclass(frozen=True, eq=False)
class Excerpt:
    data: Data
    #: Which shots and which of the record's channels it holds.
    shots: Array
    channels: Array
    #: (shot, source, time): those channels, and then the first inputs.
    values: Array

    @classmethod
    def of(cls, data: Data) -> Self:
        """Of shots that differ in length, it takes the longer half, and of them only the samples that all have."""
        long = np.arange(data.shots)
        if "length" in data.run:
            shared = int(np.median(lengths := data.run["length"].values))
            data, long = replace(data, run=data.run.isel(time=slice(-shared, None))), np.flatnonzero(lengths >= shared)
        sampling, samples = data.sampling, min(data.samples, _MOST_KEPT)
        inputs = sampling.channels + np.arange(min(sampling.inputs, _MOST_INPUTS))
        kept = _MOST_KEPT // ((min(sampling.channels, _LEAST_CHANNELS) + len(inputs)) * samples)
        read = _MOST_READ // (sampling.sources * samples)
        shots = long[spread_shots(len(long), max(min(kept, read), min(_LEAST_SHOTS, 4 * read), 1))]
        count = int(np.clip(_MOST_KEPT // (len(shots) * samples), _LEAST_CHANNELS, None))
        channels = np.unique(np.linspace(0, sampling.channels - 1, min(count, sampling.channels)).astype(int))
        sources = np.append(channels, inputs)
        run = data.run if samples == data.samples else data.run.isel(time=slice(samples))
        return cls(
            data, shots, channels, some_records(run, shots, None if len(sources) == sampling.sources else sources)
        )

    @property
    def record(self) -> Array:
        return self.values[:, : len(self.channels)]

    @cached_property
    def driven(self) -> bool:
        """Whether a logged input differs between shots. It may then change along the run, and the record with it."""
        inputs = self.values[:, len(self.channels) :]
        return inputs.shape[1] < self.data.sampling.inputs or bool(np.any(inputs != inputs[:1]))

    @cached_property
    def centred(self) -> Array:
        """Less the mean record of each shot's label. With few shots, less the mean over the channels too."""
        levels, values = self.data.levels, self.values.astype(float)
        if len(self.shots) < 30:
            return values - values.mean(
                (0, 1) if self.data.sampling.plain and len(self.channels) > 30 else (0, 2), keepdims=True
            )
        return values - values.mean(0) if levels is None else levels.centred(self.data.places[self.shots], values)
