"""What a user can tell the fit of a trace, and the physical units that follow."""

import numpy as np
import pytest
import scipy.constants
import scipy.signal
from mixtures import DT, Line, Mixture
from reference import within

import postselect as ps

LINE, OTHER = Line(0.5, 0.006, 0.004), Line(1.1, 0.01, 0.01)
KT = scipy.constants.k * 300


@pytest.fixture(scope="module")
def two():
    return ps.make_run(Mixture([LINE, OTHER], 60_000, tones=[(0.8, 1)]).draw(np.random.default_rng(1))[0], dt=DT)


def steered(run, **steering):
    return ps.analyze(run, steering=ps.Steering(**steering))


@pytest.mark.parametrize("steering", [{"band": (0.3, 0.7)}, {"modes": [0.49]}])
def test_one_mode_is_picked_by_a_band_or_by_name(two, steering):
    result, whole = steered(two, **steering), ps.analyze(two)
    (mode,) = result.modes
    assert within(mode.conditional_variance, Mixture([LINE, OTHER]).variances()[0])
    gap = result.quadratures.x[0] - whole.quadratures.x[0]
    assert gap.var() < 0.1 * mode.conditional_variance.value


def test_a_count_of_modes_splits_a_line_or_drops_the_weakest(two, rng):
    assert [round(one.frequency.value, 1) for one in steered(two, modes=1).modes] == [1.1]
    close = ps.make_run(Mixture([LINE, Line(0.503, 0.006, 0.004)], 20_000).draw(rng)[0], dt=DT)
    assert (len(ps.analyze(close).modes), len(steered(close, modes=2).modes)) == (1, 2)


def test_a_named_tone_is_measured_however_weak(rng):
    run = ps.make_run(Mixture([LINE], 40_000, tones=[(0.8, 0.035)]).draw(rng)[0], dt=DT)
    assert ps.analyze(run).tones == []
    assert within(ps.Estimate(**steered(run, tones=[0.8]).to_dict()["tones"][0]["amplitude"]), 0.035)


def test_a_mode_is_named_where_noise_would_be_assumed(rng):
    made = Mixture([Line(0, 0.02, 0.004), LINE])
    run = ps.make_run(made.draw(rng)[0], dt=DT)
    assert len(ps.analyze(run).modes) == 1
    assert all(map(within, (one.conditional_variance for one in steered(run, modes=[0, 0.5]).modes), made.variances()))


def test_parameters_are_fixed_and_bounded(two):
    first, second = steered(
        two, fixed={"mode1.linewidth": 0.006, "mode1.skew": 0, "mode2.linewidth": (0.0115, 0.02)}
    ).modes
    assert (first.linewidth.value, first.linewidth.error) == pytest.approx((0.006, 0))
    assert first.correlation is None
    assert second.linewidth.value == pytest.approx(0.0115)
    assert "spectrum" in [
        one.name for one in steered(two, fixed={"mode1.linewidth": 0.03}).checks if one.passed is False
    ]


def test_a_fit_starts_from_an_earlier_one_at_another_gain(two, cli, tmp_path):
    ps.write(two, tmp_path / "long.nc")
    ps.write(two.isel(time=slice(20_000)).assign(record=lambda run: 7 * run.record), tmp_path / "short.nc")
    earlier = cli("analyze long.nc -o earlier.nc --json")
    (tmp_path / "earlier.json").write_text(earlier.out)
    plain = cli("analyze short.nc --json").json
    for name in ("earlier.nc", "earlier.json"):
        found = cli(f"analyze short.nc --start {name} --json").json
        for mode, same in zip(found["modes"], plain["modes"], strict=True):
            assert mode["linewidth_hz"] == pytest.approx(same["linewidth_hz"], abs=0.2 * same["linewidth_error_hz"])
    assert "earlier fit's (dt" in cli("analyze short.nc --start earlier.nc --dt 1").err
    assert "no earlier fit" in cli("analyze short.nc --start long.nc").err


def test_shot_noise_tells_the_detectors_response_from_noise(rng):
    """A first-order low-pass filter makes the same floor as added noise would."""
    response = [[[0.4, 0, 0, 1, -0.6, 0]]]
    made = Mixture([Line(0.6, 0.006, 0.004)], 200_000, response=response)
    run, truth = ps.make_run(made.draw(rng)[0], dt=1), made.variances()[0]
    dark = ps.make_run(scipy.signal.sosfilt(response[0], rng.normal(size=400_000)), dt=1)
    assumed, stated = ps.analyze(run), steered(run, floor="response")
    assert assumed.conditional_variance.value < 0.6 * truth
    assert any("--floor response" in one for one in assumed.assumptions)
    assert stated.conditional_variance.value == pytest.approx(truth, rel=0.06)
    measured = ps.analyze(ps.clean(run, shot_noise=dark), gain=1)
    assert within(measured.conditional_variance, truth)
    assert measured.conditional_variance.error < 0.025 * truth
    assert not [one for one in measured.checks if one.passed is False]


