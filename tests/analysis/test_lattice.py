"""Correlators of lattices, from many shots and from one."""

import numpy as np
import pytest
from matplotlib import pyplot
from reference import within

import postselect as ps

SHOT = {"duration": 6, "dt": 0.2}


def exact(model, quadrature=1, **shot):
    """The conditional covariance of x (0) or p (1), from the Riccati recursion."""
    shot = SHOT | shot
    sites = model.geometry.sites
    made = ps.simulate(model, shots=1, keep="covariances", times=[shot["duration"]], **shot)
    return made.covariances.values[0, 0].reshape(2, sites, 2, sites)[quadrature, :, quadrature]


def simulate(model, shots, seed=0, **more):
    return ps.simulate(model, shots=shots, seed=seed, **SHOT | more).run


def assert_close(found, truth, errors=4.5):
    assert np.abs((found.value.values - truth) / found.error.values).max() < errors


@pytest.fixture(scope="module")
def ring():
    return ps.analyze(simulate(ps.Lattice(sites=32), 6000))


@pytest.fixture(scope="module")
def sample():
    return ps.analyze(simulate(ps.Lattice(sites=20_000), 1))


@pytest.fixture(scope="module")
def profile():
    return exact(ps.Lattice(sites=32))[0, :17]


def test_a_ring_gives_the_whole_profile(ring, profile):
    assert_close(ring.correlator(), profile)
    assert_close(ring.correlator(form="estimators"), profile)
    assert_close(ring.covariance(), exact(ps.Lattice(sites=32)))
    assert_close(
        ring.correlator(form="unconditional"),
        ps.unconditional(ps.Lattice(sites=32), [6]).covariances.values[0, 32, 32:49],
    )
    assert ring.correlator().error.max() < 0.003
    assert ring.conditional_variance.value == pytest.approx(float(ring.correlator().value[0]))
    assert ring.warnings == []
    scores = {score.method: score for score in ring.comparison}
    assert scores["wiener"].excess.value < 0.003 * profile[0]


def test_two_dimensional_bins_recover_a_pair(ring, profile):
    binning = ring.binned_pair(3, 4, bins=30)
    assert within(binning.covariance, profile[1])
    assert ring.binned_pair(3, 4, bins=1).covariance.value == pytest.approx(np.cov(ring.run.outcome[:, 3:5].T)[0, 1])
    inside = binning.ensemble(15, 14).outcome[:, 3:5]
    assert float(binning.table.covariance[15, 14]) == pytest.approx(np.cov(inside.T)[0, 1])


def test_a_window_selects_shots(ring, profile):
    selection = ring.select({0: (-1, 1), 5: (0, np.inf)})
    estimator = ring.estimator.values
    accepted = np.flatnonzero((np.abs(estimator[:, 0]) < 1) & (estimator[:, 5] >= 0))
    assert list(selection.run.shot) == list(accepted)
    assert selection.acceptance.value == len(accepted) / 6000
    assert within(selection.conditional_variance[0], profile[0])
    assert within(selection.variance[0], profile[0] + estimator[accepted, 0].var())
    with pytest.raises(ps.InputError, match="accepts 0 of 6000"):
        ring.select((100, 101))


@pytest.mark.long
def test_the_correlation_length_and_the_memory_time():
    result = ps.analyze(simulate(ps.Lattice(sites=96, j0=2.03), 6000, duration=30, dt=0.5))
    length, memory = result.correlation_length(), result.memory_time
    assert within(length, 1 / np.arccosh(1.015), 3)
    assert within(memory, ps.theory.memory_time(0.03), 3)
    assert max(length.error / length.value, memory.error / memory.value) < 0.15


