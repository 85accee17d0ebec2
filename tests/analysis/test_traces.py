import json

import numpy as np
import pytest
import scipy.signal
from reference import thermal_trace, within

import postselect as ps

MODES = [(40e3, 900, 3.0), (110e3, 500, 1.0), (118e3, 1200, 0.7)]


def test_modes_and_a_tone_are_found_within_their_errors():
    trace = thermal_trace(MODES, 200_000, 1e-6, seed=0) + 0.2 * np.sin(2 * np.pi * 0.2503 * np.arange(200_000))
    result = ps.analyze(ps.make_run(0.3 - 1e-3 * trace, dt=1e-6))
    for mode, (frequency, width, _) in zip(result.modes, MODES, strict=True):
        assert within(mode.frequency, frequency)
        assert within(mode.linewidth, width)
        assert mode.linewidth.error < 0.15 * width
    assert [tone.value for tone in result.tones] == pytest.approx([250_300], abs=5)


@pytest.mark.long
def test_the_errors_of_a_mode_match_its_scatter():
    pulls = []
    for seed in range(40):
        (mode,) = ps.analyze(ps.make_run(thermal_trace([(0.1, 0.004, 2)], 12_000, 1, seed), dt=1)).modes
        pulls.append(
            [(mode.frequency.value - 0.1) / mode.frequency.error, (mode.linewidth.value - 0.004) / mode.linewidth.error]
        )
    # 40 unit normals have a spread of 1 ± 0.11.
    assert np.sqrt(np.mean(np.square(pulls), 0)) == pytest.approx([1, 1], abs=0.35)


def test_an_autoregression_is_predicted_as_well_as_it_can_be():
    first, second = 1.2, -0.6
    trace = scipy.signal.lfilter([1], [1, -first, -second], np.random.default_rng(1).normal(size=60_000))
    result = ps.analyze(ps.make_run(trace, dt=1))
    assert within(result.unexplained_fraction, (1 + second) * ((1 - second) ** 2 - first**2) / (1 - second))
    assert result.filter.taps().values.ravel()[:2] == pytest.approx([first, second], abs=0.025)
    assert result.whiteness.white


def test_white_noise_has_no_modes_and_predicts_nothing():
    result = ps.analyze(ps.make_run(np.random.default_rng(2).normal(size=50_000), dt=1))
    assert (result.modes, result.tones) == ([], [])
    assert "predicts nothing" in result.warnings[0]


def test_a_record_that_changes_midway_fails_the_whiteness_test():
    halves = [thermal_trace([(frequency, 0.01, 2)], 10_000, 1, seed=3) for frequency in (0.1, 0.2)]
    result = ps.analyze(ps.make_run(np.concatenate(halves), dt=1))
    assert not result.whiteness.white
    assert "not white" in " ".join(result.warnings)


def test_shots_that_heat_from_the_vacuum_give_the_steady_conditional_variance():
    made = ps.simulate(ps.Oscillator(h0=6), shots=2000, seed=4, keep=["covariances"], times=[10])
    result = ps.analyze(made.run.drop_vars(["outcome", "angle"]), gain=2)
    (mode,) = result.modes
    assert within(mode.frequency, 6 / (2 * np.pi))
    assert within(mode.linewidth, 0)
    assert within(mode.conditional_variance, made.covariances.values.ravel()[0])
    assert mode.conditional_variance.error < 0.02
    assert not [one for one in result.checks if one.passed is False]


def test_the_levitated_particle(real_data, cli):
    found = cli("analyze --json", real_data / "levitated/CH1_RUN00000001_REPEAT0000.raw").json
    assert [mode["frequency_hz"] for mode in found["modes"]] == pytest.approx([61_798, 149_811, 166_030], rel=2e-3)
    assert 0.84 < found["unexplained_fraction"] <= 0.87
    assert [mode["linewidth_hz"] for mode in found["modes"][:2]] == pytest.approx([1052, 747], rel=0.25)
    assert found["variance_units"] == "detector units, V²"
    assert "flicker" in [one["kind"] for one in found["noise"]]
    assert all(mode["conditional_variance"]["value"] < mode["variance"]["value"] for mode in found["modes"])
    assert [one["name"] for one in found["checks"] if one["passed"] is False] in ([], ["stationarity"])


