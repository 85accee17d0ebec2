import numpy as np
import pytest
import reference
from reference import within

import postselect as ps


@pytest.mark.parametrize(
    ("exact", "gain", "offset"),
    [
        (reference.Oscillator(), 1, 0),
        (reference.Oscillator(0.2, 2, 0.4), -3e-4, 0.7),
        (reference.Oscillator(12, 0.5, 0.9, angle=np.pi / 2), 250, -1e4),
        (reference.Oscillator(3, 0.05, 1, dt=0.2, samples=400, substeps=4), 1, 0),
    ],
)
def test_the_learned_filter_is_within_one_percent_of_the_exact_one(exact, gain, offset):
    record, outcome = exact.draw(10_000, seed=1)
    result = ps.analyze(ps.make_run(gain * record + offset, outcome, dt=exact.dt), method="wiener")
    assert result.conditional_variance.value <= 1.01 * np.mean((outcome - record @ exact.taps) ** 2)
    assert within(result.conditional_variance, exact.conditional_variance)
    assert within(result.unconditional_variance, exact.covariance[-1, -1])
    assert result.warnings == []


@pytest.mark.parametrize("method", ["wiener", "record", "auto"])
def test_gain_sign_and_offset_change_nothing(small_run, method):
    small_result = ps.analyze(small_run, method=method)
    changed = ps.analyze(small_run.assign(record=-2.5e-6 * small_run.record.astype(float) + 3), method=method)
    assert changed.estimator.values == pytest.approx(small_result.estimator.values, abs=1e-3)
    assert changed.comparison[0].residual_variance.value == pytest.approx(
        small_result.comparison[0].residual_variance.value, rel=1e-4
    )


def test_an_estimator_never_saw_its_own_outcome(small_run):
    small_result = ps.analyze(small_run, method="wiener")
    outcome = small_run.outcome.copy()
    outcome[17] += 5
    changed = ps.analyze(small_run.assign(outcome=outcome), method="wiener").estimator.values[:, 0]
    before = small_result.estimator.values[:, 0]
    assert changed[17] == pytest.approx(before[17], abs=1e-5)
    assert abs(changed[18] - before[18]) > 1e-4


@pytest.mark.long
def test_error_bars_cover_the_truth_two_times_in_three():
    exact = reference.Oscillator(dt=0.2, samples=25)
    runs = (ps.make_run(*exact.draw(1000, seed), dt=0.2) for seed in range(100))
    found = [ps.analyze(run, method="wiener").conditional_variance for run in runs]
    pulls = np.array([(one.value - exact.conditional_variance) / one.error for one in found])
    # 100 unit normals have a spread of 1 ± 0.07.
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.21)


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_outcomes_give_the_unconditional_variance_and_a_warning(seed):
    record, outcome = reference.Oscillator(dt=0.2, samples=50).draw(2000, seed)
    result = ps.analyze(ps.make_run(record, np.random.default_rng(seed).permutation(outcome), dt=0.2))
    assert result.conditional_variance == result.unconditional_variance
    assert result.conditional_variance.value == pytest.approx(outcome.var(ddof=1))
    assert "predicts nothing" in result.warnings[0]


def test_each_quadrature_gets_its_own_filter():
    result = ps.analyze(ps.simulate(ps.Oscillator(), shots=9000, dt=0.2, measure="all", seed=5).run)
    assert list(result.quadratures) == ["x", "p", "x(45°)"]
    assert within(result.quadratures["x"].conditional_variance, 0.394958)
    assert within(result.quadratures["p"].conditional_variance, 0.883130)


def test_a_glitch_and_a_drift_are_pointed_out():
    record, outcome = reference.Oscillator(dt=0.2, samples=25).draw(6000, seed=2)
    glitch = outcome + 30 * (np.arange(6000) == 123)
    assert "Shot 123 alone" in " ".join(ps.analyze(ps.make_run(record, glitch, dt=0.2)).warnings)
    drifting = outcome + np.linspace(-1.5, 1.5, 6000)
    assert "drifts" in " ".join(ps.analyze(ps.make_run(record, drifting, dt=0.2)).warnings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: run.isel(shot=slice(12)), "Too few shots"),
        (lambda run: run.assign(outcome=0 * run.outcome), "outcome is the same"),
        (lambda run: run.assign(record=0 * run.record + 1), "record is the same"),
        (lambda run: run.assign(record=run.record.where(run.time < 3)), "NaN at shot 0, site 0, sample 30"),
    ],
)
def test_hopeless_runs_are_refused(small_run, change, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.analyze(change(small_run))


def test_measured_correlators_match_the_independent_model():
    exact = reference.Oscillator(dt=0.25, samples=12)
    record, outcome = exact.draw(20_000, seed=3)
    measured = ps.correlators(ps.make_run(record + 5, outcome - 2, dt=0.25))
    pulls = ((measured.S - exact.covariance[:-1, :-1]) / measured.S_error).values
    assert np.abs(pulls).max() < 4.5
    assert 0.6 < pulls.std() < 1.4
    assert np.abs((measured.g[0] - exact.covariance[-1, :-1]) / measured.g_error[0]).max() < 4.5


@pytest.mark.parametrize(
    ("angles", "counts"),
    [
        ([0, 3e-6], [600]),
        ([0, -4e-7, 9e-6, 0], [600]),
        ([0, 1e-3], [300, 300]),
        ([np.pi / 2, np.float32(np.pi / 2), 0], [200, 400]),
    ],
)
def test_close_angles_are_merged_or_kept_apart_and_no_shot_vanishes(small_run, small_result, angles, counts):
    run = small_run.assign(angle=("shot", np.resize(np.array(angles, float), 600)))
    assert [one.shots for one in ps.analyze(run, method="wiener").quadratures.values()] == counts
    if len(counts) == 1:
        assert small_result.filter.apply(run).equals(small_result.filter.apply(small_run))


def test_the_nonlinear_filter_never_saw_its_own_outcome(small_run):
    changed = small_run.assign(outcome=small_run.outcome + 5 * (np.arange(600) == 17)[:, None])
    before, after = (ps.analyze(run, method="nonlinear").estimator.values[:, 0] for run in (small_run, changed))
    assert after[17] == pytest.approx(before[17], abs=1e-9)
    assert abs(after[18] - before[18]) > 1e-4
