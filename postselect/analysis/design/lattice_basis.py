"""The functions of time that a lattice's filter is built from.

Each spatial mode has its own damped oscillation. A few bands of modes show which decays and frequencies occur, and
the basis spans those and their surroundings. It comes from the records alone, so no held-out outcome bears on it.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design.foresight import Foresight
from postselect.analysis.filters.linear import level_of
from postselect.analysis.inference.poles import pole_functions
from postselect.errors import InputError
from postselect.records.chunks import some_records
from postselect.records.geometry import Geometry

_PILOT_SAMPLES = 20_000_000
_MOST_COMPONENTS = 36
_LEAST_ROWS = 200
#: Shares of the modes, sorted by frequency. The slowest modes are at an end of the band.
_BAND_EDGES = (0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 63 / 64, 255 / 256, 1)


@dataclass(frozen=True, eq=False)
class LatticeBasis:
    #: Orthonormal (time, component), and the size that each component's weight should have.
    functions: Array
    sizes: Array
    level: float | Array
    #: What makes the channels of a uniform lattice equally noisy; None if they are already.
    equalising: Array | None


def lattice_basis(data: Shots) -> LatticeBasis:
    sampling = data.sampling
    geometry = sampling.geometry if sampling.channels == sampling.geometry.sites else Geometry((sampling.channels,))
    least = min(12, _LEAST_ROWS * 64 // geometry.sites + 1)
    count = min(data.shots, max(least, _PILOT_SAMPLES // (sampling.sources * data.samples)))
    pilot = some_records(data.run, np.arange(count))
    level, many = level_of(pilot), count >= 30
    pilot = pilot[:, : sampling.channels]
    pilot = (pilot - pilot.mean(0 if many else (0, 1), dtype=float).astype(pilot.dtype)).astype(np.float32, copy=False)
    if not pilot.any():
        raise InputError("record is the same in every shot: it holds no signal and no noise.")
    poles, equalising = [np.empty((0, 2))], _equalising(pilot) if geometry.periodic else None
    if data.samples > 3:
        foresight = Foresight.of(pilot.reshape(-1, data.samples))
        features = foresight.features(pilot)
        spread = np.sqrt(np.mean(features**2, (0, 2) if many else None, keepdims=True))  # Each has its own gain.
        for rows in _bands(features / np.where(spread > 0, spread, 1), geometry):
            poles += [found for found, _ in foresight.filters(rows)]
    return LatticeBasis(*_span(np.vstack(poles), data.samples), level, equalising)


def _equalising(pilot: Array) -> Array | None:
    """Sites that are alike have the same noise, so a detector's gain shows in it."""
    shots, sites, samples = pilot.shape
    if samples < 3:
        return None
    steps = np.diff(pilot[: max(30, _PILOT_SAMPLES // 4 // (sites * samples))])
    powers = np.einsum("sit,sit->si", steps, steps)
    if not (mean := powers.mean(0, dtype=float)).all():
        return None
    # With few shots, the scatter is that of the steps of white noise.
    scatter = np.mean((powers / mean).var(0, ddof=1)) if shots >= 10 else 3 / (samples - 1)
    logs, noise = np.log(mean) - np.log(mean).mean(), scatter / len(powers)
    if logs.var() < 1.2 * noise * scipy.special.chdtri(sites - 1, 1e-5) / sites:
        return None
    return np.exp(-logs / 2 * (1 - noise / logs.var())).astype(np.float32)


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


def _bands(features: Array, geometry: Geometry) -> Iterator[Array]:
    """The features (row, component) of the spatial modes in each band."""
    shots, sites, components = features.shape
    modes, cosines = to_modes(features, geometry)
    order, least = np.argsort(-cosines, kind="stable"), -(-_LEAST_ROWS // shots)
    edges = [0]
    for edge in np.rint(np.multiply(_BAND_EDGES[1:-1], sites)).astype(int):
        if min(edge - edges[-1], sites - edge) >= least:
            edges.append(edge)
    for start, stop in itertools.pairwise([*edges, sites]):
        yield modes[:, order[start:stop]].reshape(-1, components)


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
