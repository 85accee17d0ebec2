import numpy as np
import pytest

import postselect as ps
from postselect import theory
from postselect.models.gaussian import linear_system
from postselect.models.statespace.kalman import kalman_taps


def test_the_reference_profiles():
    c_x, _, c_p = theory.lattice_correlators(32, 3)
    assert c_p[:5] == pytest.approx([0.629104, 0.073409, 0.032204, 0.012457, 0.004486], abs=1e-6)
    assert c_x[:5] == pytest.approx([0.461090, -0.021096, -0.008592, -0.002999, -0.000942], abs=1e-6)
    long = theory.lattice_correlators(500, 2.0025).v_p
    assert long[:5] == pytest.approx([1.572373, 0.943792, 0.785215, 0.658065, 0.564336], abs=1e-6)
    assert (theory.correlation_length(2.0025), theory.continuum_memory_time(2.0025)) == pytest.approx((20, 20))


def test_the_filters_are_the_kalman_filter_in_real_space():
    h = 3 * np.eye(6) - 0.8 * (np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0))
    model = ps.GaussianModel(np.kron(np.eye(2), h), np.sqrt(1.5) * np.eye(6, 12), efficiency=0.6)
    taps, _ = kalman_taps(linear_system(model), np.eye(12)[[0, 6]], 0.01, 1500)
    closed = theory.lattice_filters((np.arange(1500) + 0.5) * 0.01, 6, 3, 0.8, 1.5, 0.6)
    assert taps[..., ::-1].mT / (0.02 * np.sqrt(0.9)) == pytest.approx(np.array(closed), abs=1e-4)


@pytest.mark.parametrize(("sites", "gap"), [((4000,), 1e-4), ((4000,), 1e-8), ((400, 400), 4e-4)])
def test_the_continuum_forms_are_the_limit_of_the_lattice(sites, gap):
    dimensions, distance = len(sites), np.arange(0, 100, 5)
    settings = (0.7 * (2 * dimensions + gap), 0.7, 1.4, 0.5)
    on_axis = (distance,) + (0,) * (dimensions - 1)
    continuum = theory.continuum_filters(distance, 50, *settings, dimensions=dimensions)
    for exact, limit in zip(theory.lattice_filters(50, sites, *settings), continuum, strict=True):
        assert exact[on_axis] == pytest.approx(limit, abs=0.02 * np.abs(limit).max())
    if gap > 1e-6:
        c_x, _, c_p = (one[on_axis][3:] for one in theory.lattice_correlators(sites, *settings))
        limit = theory.continuum_correlators(distance[3:], *settings, dimensions=dimensions)
        assert np.array([c_x, c_p]) == pytest.approx(np.array(limit), rel=0.03)


def test_the_gapless_filter_is_the_papers_power_law_halved():
    r, reach = np.arange(40.0), 10.0
    printed = (r / (reach**2 + (r - reach) ** 2) - r / (reach**2 + (r + reach) ** 2)) / (2 * np.pi)
    assert theory.continuum_filters(r, 10, j0=2)[1] == pytest.approx(printed / 2, abs=1e-12)
    with pytest.raises(ps.InputError, match="gapless"):
        theory.correlation_length(1.9)
