"""Discrete outcomes with no master equation, and records that jump."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats

import postselect as ps


def failed(result):
    return [one.name for one in result.checks if one.passed is False]


def near(estimate, truth, largest=np.inf):
    return abs(estimate.value - truth) < 3.5 * estimate.error < 3.5 * largest


def steady(shots, seed=0, samples=200, signal=0.06):
    """A level that lasts the whole shot. The sum of the record gives its exact log odds."""
    rng = np.random.default_rng(seed)
    level = rng.choice([-1, 1], shots)
    record = signal * level[:, None] + rng.normal(size=(shots, samples))
    return record, level, scipy.special.expit(2 * signal * record.sum(1))


def chain(rng, chances, shots, samples):
    path, sums = np.zeros((shots, samples), int), np.cumsum(chances, 1)[:, :-1]
    path[:, 0], draws = rng.integers(len(chances), size=shots), rng.random((samples, shots, 1))
    for time in range(1, samples):
        path[:, time] = (draws[time] > sums[path[:, time - 1]]).sum(1)
    return path


@pytest.mark.parametrize("values", [(-1, 1), (0, 1), (7.5, 3.25)])
def test_a_logistic_filter_from_a_few_hundred_shots(values):
    record, level, exact = steady(300)
    result = ps.analyze(ps.make_run(record, np.where(level > 0, *values[::-1]), dt=1), method="logistic")
    assert (result.values, failed(result)) == (sorted(values), [])
    assert result.log_loss.value < -np.log(np.where(level > 0, exact, 1 - exact)).mean() + 0.03
    assert np.abs(result.probabilities.sel(value=values[1])[:, 0] - exact).mean() < 0.06


@pytest.mark.parametrize("method", ["logistic", "wiener"])
def test_fidelity_and_calibration_are_those_of_two_gaussians(method, tmp_path):
    record, level, _ = steady(5000, samples=40, signal=0.2)
    result = ps.analyze(run := ps.make_run(record, level, dt=1), method=method)
    found, right = result.assignment(), scipy.stats.norm.cdf(0.2 * 40**0.5)
    assert near(found.fidelity, right, 0.006)
    assert found.confusion.value.values == pytest.approx(np.array([[right, 1 - right], [1 - right, right]]), abs=0.025)
    (table,) = result.calibration(8).values()
    assert np.all(np.abs(table.observed - table.predicted) < 4 * table.error)
    result.filter.save(tmp_path / "filter.nc")
    assert ps.load_filter(tmp_path / "filter.nc").stream().process(record[0])[-1] == pytest.approx(
        result.filter.apply(run)[0, 0]
    )
    assert result.export().taps.shape[-1] == 40


def test_a_record_that_says_nothing_fails_a_check():
    record, level, _ = steady(1000, signal=0, samples=20)
    assert "signal" in failed(ps.analyze(ps.make_run(record, level, dt=1), method="logistic"))


def test_a_noisy_quadrature_does_not_hide_the_signal(tmp_path):
    rng = np.random.default_rng(0)
    level = chain(rng, [[0.98, 0.02], [0.02, 0.98]], 1000, 10)
    noise = rng.normal(size=(2, 1000, 10))
    np.savez(tmp_path / "iq.npz", record=(level + 0.15 * noise[0] + 3j * noise[1]) * np.exp(0.4j), dt=1)
    assert ps.analyze(ps.read(tmp_path / "iq.npz", outcome="last"), method="wiener").unexplained_fraction.value < 0.35
    run = ps.read(tmp_path / "iq.npz", outcome="last", classify=2)
    assert np.mean(run.outcome.values[:, 0] == level[:, -1]) > 0.99


def test_files_of_different_lengths_are_joined(tmp_path):
    for samples in (10, 20):
        record, level, _ = steady(50, samples, samples)
        np.savez(tmp_path / f"run{samples}.npz", record=record, outcome=level, dt=1, basis=["x", "z"][samples == 10])
    run = ps.read(tmp_path)
    assert (run["length"].values[[0, -1]].tolist(), run.basis.values[[0, -1], 0].tolist()) == ([10, 20], [2, 0])
    assert run.record.values[-1, 0] == pytest.approx(record[-1])
    assert ps.clean(run, until=16, decimate=2)["length"].values[[0, -1]].tolist() == [3, 8]
    ps.write(run, tmp_path / "stored.nc")
    assert ps.read(tmp_path / "stored.nc").equals(run)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"basis": np.full(100, 3)}, "0, 1 or 2"),
        ({"basis": ["w"] * 100}, "axes x, y or z"),
        ({"basis": np.zeros(7)}, "shaped as outcome"),
        ({"basis": np.zeros(100), "angle": 0}, "excludes angle"),
        ({"length": np.full(100, 21)}, "from 1 to 20"),
        ({"readout_error": 0.6}, "below 0.5"),
        ({"readout_error": [(0.1,), (0.1,)]}, "one for each"),
        ({"outcome": np.arange(100), "readout_error": 0.1}, "discrete"),
        ({"outcome": np.arange(100), "basis": np.zeros(100)}, "two values"),
        ({"outcome": np.arange(100), "length": np.arange(100) % 20 + 1}, "discrete"),
    ],
)
def test_bad_input_is_named(more, message):
    record, level, _ = steady(100, samples=20)
    with pytest.raises(ps.InputError, match=message):
        ps.analyze(ps.make_run(**{"record": record, "outcome": level} | more))


@pytest.fixture(scope="module")
def telegraph():
    rng = np.random.default_rng(0)
    path = chain(rng, [[0.995, 0.005], [0.012, 0.988]], 1, 60_000)[0]
    return path, rng.normal(size=60_000)


@pytest.mark.parametrize("kind", ["coloured noise", "slow detector", "slow signal"])
def test_jumps_that_no_threshold_can_count(telegraph, kind):
    path, white = telegraph
    record = {
        "coloured noise": 1.5 * path + scipy.signal.lfilter([0.75**0.5], [1, -0.5], white),
        "slow detector": scipy.signal.lfilter([0.4], [1, -0.6], 1.5 * path + white),
        "slow signal": scipy.signal.lfilter([0.5], [1, -0.5], 1.5 * path) + white,
    }[kind]
    result = ps.analyze(ps.make_run(-2 * record + 7, dt=1e-6), levels=2)
    assert failed(result) == []
    assert [near(one.rate, rate, 0.12 * rate) for one, rate in zip(result.jumps, (12e3, 5e3), strict=True)] == [
        True
    ] * 2
    assert near(result.levels[0].signal[0], 4, 0.05)
    filtered, smoothed = (result.path().likeliest.values[:, 0] == 1 - path).mean(1)
    assert 0.88 < filtered < smoothed


def test_a_trace_that_jumps_says_so(telegraph, cli):
    np.savez("jumps.npz", record=2 * telegraph[0] + telegraph[1], dt=1e-6)
    checks = {one["name"]: one for one in cli("analyze jumps.npz --json").json["checks"]}
    assert (checks["jumps"]["passed"], "--levels" in checks["jumps"]["message"]) == (False, True)
    reply = cli("analyze jumps.npz --levels 2 --json --report page.html -o result.nc --strict")
    assert (reply.status, [(one["from"], one["to"]) for one in reply.json["jumps"]]) == (0, [(0, 1), (1, 0)])
    assert near(ps.Estimate(**reply.json["levels"][0]["readout_error"]), scipy.stats.norm.sf(1), 0.005)


@pytest.mark.long
def test_three_levels_in_i_and_q_and_the_wrong_number():
    rng = np.random.default_rng(1)
    path = chain(rng, [[0.98, 0.02, 0], [0.04, 0.95, 0.01], [0, 0.06, 0.94]], 400, 50)
    run = ps.make_run(np.array([0, 3 + 2j, 6])[path] + rng.normal(size=(*path.shape, 2)) @ [1, 1j], dt=1)
    result = ps.analyze(run, levels=3)
    assert failed(result) == []
    assert all(near(one.probability, p) for one, p in zip(result.jumps, (0.02, 0, 0.04, 0.01, 0, 0.06), strict=True))
    assert all("levels" in failed(ps.analyze(run, levels=count)) for count in (2, 4))


def test_repeated_readouts_with_errors():
    rng = np.random.default_rng(2)
    path = chain(rng, [[0.98, 0.02], [0.04, 0.96]], 2000, 15)
    read = path ^ (rng.random(path.shape) < np.where(path, 0.02, 0.07))
    result = ps.analyze(ps.make_run(read), levels=2)
    found = [*(one.probability for one in result.jumps), *(one.readout_error for one in result.levels)]
    assert [near(one, truth, 0.004) for one, truth in zip(found, (0.02, 0.04, 0.07, 0.02), strict=True)] == [True] * 4
    assert (failed(result), result.jumps[0].rate) == ([], None)
    both = ps.analyze(ps.make_run(read[:, :-1], read[:, -1]), levels=2, method="logistic")
    assert {"jumps", "log_loss"} <= set(both.to_dict())


@pytest.mark.long
def test_what_is_no_steady_jumping_fails_a_check(telegraph):
    path, white = telegraph
    wander = scipy.signal.lfilter([0.1], [1, -0.995], np.random.default_rng(1).normal(size=30_000))
    assert "jumps" in failed(ps.analyze(ps.make_run(wander + white[:30_000], dt=1), levels=2))
    faster = np.append(path[:20_000], path[20_000::4])
    assert "stationarity" in failed(ps.analyze(ps.make_run(3 * faster + white[:30_000], dt=1), levels=2))


@pytest.mark.parametrize(
    ("name", "flags", "best"),
    [
        ("qubit/sequential*", [], 0.785),
        ("qubit/superposition*", [], 0.232),
        ("qubit/Repeated*", [], 0.662),
        ("transmon/*.hdf5", ["--record", "raw w0", "--shot-length", "3"], 0.903),
    ],
)
@pytest.mark.long
def test_real_readouts_are_predicted_as_well_as_by_others(name, flags, best, real_data, cli):
    reply = cli("analyze --outcome last --json", *flags, next(real_data.glob(name)))
    assert best - 0.05 < reply.json["unexplained_fraction"] < best + 0.01


def test_real_flips_and_readout_errors(real_data):
    result = ps.analyze(real_data / "qubit/superposition_init.mat", levels=2)
    found = [*(one.probability for one in result.jumps), *(one.readout_error for one in result.levels)]
    assert all(
        abs(one.value - known) < 2 * one.error for one, known in zip(found, (0.017, 0.031, 0.038, 0.011), strict=True)
    )


@pytest.mark.parametrize("spike", [30, -1e3, 9.9e37])
def test_a_spike_is_neither_a_level_nor_noise(telegraph, spike):
    path, white = (one[:12_000] for one in telegraph)
    record = 3 * path + white
    record[50] = spike
    result = ps.analyze(ps.make_run(record, dt=1e-6), levels=2)
    assert failed(result) == ["glitches"]
    assert all(near(one.noise[0], 1, 0.02) for one in result.levels)
    assert result.plot().axes[0].get_ylim()[1] < 20
    assert np.mean(result.path().likeliest.values[1, 0] == path) > 0.99


def test_the_path_of_some_shots(telegraph):
    result = ps.analyze(ps.make_run((3 * telegraph[0] + telegraph[1])[:12_000].reshape(4, -1), dt=1e-6), levels=2)
    whole = result.path()
    for shots, numbers in ((0, [0]), ([3, 1], [1, 3]), (slice(2, 4), [2, 3])):
        assert result.path(shots=shots).likeliest.equals(whole.likeliest.sel(shot=numbers))
    with pytest.raises(ps.InputError, match="below 4"):
        result.path(shots=4)
