"""Simulating a model directly from Python, with no station."""

import json
import warnings
from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from postselect._checks import positive_number, whole_number
from postselect._resources import require_memory
from postselect.errors import InputError, PostselectWarning
from postselect.models.systems import Model, System, describe, equations_of, qubits_of
from postselect.records import schema
from postselect.records.quadratures import as_stated, shot_angles
from postselect.simulators import selection
from postselect.simulators.engine import Request
from postselect.simulators.evolution import KEPT
from postselect.simulators.noise import noise_of, repeatable
from postselect.simulators.shots import choose_seed, make_shots, require_room
from postselect.simulators.trajectories import Trajectories


def simulate(
    model: Model,
    *,
    shots: int,
    duration: float = 10.0,
    dt: float = 0.05,
    measure: str | float | None = None,
    seed: int | None = None,
    keep: str | Iterable[str] = (),
    times: npt.ArrayLike | None = None,
    step: float | None = None,
    threads: int | None = None,
) -> Trajectories:
    """Simulate quantum trajectories, each with its record and a sampled final measurement.

    Args:
        model: A named system such as `Oscillator`, or a model of your own.
        shots: Number of trajectories.
        duration: Length of a shot, in the inverse of the unit of the model's rates.
        dt: Sample interval. A sample is the mean of dI/dt over it.
        measure: The final quadrature: "x", "p", an angle in radians, or "all" to cycle through three. For qubits
            it is their axis: "x", "y", "z", one of those for each, or "all" for random ones.
        seed: Fixes every shot, whatever `shots` and `threads` are.
        keep: Hidden quantities to return: "means", "covariances", in Hilbert space "states", and "noise" for the
            dW of each sample.
        times: When to keep them. The default is 0 and the end of every sample.
        step: The longest time step in Hilbert space, in place of the engine's choice. Gaussian models need none.
        threads: The default is one a core.

    Returns:
        The shots as `run`, and what was kept of their true states.

    Raises:
        InputError: If the settings do not suit the model, or the shots do not fit the memory.

    >>> trajectories = ps.simulate(ps.Oscillator(h0=1), shots=3, seed=0, keep="covariances", times=[10])
    >>> trajectories.run.record.shape
    (3, 1, 200)
    >>> print(trajectories.covariances.sel(operator="x", operator2="x").values.round(4).ravel())
    [0.3932 0.3932 0.3932]
    """
    shots, seed = whole_number("shots", shots), choose_seed(seed)
    samples, notes = selection.count_samples(duration, dt)
    kept = frozenset([keep] if isinstance(keep, str) else keep)
    if unknown := kept - {*KEPT, "noise"}:
        raise InputError(f"keep takes {', '.join(KEPT)}, noise; got {', '.join(sorted(unknown))}.")
    noisy, kept = "noise" in kept, kept - {"noise"}
    if times is not None and not kept:
        raise InputError("times says when to keep hidden quantities, but keep names none.")
    longest = None if step is None else positive_number("step", step)
    request = Request(dt, samples, kept, _edges(times, dt, samples) if kept else (), longest)
    equations = equations_of(model, request.duration)
    equations = repeatable(equations, kept) if noisy else equations
    require_memory(4 * shots * samples * model.geometry.sites, f"{shots} shots", "Ask for fewer shots.")
    engine = selection.build_engine(equations, request)
    require_room(engine, shots)
    qubits = qubits_of(model)
    angles = shot_angles(selection.default_measure(model) if measure is None else measure, 0, shots, qubits)
    made = make_shots(engine, seed, 0, angles, threads=threads)
    if noisy:
        made["noise"] = noise_of(equations, request, seed, angles, threads)
    notes += selection.model_doubts(model, request) + engine.doubts(made)
    for note in notes:
        warnings.warn(note, PostselectWarning, stacklevel=2)

    run = schema.make_run(
        made["record"], made["outcome"], dt=dt, time_units=schema.MODEL_UNITS, **as_stated(angles, qubits)
    )
    run.record.attrs["units"] = schema.MODEL_UNITS
    run.attrs |= {"seed": seed, **model.geometry.to_attrs()}
    if isinstance(model, System):
        run.attrs["nominal_model"] = json.dumps(describe(model))
    schema.add_warnings(run, notes)
    return Trajectories(run, equations, engine, made)


def _edges(times: npt.ArrayLike | None, dt: float, samples: int) -> tuple[int, ...]:
    if times is None:
        return tuple(range(samples + 1))
    position = np.ravel(times) / dt
    edges = np.rint(position)
    fits = (np.abs(position - edges) < 1e-6) & (edges >= 0) & (edges <= samples)
    if not (fits.all() and fits.size and np.all(np.diff(edges) > 0)):
        raise InputError(f"times must be rising multiples of dt ({dt:g}) from 0 to {samples * dt:g}.")
    return tuple(edges.astype(int).tolist())
