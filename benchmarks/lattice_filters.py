"""What the learned filters recover on lattices, and how often their error bars cover the truth.

The truth is the exact conditional covariance for the sampled record, from the engine's Riccati recursion.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import postselect as ps


def truth(model: ps.Lattice, duration: float, dt: float) -> np.ndarray:
    """C^P against the distance along an axis, averaged over pairs. A ring of 200 stands for a longer one."""
    if np.ndim(model.sites) == 0 and model.sites > 1000:
        model = model.model_copy(update={"sites": 200})
    made = ps.simulate(model, shots=1, duration=duration, dt=dt, keep="covariances", times=[duration])
    sites = model.geometry.sites
    matrix = made.covariances.values[0, 0, sites:, sites:]
    return matrix[0] if model.geometry.periodic else np.array([matrix.diagonal(r).mean() for r in range(sites)])


def recovered(model: ps.Lattice, shots: int, duration: float, dt: float, seed: int) -> ps.Result:
    run = ps.simulate(model, shots=shots, duration=duration, dt=dt, seed=seed, threads=1).run
    del run.attrs["nominal_model"]
    return ps.analyze(run)


def pulls(model: ps.Lattice, shots: int, duration: float, dt: float, exact: np.ndarray, seed: int) -> np.ndarray:
    found = recovered(model, shots, duration, dt, seed).correlator().isel(distance=slice(4))
    return ((found.value - exact[:4]) / found.error).values


def accuracy() -> None:
    print("lattice                              shots   seconds   distances   largest miss   relative   in errors   xi")
    for name, model, shots, duration, dt, last in [
        ("ring of 500", ps.Lattice(), 30_000, 10, 0.05, 4),
        ("ring of 100,000", ps.Lattice(sites=100_000), 1, 10, 0.05, 3),
        ("ring of 500, xi = 20, t = 100", ps.Lattice(j0=2.0025), 10_000, 100, 0.25, 20),
        ("torus of 16 x 16, j0 = 4.5", ps.Lattice(sites="16x16", j0=4.5), 5000, 10, 0.05, 4),
        ("open chain of 32", ps.Lattice(sites=32, periodic=False), 10_000, 10, 0.05, 4),
        ("ring of 32, disorder 0.8", ps.Lattice(sites=32, disorder=0.8), 10_000, 10, 0.05, 4),
    ]:
        start = time.perf_counter()
        result = recovered(model, shots, duration, dt, 1)
        found, exact = result.correlator().isel(distance=slice(last + 1)), truth(model, duration, dt)[: last + 1]
        miss = np.abs(found.value.values - exact)
        figures = f"{miss.max():<15.5f}{(miss / np.abs(exact)).max():<11.2%}{(miss / found.error.values).max():<12.1f}"
        figures += str(result.correlation_length())
        print(f"{name:<37}{shots:<8}{time.perf_counter() - start:<10.0f}0..{last:<9}{figures}", flush=True)
        del result


def coverage() -> None:
    print("\nlattice             shots   repeats   coverage of C^P(0..3)        mean pull")
    with ProcessPoolExecutor() as pool:
        for name, model, shots in [
            ("ring of 32", ps.Lattice(sites=32), 500),
            ("ring of 10,000", ps.Lattice(sites=10_000), 1),
            ("open chain of 8", ps.Lattice(sites=8, periodic=False), 2000),
        ]:
            trial = partial(pulls, model, shots, 6, 0.2, truth(model, 6, 0.2))
            found = np.array(list(pool.map(trial, range(200), chunksize=10)))
            covered = " ".join(f"{share:<6.0%}" for share in (np.abs(found) <= 1).mean(0))
            print(f"{name:<20}{shots:<8}{len(found):<10}{covered}  {found.mean(0).round(2)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.PostselectWarning)
    for part in (accuracy, coverage):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
