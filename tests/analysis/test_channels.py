"""Several detectors, several outcomes, and logged inputs."""

import json

import numpy as np
import pytest
import scenes
import scipy.signal
from reference import thermal_trace, within

import postselect as ps


def failed(result):
    return [one.name for one in result.checks if one.passed is False]


def assert_nearly_exact(result, scene, record, state, excess=0.01):
    assert result.conditional_variance.value == pytest.approx(scene.exact_score(record, state), rel=excess)
    assert within(result.conditional_variance, scene.conditional[0, 0])
    assert failed(result) == []


@pytest.fixture(scope="module")
def driven():
    scene = scenes.driven()
    record, state = scene.draw(4000, np.random.default_rng(1))
    run = ps.make_run(0.2 + 1e-3 * record[:, 0], state[:, 0], dt=0.1, input=5 + 300 * record[:, 1])
    return scene, record, state, ps.analyze(run)


def test_the_generator_gives_the_reference_variance():
    assert scenes.oscillator(dt=0.05, samples=200).conditional[0, 0] == pytest.approx(0.393193, abs=2e-6)


def test_i_and_q_are_two_channels(cli, rng):
    record, state = (scene := scenes.heterodyne()).draw(4000, rng)
    mixed = (3 - 2j + record[:, 0] + 1j * record[:, 1]) * np.exp(0.9j)
    assert_nearly_exact(ps.analyze(ps.make_run(mixed, state[:, 0], dt=0.1)), scene, record, state)
    np.savez("iq.npz", I=mixed.real, Q=mixed.imag, outcome=state[:, 0], dt_s=0.1)
    both, one = (cli(f"analyze iq.npz --json {flags}").json for flags in ("", "--iq principal"))
    assert both["warnings"] == []
    assert one["conditional_variance"]["value"] > 1.2 * both["conditional_variance"]["value"]


def test_what_takes_one_channel_still_takes_i_and_q(cli, rng):
    record, state = scenes.oscillator().draw(1000, rng)
    mixed = (record[:, 0] + 1j * rng.normal(size=(1000, 60)) / 0.1**0.5) * np.exp(0.4j)
    np.savez("iq.npz", record=mixed, outcome=state[:, 0], dt_s=0.1)
    expected = cli("design iq.npz --iq principal -o filter.nc --json").json["conditional_variance"]
    for flags in ("--method record", "--method analytic --model h0=1", "--filter filter.nc"):
        found = cli(f"analyze iq.npz --json {flags}").json
        assert found["conditional_variance"]["value"] == pytest.approx(expected["value"], rel=0.02)
        assert "principal axis" in found["warnings"][0]
    with pytest.warns(ps.PostselectWarning, match="principal axis"):
        assert ps.load_filter("filter.nc").apply(ps.read("iq.npz")).shape == (1000, 1)


def test_mixing_down_keeps_both_quadratures(cli, rng):
    record, state = (scene := scenes.oscillator(20, dt=0.015, samples=300, substeps=3)).draw(2500, rng)
    np.savez("fast.npz", record=record, outcome=state[:, 0], dt=0.015)
    line = f"analyze fast.npz --json --demodulate {20 / 2 / np.pi} --decimate 11"
    both, *ones = (
        cli(f"{line} {flags}").json["conditional_variance"] for flags in ("", "--phase principal", "--iq principal")
    )
    assert both["value"] == pytest.approx(scene.exact_score(record, state), rel=0.03)
    assert ones[0] == ones[1]
    assert ones[0]["value"] > 1.3 * both["value"]


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_witness_removes_the_noise_that_it_sees(order, rng):
    record, state = (scene := scenes.witnessed()).draw(4000, rng)
    gains = np.array([[1e-4], [-50]])
    run = ps.make_run((gains * record + 7 * gains**2)[:, order], state[:, 0], dt=0.1)
    assert_nearly_exact(result := ps.analyze(run), scene, record, state)
    alone = ps.analyze(ps.make_run(record[:, 0], state[:, 0], dt=0.1))
    assert alone.conditional_variance.value > 1.5 * result.conditional_variance.value


def test_a_logged_input_is_used(driven):
    scene, record, state, result = driven
    assert_nearly_exact(result, scene, record, state)
    assert any("logged inputs" in sentence for sentence in result.assumptions)
    assert ps.analyze(result.run.drop_vars("input")).conditional_variance.value > 1.5 * scene.conditional[0, 0]