@pytest.mark.parametrize(
    ("model", "quadrature"),
    [
        (ps.Lattice(sites="6x4", j0=4.5), 1),
        (ps.Lattice(sites="3x3x2", j0=7), 0),
        (ps.Lattice(sites=6, periodic=False), 0),
        (ps.Lattice(sites=8, disorder=0.7), 1),
        (ps.Lattice(sites="2x3", periodic=False, j0=4), 1),
    ],
)
@pytest.mark.long
def test_any_lattice_gives_its_whole_covariance(model, quadrature):
    result = ps.analyze(simulate(model, 5000, measure="xp"[quadrature]))
    truth = exact(model, quadrature)
    assert_close(result.covariance(), truth)
    index = np.arange(len(truth)).reshape(model.geometry.shape)
    ends = slice(None) if model.geometry.periodic else slice(1, None)
    along = [np.moveaxis(truth[index, np.roll(index, 1, axis)], axis, 0)[ends].ravel() for axis in range(index.ndim)]
    assert_close(result.correlator().sel(distance=1), np.concatenate(along).mean())


@pytest.mark.long
def test_a_coupling_that_the_geometry_does_not_show_is_found():
    hopping = np.zeros((40, 40))
    hopping[np.arange(40), (np.arange(40) + 20) % 40] = 1.5
    result = ps.analyze(simulate(ps.Lattice(hopping=hopping), 3000))
    assert within(result.conditional_variance, exact(ps.Lattice(hopping=hopping))[0, 0])
    assert result.conditional_variance.error < 0.015


def test_a_ring_with_a_flux_gets_a_lopsided_filter():
    hopping = np.exp(0.8j) * np.roll(np.eye(12), 1, 0)
    model = ps.Lattice(hopping=hopping + hopping.conj().T)
    result = ps.analyze(simulate(model, 4000).assign_attrs(lattice_periodic=1))
    assert_close(result.correlator(), exact(model)[0, :7])


def test_detectors_that_differ_get_their_own_filters():
    run = simulate(ps.Lattice(sites=8), 4000)
    gains = np.array([1, -1, 2, 0.5, 1, -3, 1, 1])[:, None]
    result = ps.analyze(run.assign(record=gains * run.record + gains**2))
    assert "Each site got its own filter" in result.warnings[0]
    assert_close(result.correlator(), exact(ps.Lattice(sites=8))[0, :5])


def test_one_shot_is_enough(sample, profile):
    assert_close(sample.correlator().isel(distance=slice(17)), profile)
    assert sample.correlator().error.max() < 0.008
    assert within(sample.binned(100).variance, profile[0])
    assert within(sample.binned_pair(0, 1, bins=40).covariance, profile[1])
    check = sample.separations()
    assert_close(check, profile[0])
    assert check.block_error.sel(separation=64) == pytest.approx(sample.conditional_variance.error, rel=0.3)
    assert sample.warnings == []


@pytest.mark.parametrize(("sites", "shots"), [("90x80", 1), (600, 6)])
def test_a_few_shots_of_a_torus_or_ring(sites, shots):
    result = ps.analyze(simulate(ps.Lattice(sites=sites, j0=5), shots))
    small = ps.Lattice(sites="12x12" if shots == 1 else 12, j0=5)
    assert_close(result.correlator().isel(distance=slice(3)), exact(small)[0, :3])


@pytest.mark.parametrize(("sites", "shots"), [(16, 300), (4000, 1)])
@pytest.mark.long
def test_error_bars_cover_the_truth(sites, shots):
    truth, pulls = exact(ps.Lattice(sites=16), duration=4, dt=0.4)[0, :4], []
    for seed in range(30):
        run = simulate(ps.Lattice(sites=sites), shots, seed, duration=4, dt=0.4)
        found = (
            ps.analyze(run.drop_attrs(deep=False).assign_attrs(lattice_periodic=1)).correlator().isel(distance=slice(4))
        )
        pulls.append((found.value.values - truth) / found.error.values)
    # 120 nearly independent unit normals have a spread of 1 ± 0.07.
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.22)


def test_blocks_shorter_than_the_correlations_are_pointed_out():
    run = simulate(ps.Lattice(sites=6400), 1)
    uneven = run.outcome + 2 * np.sin(np.arange(6400) / 150)
    assert "still grows" in " ".join(ps.analyze(run.assign(outcome=uneven)).warnings)


