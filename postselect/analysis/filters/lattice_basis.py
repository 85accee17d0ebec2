"""The functions of time that a lattice's filter is built from.

Each spatial mode has its own damped oscillation. A few bands of modes show which decays and frequencies occur, and
the basis spans those and their surroundings. Only those few numbers come from outcomes, so little can leak from
held-out shots into it.
"""

import itertools

import numpy as np
import scipy.fft

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.analysis.filters.poles import find_poles, pole_functions
from postselect.analysis.filters.time_basis import octave_basis
from postselect.analysis.observations import Observations
from postselect.errors import InputError
from postselect.records.chunks import first_records
from postselect.records.geometry import Geometry

_PILOT_SAMPLES = 20_000_000
_MOST_COMPONENTS = 36
_LEAST_ROWS = 200
#: Shares of the modes, sorted by frequency. The slowest modes are at an end of the band.
_BAND_EDGES = (0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 63 / 64, 255 / 256, 1)


def lattice_basis(data: Observations) -> tuple[Array, Array, float]:
    """An orthonormal basis (time, component), the size that each component's weight should have, and the level."""
    geometry = data.sampling.geometry
    pilot = first_records(data.run, _PILOT_SAMPLES, least=min(12, _LEAST_ROWS * 64 // geometry.sites + 1))
    level = float(pilot.mean())
    pilot -= pilot.mean(0 if len(pilot) >= 30 else (0, 1))
    if not pilot.any():
        raise InputError("record is the same in every shot: it holds no signal and no noise.")
    rows = pilot.reshape(-1, data.samples)
    rich = octave_basis(rows[:: max(1, len(rows) // 4000)], 80)
    features = (rows @ rich).astype(np.float32).reshape(*pilot.shape[:2], -1)
    found = [np.empty((0, 2))]
    for setting in range(min(2, len(data.angles))):
        shots = np.flatnonzero(data.setting[: len(pilot)] == setting)
        if shots.size:
            found += _band_poles(features[shots], data.outcome[shots], geometry, rich)
    return *_span(np.vstack(found), data.samples), level


def to_modes(values: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Real amplitudes (shot, mode, ...) of standing waves, and each mode's Σ cos q."""
    grid, axes = values.reshape(len(values), *geometry.shape, -1), range(1, len(geometry.shape) + 1)
    if geometry.periodic:
        waves = scipy.fft.fftn(grid, axes=axes, norm="ortho", workers=usable_cores())
        modes = waves.real + waves.imag
    else:
        modes = scipy.fft.dstn(grid, type=1, axes=axes, norm="ortho")
    momenta = [
        2 * np.pi * np.arange(n) / n if geometry.periodic else np.pi * np.arange(1, n + 1) / (n + 1)
        for n in geometry.shape
    ]
    cosines = [np.cos(q) * (len(q) > 1) for q in momenta]
    return modes.reshape(values.shape), np.sum(np.meshgrid(*cosines, indexing="ij"), axis=0).ravel()


def _band_poles(features: Array, outcome: Array, geometry: Geometry, basis: Array) -> list[Array]:
    shots, sites, components = features.shape
    many = shots >= 30
    outcome = outcome - outcome.mean(0 if many else None)
    # Each channel may have its own gain and sign.
    spread = np.sqrt(np.mean(features**2, (0, 2) if many else None, keepdims=True))
    features = features / np.where(spread > 0, spread, 1)
    if many and not geometry.periodic:
        overlaps = np.einsum("si,sik->ik", outcome, features)
        features = features * np.sign(overlaps @ np.linalg.svd(overlaps, full_matrices=False)[2][0])[:, None]
    modes, cosines = to_modes(
        np.concatenate([features, outcome[..., None] / (outcome.std() or 1)], 2, dtype=np.float32), geometry
    )
    order, least = np.argsort(-cosines, kind="stable"), -(-_LEAST_ROWS // shots)
    edges = [0]
    for edge in np.rint(np.multiply(_BAND_EDGES[1:-1], sites)).astype(int):
        if min(edge - edges[-1], sites - edge) >= least:
            edges.append(edge)
    found = []
    for start, stop in itertools.pairwise([*edges, sites]):
        rows = modes[:, order[start:stop]].reshape(-1, components + 1).astype(float)
        if rows[:, -1].any():
            found.append(find_poles(rows.T @ rows / len(rows), len(rows), basis, most=2))
    return found


def _span(poles: Array, length: int) -> tuple[Array, Array]:
    decay, frequency = np.maximum(np.abs(poles[:, 0]), 0.5 / length), poles[:, 1]
    ladder = np.geomspace(0.5 / length, 4, 2 + int(np.log2(length)))
    families = [
        (1.0, np.column_stack([decay, frequency])),
        (0.3, np.column_stack([decay * 0.6, frequency])),
        (0.3, np.column_stack([decay * 1.7, frequency])),
        (0.3, np.column_stack([decay, frequency + 0.7 * decay])),
        (0.3, np.column_stack([decay, np.abs(frequency - 0.7 * decay)])),
        # A shot that is not much longer than the memory also remembers its start.
        (0.3 * np.exp(-np.repeat(decay, 2) * length), np.column_stack([-np.minimum(decay, 20 / length), frequency])),
        (0.01 if len(poles) else 1.0, np.column_stack([ladder, ladder])),
    ]
    columns = []
    for weight, family in families:
        functions = pole_functions(family, length)
        columns.append(weight * functions / (np.linalg.norm(functions, axis=0) + 1e-300))
    basis, sizes, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    count = min(_MOST_COMPONENTS, int((sizes > 5e-4 * sizes[0]).sum()))
    return basis[:, :count], sizes[:count] / sizes[0]
