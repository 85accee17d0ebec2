"""An endless, numbered sequence of shots, any part of which can be made on its own."""

import math
import secrets
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from postselect._checks import whole_number
from postselect._resources import require_memory, usable_cores
from postselect._typing import Array
from postselect.simulators.engine import Engine


def choose_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that can be stored and used again."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, least=0)


def make_shots(engine: Engine, seed: int, first: int, angles: Array, *, threads: int | None = None) -> dict[str, Array]:
    """Make the shots numbered from `first`, one for each angle. They depend on `seed` and their number alone."""
    count, size = len(angles), engine.block_size
    threads = usable_cores() if threads is None else whole_number("threads", threads)
    require_room(engine, count)
    shots = _allocate(engine, count)

    def run(block: int) -> None:
        rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(block,))))
        start = block * size - first
        rows = slice(max(start, 0), min(start + size, count))
        if rows.stop - rows.start == size:
            engine.run_block(rng, angles[rows], {name: array[rows] for name, array in shots.items()}, slice(0, size))
            return
        inside = slice(rows.start - start, rows.stop - start)
        padded, whole = np.full(size, angles[rows.start]), _allocate(engine, size)
        padded[inside] = angles[rows]
        engine.run_block(rng, padded, whole, inside)
        for name, array in shots.items():
            array[rows] = whole[name][inside]

    # One BLAS thread a block: its own threads would change the rounding, and compete with ours.
    with threadpool_limits(1, user_api="blas"):
        pool = ThreadPoolExecutor(threads)
        try:
            list(pool.map(run, range(first // size, (first + count - 1) // size + 1)))
        finally:
            pool.shutdown(cancel_futures=True)
    return shots


def require_room(engine: Engine, count: int) -> None:
    per_shot = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in engine.outputs.values())
    remedy = "Ask for fewer shots" + (", or keep fewer times." if engine.request.keep else ".")
    require_memory(count * per_shot, f"{count} shots", remedy)


def _allocate(engine: Engine, count: int) -> dict[str, Array]:
    return {name: np.empty((count, *shape), dtype) for name, (shape, dtype) in engine.outputs.items()}
