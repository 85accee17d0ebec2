"""Records with no outcomes. Name some parts: mixtures, alarms, beads, long, engine, or levitated FILE.

The records come from the tests' generators, which share no code with the package.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.signal
from processes import timed

import postselect as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import mixtures
import scenes

DT = 1e-5
HERTZ = 1 / (2 * np.pi * DT)


def failed(result: ps.TraceResult) -> list[str]:
    return [one.name for one in result.checks if one.passed is False]


def one_mixture(seed: int) -> tuple[list[list[float]], list[str]]:
    """Each true mode's misses in errors, and the failed checks. A withheld number is NaN; a lost mode is far off."""
    made = mixtures.random_mixture(rng := np.random.default_rng(seed), DT)
    result, misses = ps.analyze(ps.make_run(made.draw(rng)[0], dt=DT)), []
    for line, variance in zip(made.lines, made.variances(), strict=True):
        if not result.modes:
            misses.append([np.inf] * 3)
            continue
        mode = min(result.modes, key=lambda one, line=line: abs(one.frequency.value - line.frequency * HERTZ))
        pairs = zip(
            (mode.frequency, mode.linewidth, mode.conditional_variance),
            (line.frequency * HERTZ, line.damping * HERTZ, variance),
            strict=True,
        )
        misses.append(
            [
                np.nan if one is None or one.value == true == 0 else abs(one.value - true) / (one.error or 1e-300)
                for one, true in pairs
            ]
        )
    return misses, failed(result)


def random_mixtures(first: int = 1000, count: int = 200) -> None:
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(one_mixture, range(first, first + count)))
    misses = np.array([one for own, _ in found for one in own])
    for name, own in zip(("frequency", "linewidth", "conditional variance"), misses.T, strict=True):
        print(f"{name}: one error covers {np.mean(own[~np.isnan(own)] < 1):.1%} of {np.sum(~np.isnan(own))}")
    wrong = [first + k for k, (own, checks) in enumerate(found) if not checks and np.nanmax(own) > 5]
    print(f"{len(wrong)} of {count} fits miss by 5 errors with every check passed {wrong}")
    names = Counter(one for _, checks in found for one in checks)
    print(f"{sum(bool(checks) for _, checks in found)} fail a check {dict(names)}")


def one_plain(seed: int) -> tuple[list[str], int]:
    rng, shots = np.random.default_rng(seed), (1, 1, 10, 200)[seed % 4]
    line = mixtures.Line(rng.uniform(0.2, 1.5), rng.uniform(0.004, 0.03), rng.uniform(0.005, 0.1))
    record = mixtures.Mixture([line], (10_000, 100_000)[seed % 8 > 0], paired=seed % 5 == 0).draw(rng)[0]
    result = ps.analyze(ps.make_run(record.reshape(shots, -1), dt=DT))
    return failed(result), len(result.modes) + len(result.tones) - 1


def alarms(count: int = 600) -> None:
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(one_plain, range(count)))
    names = Counter(one for checks, _ in found for one in checks)
    print(f"Of {count} traces of one mode, {sum(bool(checks) for checks, _ in found)} fail a check {dict(names)}")
    print(f"and {sum(extra != 0 for _, extra in found)} show a line too many or too few")


def one_bead(seed: int) -> list[float]:
    """The bead is recorded through a steep anti-aliasing filter, and on odd seeds by a slow diode."""
    from lumicks import pylake

    rng, rate, diode = np.random.default_rng(seed), 78_125.0, bool(seed % 2)
    corner, fine = rng.uniform(200, 2000), 8
    keep = np.exp(-2 * np.pi * corner / rate / fine)
    signal = scipy.signal.lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.normal(size=fine * 400_000))[fine * 9375 :]
    if diode:
        lag = np.exp(-2 * np.pi * 12e3 / rate / fine)
        signal = 0.4 * signal + 0.6 * scipy.signal.lfilter([1 - lag], [1, -lag], signal)
    signal = scipy.signal.resample_poly(signal, 1, fine)[50:-50]
    spectrum = pylake.calculate_power_spectrum(signal, rate, fit_range=(20, 23e3), num_points_per_block=100)
    model = pylake.PassiveCalibrationModel(1.0, viscosity=1e-3, temperature=20, fast_sensor=not diode)
    theirs = pylake.fit_power_spectrum(spectrum, model)
    scale = ps.Scale(temperature=293.15, drag=3e-9 * np.pi)
    mode = ps.analyze(ps.make_run(signal, dt=1 / rate), scale=scale).modes[0]
    stiffness = mode.physical.get("stiffness_n_per_m", np.nan)
    found = [mode.linewidth.value / 2, mode.linewidth.error / 2, theirs["fc"].value, theirs["err_fc"].value]
    return [corner, *found, 1e3 * float(stiffness) / theirs["kappa"].value]


