"""The Hilbert-space engine beside QuTiP and dynamiqs, on the paper's (|0> + |5>)/√2 with 100 levels up to t = 10.

Every trajectory should end with v_x = 0.393076; the error is the largest miss. Each peer's solvers and steps are
searched for the fastest setting that reaches 1e-2, on 128 shots and all cores. Install the peers with the
extra `benchmarks`.
"""

import importlib.util
import os
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import postselect as ps

LEVELS, DURATION, V_X, TOLERANCE = 100, 10.0, 0.393076, 1e-2
STEPS = (0.01, 0.005, 0.004, 0.0025, 0.002, 0.001, 0.0005, 0.00025, 0.0001, 0.00005)
PEER_SHOTS = 128
LOWERING = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
X, NUMBER = (LOWERING + LOWERING.T) / np.sqrt(2), np.diag(np.arange(LEVELS, dtype=float))
START = np.isin(np.arange(LEVELS), (0, 5)) / np.sqrt(2 + 0j)

Solver = Callable[[int], np.ndarray]


def product(shots: int, levels: int | None = LEVELS, dt: float = 0.05) -> np.ndarray:
    model = ps.Oscillator(initial="0+5", levels=levels)
    step = None if dt == 0.05 else dt
    made = ps.simulate(model, shots=shots, dt=dt, step=step, seed=1, keep="covariances", times=[DURATION])
    return made.covariances.values[:, 0, 0, 0]


def variances(kets: np.ndarray) -> np.ndarray:
    kets = kets / np.linalg.norm(kets, axis=1, keepdims=True)
    moved = kets @ X
    return (np.abs(moved) ** 2).sum(1) - (kets.conj() * moved).sum(1).real ** 2


def with_qutip(method: str, step: float, shots: int) -> np.ndarray:
    import qutip

    options = {"method": method, "dt": step, "store_final_state": True, "keep_runs_results": True, "progress_bar": ""}
    options |= {"map": "parallel", "num_cpus": os.cpu_count()} if shots > 16 else {}
    number, x = (qutip.Qobj(one).to("dia") for one in (NUMBER, X))
    result = qutip.ssesolve(number, qutip.Qobj(START), [0, DURATION], [x], ntraj=shots, seeds=1, options=options)
    return variances(np.array([state.full().ravel() for state in result.runs_final_states]))


def with_dynamiqs(method: str, step: float, shots: int) -> np.ndarray:
    import dynamiqs
    import jax

    number, x = (dynamiqs.asqarray(one + 0j, layout=dynamiqs.dia) for one in (NUMBER, X))
    keys = jax.random.split(jax.random.key(1), shots)
    solver = getattr(dynamiqs.method, method)(dt=step)
    result = dynamiqs.dssesolve(number, [x], START[:, None], (0.0, DURATION), keys, method=solver)
    return variances(np.asarray(result.states.to_jax())[:, -1, :, 0])


def timed(solve: Solver, shots: int, repeats: int = 1) -> tuple[float, np.ndarray]:
    """The best time a shot, and the misses."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        misses = np.abs(solve(shots) - V_X)
        best = min(best, (time.perf_counter() - start) / shots)
    return best, np.nan_to_num(misses, nan=np.inf)


def fastest(peer: Callable[[str, float, int], np.ndarray], methods: list[str]) -> tuple[str, float, np.ndarray]:
    """For each method, the longest step at which all of its shots reach the tolerance; then the fastest of those."""
    found = []
    for method in methods:
        for step in STEPS:
            solve = partial(peer, method, step)
            if all(timed(solve, shots)[1].max() <= TOLERANCE for shots in (2, 16, PEER_SHOTS)):
                found.append((f"{method}, step {step}", *timed(solve, PEER_SHOTS)))
                print(f"  {found[-1][0]}: {1e3 * found[-1][1]:.0f} ms a shot", flush=True)
                break
        else:
            print(f"  {method} misses {TOLERANCE} at every step down to {STEPS[-1]}", flush=True)
    return min(found, key=lambda entry: entry[1])


def main() -> None:
    warnings.simplefilter("ignore")
    product(10)
    rows = [("postselect, in moving frames", 10_000, *timed(partial(product, levels=None), 10_000, 3))]
    rows.append(("postselect, 100 levels", 10_000, *timed(product, 10_000, 3)))
    rows.append(("postselect, 100 levels, step 0.1", 10_000, *timed(partial(product, dt=0.1), 10_000, 3)))
    peers = {
        "qutip": (with_qutip, ["rouchon", "platen", "explicit1.5", "euler"]),
        "dynamiqs": (with_dynamiqs, ["Rouchon1", "EulerMaruyama"]),
    }
    for package, (peer, methods) in peers.items():
        if importlib.util.find_spec(package) is None:
            print(f"{package} is not installed")
            continue
        print(f"Searching {package}'s settings")
        name, seconds, misses = fastest(peer, methods)
        rows.append((f"{package}, {name}", PEER_SHOTS, seconds, misses))
    print(
        f"\n{'solver':<36}{'shots':>7}{'ms a shot':>11}{'ratio':>8}{'median error':>14}{'largest':>10}{'over 1e-3':>11}"
    )
    for name, shots, seconds, misses in rows:
        errors = f"{np.median(misses):>14.1e}{misses.max():>10.1e}{(misses > 1e-3).sum():>11}"
        print(f"{name:<36}{shots:>7}{1e3 * seconds:>11.3f}{seconds / rows[0][2]:>8.1f}{errors}")


if __name__ == "__main__":
    main()
