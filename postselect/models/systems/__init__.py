"""The named systems. A new one is a file in this folder and an entry in `SYSTEMS`."""

from collections.abc import Mapping
from typing import Any

from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel
from postselect.models.quantum import QuantumModel
from postselect.models.systems.base import Equations, System
from postselect.models.systems.bose_hubbard import BoseHubbard
from postselect.models.systems.circuit import Circuit
from postselect.models.systems.lattice import Lattice
from postselect.models.systems.oscillator import Oscillator
from postselect.models.systems.qubits import Qubit, QubitPair
from postselect.models.systems.spin import LargeSpin, Spin

__all__ = [
    "SYSTEMS",
    "Model",
    "System",
    "check_model",
    "describe",
    "equations_of",
    "from_description",
    "qubits_of",
    "system_class",
]

SYSTEMS: dict[str, type[System]] = {
    system.name: system for system in (Oscillator, Lattice, Spin, LargeSpin, Circuit, BoseHubbard, Qubit, QubitPair)
}

#: Whatever can be simulated, or can give an analytic filter.
Model = System | GaussianModel | QuantumModel


def system_class(name: object) -> type[System]:
    if not isinstance(name, str) or name not in SYSTEMS:
        raise InputError(f"There is no model called {name!r}. The models are {', '.join(SYSTEMS)}.")
    return SYSTEMS[name]


def describe(system: System) -> dict[str, Any]:
    """The name and settings of a system, fit for JSON."""
    return {"name": system.name, **system.model_dump(mode="json")}


def from_description(description: Mapping[str, Any]) -> System:
    """Undo `describe`. With no name, the settings are an oscillator's."""
    settings = dict(description)
    return system_class(settings.pop("name", Oscillator.name))(**settings)


def check_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a postselect model such as Oscillator(), got {type(model).__name__}.")
    return model


def equations_of(model: Model, duration: float) -> Equations:
    if isinstance(model, System):
        return model._equations(duration)
    return model._operators if isinstance(model, QuantumModel) else check_model(model)  # type: ignore[return-value]


def qubits_of(model: Model) -> int:
    """How many qubits are read at the end of a shot; 0 if quadratures are."""
    return (
        model._qubits
        if isinstance(model, System)
        else model._operators.qubits
        if isinstance(model, QuantumModel)
        else 0
    )
