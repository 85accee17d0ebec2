"""The single site in Fock space."""

import numpy as np
import pytest
import qutip
import reference
import scipy.linalg
import scipy.stats
from reference import assert_mean

import postselect as ps
from postselect.models.conditional import observed_states
from postselect.models.splitting import split
from postselect.models.systems import equations_of


def operators(levels):
    return qutip.num(levels), qutip.position(levels), qutip.momentum(levels)


def replay(model, signals, step, dtype=complex):
    """The state after signals shaped (step, channel)."""
    states = observed_states(split(equations_of(model, 0), step, dtype), 1)
    for signal in signals:
        states.follow(signal[:, None])
    return states.in_model_basis()[..., 0]


def infidelity(one, other):
    return 1 - abs(np.vdot(one, other)) ** 2 / np.vdot(one, one).real / np.vdot(other, other).real


def test_every_trajectory_forgets_a_state_that_is_not_gaussian():
    made = ps.simulate(ps.Oscillator(initial="0+5", levels=100), shots=600, seed=0, keep="covariances", times=[0, 10])
    v_x = made.covariances.values[:, :, 0, 0]
    assert v_x[:, 0] == pytest.approx(3)
    assert np.abs(v_x[:, 1] - 0.393076).max() < 1e-3


@pytest.mark.parametrize("levels", [50, 51])
def test_fock_space_agrees_with_the_gaussian_engine_shot_by_shot(levels):
    settings = {"h0": 0.7, "gamma": 0.5, "initial": "coherent:1-0.5j"}
    kept = {"duration": 3, "seed": 1, "keep": ["means", "covariances"]}
    fock = ps.simulate(ps.Oscillator(**settings, levels=levels), shots=50, **kept)
    gaussian = ps.simulate(ps.Oscillator(**settings), shots=1, **kept)
    assert np.abs(fock.covariances.values - gaussian.covariances.values).max() < 1e-3
    exact = reference.Oscillator(0.7, 0.5, samples=60)
    drift = lambda t: np.sqrt(2) * (np.cos(0.7 * t) - 0.5 * np.sin(0.7 * t))  # noqa: E731
    signal = fock.run.record.values[:, 0] - 2 * np.sqrt(0.5) * drift((np.arange(60) + 0.5) * 0.05)
    assert fock.means.values[:, -1, 0] == pytest.approx(drift(3) + signal @ exact.taps, abs=3e-3)


@pytest.mark.parametrize("angle", [0, 1.0])
def test_records_and_outcomes_are_gaussian_with_the_right_covariance(angle):
    exact = reference.Oscillator(1.7, 0.6, 0.7, dt=0.5, samples=4, angle=angle, substeps=100)
    model = ps.Oscillator(h0=1.7, gamma=0.6, efficiency=0.7, levels=30)
    run = ps.simulate(model, shots=30_000, duration=2, dt=0.5, measure=angle, seed=2).run
    joint = np.column_stack([run.record[:, 0], run.outcome])
    assert_mean(joint[:, :, None] * joint[:, None], exact.covariance)
    assert scipy.stats.kstest(joint[:, -1] / np.sqrt(exact.covariance[-1, -1]), "norm").pvalue > 1e-3


def test_a_lossy_detector_and_a_bath_leave_the_gaussian_mixed_state():
    settings = {"efficiency": 0.5, "damping": 0.3, "bath_occupation": 0.4, "initial": "thermal:0.3"}
    kept = {"shots": 3, "duration": 2, "seed": 3, "keep": "covariances"}
    fock, gaussian = (ps.simulate(ps.Oscillator(**settings, levels=levels), **kept) for levels in (36, None))
    assert np.abs(fock.covariances - gaussian.covariances).max() < 2e-3


