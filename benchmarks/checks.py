"""How often each check fails on flawless runs, and how small a fault it finds. Name a part: alarms, kinds or faults.

The records come from the tests' generators, which share no code with the package.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

import postselect as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import scenes

FREQUENCIES = (0.5, 1.0, 2.0, 4.0)


@cache
def model(name: str, *arguments: float, **settings: float) -> scenes.Linear:
    return getattr(scenes, name)(*arguments, **settings)


def plain(shots: int, rng: np.random.Generator, **settings: float) -> xr.Dataset:
    scene = model("oscillator", rng.choice(FREQUENCIES), **{"dt": 0.05, "samples": 200} | settings)
    record, state = scene.draw(shots, rng)
    return ps.make_run(0.3 - 0.02 * record, state[:, 0], dt=scene.dt)


def channels(name: str, shots: int, rng: np.random.Generator) -> xr.Dataset:
    record, state = model(name).draw(shots, rng)
    if name == "driven":
        return ps.make_run(record[:, 0], state[:, 0], dt=0.1, input=record[:, 1])
    return ps.make_run(record, state[:, ::2] if name == "two_modes" else state[:, 0], dt=0.1)


def prepared(shots: int, rng: np.random.Generator) -> xr.Dataset:
    label = np.arange(shots) * 4 // shots
    record, state = model("oscillator", rng.choice(FREQUENCIES), dt=0.05, samples=30).draw(
        shots, rng, np.array([[3, 0], [0, 3], [-3, 0], [0, 0]])[label]
    )
    return ps.make_run(record, state[:, 0], dt=0.05, label=label)


def swept(shots: int, rng: np.random.Generator) -> xr.Dataset:
    parts = [model("oscillator", h0, dt=0.1, samples=60).draw(shots // 4, rng) for h0 in FREQUENCIES]
    record, state = map(np.concatenate, zip(*parts, strict=True))
    return ps.make_run(record, state[:, 0], dt=0.1, label=np.repeat(FREQUENCIES, shots // 4))


def mixed_down(shots: int, rng: np.random.Generator) -> xr.Dataset:
    h0 = rng.choice([22.0, 27.0, 33.0])
    record, state = model("oscillator", h0, dt=0.01, samples=500, substeps=2).draw(shots, rng)
    return ps.clean(ps.make_run(record, state[:, 0], dt=0.01), demodulate=h0 / 2 / np.pi, decimate=15)


def slow_detector(shots: int, rng: np.random.Generator) -> xr.Dataset:
    run = plain(shots, rng)
    return run.assign(record=run.record.copy(data=scenes.low_passed(run.record.values - 0.3, 0.7)))


def lattice(shots: int, rng: np.random.Generator, periodic: bool) -> xr.Dataset:
    record, state = model("ring", periodic=periodic).draw(shots, rng)
    outcome, angle = scenes.measured_in_turn(state)
    return ps.make_run(record, outcome, dt=0.1, angle=angle, periodic=periodic)


def nonlinear(system: object, shots: int, rng: np.random.Generator) -> xr.Dataset:
    run = ps.simulate(system, shots=shots, duration=4, dt=0.1, seed=int(rng.integers(2**31)), threads=1).run
    return ps.make_run(run.record.values, run.outcome.values, dt=0.1)


KINDS = {
    "short shots": partial(plain, samples=24),
    "unsettled": partial(plain, samples=50),
    "hot and damped": partial(plain, damping=0.5, start=20.0),
    "low efficiency": partial(plain, efficiency=0.05, dt=0.1),
    "slow detector": slow_detector,
    "I and Q": partial(channels, "heterodyne"),
    "witness": partial(channels, "witnessed"),
    "logged drive": partial(channels, "driven"),
    "two outcomes": partial(channels, "two_modes"),
    "mixed down": mixed_down,
    "prepared": prepared,
    "swept": swept,
    "ring of 6": partial(lattice, periodic=True),
    "chain of 6": partial(lattice, periodic=False),
    "Kerr": partial(nonlinear, ps.Oscillator(kerr=0.3)),
    "10 atoms": partial(nonlinear, ps.Spin()),
}


def failures(make: object, shots: int, method: str, seed: int) -> list[str]:
    result = ps.analyze(make(shots, np.random.default_rng([shots, seed])), method=method)
    return [one.name for one in result.checks if one.passed is False]


def tally(pool: ProcessPoolExecutor, name: str, make: object, shots: int, repeats: int, method: str = "auto") -> None:
    found = list(pool.map(partial(failures, make, shots, method), range(repeats), chunksize=4))
    names = ", ".join(f"{check} {count}" for check, count in Counter(one for run in found for one in run).items())
    print(f"{name:<16}{shots:<9}{repeats:<7}{sum(map(bool, found)):<12}{names}", flush=True)


def alarms(pool: ProcessPoolExecutor) -> None:
    print("records         shots    runs   any failed  which")
    for shots, repeats in ((500, 400), (2000, 300), (10_000, 200), (100_000, 100)):
        tally(pool, "oscillator", plain, shots, repeats)


def kinds(pool: ProcessPoolExecutor) -> None:
    print("records         shots    runs   any failed  which")
    for name, make in KINDS.items():
        for shots, repeats in ((500, 40), (5000, 20), (100_000, 2)):
            tally(pool, name, make, shots, repeats, "wiener")


#: The check, the fault, and its sizes from small to large.
FAULTS = {
    "leak in the last sample": ("leakage", scenes.abrupt_leak, np.geomspace(0.05, 6.4, 15)),
    "leak that fades in 4 samples": ("leakage", partial(scenes.smeared_leak, decay=4), np.geomspace(0.05, 6.4, 15)),
    "5 spikes of 1 sample": ("glitches", scenes.spikes, np.arange(4, 16)),
    "5 pulses of 16 samples": ("glitches", partial(scenes.spikes, width=16), np.arange(1.5, 9, 0.5)),
    "5 wild outcomes": ("glitches", scenes.wild_outcomes, np.arange(2, 16)),
    "step of the gain": ("stationarity", scenes.gain_step, np.geomspace(0.0025, 0.16, 13)),
    "drift of the offset": ("stationarity", scenes.offset_drift, np.geomspace(0.05, 3.2, 13)),
    "drift of the readout": ("stationarity", scenes.readout_drift, np.geomspace(0.05, 3.2, 13)),
    "shots out of step": ("pairing", scenes.missed_trigger, [6, 10, 15, 20, 30, 40, 60, 80, 120]),
    "share of stray outcomes": ("pairing", scenes.stray_outcomes, np.geomspace(0.0025, 0.32, 15)),
}


def spoiled(name: str, shots: int, size: float, seed: int) -> tuple[bool, float]:
    """Whether the fault is found, and by how many errors it moves the result from that of the flawless shots."""
    check, fault, _ = FAULTS[name]
    rng, scene = np.random.default_rng([shots, seed]), model("oscillator", 1.0, dt=0.05, samples=200)
    record, state = scene.draw(shots, rng)
    result = ps.analyze(ps.make_run(*fault(record, state[:, 0], size, rng), dt=0.05), method="wiener")
    found = result.conditional_variance
    failed = any(one.name == check and one.passed is False for one in result.checks)
    return failed, (found.value - scene.exact_score(record, state)) / found.error


def faults(pool: ProcessPoolExecutor, repeats: int = 10) -> None:
    print("fault                           shots    found in 9 of 10 runs   bias of the next smaller, in errors")
    for name, (_, _, sizes) in FAULTS.items():
        for shots in (500, 10_000):
            low, high, bias = -1, len(sizes), np.nan
            while high - low > 1:
                middle = (low + high) // 2
                found, pulls = np.transpose(
                    list(pool.map(partial(spoiled, name, shots, sizes[middle]), range(repeats)))
                )
                low, high, bias = (low, middle, bias) if found.mean() >= 0.9 else (middle, high, pulls.mean())
            size = f"{sizes[high]:.3g}" if high < len(sizes) else "not found"
            print(f"{name:<32}{shots:<9}{size:<24}{bias:+.1f}", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor() as workers:
        for part in sys.argv[1:] or ["alarms", "kinds", "faults"]:
            {"alarms": alarms, "kinds": kinds, "faults": faults}[part](workers)