@pytest.mark.long
def test_a_detector_on_the_decay_channel_leaves_the_vacuum():
    model = ps.GaussianModel(2 * np.eye(2), [[0.5, 0.5j]], damping=0.2, bath_occupation=3)
    made = ps.simulate(model, shots=1, duration=20_000, seed=1, keep=["covariances"], times=[15_000])
    run, truth = made.run.drop_vars(["outcome", "angle"]), made.covariances.values.ravel()[0]
    position, decay = (
        ps.analyze(run, gain=1, steering=ps.Steering(coupling=one, forces="both")) for one in ("position", "decay")
    )
    assert within(decay.conditional_variance, truth)
    assert within(position.conditional_variance, truth - 0.5)
    assert within(decay.modes[0].physical["efficiency"], 0.5 / 0.7)
    assert decay.trajectory().x_variance.sel(estimate="filtered")[0, -1] == pytest.approx(
        decay.conditional_variance.value
    )
    with pytest.raises(ps.InputError, match="needs quantum units"):
        steered(run, coupling="decay")


def test_a_gain_gives_the_rates_of_the_papers_oscillator():
    made = ps.simulate(
        ps.Oscillator(h0=2, efficiency=0.6), shots=1, duration=10_000, seed=2, keep=["covariances"], times=[9000]
    )
    result = ps.analyze(made.run.drop_vars(["outcome", "angle"]), gain=(2 * 0.6**0.5, 0.001))
    truths = {"measurement_rate": 0.6, "decoherence_rate": 1, "efficiency": 0.6, "purity": 0.6**0.5}
    truths["conditional_variance_p"] = made.covariances.values.ravel()[-1]
    for name, truth in truths.items():
        assert within(result.modes[0].physical[name], truth), name
        assert result.modes[0].physical[name].error < 0.04 * truth
    assert "occupation" not in result.modes[0].physical  # It heats without end.


def test_a_gain_that_no_quantum_system_allows_gives_no_quantum_figures(two):
    result = ps.analyze(two, gain=1)
    assert "purity" not in result.modes[0].physical
    assert "not the signal for x = 1" in " ".join(result.warnings)
    cold = ps.analyze(two, scale=ps.Scale(temperature=1e-14))
    assert "physical_bounds" in [one.name for one in cold.checks if one.passed is False]


def test_each_way_to_metres_agrees_for_a_levitated_particle(rng):
    dt, mass, sensitivity = 1e-6, 3e-18, 2e7
    frequency, damping = 0.4 / dt, 0.01 / dt
    spread = (KT / mass) ** 0.5 / frequency
    line = Line(0.4, 0.01, 2 * 0.01 * (spread * sensitivity) ** 2)
    made = Mixture([line], 200_000, tones=[(0.45, 5e-8 * sensitivity * np.sinc(0.45 / 2 / np.pi))])
    run = ps.make_run(made.draw(rng)[0], dt=dt, units="V")
    truths = {
        "sensitivity": sensitivity,
        "spread_m": spread,
        "conditional_spread_m": made.variances()[0] ** 0.5 / sensitivity,
        "occupation": KT / (scipy.constants.hbar * frequency),
        "decoherence_rate": 2 * damping * KT / (scipy.constants.hbar * frequency),
        "zero_point_m": (scipy.constants.hbar / (2 * mass * frequency)) ** 0.5,
    }
    scales = [
        (ps.Scale(temperature=300, mass=mass), {}),
        (ps.Scale(temperature=300, drag=mass * damping), {}),
        (ps.Scale(tone=(0.45 / 2 / np.pi / dt, 5e-8), mass=mass), {"temperature_k": 300}),
        (ps.Scale(sensitivity=sensitivity, temperature=300), {"mass_kg": mass}),
    ]
    for scale, more in scales:
        found = ps.analyze(run, scale=scale).modes[0].physical
        for name, truth in (truths | more).items():
            assert abs(found[name].value - truth) <= 4 * found[name].error + 1e-6 * truth, name
            assert found[name].error < 0.06 * truth
    exact, rough = (ps.analyze(run, scale=ps.Scale(temperature=300, mass=one)) for one in (mass, (mass, 0.2 * mass)))
    errors = [one.modes[0].physical["sensitivity"] for one in (exact, rough)]
    assert errors[1].error == pytest.approx(np.hypot(errors[0].error, 0.1 * errors[0].value), rel=1e-3)
    assert exact.trajectory().x.attrs["units"] == "m"


