import numpy as np
import pytest
import qutip
import reference
from reference import assert_mean

import postselect as ps


@pytest.mark.parametrize("angle", [0, 1.0])
def test_records_and_outcomes_have_the_right_joint_covariance_at_a_coarse_step(angle):
    exact = reference.Oscillator(1.7, 0.6, 0.7, dt=0.8, samples=6, angle=angle, substeps=100)
    model = ps.Oscillator(h0=1.7, gamma=0.6, efficiency=0.7)
    run = ps.simulate(model, shots=60_000, duration=4.8, dt=0.8, measure=angle, seed=1).run
    joint = np.column_stack([run.record[:, 0], run.outcome])
    assert_mean(joint[:, :, None] * joint[:, None], exact.covariance)


def test_two_damped_modes_average_to_the_master_equation():
    levels = 11
    a, b = (
        qutip.tensor(qutip.destroy(levels), qutip.qeye(levels)),
        qutip.tensor(qutip.qeye(levels), qutip.destroy(levels)),
    )
    r = [(m + m.dag()) / np.sqrt(2) for m in (a, b)] + [(m - m.dag()) / (1j * np.sqrt(2)) for m in (a, b)]
    energy = np.array([[1, 0.3, 0.1, 0], [0.3, 0.7, 0, 0.2], [0.1, 0, 1, 0], [0, 0.2, 0, 0.7]])
    measured, lost = np.array([0.4, 0, 0.3j, 0.1]), np.array([0, 0.3, 0, 0.3j])
    watched = sum(c * op for c, op in zip(measured, r, strict=True))
    jumps = [
        watched,
        sum(c * op for c, op in zip(lost, r, strict=True)),
        np.sqrt(0.4 * 1.3) * a,
        np.sqrt(0.4 * 0.3) * a.dag(),
    ]
    hamiltonian = sum(energy[i, j] * r[i] * r[j] / 2 for i in range(4) for j in range(4))
    start = qutip.tensor(qutip.coherent(levels, 0.6), qutip.basis(levels))
    times = np.linspace(0, 2, 81)
    states = qutip.mesolve(hamiltonian, start, times, jumps).states

    model = ps.GaussianModel(
        energy,
        [measured],
        losses=[lost],
        damping=[0.4, 0],
        bath_occupation=0.3,
        mean=[0.6 * np.sqrt(2), 0, 0, 0],
        efficiency=0.8,
    )
    made = ps.simulate(model, shots=40_000, duration=2, dt=0.5, seed=2, keep=["means", "covariances"], times=[2])
    means = made.means.values[:, 0]
    assert_mean(means, qutip.expect(r, states[-1]))
    second = [[qutip.expect((i * j + j * i) / 2, states[-1]).real for j in r] for i in r]
    assert_mean(made.covariances.values[:, 0] + means[:, :, None] * means[:, None], second, slack=3e-4)
    signal = np.sqrt(0.8) * qutip.expect(watched + watched.dag(), states).real
    assert_mean(made.run.record.values[:, 0].mean(1), np.trapezoid(signal, times) / 2)


def test_conditional_means_are_the_best_prediction_from_the_record():
    exact = reference.Oscillator(samples=100)
    made = ps.simulate(ps.Oscillator(), shots=20, duration=5, seed=3, keep="means", times=[5])
    assert made.means.sel(operator="x").values[:, 0] == pytest.approx(
        made.run.record.values[:, 0] @ exact.taps, abs=1e-3
    )


def test_a_seed_fixes_each_shot_whatever_the_count_and_threads():
    many = ps.simulate(ps.Oscillator(), shots=2500, duration=1, seed=4, threads=2, measure="all").run
    few = ps.simulate(ps.Oscillator(), shots=1100, duration=1, seed=4, threads=1, measure="all").run
    assert few.equals(many.isel(shot=slice(1100)))
    other = ps.simulate(ps.Oscillator(), shots=1100, duration=1, seed=5).run
    assert not np.any(other.outcome.values == few.outcome.values)


def test_the_run_holds_nothing_hidden():
    made = ps.simulate(ps.Oscillator(), shots=2, seed=0, keep="means")
    assert set(made.run.data_vars) == {"record", "outcome", "angle"}
    with pytest.raises(ps.InputError, match="keep='covariances'"):
        _ = made.covariances


def test_a_duration_that_is_no_multiple_of_dt_is_announced():
    with pytest.warns(ps.PostselectWarning, match="no multiple"):
        ps.simulate(ps.Oscillator(), shots=1, duration=1, dt=0.3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"shots": 0}, "shots"),
        ({"shots": 10**12}, r"would need \d+ TB"),
        ({"shots": 1, "dt": -1}, "dt"),
        ({"shots": 1, "seed": -1}, "seed"),
        ({"shots": 1, "measure": "y"}, "measure"),
        ({"shots": 1, "keep": "secrets"}, "keep takes"),
        ({"shots": 1, "keep": "means", "times": [0.01]}, "multiples of dt"),
    ],
)
def test_bad_requests_are_refused(arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.simulate(ps.Oscillator(), **arguments)
