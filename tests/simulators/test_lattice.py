import numpy as np
import pytest
import qutip
from reference import assert_mean

import postselect as ps
from postselect.models.systems import equations_of

pytestmark = pytest.mark.filterwarnings("ignore:The lattice's memory time")
BOTH = ["means", "covariances"]


def spelled_out(h, gamma=1.0, **settings):
    """The same lattice for the general Gaussian engine."""
    sites = len(h)
    return ps.GaussianModel(np.kron(np.eye(2), h), np.sqrt(gamma) * np.eye(sites, 2 * sites), **settings)


def neighbours(length, periodic):
    line = np.eye(length, k=1) + periodic * np.eye(length, k=1 - length)
    return line + line.T


def grid(first, second, periodic):
    return np.kron(neighbours(first, periodic), np.eye(second)) + np.kron(np.eye(first), neighbours(second, periodic))


RANDOM = np.random.default_rng(0).normal(size=(4, 4)) / 3
LATTICES = [
    ({"sites": 5}, neighbours(5, True)),
    ({"sites": 4, "periodic": False}, neighbours(4, False)),
    ({"sites": "2x3"}, grid(2, 3, True)),
    ({"sites": (3, 2), "periodic": False}, grid(3, 2, False)),
    ({"hopping": RANDOM + RANDOM.T}, RANDOM + RANDOM.T),
]


@pytest.mark.parametrize(("settings", "hopping"), LATTICES)
@pytest.mark.long
def test_normal_modes_give_the_shots_of_the_general_engine(settings, hopping):
    shared = {"gamma": 0.7, "efficiency": 0.8, "damping": 0.1, "bath_occupation": 0.5}
    request = {"shots": 20_000, "duration": 0.9, "dt": 0.3, "measure": 1.0, "keep": BOTH}
    ours = ps.simulate(ps.Lattice(j0=4.5, **settings, **shared), seed=1, **request)
    general = ps.simulate(spelled_out(4.5 * np.eye(len(hopping)) - hopping, **shared), seed=2, **request)
    assert ours.covariances.values[0] == pytest.approx(general.covariances.values[0], abs=1e-9)

    def products(made):
        run = made.run
        joint = np.hstack([run.record.values.reshape(20_000, -1), run.outcome, made.means[:, 2]])
        return joint[:, :, None] * joint[:, None]

    assert_mean(products(ours) - products(general), 0, errors=5)


def test_the_two_shots_of_a_pair_are_independent():
    run = ps.simulate(ps.Lattice(sites=5), shots=30_000, duration=1, dt=0.5, measure="all", seed=3).run
    joint = np.hstack([run.record.values.reshape(30_000, -1), run.outcome])
    assert_mean(joint[::2, :, None] * joint[1::2, None], 0)


@pytest.mark.parametrize(("sites", "j0"), [(32, 3), ((6, 5), 5), ((3, 4, 3), 7)])
def test_long_shots_reach_the_closed_forms(sites, j0):
    made = ps.simulate(ps.Lattice(sites=sites, j0=j0), shots=200, duration=12, dt=0.004, seed=4, keep=BOTH, times=[12])
    count = np.prod(sites)
    c_x, u, c_p = (one.ravel() for one in ps.theory.lattice_correlators(sites, j0))
    covariance = made.covariances.values[0, 0]
    assert np.append(covariance[0], covariance[count, count:]) == pytest.approx(np.concatenate([c_x, u, c_p]), abs=5e-5)
    left = made.run.outcome.values - made.means.values[:, 0, count:]
    assert_mean(left[:, :1] * left, c_p)


def test_a_large_ring_is_interpolated_to_the_same_covariances():
    modes = equations_of(ps.Lattice(sites=20_000, j0=2.0001), 0)
    found = modes.solve(lambda batch: batch.unconditional(30)[1])
    expected = np.transpose(ps.theory.unconditional_covariances(30, modes.frequencies))
    assert found.reshape(-1, 4)[:, [0, 1, 3]] == pytest.approx(expected, abs=1e-5)


