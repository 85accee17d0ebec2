"""Each named check: silent on flawless shots, and failing for its own fault with advice that works."""

import json
import re
from functools import partial

import numpy as np
import pytest
import scenes
import scipy.signal
from reference import thermal_trace, within

import postselect as ps

SCENE = scenes.oscillator(1.2, dt=0.05, samples=140)
TRUTH = SCENE.conditional[0, 0]


@pytest.fixture(scope="module")
def shots():
    record, state = SCENE.draw(4000, np.random.default_rng(0))
    return record, state[:, 0]


def analyze(record, outcome, **options):
    return ps.analyze(ps.make_run(record, outcome, dt=0.05), method="wiener", **options)


def failures(result):
    return {one.name: one.message for one in result.checks if one.passed is False}


def test_flawless_shots_pass_every_check(shots):
    result = analyze(*shots)
    names = ["leakage", "glitches", "stationarity", "pairing", "physical_bounds", "clipping", "adc_steps", "sampling"]
    assert {one.name: one.passed for one in result.checks} == dict.fromkeys([*names, "memory_time", "signal"], True)
    assert (result.warnings, result.upper_bound) == ([], True)
    assert "is an upper bound" in str(result)
    listed = json.loads(json.dumps(result.to_dict()))
    assert all(one["message"] and 0 <= one["false_alarm_rate"] < 0.003 for one in listed["checks"])
    assert "adds no noise" in listed["assumptions"][0]


def zero_phase_leak(record, outcome, size, rng):
    """The readout follows the record, the whole is smoothed both ways, and only then is the readout cut off."""
    readout = size * outcome[:, None, None] + rng.normal(size=(len(record), 1, 20)) / 0.05**0.5
    whole = np.concatenate([record, readout], axis=2)
    return scipy.signal.convolve(whole, np.hanning(9)[None, None] / 4, "same")[..., :-20], outcome


@pytest.mark.parametrize(
    ("fault", "size", "most"),
    [
        (scenes.abrupt_leak, 3, 2),
        (scenes.abrupt_leak, -6, 3),
        (partial(scenes.abrupt_leak, samples=7), 0.8, 12),
        (scenes.smeared_leak, 4, 25),
        (partial(scenes.smeared_leak, decay=8), 2, 45),
        (zero_phase_leak, 20, 12),
    ],
)
def test_a_leak_is_found_and_the_advice_removes_it(shots, fault, size, most, rng):
    record, outcome = fault(*shots, size, rng)
    result = analyze(record, outcome)
    assert not result.upper_bound
    assert "is an upper bound" not in str(result)
    until = float(re.search(r"--until (\S+)", failures(result)["leakage"])[1])
    kept = round(until / 0.05)
    assert 1 <= 140 - kept <= most
    mended = ps.analyze(ps.clean(result.run, until=until), method="wiener")
    assert "leakage" not in failures(mended)
    honest = analyze(shots[0][..., : kept + 4 * (fault is zero_phase_leak)], outcome).conditional_variance
    assert mended.conditional_variance.value > honest.value - honest.error


@pytest.mark.long
def test_the_transient_of_a_slow_oscillator_in_short_shots_is_no_leak():
    scene = scenes.oscillator(0.5, dt=0.05, samples=50)
    for seed in range(25):
        record, state = scene.draw(1500, np.random.default_rng(seed))
        assert "leakage" not in failures(analyze(record, state[:, 0])), seed


@pytest.mark.parametrize("seed", [18, 21])
def test_a_purity_that_few_shots_leave_uncertain_breaks_no_bound(seed):
    record, state = scenes.ring(periodic=False).draw(500, np.random.default_rng([500, seed]))
    outcome, angle = scenes.measured_in_turn(state)
    result = ps.analyze(ps.make_run(record, outcome, dt=0.1, angle=angle), method="wiener")
    assert result.state.purity.value > 1.5
    assert not failures(result)