def test_a_damped_kerr_oscillator_averages_to_mesolve():
    model = ps.Oscillator(kerr=0.4, gamma=0.4, damping=0.5, bath_occupation=0.2, initial="coherent:1.2", levels=24)
    n, x, p = operators(24)
    jumps = [np.sqrt(0.4) * x, np.sqrt(0.6) * qutip.destroy(24), np.sqrt(0.1) * qutip.create(24)]
    times = np.linspace(0, 1.5, 61)
    states = qutip.mesolve(n + 0.2 * n * (n - 1), qutip.coherent(24, 1.2), times, jumps).states
    assert ps.unconditional(model, times).states.values[-1] == pytest.approx(states[-1].full(), abs=1e-5)
    run = ps.simulate(model, shots=12_000, duration=1.5, dt=0.5, measure="p", seed=4).run
    for power in (1, 2, 3):
        assert_mean(run.outcome.values**power, qutip.expect(p**power, states[-1]))
    assert_mean(run.record.values.mean((1, 2)), 2 * np.sqrt(0.4) * np.trapezoid(qutip.expect(x, states), times) / 1.5)


def test_qutip_replays_a_record_to_the_same_state():
    model = ps.Oscillator(kerr=0.3, initial="0+5", levels=30)
    made = ps.simulate(model, shots=1, duration=1, dt=1e-4, seed=5, keep="states", times=[1])
    n, x, _ = operators(30)
    solver = qutip.SSESolver(
        n + 0.15 * n * (n - 1), [x], False, options={"method": "platen", "store_measurement": "start", "dt": 1e-4}
    )
    start = (qutip.basis(30, 0) + qutip.basis(30, 5)).unit()
    theirs = solver.run_from_experiment(
        start, np.linspace(0, 1, 10_001), made.run.record.values[0].astype(float), measurement=True
    )
    assert infidelity(made.states.values[0, 0], theirs.states[-1].full()) < 1e-4
    assert infidelity(made.states.values[0, 0], start.full()) > 0.5


def three_factors(record, dt, start, h0, gamma):
    """The paper's exp(L₁) exp(Qt) exp(L₂) |ψ₀⟩, for a record that is constant within each sample."""
    n, x, p = (one.full() for one in operators(len(start)))
    f, duration = np.sqrt(-(h0**2) + 2j * gamma * h0), dt * len(record)
    middle = (np.arange(len(record)) + 0.5) * dt
    increments = record * 2 * np.sinh(f * dt / 2) / f
    late = np.sqrt(gamma) / 2 * (x + h0 * p / f) * (np.exp(-f * (duration - middle)) @ increments)
    early = np.sqrt(gamma) / 2 * (x - h0 * p / f) * (np.exp(-f * middle) @ increments)
    factors = [scipy.linalg.expm(one) for one in (late, (-1j * h0 * n - gamma * x @ x) * duration, early)]
    return np.linalg.multi_dot([*factors, start])


def test_the_three_factor_solution_is_reached_at_second_order_in_the_step():
    model = ps.Oscillator(h0=1.3, gamma=0.8, initial="0+5", levels=60)
    made = ps.simulate(model, shots=1, duration=1.2, step=0.05, seed=6, keep="states", times=[0, 1.2])
    record, (start, end) = made.run.record.values[0, 0].astype(float), made.states.values[0]
    exact = three_factors(record, 0.05, start, 1.3, 0.8)
    assert infidelity(end, exact) < 1e-5
    distances = [np.sqrt(infidelity(replay(model, np.repeat(record, k)[:, None], 0.05 / k), exact)) for k in (1, 2, 4)]
    assert -np.diff(np.log2(distances)) == pytest.approx([2, 2], abs=0.1)


def test_the_conditional_variance_converges_at_second_order():
    def v_p(levels, dt):
        model = ps.Oscillator(efficiency=0.7, levels=levels)
        made = ps.simulate(model, shots=1, duration=1.6, dt=dt, step=dt, seed=0, keep="covariances", times=[1.6])
        return made.covariances.values[0, 0, 1, 1]

    errors = np.array([v_p(30, dt) for dt in (0.2, 0.1, 0.05)]) - v_p(None, 0.002)
    assert -np.diff(np.log2(np.abs(errors))) == pytest.approx([2, 2], abs=0.2)


