import re

import numpy as np
import pytest
import reference

import postselect as ps


def test_the_analytic_filter_has_the_exact_shape_at_any_gain():
    exact = reference.Oscillator(2, 0.7, 0.6, samples=80)
    record, outcome = exact.draw(4000, seed=0)
    model = ps.Oscillator(h0=2, gamma=0.7, efficiency=0.6)
    designed = ps.design(ps.make_run(9 - 4 * record, outcome, dt=0.05, angle=0), method="analytic", model=model)
    taps = designed.taps().values[0, 0, ::-1]
    scale = taps @ exact.taps / (exact.taps @ exact.taps)
    assert taps / scale == pytest.approx(exact.taps, abs=1e-5)
    slope_error = np.sqrt(exact.conditional_variance / (4000 * np.var(record @ exact.taps)))
    assert -4 * scale == pytest.approx(1, abs=4 * slope_error)


def test_auto_never_uses_the_stations_model(small_run, small_result):
    wrong = small_run.assign_attrs(nominal_model='{"name": "oscillator", "h0": 5}')
    result = ps.analyze(wrong)
    assert result.conditional_variance == small_result.conditional_variance
    worst = result.comparison[-1]
    assert worst.method == "analytic"
    assert worst.excess.value > 5 * worst.excess.error


def test_a_saved_filter_gives_the_same_estimators(small_run, small_result, tmp_path):
    small_result.filter.save(tmp_path / "filter.nc")
    loaded = ps.load_filter(tmp_path / "filter.nc")
    assert loaded.apply(small_run).equals(small_result.filter.apply(small_run))
    assert (loaded.method, loaded.info) == (small_result.filter.method, small_result.filter.info)


def test_a_saved_filter_follows_a_new_gain_and_says_so(small_result):
    run = ps.simulate(ps.Oscillator(), shots=3000, duration=5, dt=0.1, seed=8).run
    same = ps.analyze(run, filter=small_result.filter)
    changed = ps.analyze(run.assign(record=1 - 2 * run.record), filter=small_result.filter)
    assert changed.conditional_variance.value == pytest.approx(same.conditional_variance.value, rel=1e-5)
    assert same.warnings == []
    assert re.search(r"scaled by -0\.[45]", changed.warnings[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: run.assign_coords(time=2 * run.time), "sample interval"),
        (lambda run: run.isel(site=[0, 0]).assign_attrs(lattice_shape=2), "geometry"),
        (lambda run: run.assign(angle=run.angle + np.pi / 2), "quadrature"),
        (lambda run: run.isel(time=slice(5)), "memory"),
    ],
)
def test_a_filter_that_does_not_fit_is_refused_by_name(small_run, small_result, change, cause):
    with pytest.raises(ps.InputError, match=cause):
        small_result.filter.apply(change(small_run))
