"""The model that the user or the station states, for the routes that need one."""

from dataclasses import dataclass
from typing import Self

from postselect._typing import Array
from postselect.analysis.core.check import Check
from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Options, assumed_angles
from postselect.errors import InputError
from postselect.models.systems import Model, System, equations_of, from_description, qubits_of
from postselect.models.systems.base import Equations
from postselect.records.schema import SAMPLES, json_attr


@dataclass(frozen=True)
class Stated:
    model: Model
    duration: float
    angles: Array
    checks: list[Check]

    @classmethod
    def of(cls, data: Shots, options: Options, method: str) -> Self:
        """The user's model, or else the one that the station's settings describe."""
        description = json_attr(data.run, "nominal_model")
        if options.model is None and not isinstance(description, dict):
            raise InputError(
                f"The {method} filter needs a model, and the data state none. Give its settings with "
                "--model KEY=VALUE (model=... in Python), or use a learned filter."
            )
        model = from_description(description) if options.model is None else options.model
        if data.sampling.time_units == SAMPLES:
            raise InputError(f"The {method} filter needs the sample interval. Give it with --dt.")
        if qubits_of(model) or "basis" in data.run:
            raise InputError(
                "For qubits, the filter of a model is quantum. It needs discrete outcomes and a model of qubits."
            )
        if model.geometry.sites != data.sampling.geometry.sites:
            raise InputError(f"The model's geometry is {model.geometry}, but the data's is {data.sampling.geometry}.")
        return cls(model, data.samples * data.sampling.dt, *assumed_angles(data, method))

    def linear_equations(self) -> Equations:
        """Gaussian equations wherever they give the same best linear filter."""
        if isinstance(self.model, System):
            return self.model._linear_equations(self.duration)
        return equations_of(self.model, self.duration)
