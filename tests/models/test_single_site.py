import numpy as np
import pytest
import reference

import postselect as ps
from postselect.models.gaussian import linear_system
from postselect.models.statespace.kalman import kalman_taps, steady_state
from postselect.models.systems import equations_of

STEADY = [
    (0.1, 1, (0.154212, 0.475625, 3.088086)),
    (1, 1, (0.393076, 0.309017, 0.878944)),
    (10, 1, (0.497543, 0.049510, 0.507396)),
    (1, 0.5, (0.605000, 0.366025, 1.047891)),
    (1, 0.2, (1.033261, 0.427051, 1.386265)),
    (-1, 1, (0.393076, -0.309017, 0.878944)),
]


def system(**settings):
    return linear_system(equations_of(ps.Oscillator(**settings), 0))


@pytest.mark.parametrize(("h0", "efficiency", "expected"), STEADY)
def test_closed_forms_and_riccati_give_the_reference_values(h0, efficiency, expected):
    assert ps.theory.steady_covariances(h0, 1, efficiency) == pytest.approx(expected, abs=1e-6)
    solved = steady_state(system(h0=h0, efficiency=efficiency))
    assert solved[np.triu_indices(2)] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("dt", "v_x", "v_p"), [(0.05, 0.393193, 0.879205), (0.2, 0.394958, 0.883130)])
def test_sampling_costs_what_the_reference_says(dt, v_x, v_p):
    assert steady_state(system(), dt).diagonal() == pytest.approx([v_x, v_p], abs=1e-6)


def test_memory_time():
    assert ps.theory.memory_time(1) == pytest.approx(1.272020, abs=1e-6)


@pytest.mark.parametrize("h0", [1.5, -0.7])
@pytest.mark.parametrize("angle", [0, np.pi / 2])
def test_filters_solve_the_wiener_equation_of_an_independent_model(h0, angle):
    exact = reference.Oscillator(h0, 1.3, 0.8, dt=0.05, samples=300, angle=angle)
    taps, _ = kalman_taps(
        system(h0=h0, gamma=1.3, efficiency=0.8), np.array([[np.cos(angle), np.sin(angle)]]), 0.05, 300
    )
    assert taps[0, 0] == pytest.approx(exact.taps, abs=2e-5)
    steady = ps.theory.steady_filters((np.arange(300) + 0.5) * 0.05, h0, 1.3, 0.8)[int(angle > 0)]
    assert steady == pytest.approx(exact.taps[::-1] / 0.05, abs=5e-3)


def test_unconditional_covariances():
    expected = [
        reference.Oscillator(0.8, 1.7, samples=60, angle=a).covariance[-1, -1] for a in (0, np.pi / 4, np.pi / 2)
    ]
    v_x, u, v_p = ps.theory.unconditional_covariances(3, 0.8, 1.7)
    assert [v_x, (v_x + v_p) / 2 + u, v_p] == pytest.approx(expected, rel=1e-5)


def test_fast_damping_does_not_overflow():
    _, covariance = system(damping=1e6, bath_occupation=2).unconditional(10)
    assert covariance == pytest.approx(2.5 * np.eye(2), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ps.Oscillator(gamma=-1), "gamma"),
        (lambda: ps.Oscillator(efficiency=1.1), "efficiency"),
        (lambda: ps.Oscillator(h0=float("nan")), "h0"),
        (lambda: ps.Oscillator(omega=1), "no setting 'omega'"),
        (lambda: ps.theory.steady_covariances(0), "steady state"),
        (lambda: ps.GaussianModel(np.eye(3), [[1, 0, 0]]), "two rows"),
        (lambda: ps.GaussianModel([[1, 1], [0, 1]], [[1, 0]]), "transpose"),
        (lambda: ps.GaussianModel(np.eye(2), [1, 0]), "measured must have shape"),
        (lambda: ps.GaussianModel(np.eye(2), [[1, 0]], covariance=0.1 * np.eye(2)), "uncertainty"),
        (lambda: ps.GaussianModel(np.eye(2), [[1, 0]], damping=-1), "damping"),
    ],
)
def test_bad_models_are_refused(build, cause):
    with pytest.raises(ps.InputError, match=cause):
        build()