def test_the_average_over_jumps_converges_at_second_order():
    model = ps.Oscillator(kerr=0.5, efficiency=0, damping=0.8, bath_occupation=0.3, initial="coherent:1", levels=24)
    exact = ps.unconditional(model, [0.8]).states.values[0]
    errors = [np.linalg.norm(replay(model, np.zeros((steps, 1)), 0.8 / steps) - exact) for steps in (16, 32, 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)


def test_single_precision_is_enough():
    model = ps.Oscillator(kerr=0.2, initial="0+5", levels=100)
    made = ps.simulate(model, shots=1, dt=0.005, seed=7, keep="states", times=[10])
    double = replay(model, made.run.record.values[0].T.astype(float), made.choices["step"])
    assert infidelity(made.states.values[0, 0].astype(complex), double) < 1e-8


@pytest.mark.parametrize(("kerr", "expected"), [(0.2, 0.490), (0.5, 0.622)])
def test_the_kerr_reference_values(kerr, expected):
    made = ps.simulate(ps.Oscillator(kerr=kerr), shots=5000, duration=5, seed=8, keep="covariances", times=[5])
    assert_mean(made.covariances.values[:, 0, 0, 0], expected, slack=0.005)


def test_the_step_follows_the_fastest_rate():
    made = ps.simulate(ps.Oscillator(h0=30, gamma=4, levels=40), shots=2, duration=1, seed=9, keep="covariances")
    exact = ps.simulate(ps.Oscillator(h0=30, gamma=4), shots=1, duration=1, dt=1e-3, keep="covariances", times=[1])
    assert made.choices["step"] < 0.005
    assert np.abs(made.covariances.values[:, -1] - exact.covariances.values[0, 0]).max() < 1e-3


def test_reaching_the_cutoff_is_announced_and_stored():
    with pytest.warns(ps.PostselectWarning, match="CUTOFF of 12 levels"):
        run = ps.simulate(ps.Oscillator(levels=12), shots=50, seed=0).run
    assert "CUTOFF" in ps.analyze(run).warnings[0]
    with pytest.warns(ps.PostselectWarning, match="CUTOFF"):
        ps.unconditional(ps.Oscillator(levels=12), [10])


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("0-2+3", (qutip.basis(40, 0) - qutip.basis(40, 2) + qutip.basis(40, 3)).unit()),
        (2, qutip.basis(40, 2)),
        ("coherent:1+0.5j", qutip.coherent(40, 1 + 0.5j)),
        ("cat:1.5", (qutip.coherent(40, 1.5) + qutip.coherent(40, -1.5)).unit()),
        ("squeezed:0.4", qutip.squeeze(40, 0.4) * qutip.basis(40)),
        ("thermal:0.7", qutip.thermal_dm(40, 0.7)),
        (qutip.coherent(20, 0.5j), qutip.coherent(40, 0.5j)),
    ],
)
def test_initial_states_and_their_husimi_distributions(name, state):
    grid = np.linspace(-3, 3, 7)
    for levels in (40, None):
        start = ps.unconditional(ps.Oscillator(initial=name, levels=levels), [0])
        assert pytest.approx(qutip.qfunc(state, grid, grid[1:]), abs=1e-6) == start.husimi(grid, grid[1:]).values[0].T


def test_a_mixed_start_is_sampled():
    run = ps.simulate(ps.Oscillator(initial=np.diag([0.25, 0, 0.75]), gamma=0), shots=20_000, duration=0.1, seed=1).run
    assert_mean(run.outcome.values**2, 2.0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"initial": "0+0"}, "different levels"),
        ({"initial": "bright"}, "initial must be vacuum"),
        ({"initial": "thermal:-1"}, "initial must be"),
        ({"initial": [0, 0]}, "zero vector"),
        ({"initial": [[1, 0], [0, -1]]}, "no density matrix"),
        ({"initial": "0+5", "levels": 4}, "levels=4 is too few"),
        ({"kerr": 1, "gamma": 1000}, "would need"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.simulate(ps.Oscillator(**settings), shots=1)


def test_the_command_recovers_the_variance_from_the_papers_state(cli):
    found = cli("run oscillator --set initial=0+5 --shots 10000 --seed 1 --json").json
    for key, truth in (("conditional_variance", 0.3931), ("unconditional_variance", 7.772)):
        assert abs(found[key]["value"] - truth) < 3 * found[key]["error"]
