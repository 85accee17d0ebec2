"""Learned filters for qubits, their bounds, and jumps.

Name some parts: rates, bounds, jumps or speed. It needs QuTiP.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import qutip
import scipy.signal

import postselect as ps

X, Z, UP = qutip.sigmax(), qutip.sigmaz(), qutip.destroy(2)
DT = 0.05


def solver_for(
    rabi: float, detuning: float, gamma: float, efficiency: float, decay: float, step: float
) -> qutip.SMESolver:
    options = {
        "method": "platen",
        "dt": step,
        "store_measurement": "middle",
        "progress_bar": "",
        "store_final_state": True,
    }
    lost = [((1 - efficiency) * gamma) ** 0.5 * Z, decay**0.5 * UP]
    return qutip.SMESolver(
        (rabi * X + detuning * Z) / 2, [(efficiency * gamma) ** 0.5 * Z], False, c_ops=lost, options=options
    )


def pulls_of_rates(seed: int, shots: int = 1500, samples: int = 50, parts: int = 4) -> dict[str, float]:
    """QuTiP's record is taken `parts` times finer, and averaged as a digitizer would."""
    rng = np.random.default_rng(seed)
    rabi, detuning, gamma, efficiency, decay = rng.uniform([2, -2, 0.5, 0.4, 0.1], [5, 2, 1.2, 0.8, 0.4])
    solver = solver_for(rabi, detuning, gamma, efficiency, decay, DT / parts / 2)
    solver.options["keep_runs_results"] = True
    found = solver.run(qutip.fock_dm(2), DT / parts * np.arange(samples * parts + 1), shots, e_ops=[Z], seeds=seed)
    basis = rng.integers(3, size=shots)
    means = [
        qutip.expect((X, qutip.sigmay(), Z)[axis], one.final_state)
        for axis, one in zip(basis, found.trajectories, strict=True)
    ]
    outcome = np.where(rng.random(shots) < (1 + np.real(means)) / 2, 1, -1)
    record = np.reshape(found.measurement, (shots, samples, parts)).real.mean(2)
    result = ps.analyze(ps.make_run(record, outcome, dt=DT, basis=basis), method="sme")
    truth = {"rabi": rabi, "detuning": detuning, "gamma": gamma, "efficiency": efficiency}
    truth |= {"information rate": efficiency * gamma, "decay from -1 to 1": decay}
    pulls = {name: (one.value - truth[name]) / one.error for name, one in result.rates.items() if name in truth}
    return pulls | {"failed": sum(one.passed is False for one in result.checks)}


def rates(repeats: int = 12) -> None:
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(pulls_of_rates, range(repeats)))
    print(f"{sum(bool(one.pop('failed')) for one in runs)} of {repeats} runs on QuTiP's records fail a check.")
    for name in dict.fromkeys(name for one in runs for name in one):
        summarise(name, [one[name] for one in runs if name in one])
    summarise("all", [pull for one in runs for pull in one.values()])


def summarise(name: str, pulls: list[float]) -> None:
    sizes = np.abs(pulls)
    print(
        f"{name:<22}{len(sizes)} values, mean {np.mean(pulls):+.2f}, {np.mean(sizes < 1):.0%} within one error, "
        f"largest {sizes.max():.1f}"
    )