def test_feedback_and_a_fixed_pulse_change_nothing(rng):
    """The one is a function of the record and the other is the same in every shot, so neither tells anything new."""
    record, state = (scene := scenes.oscillator()).draw(3000, rng)
    sent = scipy.signal.lfilter([0, 0.1], [1, -0.9], record[:, 0])
    inputs = np.stack([sent, np.broadcast_to(np.arange(60) > 50, sent.shape), 0 * sent], axis=1)
    assert_nearly_exact(ps.analyze(ps.make_run(record, state[:, 0], dt=0.1, input=inputs)), scene, record, state)


def test_the_answer_to_a_late_logged_pulse_is_no_leak(rng):
    record, state = scenes.oscillator().draw(4000, rng)
    sent = rng.normal(size=(4000, 1)) * (np.arange(60) >= 56)
    moved = 1.5 * sent.cumsum(1)
    result = ps.analyze(ps.make_run(record[:, 0] + 2 * moved, state[:, 0] + moved[:, -1], dt=0.1, input=sent))
    assert within(result.conditional_variance, scenes.oscillator().conditional[0, 0])
    assert failed(result) == []


def test_one_channel_predicts_two_outcomes(cli, rng):
    record, state = (scene := scenes.two_modes()).draw(5000, rng)
    np.savez("two.npz", record=record[:, 0], a=state[:, 0], b=state[:, 2], dt=0.1)
    result = ps.analyze(ps.read("two.npz", outcome="a,b"))
    found = result.covariance()
    assert np.abs((found.value - scene.conditional[::2, ::2]) / found.error).max() < 4
    listed = cli("analyze two.npz --outcome a,b --json").json["outcomes"]
    for entry, one in zip((0, 2), listed, strict=True):
        assert one["conditional_variance"]["value"] == pytest.approx(scene.exact_score(record, state, entry), rel=0.015)
    assert (result.estimator.dims, result.upper_bound, failed(result)) == (("shot", "target"), False, [])


@pytest.mark.parametrize("outcomes", [[3], [0, 5], list(range(6))])
def test_many_channels_in_any_order_predict_any_outcomes(outcomes, rng):
    record, state = (scene := scenes.ring(periodic=False, dt=0.2, samples=25)).draw(6000, rng)
    channels = np.concatenate([record, rng.normal(size=(6000, 5, 25))], axis=1)[:, rng.permutation(11)]
    result = ps.analyze(ps.make_run(channels, state[:, outcomes], dt=0.2))
    exact = np.mean([scene.exact_score(record, state, entry) for entry in outcomes])
    assert result.conditional_variance.value == pytest.approx(exact, rel=0.04)
    assert within(result.conditional_variance, scene.conditional.diagonal()[outcomes].mean())


def test_a_ring_whose_gains_and_offsets_differ_keeps_one_filter(rng, tmp_path):
    record, state = (scene := scenes.ring()).draw(1500, rng)
    gains = np.array([0.8, 1.1, 1.0, 1.25, 0.9, 1.05])[:, None]
    result = ps.analyze(ps.make_run(gains * record + 30 * gains, state[:, :6], dt=0.1, periodic=True))
    exact = np.mean([scene.exact_score(record, state, entry) for entry in range(6)])
    assert result.conditional_variance.value == pytest.approx(exact, rel=0.008)
    assert "range" in result.filter.info
    assert result.warnings == []
    result.filter.save(tmp_path / "filter.nc")
    assert ps.load_filter(tmp_path / "filter.nc").apply(result.run).equals(result.filter.apply(result.run))


def test_a_filter_with_an_input_is_saved_applied_and_streamed(driven, tmp_path):
    result, run = driven[3], driven[3].run
    result.filter.save(tmp_path / "filter.nc")
    ps.write(run, tmp_path / "run.nc")
    loaded, stored = ps.load_filter(tmp_path / "filter.nc"), ps.read(tmp_path / "run.nc")
    estimator = loaded.apply(stored.drop_vars("outcome")).values
    assert estimator == pytest.approx(result.filter.apply(run).values)
    stream = loaded.stream()
    pieces = zip(np.split(run.record.values[3, 0], 4), np.split(run.input.values[3, 0], 4), strict=True)
    assert [stream.process(*piece) for piece in pieces][-1][-1] == pytest.approx(estimator[3, 0])
    again = ps.analyze(stored, filter=loaded)
    assert again.conditional_variance.value == pytest.approx(result.conditional_variance.value, rel=0.01)
    assert again.warnings == []
    with pytest.raises(ps.InputError, match=r"1 logged input.*--input"):
        loaded.apply(run.drop_vars("input"))
    with pytest.raises(ps.InputError, match="`input` must hold"):
        stream.process(np.zeros(3))