def long_trace(model, seed):
    made = ps.simulate(model, shots=1, duration=20_000, seed=seed, keep=["covariances", "means"], times=[15_000])
    return made, made.run.record.values.ravel().astype(float), float(made.covariances.values.ravel()[0])


@pytest.mark.parametrize(
    "model", [ps.Oscillator(), ps.Oscillator(h0=8, damping=0.05, bath_occupation=10, efficiency=0.6)], ids=str
)
@pytest.mark.long
def test_one_long_trajectory_gives_its_conditional_variance(model):
    made, record, truth = long_trace(model, seed=5)
    gain = 0.02 * 2 * model.efficiency**0.5
    result = ps.analyze(ps.make_run(1.5 + 0.02 * record, dt=0.05), gain=gain)
    assert within(result.conditional_variance, truth, 3)
    assert result.conditional_variance.value == pytest.approx(truth, rel=0.03)
    estimated = result.quadratures.isel(mode=0, shot=0, time=300_000)
    assert [estimated.x, estimated.p] == pytest.approx(made.means.values.ravel(), abs=0.15)
    if not model.damping:  # Then the difference has twice the conditional variance.
        assert result.to_dict()["retrodiction"]["difference"]["value"] / gain**2 == pytest.approx(2 * truth, rel=0.03)


def test_two_modes_in_coloured_noise_with_a_tone():
    """The truth is the error that the estimated displacement really makes."""
    rng, count = np.random.default_rng(6), 300_000
    fine = [
        thermal_trace([(f, w, 1.0)], 8 * count + 1, 1 / 8, seed, noise=0)
        for seed, (f, w) in enumerate([(0.03, 0.002), (0.11, 0.003)])
    ]
    noise = scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=count)) + np.sin(2 * np.pi * 0.2301 * np.arange(count))
    record = sum(((one[1:] + one[:-1]) / 2).reshape(count, 8).mean(1) for one in fine) + noise
    result = ps.analyze(ps.make_run(record, dt=1))
    assert (len(result.modes), len(result.tones), result.warnings) == (2, 1, [])
    for mode, one, estimated in zip(result.modes, fine, result.quadratures.x.values[:, 0], strict=True):
        assert within(mode.conditional_variance, np.var((one[:-1:8] - estimated)[2000:]))
        assert mode.conditional_variance.error < 0.03 * mode.conditional_variance.value


def test_the_error_of_a_shot_noise_calibration_is_carried(rng):
    run, dark = (
        ps.make_run(one, dt=1) for one in (thermal_trace([(0.1, 0.004, 2)], 60_000, 1, 7), rng.normal(size=2000))
    )
    plain = ps.analyze(run, gain=1).conditional_variance
    scaled = ps.analyze(cleaned := ps.clean(run, shot_noise=dark), gain=1).conditional_variance
    stated = json.loads(cleaned.history)[0]["relative_error"]
    assert scaled.error / scaled.value == pytest.approx(np.hypot(plain.error / plain.value, 2 * stated), rel=0.02)
    noises = (ps.make_run(rng.normal(size=2000), dt=1) for _ in range(200))
    levels = [json.loads(ps.clean(dark, shot_noise=one).history)[0]["level"][0] for one in noises]
    # 200 levels give their own spread to 5 %.
    assert np.std(levels) == pytest.approx(stated, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "cause"), [({"model": "nonsense"}, "model must be"), ({"filter": 3}, "filter must be")]
)
def test_nonsense_is_refused_for_a_trace_too(arguments, cause, rng):
    with pytest.raises(ps.InputError, match=cause):
        ps.analyze(ps.make_run(rng.normal(size=1000), dt=1), **arguments)
