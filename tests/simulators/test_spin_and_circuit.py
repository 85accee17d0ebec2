import numpy as np
import pytest
import qutip
import scipy.stats
from reference import assert_mean

import postselect as ps


def final_covariance(model, shots=1, duration=20, dt=0.05):
    made = ps.simulate(model, shots=shots, duration=duration, dt=dt, seed=0, keep="covariances", times=[duration])
    return made.covariances.values[:, 0]


def test_a_few_atoms_average_to_mesolve():
    s_x, s_y, s_z = qutip.jmat(3)
    x, p = s_z / np.sqrt(3), -s_y / np.sqrt(3)
    end = qutip.mesolve(1.4 * s_x, qutip.spin_coherent(3, np.pi / 2, 0), [0, 2], [np.sqrt(0.8) * x]).states[-1]
    model = ps.Spin(atoms=6, rabi=1.4, gamma=0.8)
    expected = qutip.expect([x * x, (x * p + p * x) / 2, p * p], end)
    assert ps.unconditional(model, [2]).covariances.values[0][np.triu_indices(2)] == pytest.approx(expected, abs=1e-5)
    outcome = ps.simulate(model, shots=20_000, duration=2, measure=0.7, seed=1).run.outcome.values
    values, vectors = (np.cos(0.7) * x + np.sin(0.7) * p).eigenstates()
    assert_mean(np.isclose(outcome, values), [qutip.expect(end, vector) for vector in vectors])


@pytest.mark.parametrize(("atoms", "expected"), [(10, 0.2325), (40, 0.3251)])
def test_the_spin_reference_values(atoms, expected):
    assert_mean(final_covariance(ps.Spin(atoms=atoms), 8000, 10)[:, 0, 0], expected, slack=0.002)


def test_the_spin_nears_the_boson_as_one_over_n():
    boson = final_covariance(ps.LargeSpin())[0]
    assert boson[np.triu_indices(2)] == pytest.approx([0.393193, -0.309, 0.879205], abs=2e-4)
    gaps = [boson[0, 0] - final_covariance(ps.Spin(atoms=atoms), 1000, 10)[:, 0, 0].mean() for atoms in (200, 800)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.2)
    assert np.abs(final_covariance(ps.Spin(atoms=10**7), 20, 10) - boson).max() < 1e-3


@pytest.mark.parametrize("atoms", [5, 30, 1001])
def test_the_outcomes_of_a_spin_are_binomial_whatever_the_cutoff(atoms):
    model = ps.Spin(atoms=atoms, gamma=0, levels=20)
    up = ps.simulate(model, shots=5000, duration=0.1, seed=2).run.outcome.values * np.sqrt(atoms / 2) + atoms / 2
    assert up == pytest.approx(up.round(), abs=1e-6)
    cuts = atoms // 2 + np.sqrt(atoms) * np.array([-0.5, 0, 0.5])
    assert_mean(up.round() <= cuts, scipy.stats.binom.cdf(cuts, atoms, 0.5))


def test_a_spins_husimi_distribution_is_normalised():
    grid = np.linspace(-4, 4, 161)
    husimi = ps.simulate(ps.Spin(atoms=6), shots=2, duration=2, seed=0, keep="states", times=[0, 2]).husimi(grid, grid)
    assert husimi.integrate(["x", "p"]).values == pytest.approx(np.ones((2, 2)), abs=5e-3)


