"""What a simulation returns."""

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.systems.base import Equations
from postselect.simulators.engine import Engine
from postselect.simulators.evolution import Evolution


class Trajectories(Evolution):
    """Simulated shots: what an experimenter would see, and beside it each shot's conditional state.

    Made by `simulate`. It has all that an `Evolution` has, with a dimension `shot` in front.

    Attributes:
        run: The dataset of records and outcomes. It holds nothing hidden.
        choices: The engine that ran, and the numerical settings that it chose.

    >>> made = ps.simulate(ps.Oscillator(), shots=5, keep="means", times=[1, 2, 3])
    >>> made.means.shape
    (5, 3, 2)
    """

    def __init__(self, run: xr.Dataset, equations: Equations, engine: Engine, made: dict[str, Array]) -> None:
        self.run, self._noise = run, made.get("noise")
        self.choices = dict(engine.choices)
        request, shots = engine.request, run.sizes["shot"]
        arrays = made | {name: np.broadcast_to(one, (shots, *one.shape)) for name, one in engine.shared.items()}
        times = [float(f"{edge * request.dt:.12g}") for edge in request.edges]
        kept = {name: arrays[name] for name in sorted(request.keep)}
        super().__init__(equations, kept, times, engine.operators if kept else (), ("shot", "time"))

    @property
    def noise(self) -> xr.DataArray:
        """The Wiener increment dW of each sample, shaped as the record. It is what surprises an observer."""
        if self._noise is None:
            raise InputError("The noise was not kept. Pass keep='noise' to simulate.")
        return self.run.record.copy(data=self._noise).rename("noise").drop_attrs(deep=False)

    def __repr__(self) -> str:
        shots, sites, samples = self.run.record.shape
        kept = ", ".join(map(str, self._hidden.data_vars)) or "nothing hidden"
        return f"<Trajectories: {shots} shots, {sites} site(s), {samples} samples; kept {kept}; {self.choices}>"
