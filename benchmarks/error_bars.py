"""What the constants in the error bars of lattices rest on. Name a part: filter or entropy.

The records come from the tests' generators, which share no code with the package.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

import postselect as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import scenes

ring = cache(scenes.ring)


def left_over(sites: int, periodic: bool, shots: int, seed: int) -> list[float]:
    """The filter's noise, and how far C^P(0, 1, 2) lie from the exact filter's on the same shots."""
    scene = ring(sites, periodic=periodic, dt=0.2, samples=30)
    record, state = scene.draw(shots, np.random.default_rng(seed))
    result = ps.analyze(ps.make_run(record, state[:, sites:], dt=0.2, periodic=periodic))
    left = (state - record.reshape(shots, -1) @ scene.taps)[:, sites:]
    exact = [np.mean((left * np.roll(left, r, 1))[:, 0 if periodic else r :]) for r in range(3)]
    noise = np.mean((state[:, sites:] - result.estimator.values) ** 2) - result.conditional_variance.value
    return [noise, *(result.correlator().value.values[:3] - exact)]


def filter_noise(pool: ProcessPoolExecutor) -> None:
    print("lattice       shots   filter's noise   root mean square miss of C(0), C(1), C(2), over that noise")
    for sites, periodic, shots in [
        (8, False, 300),
        (8, False, 2000),
        (8, False, 10_000),
        (16, True, 100),
        (16, True, 2000),
    ]:
        noise, *misses = np.transpose(list(pool.map(partial(left_over, sites, periodic, shots), range(30))))
        shares = "  ".join(f"{np.sqrt(np.mean(one**2)) / noise.mean():.2f}" for one in misses)
        print(f"{'ring' if periodic else 'chain':<6}of {sites:<5}{shots:<8}{noise.mean():<17.4f}{shares}", flush=True)


def pulls(sites: int, periodic: bool, efficiency: float, shots: int, seed: int) -> list[float]:
    scene = ring(sites, efficiency=efficiency, periodic=periodic, dt=0.1, samples=50, substeps=4)
    record, state = scene.draw(shots, np.random.default_rng(seed))
    outcome, angle = scenes.measured_in_turn(state)
    found = ps.analyze(ps.make_run(record, outcome, dt=0.1, angle=angle, periodic=periodic)).state
    pairs = [(found.entropy(block), scenes.entropy(scene.conditional, block)) for block in (1, 2, min(sites // 2, 6))]
    pairs.append((found.purity, np.linalg.det(2 * scene.conditional) ** (-0.5 / sites)))
    return [(one.value - truth) / one.error for one, truth in pairs] + [pairs[1][0].error / pairs[1][1]]


def entropy(pool: ProcessPoolExecutor) -> None:
    print("lattice       η      shots   covered (worst miss): 1 site, 2, half the lattice, purity; error for 2 sites")
    cases = [(6, True, eta, 9000) for eta in (1.0, 0.95, 0.8)] + [(12, True, eta, 3000) for eta in (1.0, 0.95, 0.8)]
    for sites, periodic, efficiency, shots in [*cases, (6, False, 1.0, 9000), (6, False, 0.9, 9000)]:
        *found, error = np.transpose(list(pool.map(partial(pulls, sites, periodic, efficiency, shots), range(60))))
        cells = "".join(f"{np.mean(np.abs(one) < 1):>5.0%} ({one[np.argmax(np.abs(one))]:+.1f})" for one in found)
        name = f"{'ring' if periodic else 'chain':<6}of {sites:<5}"
        print(f"{name}{efficiency:<7}{shots:<8}{cells}{error.mean():>6.0%}", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor() as workers:
        for part in sys.argv[1:] or ["filter", "entropy"]:
            {"filter": filter_noise, "entropy": entropy}[part](workers)