def test_a_leak_is_found_in_any_channel_and_where_the_record_tells_little_else(rng):
    record, state = scenes.witnessed().draw(3000, rng)
    record[:, 1, -2:] += 4 * state[:, :1]
    assert "--until 5.8 " in failures(ps.analyze(ps.make_run(record, state[:, 0], dt=0.1)))["leakage"]
    noise, outcome = rng.normal(size=(3000, 1, 60)), rng.normal(size=3000)
    assert "leakage" in failures(analyze(*scenes.abrupt_leak(noise, outcome, 0.8, rng)))
    record, state = scenes.ring().draw(600, rng)
    record[..., -1] += state[:, :6]
    assert "leakage" in failures(ps.analyze(ps.make_run(record, state[:, :6], dt=0.1, periodic=True)))


@pytest.mark.parametrize("samples", [2, 10])
def test_a_measurement_that_stops_early_is_no_leak(shots, samples, rng):
    record = shots[0].copy()
    record[..., -samples:] = rng.normal(size=(4000, 1, samples)) / 0.05**0.5
    assert failures(analyze(record, shots[1])) == {}


def dropouts(record, outcome, size, rng):
    return record * ~np.isin(np.arange(len(record)), rng.choice(len(record), 5, replace=False))[:, None, None], outcome


@pytest.mark.parametrize(
    ("fault", "size"),
    [
        (scenes.spikes, 12),
        (scenes.spikes, -1e6),
        (partial(scenes.spikes, width=3), 100),
        (partial(scenes.spikes, width=40), 10),
        (dropouts, 0),
    ],
)
def test_shots_with_glitches_are_left_out_and_counted(shots, fault, size, rng):
    record, outcome = fault(*shots, size, rng)
    result, spoiled = analyze(record, outcome), np.flatnonzero((record != shots[0]).any((1, 2)))
    assert list(failures(result)) == ["glitches"]
    assert (result.left_out.tolist(), result.shots, result.to_dict()["shots_left_out"]) == (spoiled.tolist(), 3995, 5)
    assert result.conditional_variance.value == pytest.approx(analyze(*shots).conditional_variance.value, rel=0.005)
    assert np.flatnonzero(np.isnan(result.estimator.values)).tolist() == spoiled.tolist()
    inside = result.binned(3).ensemble(1)
    assert np.array_equal(inside.record, record[inside.shot])


def test_glitches_can_be_kept(shots, rng):
    record = shots[0].copy()
    record[::400, 0, -5] += 600
    result = analyze(record, shots[1], keep_glitches=True)
    assert (result.shots, "They were kept" in failures(result)["glitches"]) == (4000, True)
    assert result.conditional_variance.value > 1.1 * TRUTH


def test_a_spike_is_found_beneath_a_large_signal(rng):
    record, state = scenes.oscillator(start=3000.0, dt=0.05, samples=100).draw(2000, rng)
    record[77, 0, 60] += 120
    assert np.abs(record[77]).max() < np.quantile(np.abs(record).max(2), 0.99)
    assert analyze(record, state[:, 0]).left_out.tolist() == [77]


def test_glitches_beyond_the_designs_shots_are_left_out_too(shots, monkeypatch):
    monkeypatch.setattr("postselect.analysis.design.plan._DESIGN_SHOTS", 1000)
    for spoiled in ([3500], [20, 3500]):
        record = shots[0].copy()
        record[spoiled, 0, -3] += 900
        result = analyze(record, shots[1])
        assert (result.left_out.tolist(), "first 1000 shots" in result.reason) == (spoiled, True)
        assert within(result.conditional_variance, TRUTH)


def test_no_shot_is_left_out_for_its_outcome(shots, rng):
    result = analyze(*scenes.wild_outcomes(*shots, 15, rng))
    assert (result.shots, list(failures(result))) == (4000, ["glitches"])
    assert result.conditional_variance.value > 1.4 * TRUTH


def test_rare_jumps_of_a_qubit_and_heavy_tails_are_no_glitches(shots, rng):
    level = np.cumsum(rng.random((4000, 1, 50)) < 0.0005, axis=2) % 2
    assert analyze(30 * level + rng.normal(size=level.shape), level[:, 0, -1]).shots == 4000
    assert failures(analyze(shots[0] + 5 * rng.laplace(size=shots[0].shape), shots[1])) == {}