def crossings(seed: int) -> list[float]:
    """By how many errors each bound lies beyond the truth, for a model that is wrong by little or by much."""
    made = ps.simulate(ps.QubitPair(), shots=2700, duration=1.5, measure="all", seed=seed, keep="states", times=[1.5])
    states, rng = made.states.values[:, 0].astype(complex), np.random.default_rng(seed)
    size = 10 ** rng.uniform(-1.5, 0)
    wrong = dict(zip(("rabi", "detuning", "exchange"), size * rng.normal(size=3), strict=True))
    model = ps.QubitPair(**wrong, gamma=np.exp(size * rng.normal()), efficiency=min(1, 0.7 + 0.3 * size))
    bounds = ps.analyze(made.run, method="quantum", model=model).bounds
    parts = states.reshape(-1, 2, 2, 2, 2)
    own = np.linalg.eigvalsh(np.einsum("sabcb->sac", parts)).clip(1e-12)
    entropy = -np.sum(own * np.log(own), 1).mean()
    truth = {
        "purity": np.sum(abs(states) ** 2) / len(states),
        "negativity": -np.linalg.eigvalsh(parts.swapaxes(2, 4).reshape(-1, 4, 4)).clip(max=0).sum(1).mean(),
        "entropy_lower": entropy,
        "entropy_upper": entropy,
    }
    return [(bounds[key].value - one) / bounds[key].error * (-1 if "upper" in key else 1) for key, one in truth.items()]


def bounds(repeats: int = 100) -> None:
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(crossings, range(repeats))))
    print(f"Of {repeats} wrong models, beyond the truth by 1, 2 and 3 errors (a right one: 16 %, 2.3 % and 0.13 %):")
    for name, pulls in zip(("purity", "negativity", "lower entropy", "upper entropy"), found.T, strict=True):
        print(f"{name:<16}", *(np.sum(pulls > one) for one in (1, 2, 3)), f"  largest {pulls.max():.1f}")


def pulls_of_jumps(seed: int, samples: int = 100_000) -> tuple[list[float], bool]:
    rng = np.random.default_rng(seed)
    up, down, contrast, memory = rng.uniform([0.002, 0.005, 1.2, 0], [0.005, 0.015, 2.5, 0.7])
    ends = np.cumsum(rng.exponential([1 / up, 1 / down], (2000, 2)))
    noise = scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=samples))
    result = ps.analyze(ps.make_run(contrast * (np.searchsorted(ends, np.arange(samples)) % 2) + noise, dt=1), levels=2)
    pulls = [(one.rate.value - rate) / one.rate.error for one, rate in zip(result.jumps, (up, down), strict=True)]
    return pulls, any(one.passed is False for one in result.checks)


def jumps(repeats: int = 40) -> None:
    with ProcessPoolExecutor() as pool:
        pulls, failed = zip(*pool.map(pulls_of_jumps, range(repeats)), strict=True)
    print(f"{sum(failed)} of {repeats} traces fail a check.")
    summarise("rates of jumps", np.ravel(pulls))


def speed() -> None:
    qubit = ps.simulate(ps.Qubit(), shots=20_000, duration=4, seed=0).run
    runs, seconds = {"oscillator": ps.simulate(ps.Oscillator(), shots=10_000, seed=0).run, "qubit": qubit}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name, run in runs.items():
            np.savez(file := Path(folder) / f"{name}.npz", record=run.record[:, 0], outcome=run.outcome[:, 0], dt=DT)
            command = [sys.executable, "-m", "postselect", "analyze", file, "--json"]
            analysis = partial(subprocess.run, command, capture_output=True, check=True)
            seconds[name] = min(timed(analysis) for _ in range(3))
    print(
        f"Learning takes {seconds['qubit']:.1f} s: {seconds['qubit'] / seconds['oscillator']:.1f} times the clean "
        "oscillator."
    )
    learned, times = ps.design(qubit), DT * np.arange(81)
    own = min(timed(lambda: learned.apply(qubit)) for _ in range(3)) / 20_000
    solver = solver_for(3, 0, 0.5, 0.6, 0, DT)

    def replay() -> None:
        for record in qubit.record.values[:100].astype(float):
            solver.run_from_experiment(qutip.fock_dm(2), times, record, measurement=True)

    solver.options["store_measurement"] = ""
    print(
        f"Applying takes {1e6 * own:.1f} µs a shot: {timed(replay) / 100 / own:.0f} times as fast as QuTiP at one step "
        "a sample."
    )


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


if __name__ == "__main__":
    parts = {one.__name__: one for one in (rates, bounds, jumps, speed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
