"""The routes beyond wiener and analytic, and their comparison."""

import numpy as np
import pytest
import qutip
import reference
from reference import within
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import postselect as ps
from postselect.models import regression
from postselect.models.gaussian import linear_system
from postselect.models.statespace.kalman import kalman_taps
from postselect.models.systems import equations_of


def parameter(result, name):
    return ps.Estimate(**result.filter.info["parameters"][name])


@pytest.fixture(scope="module")
def kerr():
    """A run through a detector with its own gain and offset, and the variance that the true means leave."""
    made = ps.simulate(ps.Oscillator(kerr=0.3), shots=6000, duration=4, dt=0.1, seed=1, keep="means", times=[4])
    run = made.run.assign(record=0.4 - 0.03 * made.run.record)
    return run, np.mean((run.outcome.values - made.means.values[..., 0]) ** 2)


@pytest.fixture(scope="module")
def learned(kerr):
    return ps.analyze(kerr[0])


@pytest.mark.parametrize("seed", range(5))
def test_auto_needs_only_500_shots(seed):
    exact = reference.Oscillator()
    record, outcome = exact.draw(500, seed)
    result = ps.analyze(ps.make_run(record, outcome, dt=0.05))
    assert result.conditional_variance.value < 1.05 * np.mean((outcome - record @ exact.taps) ** 2)
    assert result.filter.method == result.comparison[0].method
    assert f"auto chose {result.filter.method}" in result.reason


@pytest.mark.parametrize(
    "exact",
    [
        reference.Oscillator(),
        reference.Oscillator(6, 0.7, 0.5, angle=np.pi / 2),
        reference.Oscillator(-0.4, 3, 0.8, angle=np.pi / 4),
    ],
)
def test_the_record_alone_gives_the_filter_and_the_rates(exact):
    record, outcome = exact.draw(10_000, seed=2)
    result = ps.analyze(ps.make_run(2 - 7 * record, outcome, dt=0.05, angle=exact.angle), method="record")
    assert result.conditional_variance.value < 1.002 * np.mean((outcome - record @ exact.taps) ** 2)
    assert within(parameter(result, "h0"), abs(exact.h0))
    assert within(parameter(result, "eta_gamma_squared"), exact.efficiency * exact.gamma**2)
    assert within(result.memory_time, ps.theory.memory_time(exact.h0, exact.gamma, exact.efficiency))
    assert "not η and Γ apart" in result.filter.info["unidentified"][0]
    assert result.warnings == []


def test_the_record_filters_shape_owes_nothing_to_the_outcomes(small_run):
    noise = np.random.default_rng(0).normal(size=small_run.outcome.shape)
    one, other = (
        ps.design(run, method="record").taps().values.ravel()
        for run in (small_run, small_run.assign(outcome=noise - small_run.outcome))
    )
    assert other / other[0] == pytest.approx(one / one[0], abs=1e-12)


@pytest.mark.long
def test_the_errors_of_the_fitted_rates_match_their_scatter():
    exact, pulls = reference.Oscillator(1.5, dt=0.2, samples=40), []
    for seed in range(40):
        result = ps.analyze(ps.make_run(*exact.draw(300, seed), dt=0.2, angle=0), method="record")
        found = [(parameter(result, name), truth) for name, truth in (("h0", 1.5), ("eta_gamma_squared", 1))]
        pulls.append([(one.value - truth) / one.error for one, truth in found])
    assert np.sqrt(np.mean(np.square(pulls), 0)) == pytest.approx([1, 1], abs=0.35)


@pytest.mark.long
def test_two_damped_modes_are_fitted_to_a_trace_with_no_outcomes():
    trace = reference.thermal_trace([(3e3, 400, 2), (11e3, 900, 1)], 40_000, 1e-5, seed=3)
    result = ps.analyze(ps.make_run(trace, dt=1e-5), method="record")
    for name, hertz in {"h0_1": 3e3, "damping_1": 400, "h0_2": 11e3, "damping_2": 900}.items():
        assert within(parameter(result, name), 2 * np.pi * hertz)


def test_a_record_that_is_no_oscillator_is_pointed_out(kerr):
    assert "do not describe" in ps.analyze(kerr[0], method="record").warnings[0]
    with pytest.raises(ps.InputError, match="white noise"):
        ps.analyze(ps.simulate(ps.Oscillator(efficiency=0), shots=200, seed=0).run, method="record")


@pytest.mark.parametrize(
    "model",
    [
        ps.Oscillator(h0=2, efficiency=0.6, damping=0.3, bath_occupation=1, initial="coherent:1+1j"),
        ps.LargeSpin(loss=0.2, dephasing=0.1),
        ps.Circuit(g=1, g_sum=0.7, kappa=5, homodyne_phase=0.4),
        ps.Lattice(hopping=[[0, 1j], [-1j, 0]]),
    ],
)
def test_quantum_regression_gives_the_kalman_filter(model):
    system = linear_system(equations_of(model, 0))
    arguments = (system, np.eye(len(system.mean)), 0.1, 40)
    for one, other in zip(regression.linear_taps(*arguments), kalman_taps(*arguments), strict=True):
        assert one == pytest.approx(other, abs=1e-10)