def test_a_glitch_in_a_trace_is_placed():
    trace = thermal_trace([(0.1, 0.005, 2)], 30_000, 1, seed=1)
    assert failures(ps.analyze(ps.make_run(trace, dt=1))) == {}
    trace[21_000] += 40
    place = re.search(r"near the time (\d+)", failures(ps.analyze(ps.make_run(trace, dt=1)))["glitches"])
    assert abs(int(place[1]) - 21_000) <= 256


def other_frequency(record, outcome, size, rng):
    later, state = scenes.oscillator(1.2 * size, dt=0.05, samples=140).draw(1500, rng)
    return np.concatenate([record[:2500], later]), np.append(outcome[:2500], state[:, 0])


@pytest.mark.parametrize(
    ("fault", "size", "words"),
    [
        (scenes.gain_step, 0.05, "noise level drifts between shots, in a step: shots (0 to 2399|2400 to 3999)"),
        (scenes.gain_step, -2, "scale between record and outcome"),
        (scenes.offset_drift, 2, "--detrend drift"),
        (scenes.readout_drift, 1, "offset of the final measurement"),
        (other_frequency, 1.3, "dynamics change"),
        (
            lambda record, outcome, size, rng: (
                record * (1 + size * np.sin(np.arange(4000) / 90))[:, None, None],
                outcome,
            ),
            0.05,
            "gain",
        ),
    ],
)
def test_a_change_along_the_run_is_named(shots, fault, size, words, rng):
    found = failures(analyze(*fault(*shots, size, rng)))
    assert re.search(words, found["stationarity"])


@pytest.mark.parametrize(
    ("stretch", "shift", "words"),
    [
        (np.s_[3000:], 1, r"1 shot\(s\) earlier, from about shot (299\d|300\d) to 399\d"),
        (np.s_[1000:1060], -2, r"2 shot\(s\) later, from about shot (99\d|100\d) to 10[56]\d"),
        (np.s_[:], 3, r"3 shot\(s\) earlier, over most of the run"),
        (np.s_[200:], -1, r"1 shot\(s\) later, over most of the run"),
    ],
)
def test_outcomes_out_of_step_are_placed(shots, stretch, shift, words):
    outcome = shots[1].copy()
    outcome[stretch] = np.roll(outcome, shift)[stretch]
    found = failures(analyze(shots[0], outcome))
    assert re.search(words, found["pairing"])
    assert set(found) <= {"pairing", "signal"}


def test_a_shuffled_stretch_of_a_lattice_is_found(rng):
    record, state = scenes.ring().draw(1000, rng)
    state[600:640] = rng.permutation(state[600:640])
    assert "pairing" in failures(ps.analyze(ps.make_run(record, state[:, :6], dt=0.1, periodic=True)))


@pytest.mark.parametrize(("per_period", "fails"), [(19, False), (10, False), (4, True)])
def test_sampling_fails_where_it_costs_variance(per_period, fails, rng):
    scene = scenes.oscillator(2 * np.pi / per_period / 0.05, dt=0.05, samples=100)
    assert (scene.conditional[0, 0] > 1.04 * ps.theory.steady_covariances(scene.drift[0, 1]).v_x) == fails
    record, state = scene.draw(2000, rng)
    assert list(failures(analyze(record, state[:, 0]))) == ["sampling"] * fails


def test_a_failed_check_stands_beside_the_headline_and_strict_makes_it_an_error(shots, cli, tmp_path):
    np.savez("shots.npz", record=shots[0][:1000], outcome=shots[1][:1000], dt=0.05)
    assert cli("analyze shots.npz --strict --method wiener").status == 0
    assert cli("analyze shots.npz --readout-noise 1 --method wiener").status == 0
    reply = cli("analyze shots.npz --readout-noise 1 --strict --method wiener --report page.html")
    assert (reply.status, "physical_bounds failed" in reply.err) == (1, True)
    assert reply.out.split("\n\n")[2].startswith("CHECK FAILED, physical_bounds")
    assert "is an upper bound" not in reply.out
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.index("Check failed, physical_bounds") < page.index("<table>")


