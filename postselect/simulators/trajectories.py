"""What a simulation returns."""

from collections.abc import Mapping

import xarray as xr

from postselect.errors import InputError


class Trajectories:
    """Simulated shots: what an experimenter would see, and beside it the hidden truth.

    Attributes:
        run: The dataset of records and outcomes. It holds nothing hidden.
        choices: The engine that ran, and the numerical settings that it chose.
    """

    def __init__(self, run: xr.Dataset, hidden: xr.Dataset, choices: Mapping[str, str | int | float]) -> None:
        self.run = run
        self.choices = dict(choices)
        self._hidden = hidden

    def __repr__(self) -> str:
        shots, sites, samples = self.run.record.shape
        kept = ", ".join(sorted(map(str, self._hidden.data_vars))) or "nothing hidden"
        return f"<Trajectories: {shots} shots, {sites} site(s), {samples} samples; kept {kept}; {self.choices}>"

    @property
    def means(self) -> xr.DataArray:
        """Conditional means, with dimensions (shot, time, operator)."""
        return self._kept("means")

    @property
    def covariances(self) -> xr.DataArray:
        """Symmetrised conditional covariances, with dimensions (shot, time, operator, operator2)."""
        return self._kept("covariances")

    def _kept(self, name: str) -> xr.DataArray:
        if name not in self._hidden:
            raise InputError(f"The {name} were not kept. Pass keep={name!r} to simulate.")
        return self._hidden[name]
