"""The stations of real knobs against their twins' hidden truth.

Name some parts: recovery, calibration, wrong, warm, sweep or wire.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import postselect as ps

COMMAND = [sys.executable, "-m", "postselect"]
#: The scale of a change in the constants that do not scatter between devices, and those that can only rise.
SIZES = {"occupation": 0.05, "transverse_noise": 0.1, "cavity_frequency": 2e4, "leakage": 0.2}
ONE_SIDED = ("occupation", "transverse_noise", "heating")


def recover(name: str, seed: int) -> tuple[np.ndarray, list[str]]:
    """Value, error and truth of the variance, and on a lattice of the neighbours' correlation; and failed checks."""
    with ps.open_station(name, seed=seed) as station, warnings.catch_warnings(action="ignore"):
        result = ps.analyze(ps.acquire(station, shots=10_000), method="wiener")
        truth = station.twin.truth(station.digitizer, next(iter(result.quadratures)))["covariance"][0, :2]
    found = result.correlator().isel(distance=slice(2))
    return np.array([found.value, found.error, truth]), [one.name for one in result.checks if one.passed is False]


def recovery(repeats: int = 60) -> None:
    print("station           r   truth    mean of runs       error of one   within 1 error   largest miss")
    for name in ("circuit-qed", "cavity-qed", "circuit-lattice"):
        with ProcessPoolExecutor() as pool:
            found, failed = zip(*pool.map(partial(recover, name), range(repeats)), strict=True)
        rows = np.array(found)
        print(
            f"{name}: {sum(map(bool, failed))} of {repeats} runs fail a check", *(one for own in failed for one in own)
        )
        for distance, (value, error, truth) in enumerate(rows.T):
            pulls = np.abs(value - truth) / error
            print(
                f"{name:<18}{distance:<4}{truth.mean():<9.4f}{value.mean():.4f} ± {value.std() / repeats**0.5:<10.4f}"
                f"{error.mean():<15.4f}{np.mean(pulls < 1):<17.0%}{pulls.max():.1f} errors",
                flush=True,
            )


def calibrate(name: str, seed: int) -> list[float]:
    with ps.open_station(name, seed=seed, settings={"variation": seed}) as station:
        truth, found = station.twin.truth(station.digitizer), ps.calibrate(station).found
    misses = {key: one.value - truth[key] for key, one in found.items()}
    pulls = [abs(misses[key]) < one.error for key, one in found.items()]
    relative = [100 * misses[key] / truth[key] for key in ("gamma_hz", "efficiency")]
    return [*relative, (misses["homodyne_phase_deg"] + 90) % 180 - 90, np.mean(pulls)]


def calibration() -> None:
    print("station           devices   largest miss: Γ (%)   η (%)   phase (°)   figures within 1 error")
    for name, devices in (("circuit-qed", 20), ("cavity-qed", 20), ("circuit-lattice", 20)):
        with ProcessPoolExecutor() as pool:
            rows = np.abs(list(pool.map(partial(calibrate, name), range(1, devices + 1))))
        gamma, efficiency, phase, _ = rows.max(0)
        print(
            f"{name:<18}{devices:<24}{gamma:<8.2f}{efficiency:<8.2f}{phase:<12.2f}{rows[:, 3].mean():.0%}", flush=True
        )


def judged(name: str, seed: int) -> tuple[str, float, list[str]]:
    """What was changed, the miss in errors, and the checks that failed. A refusal counts as a failed check."""
    rng = np.random.default_rng([seed, 14])
    with ps.open_station(name, seed=seed) as station, warnings.catch_warnings(action="ignore"):
        known = station.twin.apparatus.hidden.device.constants()
        key = rng.choice([one for one in known if one in station.twin.parameters and "calibration" not in one])
        # From a tenth of the scatter between devices to ten times that, or to a third of a turn.
        size = SIZES.get(key, known[key].scatter) * 10 ** rng.uniform(-1, 1) * rng.choice([-1, 1])
        size = size / 15 if key.endswith("phase_offset") else abs(size) if key in ONE_SIDED else size
        value = float(np.clip(known[key].moved(station.twin.parameters[key](), size), *known[key].limits))
        station.twin.parameters[key](value)
        changed = f"{key}={value:.10g}"
        try:
            result = ps.analyze(ps.acquire(station, shots=10_000), method="wiener")
        except ps.InputError:
            return f"{name} {changed}", np.nan, ["refused"]
        truth = station.twin.truth(station.digitizer, next(iter(result.quadratures)))["conditional_variance"]
    miss = (result.conditional_variance.value - truth) / result.conditional_variance.error
    return f"{name} {changed}", miss, [one.name for one in result.checks if one.passed is False]


