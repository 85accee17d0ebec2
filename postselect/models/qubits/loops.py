"""Following records through the tables of an `Equation`, forwards and backwards.

A shot's likelihood is effect · T(last sample) ⋯ T(first sample) · first state. The states from the left and the effects
from the right give its derivative by every entry of every table at once.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._compiled import compiled
from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.models.qubits.equation import Equation, Grid
from postselect.models.qubits.products import add_outer, blend

#: Added to an outcome's chance, so that one which the model forbids costs much, and not everything.
LEAST_CHANCE = 1e-6
#: Below so many multiplications, threads cost more than they save.
_WORTH_THREADS = 500_000


@dataclass(frozen=True, eq=False)
class Swept:
    #: (shot): against white noise, and without the final outcome.
    log_likelihood: Array
    #: (shot, d²)
    last: Array
    #: Derivatives of the log likelihood with the outcome: by the tables for each group of shots, by each shot's first
    #: state, and by its samples.
    by_tables: Array
    by_first: Array
    by_samples: Array
    #: (shot, time × map + 1, d²): the state before each map, and the effect of all that follows.
    states: Array
    effects: Array


@dataclass(frozen=True, eq=False)
class Stepper:
    tables: Array
    sources: Array
    grid: Grid

    @classmethod
    def of(cls, equation: Equation, grid: Grid) -> Self:
        return cls(equation.tables(grid), equation.sources, grid)

    def sweep(
        self,
        signals: Array,
        start: Array,
        first: Array,
        effect: Array | None = None,
        *,
        edges: Array | None = None,
        path: bool = False,
    ) -> Swept:
        """Follow `signals` (shot, source, time), each from the sample `start` and its state in `first`.

        With each shot's final `effect`, also go back. `edges` then cuts the shots into groups, and asks for the
        derivatives. `path` keeps every state and effect.
        """
        (shots, _, samples), (maps, _, size, _) = signals.shape, self.tables.shape
        tables, transposed = (np.ascontiguousarray(one, np.float32).ravel() for one in (self.tables, self.tables.mT))
        signals, first = np.ascontiguousarray(signals, np.float32), np.ascontiguousarray(first, np.float32)
        final = np.ascontiguousarray(first[:0] if effect is None else effect, np.float32)
        groups = np.unique(np.linspace(0, shots, 33).astype(int)) if edges is None else edges
        kept = (shots * path, samples * maps + 1, size)
        found = Swept(
            np.empty(shots),
            np.empty((shots, size), np.float32),
            np.zeros((0 if edges is None else len(edges) - 1) * len(tables), np.float32),
            np.empty(final.shape, np.float32),
            np.zeros((shots * (edges is not None), *signals.shape[1:]), np.float32),
            np.full(kept, np.nan, np.float32),
            np.full(kept, np.nan, np.float32),
        )
        scale = (1 / self.grid.spacing).astype(np.float32)
        arguments = (tables, transposed, self.sources, scale, signals, start.astype(np.int64), first, final)
        _shared_out(
            lambda part: _sweep((0,) * size, groups, part[0], part[-1] + 1, *arguments, *vars(found).values()),
            len(groups) - 1,
            signals.size * size**2,
        )
        return found


def _shared_out(work: Callable[[Array], None], count: int, cost: int) -> None:
    parts = np.array_split(np.arange(count), min(count, usable_cores() if cost > _WORTH_THREADS else 1))
    if len(parts) == 1:
        work(parts[0])
        return
    with ThreadPoolExecutor(len(parts)) as pool:
        list(pool.map(work, parts))


@compiled
def _sweep(
    like: tuple[int, ...],
    edges: Array,
    first_group: int,
    stop_group: int,
    tables: Array,
    transposed: Array,
    sources: Array,
    scale: Array,
    signals: Array,
    start: Array,
    first: Array,
    final: Array,
    log_likelihood: Array,
    last: Array,
    by_tables: Array,
    by_first: Array,
    by_samples: Array,
    states: Array,
    effects: Array,
) -> None:
    """The length of the tuple `like` is known as the loop is compiled. A state is scaled one map late, for speed."""
    size, maps, samples = len(like), len(sources), signals.shape[2]
    area, steps, one = size * size, samples * maps, np.float32(1)
    top, end = np.float32(len(tables) // (maps * area) - 1), steps * size
    past, future = np.empty(end + size, np.float32), np.empty(end + size, np.float32)
    entry, share, inverse = np.empty(steps, np.int64), np.empty(steps, np.float32), np.empty(steps, np.float32)
    slope, inside = np.empty(steps, np.float32), np.empty(steps, np.float32)
    for group in range(first_group, stop_group):
        for shot in range(edges[group], edges[group + 1]):
            begin, total, product = start[shot] * maps, 0.0, 1.0
            for index in range(maps):
                source = sources[index]
                for time in range(samples):
                    place = signals[shot, source, time] * scale[source] + top / np.float32(2)
                    step, clipped = time * maps + index, min(max(place, np.float32(0)), top)
                    low = np.floor(min(clipped, top - one))
                    entry[step] = (index * (int(top) + 1) + int(low)) * area
                    share[step], inside[step] = clipped - low, scale[source] * (clipped == place)
            for i in range(size):
                past[begin * size + i] = first[shot, i]
            factor = one
            for step in range(begin, steps):
                here, inverse[step] = step * size, factor
                blend(like, transposed, entry[step], past, here, past, here + size, past, here, share[step], factor)
                trace = max(past[here + size], np.float32(1e-30))
                factor, product = one / trace, product * float(trace)
                if not 1e-200 < product < 1e200:
                    total, product = total + math.log(product), 1.0
            log_likelihood[shot] = total + math.log(product)
            for i in range(size):
                last[shot, i] = past[end + i] * factor
            if not len(final):
                continue
            chance = np.float32(LEAST_CHANCE)
            for i in range(size):
                chance += final[shot, i] * last[shot, i]
            for i in range(size):
                future[end + i] = final[shot, i] * factor / chance
            for step in range(steps - 1, begin - 1, -1):
                here, at, part, factor = step * size, entry[step], share[step], inverse[step]
                slope[step] = blend(like, tables, at, future, here + size, future, here, past, here, part, factor)
                if len(by_tables):
                    at += group * len(tables)
                    add_outer(
                        like, by_tables, at, future, here + size, past, here, factor * (one - part), factor * part
                    )
            for i in range(size):
                by_first[shot, i] = future[begin * size + i]
            for index in range(maps * (len(by_tables) > 0)):
                for time in range(start[shot], samples):
                    step = time * maps + index
                    by_samples[shot, sources[index], time] += slope[step] * inverse[step] * inside[step]
            for step in range(begin, (steps + 1) * (len(states) > 0)):
                for i in range(size):
                    states[shot, step, i] = past[step * size + i] / past[step * size]
                    effects[shot, step, i] = future[step * size + i] * past[step * size]