def test_regression_on_a_master_equation_gives_it_too():
    settings = {"gamma": 0.5, "efficiency": 0.7, "damping": 0.2, "initial": "coherent:0.5-1j"}
    fock = regression.quantum_taps(equations_of(ps.Oscillator(**settings, levels=30), 2), 0.1, 20)
    gaussian = kalman_taps(linear_system(equations_of(ps.Oscillator(**settings), 2)), np.eye(2), 0.1, 20)
    for one, other in zip(fock, gaussian, strict=True):
        assert one == pytest.approx(other, abs=1e-4)


@pytest.mark.long
def test_auto_finds_a_nonlinearity_and_learns_most_of_it(kerr, learned):
    scores = {score.method: score for score in learned.comparison}
    linear, exact = scores["wiener"].residual_variance.value, kerr[1]
    assert learned.filter.method == "nonlinear"
    assert exact < learned.conditional_variance.value < exact + 0.4 * (linear - exact)
    assert scores["wiener"].excess.error < scores["wiener"].residual_variance.error


@pytest.mark.long
def test_filters_are_ranked_on_held_out_shots(kerr):
    cubic = make_pipeline(PolynomialFeatures(3), Ridge(0.1))
    scores = ps.compare(kerr[0], ["wiener", "regression", "quantum", "nonlinear"], regressor=cubic)
    assert [score.method for score in scores[:2]] == ["quantum", "nonlinear"]
    assert scores[0].residual_variance.value == pytest.approx(kerr[1], rel=0.005)
    assert scores[2].residual_variance.value == pytest.approx(scores[3].residual_variance.value, rel=0.01)
    assert not hasattr(cubic[-1], "coef_")


def test_an_own_regressor_is_never_pickled(small_run, tmp_path):
    designed = ps.design(small_run, method="nonlinear", regressor=Ridge())
    with pytest.raises(ps.InputError, match="cannot be saved"):
        designed.save(tmp_path / "filter.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_quantum_filter_fits_a_wrong_model_to_the_records(kerr):
    run = kerr[0].isel(shot=slice(1500))
    result = ps.analyze(run, method="quantum", model=ps.Oscillator(kerr=0.2, h0=1.2), fit=["kerr", "h0"])
    assert within(parameter(result, "kerr"), 0.3)
    assert within(parameter(result, "h0"), 1)
    assert parameter(result, "kerr").error < 0.03


def test_the_quantum_filter_fits_a_gaussian_model():
    run = ps.simulate(ps.Oscillator(h0=2, efficiency=0.6), shots=2000, duration=5, dt=0.1, seed=4).run
    result = ps.analyze(run, method="quantum", model=ps.Oscillator(h0=1.7), fit=["h0", "efficiency"])
    assert within(parameter(result, "h0"), 2)
    assert within(parameter(result, "efficiency"), 0.6)


@pytest.mark.long
def test_the_quantum_filter_of_an_own_mixed_model_finds_the_sign_and_is_saved(tmp_path):
    model = ps.QuantumModel(qutip.sigmax(), 1j * qutip.sigmam(), qutip.basis(2), efficiency=0.7, outcome=qutip.sigmaz())
    made = ps.simulate(model, shots=1500, duration=3, seed=5, keep="means", times=[3])
    run = made.run.assign(record=1 - 3 * made.run.record)
    designed = ps.design(run, method="quantum", model=model)
    assert np.corrcoef(designed.apply(run).values[:, 0], made.means.values[:, 0, 0])[0, 1] > 0.995
    designed.save(tmp_path / "filter.nc")
    assert ps.load_filter(tmp_path / "filter.nc").apply(run).values == pytest.approx(
        designed.apply(run).values, abs=1e-4
    )


@pytest.mark.parametrize("method", ["nonlinear", "quantum"])
def test_nonlinear_filters_are_saved_and_notice_a_new_gain(kerr, learned, method, tmp_path):
    run = kerr[0].isel(shot=slice(800))
    designed = learned.filter if method == "nonlinear" else ps.analyze(run, method=method).filter
    designed.save(tmp_path / "filter.nc")
    assert ps.load_filter(tmp_path / "filter.nc").apply(run).equals(designed.apply(run))
    changed = ps.analyze(run.assign(record=1.3 * run.record), filter=tmp_path / "filter.nc")
    assert "cannot follow" in " ".join(changed.warnings)
    with pytest.raises(ps.InputError, match="40 samples"):
        designed.apply(run.isel(time=slice(30)))


def test_each_bin_of_a_measured_qubit_has_the_variance_of_its_mean():
    model = ps.QuantumModel(0 * qutip.sigmaz(), 0.7 * qutip.sigmaz(), [1, 1], outcome=qutip.sigmaz())
    result = ps.analyze(ps.simulate(model, shots=5000, duration=1, seed=6).run, method="quantum", model=model)
    table = result.binned(10).table
    assert np.abs((table.variance - (1 - table.centre**2)) / table.variance_error)[1:-1].max() < 4
    assert table.variance[0] < table.variance[5] / 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fit": "h0"}, "fit applies to the method quantum"),
        ({"regressor": Ridge()}, "regressor applies"),
        ({"method": "nonlinear", "regressor": 3}, "fit.*predict"),
        ({"method": "quantum", "fit": "levels"}, "Cannot fit levels"),
        ({"method": "analytic", "model": ps.Spin()}, "needs a Gaussian model"),
        ({"model": ps.Lattice(sites=3)}, "geometry"),
        ({"block": 1}, "--measure all"),
    ],
)
def test_requests_that_cannot_be_met_are_refused(small_run, arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.analyze(small_run, **arguments)
