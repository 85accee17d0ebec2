"""A stated model of one or two qubits, as the equation that a filter follows."""

import numpy as np

from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Options
from postselect.errors import InputError
from postselect.models.quantum import Operators
from postselect.models.qubits import algebra
from postselect.models.qubits.equation import Equation
from postselect.models.systems import equations_of, from_description, qubits_of
from postselect.records.schema import SAMPLES, json_attr


def stated_equation(data: Shots, options: Options) -> Equation | None:
    """The user's model, or else the station's; None if that is not one of qubits. Its readout is perfect."""
    description, sampling = json_attr(data.run, "nominal_model"), data.sampling
    model = from_description(description) if options.model is None and isinstance(description, dict) else options.model
    if model is None or not (qubits := qubits_of(model)):
        return None
    own = equations_of(model, data.samples * sampling.dt)
    assert isinstance(own, Operators)
    if options.fit or own.schedule is not None or qubits > 2 or sampling.inputs:
        raise InputError(
            "For qubits the quantum filter takes one or two of them, a steady Hamiltonian, no inputs and nothing to "
            "fit. The sme filter learns the model, and takes a changing drive as an input."
        )
    if (own.sites, qubits) != (sampling.channels, data.outcome.shape[1]) or sampling.time_units == SAMPLES:
        raise InputError(
            f"The model needs {own.sites} channel(s), {qubits} outcome(s) and a sample interval, and the data have "
            f"{sampling.channels} channel(s) and {data.outcome.shape[1]} outcome(s), {sampling.dt:g} "
            f"{sampling.time_units} apart."
        )
    channels, seen = (
        np.sqrt(sampling.dt) * np.array([one.toarray() for one in own.channels]),
        own.efficiency[:, None, None],
    )
    return Equation(
        sampling.dt * own.hamiltonian.toarray(),
        np.zeros((0, own.size, own.size), complex),
        (np.sqrt(seen) * channels)[: own.sites],
        np.sum((1 - seen) * algebra.dissipator(channels), 0),
        algebra.vector(own.initial_density)[None],
        np.eye(own.size, dtype=complex),
        np.tile(np.eye(2), (qubits, 1, 1)),
    )
