"""What the named systems share: validated settings, and a way to turn them into equations."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar

import pydantic
from pydantic import Field

from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel
from postselect.records.geometry import Geometry

Equations = GaussianModel


def rate(title: str, **bounds: Any) -> Any:
    """A setting that is an angular rate, in the unit whose inverse is the unit of time."""
    return Field(title=title, json_schema_extra={"unit": "rad / model time"}, **bounds)


Efficiency = Annotated[float, Field(title="Detection efficiency η", ge=0, le=1)]
MeasurementRate = Annotated[float, rate("Measurement rate Γ", ge=0)]
Damping = Annotated[float, rate("Energy damping rate", ge=0)]
BathOccupation = Annotated[float, Field(title="Thermal occupation of the bath", ge=0)]


class System(pydantic.BaseModel):
    """A model with a name and a few settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    #: The name under which stations and datasets know the system.
    name: ClassVar[str]
    #: The quadrature that ends a shot unless another is asked for.
    default_measure: ClassVar[str] = "x"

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
