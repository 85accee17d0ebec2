import numpy as np
import pytest
import scipy.optimize

from postselect.analysis.core.check import convergence
from postselect.analysis.inference.fitter import least_squares, measured_axes


def decay(times, size, rate, level):
    return size * np.exp(-rate * times) + level


def test_values_and_covariance_agree_with_scipy(rng):
    times = np.linspace(0, 4, 200)
    measured = decay(times, 3, 1.5, 0.2) + 0.1 * rng.normal(size=200)
    best, covariance = scipy.optimize.curve_fit(decay, times, measured, [1, 1, 0])
    found = least_squares(lambda values: decay(times, *values) - measured, [1, 5, 0], count=197)
    assert found.converged
    assert np.abs((found.values - best) / np.sqrt(covariance.diagonal())).max() < 0.05
    assert np.linalg.inv(found.information) == pytest.approx(covariance, rel=0.02)
    axes = measured_axes(lambda values: 197 * np.log(np.sum((decay(times, *values) - measured) ** 2)), best, np.ones(3))
    assert axes.T @ axes == pytest.approx(covariance, rel=0.1, abs=1e-5)


def valley(values):
    return np.array([1000 * (values[1] - values[0] ** 2), 100 * (1 - values[0])])


def test_a_curved_valley_is_followed_and_bounds_hold():
    assert least_squares(valley, [-1.2, 1]).values == pytest.approx([1, 1], abs=0.005)
    bounded = least_squares(valley, [-1.2, 1], bounds=([-2, -2], [0.5, 2]))
    assert (bounded.status, bounded.values) == ("converged", pytest.approx([0.5, 0.25], abs=1e-3))


def test_a_search_that_runs_out_of_steps_says_so():
    found = least_squares(valley, [-1.2, 1], rounds=2, restarts=0)
    assert found.status == "not converged"
    assert "did not settle" in convergence("it", [found.status], "").message
    assert least_squares(lambda values: values * np.nan, [1.0]).status == "not converged"


@pytest.mark.parametrize("term", [lambda values: values[0] ** 2, np.prod])
def test_a_saddle_is_left_or_else_reported(term):
    """The slope is 0 at the start. For the product, so is the curvature along each parameter."""

    def residuals(values):
        return np.array([10 * (term(values) - 1), 0.1 * values[0], 0.1 * values[1]])

    stuck, freed = (least_squares(residuals, [0.0, 0.0], restarts=restarts) for restarts in (0, 2))
    assert (stuck.status, freed.status) == ("saddle", "converged")
    assert term(freed.values) == pytest.approx(1, abs=0.02)
    assert convergence("it", ["converged", stuck.status], "").passed is False
