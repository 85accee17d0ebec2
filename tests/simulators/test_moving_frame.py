"""Shots that were drawn in moving frames, replayed on all the levels that a fixed frame needs."""

import numpy as np
import pytest

import postselect as ps
from postselect.models.conditional import observed_states
from postselect.models.ladder import Ladder
from postselect.models.splitting import split

UNEVEN_CAT = np.sqrt([0.99, 0.01]) @ Ladder(30).coherent(np.array([2.5j, -2.5j]))


@pytest.mark.parametrize(
    "settings",
    [
        {"initial": "0+5"},
        {"initial": "cat:2", "h0": -3.0, "gamma": 2.0},
        {"initial": "1", "h0": 0.4},
        {"initial": UNEVEN_CAT / np.linalg.norm(UNEVEN_CAT), "h0": 0.7},
    ],
)
def test_every_shot_has_the_state_that_its_record_implies(settings):
    model, dt, times = ps.Oscillator(**settings), 0.04, [1.0, 3.0, 16.0]
    made = ps.simulate(
        model, shots=256, duration=16, dt=dt, step=dt, seed=1, keep=("means", "covariances"), times=times
    )
    whole = model._equations(16)
    assert whole.narrow.size < 0.6 * whole.size
    states, found = observed_states(split(whole, dt), 256), []
    for step, signal in enumerate(made.run.record.values.T, 1):
        states.follow(signal)
        if np.isclose(step * dt, times).any():
            found.append(whole.moments(states.in_model_basis()))
    means, covariances = (np.stack(one, 1) for one in zip(*found, strict=True))
    np.testing.assert_allclose(made.means, means, atol=2e-3)
    np.testing.assert_allclose(made.covariances, covariances, atol=3e-3)


def test_the_outcomes_spread_as_the_master_equation_says():
    run = ps.simulate(ps.Oscillator(initial="3"), shots=9000, duration=10, measure="all", seed=2).run
    for angle in np.unique(run.angle):
        # Level 3 has the variance 3½, and the kicks to p are shared out by the rotation.
        expected = 3.5 + 5 - (np.sin(2 * (10 + angle)) - np.sin(2 * angle)) / 4
        squares = run.outcome.values[run.angle.values == angle] ** 2
        assert abs(squares.mean() - expected) < 3.5 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize(("efficiency", "keep"), [(1, ["noise"]), (1, ["noise", "states"]), (0.5, ["noise"])])
def test_the_noise_is_that_of_the_same_shots(efficiency, keep):
    made = ps.simulate(ps.Oscillator(initial="1", efficiency=efficiency), shots=2, duration=6, seed=1, keep=keep)
    assert np.corrcoef(made.noise.values.ravel(), made.run.record.values.ravel())[0, 1] > 0.7