def test_runs_and_sweeps_can_be_strict_too(cli):
    deaf = "oscillator --shots 200 --seed 1 --set duration=1 --strict --json"
    assert cli(f"run {deaf} --set efficiency=0").status == 1
    reply = cli(f"sweep {deaf} efficiency=0,1")
    (check,) = (one for one in json.loads(reply.out)["checks"] if one["passed"] is False)
    assert (reply.status, check["name"], check["message"][:15]) == (1, "signal", "At efficiency=0")


@pytest.mark.parametrize(
    ("spoil", "name", "words"),
    [
        (lambda record, outcome: (record, np.clip(outcome, -3.5, 3.5)), "clipping", "final measurement clips"),
        (lambda record, outcome: (np.tile(record[:500], (8, 1, 1)), np.tile(outcome[:500], 8)), "pairing", "repeat"),
        (lambda record, outcome: (record * np.resize([1, 1.2], (4000, 1, 1)), outcome), "stationarity", "shot to shot"),
        (lambda record, outcome: (record, np.append(outcome[:-1], 9.9e37)), "glitches", "Shot 3999 alone"),
    ],
)
def test_other_ways_to_mislead_are_named(shots, spoil, name, words):
    assert words in failures(analyze(*spoil(*shots)))[name]


@pytest.mark.parametrize("unit", [1e-22, 1e20])
def test_the_checks_do_not_depend_on_the_units(shots, unit, rng):
    record, outcome = scenes.spikes(*shots, 20, rng)
    plain, scaled = (analyze(size * record, size * outcome) for size in (1, unit))
    found, expected = ([one.statistic or 0 for one in result.checks] for result in (scaled, plain))
    assert found == pytest.approx(expected, rel=0.02)
    assert scaled.left_out.tolist() == plain.left_out.tolist()


@pytest.mark.parametrize("every", [4, 50])
def test_stray_outcomes_are_counted(shots, every, rng):
    outcome = shots[1].copy()
    outcome[::every] = rng.permutation(outcome[::every])
    found = failures(analyze(shots[0], outcome))
    share = float(re.search(r"About ([\d.]+) %", found.pop("pairing"))[1]) / 100
    assert (share, found) == (pytest.approx(1 / every, abs=4 / (4000 * every) ** 0.5), {})


@pytest.mark.parametrize("kind", ["heavy tails", "two noises", "noise that grows", "bent"])
def test_other_wide_residuals_are_no_strays(shots, kind, rng):
    record, outcome = shots
    more = {
        "heavy tails": rng.standard_t(3, 4000),
        "two noises": rng.normal(0, 3, 4000) * (rng.random(4000) < 0.1),
        "noise that grows": 0.4 * outcome * rng.normal(size=4000),
        "bent": -outcome * (abs(outcome) > 2 * outcome.std()),
    }[kind]
    assert "pairing" not in failures(analyze(record, outcome + more))


def test_shots_that_repeat_give_no_bound(shots):
    result = analyze(*(one[:100].repeat(2, 0) for one in shots))
    assert ("pairing" in failures(result), result.upper_bound) == (True, False)


@pytest.mark.parametrize("spike", [0, 100])
def test_a_rare_label_is_searched_for_glitches(shots, spike):
    record, outcome = (one[:1000].copy() for one in shots)
    record[990, ..., 70] += spike * record.std()
    run = ps.make_run(record, outcome, dt=0.05, label=["usual"] * 975 + ["rare"] * 25)
    assert list(failures(ps.analyze(run, method="wiener"))) == ["glitches"] * bool(spike)


def test_an_input_that_all_shots_share_hides_no_step(shots):
    record = shots[0].copy()
    record[2000:, ..., :60] += record.std()
    run = ps.make_run(record, shots[1], dt=0.05, input=np.sin(np.arange(140)) * np.ones_like(record))
    assert "offset" in failures(ps.analyze(run, method="wiener"))["stationarity"]


def test_a_saved_filter_of_a_lattice_notices_one_detectors_gain():
    first, second = (ps.simulate(ps.Lattice(sites=4), shots=500, dt=0.2, seed=seed).run for seed in (0, 1))
    saved = ps.design(first, method="wiener")
    assert failures(ps.analyze(second, filter=saved)) == {}
    second.record.values[:, 0] *= 1.2
    assert list(failures(ps.analyze(second, filter=saved))) == ["given_filter"]