def test_an_export_has_a_branch_for_each_channel(driven, cli, tmp_path):
    run = driven[3].run
    np.savez("run.npz", record=run.record[:, 0], drive=run.input[:, 0], outcome=run.outcome, dt=0.1)
    found = cli("analyze run.npz --input drive --export filter.json --json").json
    exported = json.loads((tmp_path / "filter.json").read_text())
    assert (exported["axes"], found["export"]["taps"]) == (["channel"], 60)
    signals = [run.record.values[:, 0], run.input.values[:, 0]]
    outputs = (
        scipy.signal.sosfilt(sos, signal - level)[:, -1]
        for sos, signal, level in zip(exported["sos"], signals, exported["level"], strict=True)
    )
    left = np.mean((run.outcome.values[:, 0] - exported["offset"] - sum(outputs)) ** 2)
    assert left == pytest.approx(found["conditional_variance"]["value"], rel=0.01)


def test_a_given_filter_notices_that_one_channel_has_changed(rng):
    record, state = scenes.witnessed().draw(2000, rng)
    designed = ps.design(ps.make_run(record[:1000], state[:1000, 0], dt=0.1))
    for gains, expected in (([[2], [2]], []), ([[1], [1.3]], ["given_filter"])):
        assert (
            failed(ps.analyze(ps.make_run(gains * record[1000:], state[1000:, 0], dt=0.1), filter=designed)) == expected
        )


def test_a_witness_helps_to_predict_a_trace(rng):
    pickup = thermal_trace([(0.05, 0.2, 9)], 20_001, 1, seed=1, noise=0)
    trace = thermal_trace([(0.1, 0.005, 1)], 20_000, 1, seed=2) + pickup[:-1]
    alone = ps.analyze(ps.make_run(trace, dt=1))
    helped = ps.analyze(ps.make_run(trace, dt=1, input=pickup[1:]))
    bare = ps.analyze(ps.make_run(trace - pickup[:-1], dt=1)).unexplained_fraction.value * np.var(trace - pickup[:-1])
    assert helped.unexplained_fraction.value * trace.var() == pytest.approx(bare, rel=0.08)
    assert alone.unexplained_fraction.value > 3 * helped.unexplained_fraction.value


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--input short", "must be sampled as the record is"),
        ("--input each", "use --label"),
        ("--label drive", "use --input"),
        ("--input record", "both the record and the input"),
        ("--input absent", "no array called absent"),
        ("--input broken", "input holds NaN at shot 7"),
        ("--input drive --method record", "no inputs"),
    ],
)
def test_bad_inputs_are_named(cli, flags, cause, rng):
    record, drive = rng.normal(size=(2, 50, 20))
    broken = np.where(np.arange(50)[:, None] == 7, np.nan, drive)
    np.savez(
        "a.npz", record=record, outcome=record[:, -1], drive=drive, short=drive[:, :7], each=drive[:, 0], broken=broken
    )
    assert cause in cli(f"analyze a.npz {flags}").err


def test_inputs_follow_the_record_through_cutting_and_cleaning(tmp_path, rng):
    signal, drive = rng.normal(size=(2, 1200))
    np.savetxt(tmp_path / "scope.csv", np.c_[np.arange(1200), signal, drive], delimiter=",", header="t (s),CH1,CH2")
    run = ps.clean(ps.read(tmp_path / "scope.csv", input="CH2", shot_length=41, outcome="last"), until=30, decimate=3)
    assert run.record.shape == run.input.shape == (29, 1, 10)
    assert run.input.values[:, 0] == pytest.approx(drive[: 29 * 41].reshape(29, 41)[:, :30].reshape(29, 10, 3).mean(2))
    assert run.outcome.values[:, 0] == pytest.approx(signal[40::41])
