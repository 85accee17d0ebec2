"""How close the learned filter comes to the exact one, and how often the error bars cover the truth.

The records come from the tests' reference model, which shares no code with the package.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import postselect as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import reference


def trial(exact: reference.Oscillator, shots: int, seed: int) -> tuple[float, bool]:
    """The excess over the exact filter on the same shots, and whether one error bar covers the truth."""
    record, outcome = exact.draw(shots, seed)
    found = ps.analyze(ps.make_run(0.3 - 0.02 * record, outcome, dt=exact.dt)).conditional_variance
    excess = found.value / np.mean((outcome - record @ exact.taps) ** 2) - 1
    return excess, abs(found.value - exact.conditional_variance) <= found.error


def main() -> None:
    print("h0      gamma   eta    excess at 10,000 shots")
    for h0, gamma, eta in [(1, 1, 1), (0, 1, 1), (0.1, 1, 1), (10, 1, 1), (40, 3, 0.7), (1, 0.05, 1), (2, 20, 0.2)]:
        excess, _ = trial(reference.Oscillator(h0, gamma, eta), 10_000, 0)
        print(f"{h0:<8}{gamma:<8}{eta:<7}{excess:.3%}")
    print("\nshots   repeats   mean excess   95th percentile   coverage")
    exact = reference.Oscillator()
    exact.taps  # noqa: B018  Solved once, before it is sent to the workers.
    with ProcessPoolExecutor() as pool:
        for shots, repeats in [(30, 200), (100, 200), (500, 400), (10_000, 400)]:
            excess, covered = np.transpose(list(pool.map(partial(trial, exact, shots), range(repeats), chunksize=10)))
            print(
                f"{shots:<8}{repeats:<10}{excess.mean():<14.2%}{np.quantile(excess, 0.95):<18.2%}{covered.mean():.1%}"
            )


if __name__ == "__main__":
    main()
