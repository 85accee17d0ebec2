"""What the named systems share: validated settings, and a way to turn them into equations."""

import math
from abc import abstractmethod
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic
from pydantic import Field

from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel
from postselect.models.ladder import MOST_LEVELS, levels_for
from postselect.models.normal_modes import NormalModes
from postselect.models.quantum import Operators
from postselect.models.statespace.system import LinearSystem
from postselect.records.geometry import Geometry

Equations = GaussianModel | NormalModes | Operators


def rate(title: str, **bounds: Any) -> Any:
    """A setting that is an angular rate, in the unit whose inverse is the unit of time."""
    return Field(title=title, json_schema_extra={"unit": "rad / model time"}, **bounds)


Efficiency = Annotated[float, Field(title="Detection efficiency η", ge=0, le=1)]
MeasurementRate = Annotated[float, rate("Measurement rate Γ", ge=0)]
Damping = Annotated[float, rate("Energy damping rate", ge=0)]
BathOccupation = Annotated[float, Field(title="Thermal occupation of the bath", ge=0)]
Levels = Annotated[int | None, Field(title="Levels kept; none to choose them", ge=3, le=MOST_LEVELS)]


def cutoff(quadratic: LinearSystem, duration: float, occupied: float = 0.0, *, whole: float = math.inf) -> int:
    """Levels enough for a shot, judged by how the model's quadratic part heats up. A spin has `whole` in all."""
    times = np.linspace(0, duration, 9)
    variance = max(np.linalg.eigvalsh(quadratic.unconditional(time)[1])[-1] for time in times)
    levels = int(min(levels_for(math.sqrt(max(variance - 0.5, 0)), occupied), whole))
    if levels > MOST_LEVELS:
        raise InputError(
            f"A shot of duration {duration:g} would need {levels} levels, and at most {MOST_LEVELS} are possible. "
            "Shorten it, or lower gamma."
        )
    return levels


class System(pydantic.BaseModel):
    """A model with a name and a few settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    #: The name under which stations and datasets know the system.
    name: ClassVar[str]
    #: The quadrature that ends a shot unless another is asked for.
    default_measure: ClassVar[str] = "x"
    #: The number of qubits that are read at the end, in place of a quadrature.
    _qubits: ClassVar[int] = 0

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise InputError(explain(error, type(self))) from None

    @property
    def geometry(self) -> Geometry:
        return Geometry()

    @abstractmethod
    def _equations(self, duration: float) -> Equations:
        """The equations, with any cutoff wide enough for a shot of `duration`."""

    def _linear_equations(self, duration: float) -> Equations:
        """Gaussian equations with the same first two moments, if there are any; else the equations themselves."""
        return self._equations(duration)

    def _doubts(self, duration: float) -> list[str]:
        """Sentences about what these settings will not do in a shot of `duration`."""
        return []


def explain(error: pydantic.ValidationError, system: type[System], setting: str | None = None) -> str:
    """The first complaint of a validation, as one sentence that names the setting."""
    first = error.errors()[0]
    name = setting or (str(first["loc"][0]) if first["loc"] else None)
    if first["type"] == "extra_forbidden":
        return f"{system.name} has no setting {name!r}. Its settings are {', '.join(system.model_fields)}."
    if first["type"] == "value_error" or name is None:
        return first["msg"].removeprefix("Value error, ")
    return f"{name}{first['msg'].removeprefix('Input')}, got {first['input']!r}."