def test_spontaneous_emission_matches_three_level_atoms():
    """Three atoms obey the same linear equations as many, as long as the back-action is weak."""
    atoms, gamma, loss, dephasing = 3, 0.004, 0.15, 0.25
    up, down, gone = (qutip.basis(3, level) for level in range(3))

    def each(local):
        return [qutip.expand_operator(local, [3] * atoms, site) for site in range(atoms)]

    flip, inversion = up * down.dag(), up.proj() - down.proj()
    s_x, s_y, s_z = (sum(each(one / 2)) for one in (flip + flip.dag(), -1j * (flip - flip.dag()), inversion))
    x, p = s_z / np.sqrt(atoms / 2), -s_y / np.sqrt(atoms / 2)
    emission = [np.sqrt(loss) * gone * up.dag(), np.sqrt(loss) * gone * down.dag(), np.sqrt(dephasing / 2) * inversion]

    def moments(gamma):
        jumps = [np.sqrt(gamma) * x, *(one for local in emission for one in each(local))]
        end = qutip.mesolve(
            1.2 * s_x, qutip.tensor([(up + down).unit()] * atoms), [0, 2], jumps, options={"rtol": 1e-9, "atol": 1e-11}
        ).states[-1]
        ours = ps.unconditional(ps.LargeSpin(rabi=1.2, gamma=gamma, loss=loss, dephasing=dephasing), [2])
        return np.array(
            [ours.covariances.values[0][np.triu_indices(2)], qutip.expect([x * x, (x * p + p * x) / 2, p * p], end)]
        )

    without, measured = moments(0), moments(gamma)
    assert without[0] == pytest.approx(without[1], abs=1e-7)
    # ⟨S_x²⟩ − ⟨S_y²⟩ drives the back-action, and that is N(N − 1)/4 where the limit has N²/4.
    heating = measured - without
    assert heating[0] * (1 - 1 / atoms) == pytest.approx(heating[1], abs=0.005 * heating[1].max())


def test_sampled_shots_follow_the_fading_noise():
    model = ps.LargeSpin(loss=0.1, dephasing=0.2)
    made = ps.simulate(model, shots=30_000, duration=4, dt=1, seed=3, keep=["means", "covariances"], times=[4])
    means = made.means.values[:, 0]
    assert_mean(
        made.covariances.values[:, 0] + means[:, None] * means[..., None],
        ps.unconditional(model, [4]).covariances.values[0],
    )


@pytest.mark.parametrize(
    ("kappa", "v_x", "v_p"), [(20, 0.455990, 0.858454), (100, 0.405522, 0.876185), (1000, 0.394313, 0.878704)]
)
@pytest.mark.long
def test_the_circuit_nears_the_single_site_as_kappa_grows(kappa, v_x, v_p):
    covariance = final_covariance(ps.Circuit(g=np.sqrt(kappa / 8), kappa=kappa), duration=12, dt=5e-4)[0]
    assert [covariance[0, 0], covariance[2, 2]] == pytest.approx([v_x, v_p], abs=2e-5)


def test_the_adiabatic_circuit_is_the_oscillator_at_eight_g_squared_over_kappa():
    circuit = final_covariance(ps.Circuit(h0=0.6, g=3, kappa=40, efficiency=0.7, adiabatic=True), duration=40, dt=0.01)
    assert circuit[0][np.triu_indices(2)] == pytest.approx(ps.theory.steady_covariances(0.6, 1.8, 0.7), abs=1e-4)


KNOBS = {"difference_phase": 0.4, "sum_phase": -0.9, "homodyne_phase": 0.3}


def test_the_adiabatic_limit_holds_for_unbalanced_detuned_pumps():
    settings = {"g": 120, "g_sum": 90, "kappa": 1e5, "readout_detuning": 3e4, **KNOBS}
    full, limit = (final_covariance(ps.Circuit(**settings, adiabatic=flag), duration=3)[0] for flag in (False, True))
    assert full[::2, ::2] == pytest.approx(limit, abs=2e-4)


def test_the_circuit_is_the_stated_hamiltonian():
    a, r = (qutip.expand_operator(qutip.destroy(9), [9, 9], mode) for mode in (0, 1))
    coupling = r.dag() * (0.5 * np.exp(0.4j) * a + 0.2 * np.exp(-0.9j) * a.dag())
    hamiltonian = a.dag() * a + 0.3 * r.dag() * r + coupling + coupling.dag()
    spelled_out = ps.QuantumModel(
        hamiltonian,
        1j * np.exp(0.3j) * np.sqrt(2) * r,
        qutip.basis([9, 9]),
        outcome=(a + a.dag()) / np.sqrt(2),
        conjugate=(a - a.dag()) / (1j * np.sqrt(2)),
    )
    circuit = final_covariance(ps.Circuit(g=0.5, g_sum=0.2, kappa=2, readout_detuning=0.3, **KNOBS), duration=3)
    assert np.abs(final_covariance(spelled_out, 10, 3) - circuit[:, ::2, ::2]).max() < 2e-3


def test_the_wrong_homodyne_phase_learns_nothing_about_x():
    model = ps.Circuit(h0=0, homodyne_phase=np.pi / 2)
    assert final_covariance(model)[0, 0, 0] == pytest.approx(0.5)
