"""The two stations on a Cluster against their twins' truth, over seeds."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import postselect as ps

SEEDS = range(12)


def circuit(seed: int) -> dict[str, tuple[float, ...]]:
    with ps.open_station("circuit-qblox", seed=seed) as station:
        truth = station.twin.truth(station.digitizer)["conditional_variance"]
        result = ps.analyze(ps.acquire(station, shots=10_000))
        heralded = ps.herald(station, result, (-0.5, 0.5))
    found, kept, expected = result.conditional_variance, heralded.variance, heralded.predicted.variance[0]
    return {
        "conditional variance": (found.value, truth, found.error, bool(result.warnings)),
        "heralded variance": (
            kept.value,
            expected.value,
            math.hypot(kept.error, expected.error),
            bool(heralded.warnings),
        ),
    }


def transmon(seed: int) -> dict[str, tuple[float, ...]]:
    """Each seed has its own device, which is calibrated first."""
    with ps.open_station("transmon", seed=seed, settings={"variation": seed}) as station:
        before = station.twin.truth(station.digitizer)
        calibration = ps.calibrate(station, shots=5000)
        truth = station.twin.truth(station.digitizer)["purity"]
        result = ps.analyze(ps.acquire(station, shots=10_000, measure="all"))
    rows = {
        name: (one.value, before[name], one.error, bool(calibration.warnings))
        for name, one in calibration.found.items()
        if name in before
    }
    return rows | {
        "purity": (result.bounds["purity"].value, truth, result.bounds["purity"].error, bool(result.warnings))
    }


if __name__ == "__main__":
    for part in (circuit, transmon):
        with ProcessPoolExecutor(2) as pool:
            runs = list(pool.map(part, SEEDS))
        for name in runs[0]:
            found, truth, error, warned = np.array([one[name] for one in runs]).T
            print(
                f"{name}: {found.mean():.4g} for {truth.mean():.4g}, error {error.mean():.2g}; largest miss "
                f"{np.abs((found - truth) / error).max():.1f} errors, {np.abs(found / truth - 1).max():.1%}; "
                f"{warned.sum():.0f} warned"
            )
