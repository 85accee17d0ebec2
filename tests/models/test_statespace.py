"""The Kalman filter and smoother against statsmodels, and the discretisation against a fine Euler scheme."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from postselect.models.statespace.compiled import whitened
from postselect.models.statespace.kalman import kalman_filter, kalman_smoother, kalman_taps, steady_state
from postselect.models.statespace.long_records import Schedule
from postselect.models.statespace.spectrum import density, resolvent
from postselect.models.statespace.system import LinearSystem

DT = 0.3


def random_system(rng, size=3, channels=2, inputs=2):
    """All of its noises are correlated."""
    root, start = rng.normal(size=(size + channels,) * 2), rng.normal(size=(size, size))
    noise = root @ root.T
    return LinearSystem(
        drift=rng.normal(size=(size, size)) - np.eye(size),
        diffusion=noise[:size, :size],
        readout=rng.normal(size=(channels, size)),
        cross=noise[:size, size:],
        mean=rng.normal(size=size),
        covariance=start @ start.T,
        drive=rng.normal(size=(size, inputs)) if inputs else None,
        record_noise=noise[size:, size:],
    )


def by_statsmodels(system, record, inputs):
    """Its noises are independent, so each sample joins the state, and is read from there with no noise."""
    step, (channels, size) = system.sampled(DT), system.readout.shape
    model = KalmanSmoother(k_endog=channels, k_states=size + channels, k_posdef=size + channels, tolerance=0)
    model.bind(np.ascontiguousarray(np.vstack([np.full(channels, np.nan), record.T])))
    model["design"], model["selection"] = np.eye(channels, size + channels, size), np.eye(size + channels)
    model["transition"] = np.pad(np.vstack([step.transition, step.readout]), ((0, 0), (0, channels)))
    model["state_cov"] = np.block([[step.state_noise, step.cross_noise], [step.cross_noise.T, step.record_noise]])
    model["state_intercept"] = np.pad(np.vstack([step.drive, step.feedthrough]) @ inputs, ((0, 0), (0, 1)))
    model.initialize_known(np.pad(system.mean, (0, channels)), np.pad(system.covariance, (0, channels)))
    return model.smooth()


@pytest.mark.parametrize(("seed", "channels"), [(0, 1), (1, 2), (2, 3)])
def test_filter_and_smoother_agree_with_statsmodels(seed, channels):
    rng = np.random.default_rng(seed)
    system, records, inputs = random_system(rng, 3, channels), *(rng.normal(size=(2, n, 60)) for n in (channels, 2))
    filtered = kalman_filter(system, DT, records, inputs)
    smoothed, theirs = kalman_smoother(filtered), by_statsmodels(system, records[1], inputs[1])
    assert filtered.means[1] == pytest.approx(theirs.filtered_state[:3], abs=1e-8)
    assert filtered.covariances == pytest.approx(theirs.filtered_state_cov[:3, :3].T, abs=1e-8)
    assert filtered.innovations[1] == pytest.approx(theirs.forecasts_error[:, 1:], abs=1e-8)
    assert filtered.log_likelihood[1] == pytest.approx(theirs.llf)
    assert smoothed.means[1] == pytest.approx(theirs.smoothed_state[:3], abs=1e-7)
    assert smoothed.covariances == pytest.approx(theirs.smoothed_state_cov[:3, :3].T, abs=1e-7)
    assert steady_state(system, DT) == pytest.approx(theirs.filtered_state_cov[:3, :3, -1], abs=1e-5)

    taps, constants = kalman_taps(system, np.eye(3), DT, 60)
    last = constants + np.tensordot(taps, np.vstack([records[1], inputs[1]]), 2)
    assert last == pytest.approx(theirs.filtered_state[:3, -1], abs=1e-8)


def test_the_discretisation_is_the_limit_of_small_steps(rng):
    system, count = random_system(rng), 20_000
    # The state, the integrated record and the held inputs.
    generator = np.zeros((7, 7))
    generator[:3, :3], generator[3:5, :3], generator[:3, 5:] = system.drift, system.readout, system.drive
    kicks = np.pad(np.block([[system.diffusion, system.cross], [system.cross.T, system.record_noise]]), (0, 2))
    one, flow, spread = np.eye(7) + generator * DT / count, np.eye(7), np.zeros((7, 7))
    for _ in range(count):
        flow, spread = one @ flow, one @ spread @ one.T + kicks * DT / count
    expected = {
        "transition": flow[:3, :3],
        "readout": flow[3:5, :3] / DT,
        "drive": flow[:3, 5:],
        "feedthrough": flow[3:5, 5:] / DT,
        "state_noise": spread[:3, :3],
        "cross_noise": spread[:3, 3:5] / DT,
        "record_noise": spread[3:5, 3:5] / DT**2,
    }
    for name, matrix in expected.items():
        assert getattr(system.sampled(DT), name) == pytest.approx(matrix, abs=1e-3), name


def test_the_fast_path_gives_the_same_innovations(rng):
    system, records = replace(random_system(rng, 4, 1, 0), mean=np.zeros(4)), rng.normal(size=(3, 1, 200))
    left, variances = whitened(system, DT, np.ascontiguousarray(records[:, 0].T))
    assert left.T * np.sqrt(variances) == pytest.approx(kalman_filter(system, DT, records).innovations[:, 0], abs=1e-8)


def test_the_filter_and_smoother_of_long_records_follow_the_exact_ones(rng):
    system = replace(random_system(rng, inputs=0), mean=np.zeros(3))
    system = replace(system, drift=0.01 * system.drift, diffusion=1e-4 * system.diffusion, cross=0.01 * system.cross)
    records = rng.normal(size=(2, 2, 3000))
    exact = kalman_filter(system, DT, records)
    paths = Schedule.of(system.sampled(DT), system.covariance, 3000).filtered_and_smoothed(records, np.eye(3))
    assert paths[0].means[..., :64] == pytest.approx(exact.means[..., :64])
    for path, states in zip(paths, (exact, kalman_smoother(exact)), strict=True):
        variances = states.covariances[:, 0, 0]
        assert path.covariance(0, 0) == pytest.approx(variances, rel=0.05)
        assert np.abs((path.means - states.means)[:, 0] / np.sqrt(variances)).max() < 0.1


def test_the_spectrum_of_a_sampled_system_is_the_transform_of_its_autocovariance(rng):
    step, angles = random_system(rng, size=2).sampled(DT), np.array([0.0, 0.4, -2.0])
    steady = scipy.linalg.solve_discrete_lyapunov(step.transition, step.state_noise)
    expected = (step.readout @ steady @ step.readout.T + step.record_noise)[..., None] + 0j * angles
    carried = step.transition @ steady @ step.readout.T + step.cross_noise
    for lag in range(1, 3000):
        term = (step.readout @ carried)[..., None] * np.exp(-1j * lag * angles)
        expected, carried = expected + term + term.swapaxes(0, 1).conj(), step.transition @ carried
    assert density(step, resolvent(step, np.expm1(1j * angles))) == pytest.approx(expected)