def wrong(count: int = 200) -> None:
    """The false alarms of right stations are counted by `recovery`."""
    names = [("circuit-qed", "cavity-qed")[seed % 2] if seed % 10 else "circuit-lattice" for seed in range(count)]
    found = []
    with ProcessPoolExecutor() as pool:
        for row in pool.map(judged, names, range(1000, 1000 + count)):
            found.append(row)
            print(f"{row[0]}: {row[1]:.1f} errors", *row[2], file=sys.stderr, flush=True)
    misses = np.array([miss for _, miss, checks in found if not checks])
    print(
        f"{count - len(misses)} of {count} wrong stations fail a check:",
        dict(Counter(one for row in found for one in row[2])),
    )
    print(f"Of the others, {np.mean(np.abs(misses) < 1):.0%} are within one error. These miss by over 2.5:")
    print(*(f"  {what}: {miss:.1f}" for what, miss, checks in found if not checks and abs(miss) > 2.5), sep="\n")
    print(f"Beyond 3.5 errors with no failed check: {np.sum(np.abs(misses) > 3.5)}.", flush=True)


def one_warm(seed: int) -> list[float]:
    with ps.open_station("circuit-qed", seed=seed, settings={"twin.occupation": 0.3}) as station:
        quanta = ps.calibrate(station).found["occupation"]
        result = ps.analyze(ps.acquire(station), method="wiener")
        truth = station.twin.truth(station.digitizer)["conditional_variance"]
    variance = result.conditional_variance
    return [quanta.value, quanta.error, variance.value, variance.error, truth, len(result.warnings)]


def warm(repeats: int = 6) -> None:
    with ProcessPoolExecutor() as pool:
        quanta, quanta_error, value, error, truth, warned = np.mean(list(pool.map(one_warm, range(repeats))), axis=0)
    print(
        f"n = 0.3, mean of {repeats} calibrated runs: n is {quanta:.3f} ± {quanta_error / repeats**0.5:.3f}, the "
        f"variance {value:.3f} ± {error / repeats**0.5:.3f} for {truth:.3f}, with {warned * repeats:.0f} warning(s)."
    )


def sweep() -> None:
    with ps.open_station("circuit-qed", seed=1) as station:
        found = ps.sweep(station, "h0", [5e3, 1e4, 2e4, 4e4, 8e4], method="wiener")
    for h0, point in zip(found.values, found.points, strict=True):
        theory = ps.theory.steady_covariances(h0, 2e4, 0.503)[0]
        print(f"h0 {h0:<8.0f}{ps.Estimate(**point['conditional_variance'])} for {theory:.3f}", *point["warnings"])


def wire() -> None:
    def run(*arguments: object) -> dict:
        return json.loads(
            subprocess.check_output([*COMMAND, "run", *map(str, arguments), "--shots", "10000", "--json"])
        )

    with tempfile.TemporaryDirectory() as folder:
        wired = Path(folder) / "wired.yaml"
        serve = [*COMMAND, "serve", "circuit-qed", "--seed", "1", "--json", "--write-station", wired]
        with subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            server.stdout.readline()
            try:
                runs = {"on the wire": run(wired), "in process": run("circuit-qed", "--seed", 1)}
            finally:
                server.terminate()
    for name, one in runs.items():
        print(f"{name:<14}{ps.Estimate(**one['conditional_variance'])}   {one['transfer_rate_mb_per_s']:.0f} MB/s")


if __name__ == "__main__":
    parts = {one.__name__: one for one in (recovery, calibration, wrong, warm, sweep, wire)}
    for part in sys.argv[1:] or parts:
        parts[part]()
