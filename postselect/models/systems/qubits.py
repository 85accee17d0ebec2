"""One or two qubits under a continuous measurement of z. A shot ends with a readout of each along x, y or z."""

import functools
import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from postselect._typing import Array
from postselect.models.quantum import Operators, on_qubits
from postselect.models.qubits.algebra import PAULI
from postselect.models.systems import base

Rabi = Annotated[float, base.rate("Rabi frequency Ω")]
Detuning = Annotated[float, base.rate("Detuning Δ")]
Decay = Annotated[float, base.rate("Decay rate 1/T₁, towards z = +1", ge=0)]
Dephasing = Annotated[float, base.rate("Further decay rate of x and y", ge=0)]
Direction = Annotated[Literal["x", "y", "z", "-x", "-y", "-z"], Field(title="Direction at the start")]


class Qubit(base.System):
    """H = (`rabi` σx + `detuning` σz)/2, with the record dI = 2√(ηΓ)⟨σz⟩dt + dW. It makes x and y decay at 2Γ.

    >>> ps.simulate(ps.Qubit(rabi=3), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
    """

    name: ClassVar[str] = "qubit"
    default_measure: ClassVar[str] = "z"
    _qubits: ClassVar[int] = 1

    rabi: Rabi = 3.0
    detuning: Detuning = 0.0
    gamma: base.MeasurementRate = 0.5
    efficiency: base.Efficiency = 0.6
    decay: Decay = 0.0
    dephasing: Dephasing = 0.0
    initial: Direction = "z"

    def _equations(self, duration: float) -> Operators:
        return _operators(self, (self.rabi * PAULI[1] + self.detuning * PAULI[3]) / 2, PAULI[3])


class QubitPair(base.System):
    """Two qubits whose mean (σz + σz)/2 is measured by one detector, which entangles them.

    Both start along `initial`, and have the drive and the losses of `Qubit`. They are detuned by ± `detuning`, and H
    also holds `exchange` (σxσx + σyσy)/2.

    >>> ps.simulate(ps.QubitPair(), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 1, 20)
    """

    name: ClassVar[str] = "qubit-pair"
    default_measure: ClassVar[str] = "z"
    _qubits: ClassVar[int] = 2

    rabi: Rabi = 0.0
    detuning: Detuning = 0.0
    exchange: Annotated[float, base.rate("Exchange coupling")] = 0.0
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 0.7
    decay: Decay = 0.0
    dephasing: Dephasing = 0.0
    initial: Direction = "x"

    def _equations(self, duration: float) -> Operators:
        (x, y), (first, second) = PAULI[1:3], _on_each(PAULI[3], 2)
        energy = self.rabi * sum(_on_each(x, 2)) + self.detuning * (first - second)
        return _operators(self, (energy + self.exchange * (np.kron(x, x) + np.kron(y, y))) / 2, (first + second) / 2)


def _on_each(local: Array, qubits: int) -> list[Array]:
    return [local] if qubits == 1 else [np.kron(local, PAULI[0]), np.kron(PAULI[0], local)]


def _operators(system: Qubit | QubitPair, energy: Array, measured: Array) -> Operators:
    local = [(system.decay, np.eye(2, k=1)), (system.dephasing / 2, PAULI[3])]
    losses = [math.sqrt(rate) * one for rate, jump in local if rate for one in _on_each(jump, system._qubits)]
    ket = np.linalg.eigh(PAULI[1 + "xyz".index(system.initial[-1])])[1][:, 0 if "-" in system.initial else 1]
    seen = np.append(system.efficiency, np.zeros(len(losses)))
    start = functools.reduce(np.kron, [ket] * system._qubits)
    return on_qubits(energy, [math.sqrt(system.gamma) * measured], losses, seen, start)