@pytest.mark.parametrize("shots", [1, 200])
def test_outcomes_of_another_run_predict_nothing(shots):
    run = simulate(ps.Lattice(sites=4000 // shots), shots)
    result = ps.analyze(run.assign(outcome=simulate(ps.Lattice(sites=4000 // shots), shots, seed=1).outcome))
    assert "predicts nothing" in result.warnings[0]
    assert result.correlator().equals(result.correlator(form="unconditional"))


@pytest.mark.parametrize("method", ["record", "regression", "quantum"])
def test_other_routes_on_a_ring(ring, method):
    result = ps.analyze(ring.run, method=method)
    analytic = next(score for score in ring.comparison if score.method == "analytic")
    assert result.conditional_variance.value == pytest.approx(analytic.residual_variance.value, rel=1e-3)
    if method == "record":
        for name, truth in {"j0": 3, "j": 1, "eta_gamma_squared": 1}.items():
            assert within(ps.Estimate(**result.filter.info["parameters"][name]), truth)


def test_the_analytic_kernel_is_the_closed_form_around_every_site():
    run = simulate(ps.Lattice(sites=9), 300, duration=10, dt=0.02)
    taps = ps.design(run, method="analytic").taps(site=4)[0]
    expected = 0.04 * np.roll(ps.theory.lattice_filters(taps.lag.values, 9, 3)[1].T, 4, axis=0)
    assert taps.values / taps.values[4, 0] == pytest.approx(expected / expected[4, 0], abs=2e-3)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_lattice_filter_is_saved_and_serves_another_run(periodic, tmp_path):
    model = ps.Lattice(sites=6, periodic=periodic)
    designed, other = ps.design(simulate(model, 4000)), simulate(model, 500, seed=1)
    designed.save(tmp_path / "filter.nc")
    assert ps.load_filter(tmp_path / "filter.nc").apply(other).equals(designed.apply(other))
    assert within(ps.analyze(other, filter=tmp_path / "filter.nc").conditional_variance, exact(model).diagonal().mean())
    with pytest.raises(ps.InputError, match="geometry"):
        designed.apply(simulate(ps.Lattice(sites="2x3", j0=5), 2))


@pytest.mark.long
def test_lattices_are_drawn_and_reported(ring, sample, tmp_path):
    for figure in (ring.plot(), sample.plot(), ring.filter.plot(), ring.binned_pair(0, 1).plot()):
        figure.canvas.draw()
        assert all(axes.get_ylabel() for axes in figure.axes)
        pyplot.close(figure)
    sample.report(tmp_path / "report.html")
    assert "K(r, T)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_foreign_ring_needs_the_flag_for_one_shot(cli, sample, profile):
    np.savez("ring.npz", record=sample.run.record[:, :5000], outcome=sample.run.outcome[:, :5000])
    assert "--periodic" in cli("analyze ring.npz").err
    assert "has 6 sites" in cli("analyze ring.npz --periodic --shape 2x3").err
    found = cli("analyze ring.npz --periodic --json").json["correlator"]
    assert found["distance"][:2] == [0, 1]
    assert abs(found["value"][1] - profile[1]) < 4 * found["error"][1]


@pytest.mark.parametrize(("sites", "periodic", "shots"), [(8, False, 300), (16, True, 100), (4000, True, 1)])
def test_no_outcome_bears_on_its_own_estimator(sites, periodic, shots):
    run = simulate(ps.Lattice(sites=sites, periodic=periodic), shots)
    changed, own = run.outcome.copy(), np.s_[0, 1300:1500] if shots == 1 else np.s_[17]
    changed[own] += 5
    before, after = (ps.analyze(one).estimator.values for one in (run, run.assign(outcome=changed)))
    assert after[own] == pytest.approx(before[own], abs=2e-4)
    assert np.abs(after - before).max() > 0.01


def test_a_variance_with_the_filters_noise_taken_off_is_not_called_a_bound(ring):
    assert (ring.upper_bound, "upper bound" in str(ring)) == (False, False)
    assert any("not a bound" in sentence for sentence in ring.assumptions)
