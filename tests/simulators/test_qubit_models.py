"""Qubits, Hamiltonians that change, and the noise of each step."""

import numpy as np
import pytest
import qutip

import postselect as ps

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def test_the_pairs_readouts_follow_the_master_equation():
    model = ps.QubitPair(rabi=1.5, detuning=0.7, exchange=0.8, decay=0.3, dephasing=0.2, initial="y")
    first, second = ([qutip.expand_operator(one, [2, 2], k) for one in (X, Y, Z, qutip.destroy(2))] for k in (0, 1))
    energy = (1.5 * (first[0] + second[0]) + 0.7 * (first[2] - second[2]) + 0.8 * ((X & X) + (Y & Y))) / 2
    jumps = [
        (first[2] + second[2]) / 2,
        *(one for own in (first, second) for one in (0.1**0.5 * own[2], 0.3**0.5 * own[3])),
    ]
    start = Y.eigenstates()[1][1]
    final = qutip.mesolve(energy, start & start, [0, 1], jumps).final_state
    run = ps.simulate(model, shots=18_000, duration=1, measure="all", seed=0).run
    for a, b in np.ndindex(3, 3):
        one, other = run.outcome.values[(run.basis.values == (a, b)).all(1)].T
        expected = qutip.expect([first[a], second[b], first[a] * second[b]], final)
        assert [one.mean(), other.mean(), (one * other).mean()] == pytest.approx(expected, abs=3.7 / 2000**0.5)


@pytest.mark.parametrize("form", ["list", "function", "qutip"])
@pytest.mark.long
def test_a_hamiltonian_that_depends_on_time(form):
    def pulse(t):
        return 4 * np.sin(5 * t) * (t < 1.5)

    exact = qutip.QobjEvo([Z / 2, [X, pulse]])
    given = {"list": [Z / 2, (X, pulse)], "function": lambda t: Z.full() / 2 + pulse(t) * X.full(), "qutip": exact}[
        form
    ]
    model, times = ps.QuantumModel(given, 0.5 * Z, [1, 0], efficiency=0.5, qubits=True), [0, 1, 2]
    options = {"max_step": 0.01}
    truth = np.transpose(
        qutip.mesolve(exact, qutip.basis(2), times, [0.5 * Z], e_ops=[X, Y, Z], options=options).expect
    )
    assert ps.unconditional(model, times).means.values == pytest.approx(truth, abs=1e-4)
    means = ps.simulate(model, shots=1500, duration=2, dt=0.25, seed=0, keep="means", times=times).means
    assert np.all(np.abs(means.mean("shot") - truth) <= 3.5 * means.std("shot") / 1500**0.5 + 2e-3)


def test_a_hamiltonian_that_stops_being_hermitian_is_refused():
    with pytest.raises(ps.InputError, match="at the time"):
        ps.simulate(ps.QuantumModel([(X, lambda t: 1j * t)], Z, [1, 0]), shots=1)


@pytest.mark.parametrize(
    "model",
    [ps.Oscillator(efficiency=0.5), ps.Lattice(sites=4, j0=20, gamma=3), ps.Qubit(), ps.QubitPair(), ps.Spin(atoms=4)],
)
def test_the_noise_is_white_and_leaves_the_shots_alone(model):
    plain, made = (ps.simulate(model, shots=1000, duration=2, dt=0.02, seed=0, keep=keep) for keep in ((), "noise"))
    white = made.noise.values / 0.02**0.5
    assert made.run.identical(plain.run)
    assert white.var() == pytest.approx(1, abs=3.5 * (2 / white.size) ** 0.5)
    assert white.sum(2).var() / 100 == pytest.approx(1, abs=3.5 * (2 / 1000) ** 0.5)
    assert np.corrcoef(white.ravel(), made.run.record.values.ravel())[0, 1] > 0.8


def test_the_noise_drives_qutip_along_the_same_path():
    made = ps.simulate(ps.Qubit(efficiency=1), shots=1, duration=2, dt=0.002, seed=0, keep=["noise", "means"])
    solver = qutip.SMESolver(1.5 * X, [0.5**0.5 * Z], heterodyne=False, options={"method": "platen"})
    path = solver.run_from_experiment(
        qutip.fock_dm(2), made.means.time.values, made.noise.values[0].astype(float), e_ops=[Z]
    )
    assert made.means.sel(operator="z").values[0] == pytest.approx(path.expect[0], abs=0.03)