def beads(count: int = 40) -> None:
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(one_bead, range(count))))
    for name, (true, ours, error, theirs, their_error, stiffness) in (
        ("fast detector", found[::2].T),
        ("slow diode", found[1::2].T),
    ):
        apart = np.abs(ours - theirs) / np.hypot(error, their_error)
        pulls = [np.sqrt(np.mean(((one - true) / own) ** 2)) for one, own in ((ours, error), (theirs, their_error))]
        print(
            f"{name}: the corners lie {apart.mean():.2f} errors apart on average, and {apart.max():.2f} at most. "
            f"Our error is {np.mean(error / true):.1%} and pylake's {np.mean(their_error / true):.1%}; the rms misses "
            f"are {pulls[0]:.2f} and {pulls[1]:.2f} errors. The stiffnesses' ratio is {stiffness.mean():.3f}."
        )


def write_long(folder: Path, samples: int = 50_000_000) -> float:
    import h5py
    import nptdms

    made, rng = mixtures.Mixture([mixtures.Line(0.5, 0.006, 0.004)], samples), np.random.default_rng(0)
    # The record as its own innovations, which takes far less memory than its states.
    flow, spread = made.step()
    prior = flow @ made.covariance() @ flow.T + spread
    top, bottom = scipy.signal.ss2tf(flow[:2], prior[:2, 2:] / prior[2, 2], flow[2:], [[1]])
    record = scipy.signal.lfilter(top[0] * prior[2, 2] ** 0.5, bottom, rng.normal(size=samples))
    record += 5 * np.cos(0.9 * np.arange(samples))
    np.save(folder / "trace.npy", record)
    with h5py.File(folder / "trace.h5", "w") as file:
        file["record"] = record
    with nptdms.TdmsWriter(folder / "trace.tdms") as writer:
        for part in np.array_split(record, 500):
            writer.write_segment([nptdms.ChannelObject("scope", "record", part)])
    ps.write(ps.make_run(record, dt=DT), folder / "trace.nc")
    return float(made.variances()[0])


def long() -> None:
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1) as pool:
        truth = pool.submit(write_long, folder := Path(name)).result()
        welch = "import sys, numpy, scipy.signal; scipy.signal.welch(numpy.load(sys.argv[1]), nperseg=2**16)"
        usual = min(timed("-c", welch, str(folder / "trace.npy"))[0] for _ in range(2))
        print(f"Loading 5e7 samples and taking Welch's spectrum: {usual:.1f} s. The true variance is {truth:.5f}.")
        for path in sorted(folder.iterdir()):
            seconds, peak, printed = timed("-m", "postselect", "analyze", str(path), "--dt", str(DT), "--json")
            found = json.loads(printed)
            variance, checks = (
                ps.Estimate(**found["conditional_variance"]),
                [one["name"] for one in found["checks"] if one["passed"] is False],
            )
            print(f"{path.suffix}: {seconds / usual:.1f} times that, {peak:.2f} GB; {variance}; failed checks {checks}")


def levitated(path: str) -> None:
    record, state = scenes.oscillator(1.3, dt=0.05, samples=200).draw(10_000, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(shots := f"{folder}/shots.npz", record=record[:, 0], outcome=state[:, 0], dt=0.05)
        clean, trace = np.min(
            [[timed("-m", "postselect", "analyze", one, "--json")[0] for one in (shots, path)] for _ in range(4)], 0
        )
    print(f"The trace takes {trace:.1f} s, which is {trace / clean:.2f} times what 10,000 shots of 200 samples take.")


def engine(samples: int = 1_000_000) -> None:
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    from postselect.models.statespace.long_records import Schedule
    from postselect.models.statespace.system import SampledSystem

    for count in (1, 3):
        made = mixtures.Mixture([mixtures.Line(0.3 + 0.2 * k, 0.006, 0.004) for k in range(count)], samples)
        (flow, spread), size, record = made.step(), 2 * count, made.draw(np.random.default_rng(0))[0]
        system = SampledSystem(
            flow[:size], flow[size:], spread[:size, :size], spread[size:, size:], np.zeros((size, 1))
        )
        theirs = KalmanSmoother(
            1,
            size,
            design=flow[size:],
            obs_cov=system.record_noise,
            transition=flow[:size],
            selection=np.eye(size),
            state_cov=system.state_noise,
        )
        theirs.bind(record)
        theirs.initialize_known(np.zeros(size), np.eye(size))
        theirs.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)

        def ours(smooth: bool, system: SampledSystem = system, record: np.ndarray = record) -> np.ndarray:
            schedule, unit = (
                Schedule.of(system, np.eye(len(system.transition)), samples),
                np.eye(len(system.transition)),
            )
            path = (
                schedule.filtered_and_smoothed(record[None, None], unit)[1]
                if smooth
                else schedule.filtered(record[None, None], unit)
            )
            return path.means[0, :, :-1]

        for name, smooth in (("filter", False), ("smoother", True)):
            ours(smooth)
            marks = [time.perf_counter()]
            found = ours(smooth)
            marks.append(time.perf_counter())
            other = theirs.smooth().smoothed_state if smooth else theirs.filter().predicted_state[:, :-1]
            ratio = (time.perf_counter() - marks[1]) / (marks[1] - marks[0])
            print(f"{count} mode(s), {name}: {ratio:.0f} times statsmodels' speed, {np.std(found - other):.1g} apart")


if __name__ == "__main__":
    parts = {"mixtures": random_mixtures, "alarms": alarms, "beads": beads, "long": long, "engine": engine}
    words = iter(sys.argv[1:] or parts)
    for word in words:
        levitated(next(words)) if word == "levitated" else parts[word]()
