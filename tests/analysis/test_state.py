"""The full conditional covariance, from runs that cycle the final quadrature."""

import numpy as np
import pytest
import scenes
from reference import within

import postselect as ps
from postselect.models.symplectic import mode_entropy, symplectic_values


def analyze(model, shots, duration=8, dt=0.1, **more):
    made = ps.simulate(
        model, shots=shots, duration=duration, dt=dt, measure="all", seed=1, keep="covariances", times=[duration]
    )
    return ps.analyze(made.run, method="wiener", **more), made.covariances.values[0, 0]


@pytest.fixture(scope="module")
def ring():
    return analyze(ps.Lattice(sites=32, j0=2.1), 9000, duration=16, block=4)[0]


def test_the_formulas_give_the_reference_entropies():
    lags = np.subtract.outer(np.arange(16), np.arange(16))
    c_x, u, c_p = (one[lags] for one in ps.theory.lattice_correlators(32, 2.1))
    for size, expected in ((1, 0.2810), (2, 0.3664), (4, 0.4212), (16, 0.4364)):
        part = np.s_[:size, :size]
        covariance = np.block([[c_x[part], u[part]], [u[part], c_p[part]]])
        assert mode_entropy(symplectic_values(covariance)).sum() == pytest.approx(expected, abs=1e-4)


def test_entanglement_of_the_reference_ring(ring):
    state = ring.state
    assert within(state.purity, 1)
    for size, entropy, renyi in ((1, 0.2810, 0.1457), (4, 0.4212, 0.2059), (16, 0.4364, 0.2108)):
        for pure in (True, False):
            assert within(state.entropy(size, pure=pure), entropy)
            assert within(state.entropy(size, order=2, pure=pure), renyi)
    assert within(state.entropy([5, 6], pure=False), 0.3664)
    assert within(state.negativity([0], [1]), 0.2289)
    assert state.entropy(4, pure=True).error < 0.015
    assert ring.warnings == []


def test_one_site_has_the_purity_and_squeezing_of_its_efficiency():
    result, _ = analyze(ps.Oscillator(efficiency=0.5), 15_000)
    expected = np.array([[0.605000, 0.366025], [0.366025, 1.047891]])
    found = result.state.covariance()
    assert np.abs((found.value - expected) / found.error).max() < 4
    assert within(result.state.purity, np.sqrt(0.5))
    assert within(result.state.squeezing, -10 * np.log10(2 * np.linalg.eigvalsh(expected)[0]))
    assert result.state.purity.error < 0.03


@pytest.mark.long
def test_an_open_chain_gives_its_whole_covariance():
    result, truth = analyze(ps.Lattice(sites=4, j0=2, periodic=False, disorder=0.2), 24_000, dt=0.1)
    found = result.state.covariance()
    assert np.abs((found.value - truth) / found.error).max() < 4
    assert within(result.state.purity, 1)
    block = truth[np.ix_([0, 1, 4, 5], [0, 1, 4, 5])]
    assert within(result.state.entropy(2), mode_entropy(symplectic_values(block)).sum())


def test_a_mixed_state_is_not_called_entangled():
    result, truth = analyze(ps.Lattice(sites=16, efficiency=0.5), 3000, block=1)
    assert "too mixed" in result.warnings[0]
    assert within(result.state.entropy(1), mode_entropy(np.sqrt(np.linalg.det(truth[::16, ::16]))))
    assert result.state.negativity([0], [1]).value == 0


@pytest.mark.long
def test_a_bad_calibration_breaks_the_uncertainty_relation(ring):
    run = ring.run.isel(shot=slice(4500))
    result = ps.analyze(run.assign(outcome=0.92 * run.outcome))
    assert "uncertainty relation" in result.warnings[0]


def test_the_command_reports_a_block(cli):
    found = cli("run lattice --set sites=8 --set dt=0.1 --measure all --block 2 --shots 1500 --seed 1 --json").json
    assert abs(found["entropy"]["value"] - 0.0619) < 4 * found["entropy"]["error"]  # From the closed forms.
    assert "--measure all" in cli("run lattice --block 2").err
    assert "from 1 to 8 sites" in cli("run lattice --set sites=8 --measure all --block 9").err


def test_the_entropy_of_a_nearly_pure_state_assumes_no_purity(rng):
    record, state = (scene := scenes.ring(efficiency=0.95)).draw(6000, rng)
    outcome, angle = scenes.measured_in_turn(state)
    run, truth = ps.make_run(record, outcome, dt=0.1, angle=angle, periodic=True), scenes.entropy(scene.conditional, 2)
    plain, told = (ps.analyze(run, block=2, pure=pure) for pure in (False, True))
    assert within(ps.Estimate(**plain.to_dict()["entropy"]), truth, 2.5)
    assert told.to_dict()["entropy"]["value"] < truth - 5 * told.to_dict()["entropy"]["error"]
    assert ["The whole state is pure." in one.assumptions for one in (plain, told)] == [False, True]


def test_a_state_that_is_wrongly_said_to_be_pure_fails_a_check():
    result, _ = analyze(ps.Lattice(sites=16, efficiency=0.5), 1500, block=1, pure=True)
    assert [one.name for one in result.checks if one.passed is False] == ["purity"]
