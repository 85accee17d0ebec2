"""How long someone at the bench waits: for a small analysis, a stream, flawed data, and a live page.

Name some parts: start, stream, flaws or live.
"""

import compileall
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import scipy.signal
from processes import timed

import postselect as ps
from postselect.analysis.running import RunningEstimate


def least(work: Callable[[], object], repeats: int = 3, number: int = 1) -> float:
    return min(timeit.repeat(work, repeat=repeats, number=number)) / number


def start(folder: Path) -> None:
    compileall.compile_dir(Path(ps.__file__).parent, quiet=1)  # As an installation does.
    ps.write(ps.simulate(ps.Oscillator(), shots=2000, duration=5, dt=0.05, seed=1).run, folder / "small.nc")
    commands = (
        ["-c", "import scipy.linalg, scipy.optimize, xarray"],
        ["-m", "postselect", "analyze", str(folder / "small.nc")],
    )
    importing, analysing = np.min([[timed(*one)[0] for one in commands] for _ in range(7)], 0)
    print(f"analyze of 2000 × 100: {analysing:.2f} s, {analysing / importing:.2f} times the imports")


def stream(_: Path) -> None:
    result = ps.analyze(ps.simulate(ps.Oscillator(), shots=10_000, seed=1).run)
    sections, follower, chunk = result.export().sos, result.filter.stream(), np.random.default_rng(0).normal(size=4096)
    held = np.zeros((len(sections), 2))
    theirs, ours = (
        least(one, 9, 500)
        for one in (lambda: scipy.signal.sosfilt(sections, chunk, zi=held), lambda: follower.process(chunk))
    )
    print(f"A chunk of 4096: {1e6 * ours:.0f} µs, {ours / theirs:.2f} times sosfilt with {len(sections)} section(s)")


def flaws(folder: Path) -> None:
    run, rng = ps.simulate(ps.Oscillator(), shots=10_000, seed=1).run, np.random.default_rng(0)
    record, outcome = run.record.values[:, 0], run.outcome.values[:, 0]
    cases = {
        "clean": {},
        "glitches": {"record": record + 200 * (rng.random(record.shape) < 1e-4)},
        "a second channel": {"record": np.stack([record, rng.normal(size=record.shape)], 1)},
        "a nonlinear outcome": {"outcome": outcome**2},
    }
    seconds = {}
    for name, changes in cases.items():
        ps.write(
            ps.make_run(**{"record": record, "outcome": outcome} | changes, dt=0.05), folder / "case.nc", overwrite=True
        )
        seconds[name] = min(timed("-m", "postselect", "analyze", str(folder / "case.nc"))[0] for _ in range(2))
        print(f"auto, {name}: {seconds[name]:.2f} s, {seconds[name] / seconds['clean']:.1f} times")


def live(folder: Path) -> None:
    for name, shots in (("circuit-qed", 100_000), ("oscillator", 2_000_000)):
        seconds: dict[bool, list[float]] = {False: [], True: []}
        for watched in (False, True) * 3:
            page = ps.live(folder / "live.html", overwrite=True) if watched else nullcontext()
            with page, ps.open_station(name, seed=1) as station:
                began = time.perf_counter()
                ps.acquire(station, shots=shots, path=folder / "run.nc", overwrite=True)
                seconds[watched].append(time.perf_counter() - began)
        print(
            f"{name}: {min(seconds[False]):.1f} s, and {min(seconds[True]) / min(seconds[False]):.3f} times that with "
            "a page"
        )
    result, running = ps.analyze(ps.simulate(ps.Oscillator(), shots=2000, seed=1).run), RunningEstimate(0.0, 2000)
    batch, costs = result.run.assign(estimator=result.estimator), []
    for _ in range(500):
        costs.append(least(lambda: (running.add(batch), running.stage(0, 0, 1.0, batch)), 1))
    print(
        f"An update at the millionth shot takes {np.median(costs[-20:]) / np.median(costs[:20]):.2f} times the first's"
    )


if __name__ == "__main__":
    parts = {one.__name__: one for one in (start, stream, flaws, live)}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
