"""Real-space records of a ring, beside one thread of NumPy drawing as many float32 normal numbers."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import postselect as ps

SAMPLES = 200_000_000


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    buffer = np.empty(SAMPLES, np.float32)
    drawing = seconds(partial(np.random.default_rng(0).standard_normal, out=buffer, dtype=np.float32))
    print(f"NumPy: {1e9 * drawing / SAMPLES:.2f} ns a number")
    print("sites   ns a sample   over NumPy   over 500 sites   error of C^P")
    first = None
    for sites in (500, 5000):
        work = partial(ps.simulate, ps.Lattice(sites=sites), shots=SAMPLES // (200 * sites), seed=0)
        taken = seconds(work)
        first = first or taken
        made = work(keep="means", times=[10])
        left = made.run.outcome.values - made.means.values[:, 0, sites:]
        miss = ps.Estimate(np.mean(left**2) - 0.629104, np.mean(left**2, 1).std() / np.sqrt(len(left)))
        print(f"{sites:<8}{1e9 * taken / SAMPLES:<14.2f}{taken / drawing:<13.2f}{taken / first:<17.2f}{miss}")


if __name__ == "__main__":
    main()
