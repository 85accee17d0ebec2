"""The stations of real knobs against their twins' hidden truth. Name a part: recovery, calibration or wire."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import postselect as ps

COMMAND = [sys.executable, "-m", "postselect"]


def recover(name: str, seed: int) -> np.ndarray:
    """Value, error and truth of the variance, and on a lattice of the correlation between neighbours."""
    with ps.open_station(name, seed=seed) as station:
        result = ps.analyze(ps.acquire(station, shots=10_000), method="wiener")
        truth = station.twin.truth(station.digitizer, next(iter(result.quadratures)))["covariance"][0, :2]
    found = result.correlator().isel(distance=slice(2))
    return np.array([found.value, found.error, truth])


def recovery(repeats: int = 60) -> None:
    print("station           r   truth    mean of runs       error of one   within 1 error   largest miss")
    for name in ("circuit-qed", "cavity-qed", "circuit-lattice"):
        with ProcessPoolExecutor() as pool:
            rows = np.array(list(pool.map(partial(recover, name), range(repeats))))
        for distance, (value, error, truth) in enumerate(rows.T):
            pulls = np.abs(value - truth) / error
            print(
                f"{name:<18}{distance:<4}{truth[0]:<9.4f}{value.mean():.4f} ± {value.std() / repeats**0.5:<10.4f}"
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
    for part in sys.argv[1:] or ["recovery", "calibration", "wire"]:
        {"recovery": recovery, "calibration": calibration, "wire": wire}[part]()
