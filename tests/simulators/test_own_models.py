import numpy as np
import pytest
import qutip
import scipy.sparse
from qutip import sigmam, sigmax, sigmay, sigmaz
from reference import assert_mean

import postselect as ps

UP = qutip.basis(2, 0)


def test_a_fluorescing_qubit_averages_to_mesolve():
    measured, lost = np.exp(0.9j) * sigmam(), 0.5 * sigmaz()
    times = np.linspace(0, 2, 81)
    states = qutip.mesolve(sigmax(), UP, times, [measured, lost]).states
    model = ps.QuantumModel(sigmax(), measured, UP, losses=[lost], efficiency=0.6, outcome=sigmaz(), conjugate=sigmay())
    made = ps.simulate(model, shots=10_000, duration=2, dt=1, seed=0, keep=["states", "means"], times=[2])
    assert_mean(made.states.values[:, 0].view(np.float32), states[-1].full().copy().view(float), slack=1e-3)
    signal = np.sqrt(0.6) * qutip.expect(measured + measured.dag(), states).real
    assert_mean(made.run.record.values[:, 0, 0], np.trapezoid(signal[:41], times[:41]))
    # The kept state is the conditional one: what it leaves of the outcome owes nothing to it or to the record.
    mean = made.means.values[:, 0, 0]
    known = np.column_stack([mean, made.run.record.values[:, 0]])
    assert_mean((made.run.outcome.values - mean[:, None]) * known, 0)
    assert mean.std() > 0.1


def test_qutip_replays_two_lossy_channels_that_do_not_commute():
    measured, efficiency = [0.8 * sigmaz(), 0.9j * sigmam()], [0.7, 0.4]
    model = ps.QuantumModel(sigmax(), measured, UP, efficiency=efficiency, outcome=[sigmaz()] * 2)
    made = ps.simulate(model, shots=1, duration=1, dt=5e-4, seed=1, keep="states", times=[1])
    seen, lost = ([np.sqrt(abs(k - eta)) * c for eta, c in zip(efficiency, measured, strict=True)] for k in (0, 1))
    options = {"method": "platen", "store_measurement": "start", "dt": 5e-4}
    theirs = qutip.SMESolver(sigmax(), seen, False, c_ops=lost, options=options).run_from_experiment(
        UP.proj(), np.linspace(0, 1, 2001), made.run.record.values[0].astype(float), measurement=True
    )
    # Records of channels that do not commute fix the state only to the square root of the step.
    assert made.states.values[0, 0] == pytest.approx(theirs.states[-1].full(), abs=0.015)


def test_strong_measurement_slows_a_qubit_by_the_zeno_rate():
    model = ps.QuantumModel(0.5 * sigmax(), np.sqrt(10) * sigmaz(), UP, outcome=sigmaz())
    run = ps.simulate(model, shots=4000, duration=8, dt=1, seed=2).run
    expected = qutip.mesolve(0.5 * sigmax(), UP, [0, 8], [np.sqrt(10) * sigmaz()], e_ops=[sigmaz()]).expect[0][-1]
    assert_mean(run.outcome.values, expected)


@pytest.mark.parametrize("convert", [lambda one: one, qutip.Qobj.full, lambda one: scipy.sparse.csr_array(one.full())])
def test_an_oscillator_is_recognised_in_any_form(convert):
    model = ps.QuantumModel(convert(qutip.num(30)), [convert(0.5 * qutip.position(30))], qutip.basis(30))
    request = {"shots": 5, "duration": 2, "seed": 3, "measure": "p"}
    built_in = ps.simulate(ps.Oscillator(gamma=0.25, levels=30), **request).run
    assert ps.simulate(model, **request).run.outcome.values == pytest.approx(built_in.outcome.values, abs=0.04)
    with pytest.warns(ps.PostselectWarning, match="CUTOFF of 30"):
        ps.simulate(model, shots=50, duration=80, seed=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"hamiltonian": sigmam()}, "hamiltonian must equal"),
        ({"hamiltonian": [sigmaz(), [sigmax(), "cos(t)"]]}, "hamiltonian must be"),
        ({"measured": np.eye(3)}, r"measured\[0\] must be 2 by 2"),
        ({"measured": []}, "at least one"),
        ({"measured": [sigmaz(), sigmax()]}, "must commute"),
        ({"initial": [1, 0, 0]}, "initial has 3 levels"),
        ({"efficiency": 2}, "efficiency"),
        ({"outcome": sigmam()}, "outcome must equal"),
        ({"dims": (3, 1)}, "dims"),
    ],
)
def test_bad_models_are_refused(arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.QuantumModel(**{"hamiltonian": sigmax(), "measured": sigmaz(), "initial": UP} | arguments)


def test_p_needs_a_conjugate():
    with pytest.raises(ps.InputError, match="conjugate"):
        ps.simulate(ps.QuantumModel(sigmax(), sigmaz(), UP), shots=1, measure="p")
