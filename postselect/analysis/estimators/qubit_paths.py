"""Each shot's state over time, from a master equation."""

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Fit
from postselect.analysis.filters.sme import SmeFilter
from postselect.models.qubits import algebra
from postselect.records.chunks import some_records

_SHOTS_AT_ONCE = 200_000


def paths_of(data: Shots, fit: Fit, shots: Array, *, smoothed: bool = True) -> xr.Dataset:
    """For these rising shots of `data`, each from the filter that never saw it."""
    final = fit.filter
    assert isinstance(final, SmeFilter)
    size, edges, estimates = final._size, data.samples + 1, ["filtered", "smoothed"][: 1 + smoothed]
    require_memory(60 * size**2 * edges * len(shots), f"The states of {len(shots)} shots", "Ask for fewer shots.")
    states, effects = np.full((2, len(shots), edges, size**2), np.nan, np.float32)
    fold, keys = np.full(data.shots, len(fit.by_fold)), final._keys(data.run)
    if fit.by_fold:
        fold[fit.trained] = data.fold[fit.trained, 0] % len(fit.by_fold)
    for index, one in enumerate([*fit.by_fold, final]):
        assert isinstance(one, SmeFilter)
        places = np.flatnonzero(fold[shots] == index)
        for part in np.array_split(places, -(-len(places) * edges // _SHOTS_AT_ONCE)) if places.size else ():
            rows = shots[part]
            for own, member, swept in one._paths(
                some_records(data.run, rows), data.classes[rows], *(key[rows] for key in keys)
            ):
                maps = len(member.stepper.sources)
                states[part[own]], effects[part[own]] = (
                    each[:, ::maps] @ member.to_the_readout for each in (swept.states, swept.effects)
                )
    both = np.stack([states, _smoothed(states, effects)]) if smoothed else states[None]
    times = data.run.time.values[0] + data.sampling.dt * np.arange(edges)
    leading, square = ("estimate", "shot", "time"), ("level", "level2")
    return xr.Dataset(
        {
            "bloch": ((*leading, "component"), both[..., 1:]),
            "density": ((*leading, *square), algebra.matrix(both).astype(np.complex64)),
            "effect": ((*leading[1:], *square), (size * algebra.matrix(effects)).astype(np.complex64)),
        },
        {
            "estimate": estimates,
            "shot": data.numbers(shots),
            "time": ("time", times, {"units": data.sampling.time_units}),
            "component": algebra.names(size),
        },
    )


def _smoothed(states: Array, effects: Array) -> Array:
    """√ρ E √ρ, whose mean over all that could follow is ρ again."""
    known, found = ~np.isnan(states[..., 0]), np.full(states.shape, np.nan, np.float32)
    values, vectors = np.linalg.eigh(algebra.matrix(states[known]))
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ algebra.dagger(vectors)
    whole = algebra.vector(root @ algebra.matrix(effects[known]) @ root)
    found[known] = whole / np.maximum(whole[:, :1], 1e-30)
    return found