def test_disorder_is_seeded_and_bounded():
    one, same, other = (equations_of(ps.Lattice(sites=40, j=0, disorder=0.5, disorder_seed=k), 0) for k in (1, 1, 2))
    assert np.array_equal(one.frequencies, same.frequencies)
    assert not np.array_equal(one.frequencies, other.frequencies)
    assert 0.4 < np.abs(one.frequencies - 3).max() <= 0.5
    assert not one.geometry.periodic


@pytest.mark.filterwarnings("ignore:POPULATION")  # QuTiP is cut off at the same level.
def test_complex_hopping_and_the_bose_hubbard_chain_average_to_mesolve():
    a, b = (qutip.expand_operator(qutip.destroy(14), [14, 14], mode) for mode in (0, 1))
    r = [(m + m.dag()) / np.sqrt(2) for m in (a, b)] + [(m - m.dag()) / (1j * np.sqrt(2)) for m in (a, b)]

    def second_moments(hopping, interaction, filling):
        bond = hopping * a.dag() * b
        energy = sum(3 * m.dag() * m + interaction / 2 * m.dag() ** 2 * m**2 for m in (a, b)) - bond - bond.dag()
        start = qutip.basis([14, 14], [filling] * 2)
        end = qutip.mesolve(energy, start, [0, 1], [np.sqrt(0.5) * x for x in r[:2]]).states[-1]
        return np.array([[qutip.expect(i * j, end).real for j in r] for i in r])

    flux = ps.Lattice(hopping=[[0, 0.6 + 0.8j], [0.6 - 0.8j, 0]], gamma=0.5)
    assert ps.unconditional(flux, [1]).covariances.values[0] == pytest.approx(
        second_moments(0.6 + 0.8j, 0, 0), abs=1e-5
    )
    chain, expected = ps.BoseHubbard(interaction=1.5, gamma=0.5, filling=1, levels=14), second_moments(1, 1.5, 1)
    made = ps.simulate(chain, shots=3000, duration=1, seed=5, keep=BOTH, times=[1])
    means, outcome = made.means.values[:, 0], made.run.outcome.values
    assert_mean(made.covariances.values[:, 0] + means[:, None] * means[..., None], expected)
    assert_mean(outcome[:, None] * outcome[..., None], expected[2:, 2:])


@pytest.mark.parametrize(("sites", "efficiency"), [(2, 1), (3, 1), (2, 0.6)])
def test_the_chain_without_interaction_is_the_open_lattice(sites, efficiency):
    settings = {"sites": sites, "gamma": 0.6, "efficiency": efficiency}
    request = {"shots": 2, "duration": 0.8, "seed": 6, "keep": "covariances", "times": [0.4, 0.8]}
    chain = ps.simulate(ps.BoseHubbard(**settings, interaction=0, levels=14), **request)
    lattice = ps.simulate(ps.Lattice(**settings, periodic=False), **request)
    assert np.abs(chain.covariances - lattice.covariances).max() < 1.5e-3


@pytest.mark.parametrize("settings", [{"j0": 2}, {"j0": 1}, {"j0": 1, "periodic": False}, {"sites": "4x4"}])
def test_a_gapless_lattice_runs_with_a_warning(settings):
    with pytest.warns(ps.PostselectWarning, match="gapless.*no steady state"):
        run = ps.simulate(ps.Lattice(**{"sites": 12} | settings), shots=2, seed=0).run
    assert np.isfinite(run.outcome).all()


def test_a_shot_shorter_than_the_memory_is_announced():
    with pytest.warns(ps.PostselectWarning, match="memory time is 20"):
        ps.simulate(ps.Lattice(j0=2.0025), shots=1, seed=0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sites": 0}, "sites must be"),
        ({"sites": "2x2x2x2"}, "sites must be"),
        ({"sites": 2.5}, "sites must be"),
        ({"sites": 3, "hopping": np.eye(2)}, "hopping has 2 rows"),
        ({"hopping": [[0, 1], [0, 0]]}, "conjugate transpose"),
        ({"sites": 10**6, "periodic": False}, "would need 64 TB"),
    ],
)
def test_bad_lattices_are_refused(settings, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.Lattice(**settings)