def test_a_bead_gives_its_stiffness_and_diffusion_constant(cli, rng):
    """It is sampled at instants, with no noise of the detector."""
    rate, drag, stiffness = 50_000, 9.4e-9, 4e-5
    keep = np.exp(-stiffness / drag / rate)
    metres = scipy.signal.lfilter([(KT / stiffness * (1 - keep**2)) ** 0.5], [1, -keep], rng.normal(size=200_000))
    np.savez("bead.npz", record=3e6 * metres, dt=1 / rate)
    for flags in (f"--temperature 300 --drag {drag}", "--temperature 300 --sensitivity 3e6"):
        (mode,) = cli(f"analyze bead.npz --json {flags}").json["modes"]
        assert mode["frequency_hz"] == 0
        assert within(ps.Estimate(mode["linewidth_hz"], mode["linewidth_error_hz"]), stiffness / drag / np.pi)
        for name, truth in {
            "stiffness_n_per_m": stiffness,
            "diffusion_m2_per_s": KT / drag,
            "sensitivity": 3e6,
        }.items():
            assert mode["physical"][name]["value"] == pytest.approx(
                truth, abs=4 * mode["physical"][name]["error"] + 1e-6 * truth
            )
    assert "corner frequency" in cli("analyze bead.npz").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--band 2,1", "a lower and a higher"),
        ("--band 5", "a lower and a higher"),
        ("--band 7,9", "half the sample rate"),
        ("--band 0.5,0.5001", "Widen it"),
        ("--mode 9", "half the sample rate"),
        ("--mode nan", "finite numbers"),
        ("--mode 1 --band 0.2,0.7", "outside the band"),
        ("--mode 1 --modes 2", "not both"),
        ("--modes 0", "at least 1"),
        ("--fix mode1.colour=2", "no parameter mode1.colour"),
        ("--fix mode.linewidth=2", "no parameter"),
        ("--fix mode7.linewidth=2", "no mode7"),
        ("--fix mode1.linewidth=3,1", "a lower and an upper"),
        ("--fix mode1.linewidth=wide", "finite numbers"),
        ("--fix mode1.drive=1", "needs one logged input"),
        ("--start absent.nc", "absent.nc"),
        ("--temperature -3", "above 0"),
        ("--mass 1e-18", "need a temperature"),
        ("--mass 1 --drag 1 --temperature 3", "not both"),
        ("--gain 1 --sensitivity 1", "only one"),
        ("--gain 1 --temperature 3", "already fix"),
        ("--calibration-tone 0.9", "a frequency and an amplitude"),
        ("--calibration-tone 0.9,1e-9", "No calibration tone"),
        ("--outcome last --shot-length 50 --band 0.1,1", "this one has outcomes"),
    ],
)
def test_bad_advice_is_refused_by_name(flags, cause, cli, two):
    ps.write(two.isel(time=slice(8000)), "trace.nc")
    reply = cli(f"analyze trace.nc {flags}")
    assert reply.status == 2
    assert cause in reply.err


def test_i_and_q_along_one_direction_take_their_own_state_filter(rng):
    motion = scipy.signal.lfilter([0.35], [1, -1.98 * np.cos(0.6), 0.99**2], rng.normal(size=20_000))
    run = ps.make_run(motion * np.exp(0.5j) + rng.normal(size=(20_000, 2)) @ [1, 1j], dt=DT)
    first = ps.analyze(run)
    again = ps.analyze(run, filter=first.state_filter)
    assert [one.name for one in again.checks if one.passed is False] == []
    assert within(again.modes[0].frequency, 0.6 / (2 * np.pi * DT))


def test_a_calibration_that_gives_nothing_says_why(rng):
    run = ps.make_run(scipy.signal.lfilter([1], [1, -0.98], rng.normal(size=20_000)) + rng.normal(size=20_000), dt=DT)
    (warning,) = ps.analyze(run, scale=ps.Scale(temperature=300, mass=1e-15)).warnings
    assert "--drag" in warning
    assert ps.analyze(run, scale=ps.Scale(temperature=300, drag=1e-8)).warnings == []
