"""The one fit of modes, tones and noise, on records whose exact answers are known."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from mixtures import DT, Line, Mixture, in_loop, random_mixture
from reference import within

import postselect as ps
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Floor, Resonance
from postselect.analysis.inference.spectral.parts import Frame
from postselect.analysis.inference.spectral.segments import Segments
from postselect.analysis.inference.spectral.summary import Summary

LINE = Line(0.5, 0.006, 0.004)


def sections(kind, *arguments, **more):
    return [getattr(scipy.signal, kind)(*arguments, output="sos", **more)]


def analysed(record, **more):
    return ps.analyze(ps.make_run(record[None] if record.ndim == 2 else record, dt=DT), **more)


def failed(result):
    return [one.name for one in result.checks if one.passed is False]


def assert_right(result, made, largest=0.1):
    truths = sorted(zip(made.lines, made.variances(), strict=True), key=lambda one: one[0].frequency)
    for mode, (line, variance) in zip(result.modes, truths, strict=True):
        assert within(mode.frequency, line.frequency)
        assert within(mode.linewidth, line.damping)
        assert within(mode.conditional_variance, variance)
        assert mode.conditional_variance.error < largest * variance


CASES = {
    "skewed": Mixture([Line(0.5, 0.006, 0.004, -0.7)]),
    "undamped": Mixture([Line(0.5, 1e-9, 0.004)]),
    "low Q": Mixture([Line(0.2, 0.1, 0.3)]),
    "overdamped": Mixture([Line(0, 0.02, 0.004)]),
    "overdamped behind a filter": Mixture([Line(0, 0.03, 0.03)], response=sections("butter", 8, 0.8)),
    "doublet": Mixture([LINE, Line(0.51, 0.005, 0.003)]),
    "undamped doublet": Mixture([Line(0.5, 1e-9, 0.002), Line(0.503, 1e-9, 0.001)]),
    "tone on the line": Mixture([LINE], tones=[(0.5024, 1e4)]),
    "drift": Mixture([LINE], ramp=50),
    "1/f": Mixture([LINE], colours=[(one, 0.3) for one in np.geomspace(1e-5, 1, 9)]),
    "steep filter": Mixture([LINE], response=sections("ellip", 8, 0.05, 70, 0.6)),
    "narrow passband": Mixture([Line(0.04, 0.0008, 0.0001)], 200_000, response=sections("butter", 6, 0.04)),
    "gentle filter": Mixture([LINE], response=sections("butter", 2, 0.25)),
    "AC coupling": Mixture([LINE], response=sections("butter", 1, 0.05, "highpass")),
    "lock-in": Mixture([Line(0, 0.006, 0.008)], paired=True),
    "both signs": Mixture([Line(-0.3, 0.006, 0.004), Line(0.3, 0.004, 0.01)], paired=True, tones=[(-0.302, 5)]),
    "two detectors": Mixture([LINE, Line(0.9, 0.004, 0.003)], witnesses=[[0.7, -1.2 + 0.5j]]),
    "witness": Mixture([LINE], witnesses=[[0.7]], colours=[(0.1, 2)]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_component_is_fitted_with_no_flags(name, rng):
    made = CASES[name]
    result = analysed(made.draw(rng)[0])
    assert_right(result, made)
    assert failed(result) == []
    for tone, (frequency, amplitude) in zip(result.to_dict()["tones"], made.tones, strict=True):
        assert within(ps.Estimate(tone["frequency_hz"], tone["frequency_error_hz"]), frequency)
        assert within(ps.Estimate(**tone["amplitude"]), amplitude)
    if name == "skewed":
        assert within(result.modes[0].correlation, -0.7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_random_mixtures(seed):
    made = random_mixture(rng := np.random.default_rng(seed + 10), DT)
    assert_right(analysed(made.draw(rng)[0]), made, largest=0.3)


@pytest.mark.parametrize(("shots", "line"), [(4000, Line(0.5, 0.02, 0.03)), (400, LINE), (8, LINE)])
def test_shots_that_are_shorter_than_the_decay_are_not_biased(shots, line, rng):
    made = Mixture([line], 400_000)
    result = analysed(made.draw(rng)[0].reshape(shots, 1, -1))
    assert_right(result, made, largest=0.02)
    assert result.modes[0].linewidth.error < 0.06 * line.damping
    assert failed(result) == []


def test_the_likelihood_is_that_of_the_samples_from_an_unknown_start(rng):
    """The reference inverts the samples' whole covariance. The frequencies 0 and π are left out of both."""
    length, shots = 64, 3
    records = 5 * rng.normal(size=(shots, 1, length)).cumsum(2)
    segments = Segments.of(lambda rows, times: records[rows, :, times], shots, length, Frame(1, False, 0, 0))
    scaled, ours, exact = records[:, 0] / segments.unit[0], [], []
    for line in (
        Line(0.5, 0.05, 0.3),
        Line(0.3, 1e-4, 0.1, 0.5),
        Line(2 * np.pi / 16, 1e-3, 0.02, -0.3),
        Line(0.1, 0.5, 1),
    ):
        flow, spread = Mixture([line]).step()
        shapes = np.array([flow[2] @ np.linalg.matrix_power(flow[:2], k) for k in range(length)])
        response = np.zeros((length, length, 3))
        for k in range(length):
            response[k, k, 2], response[k + 1 :, k, :2] = 1, shapes[: length - k - 1]
        covariance = np.einsum("aki,ij,bkj->ab", response, spread, response, optimize=True)
        free = np.column_stack([shapes, np.ones(length), (-1.0) ** np.arange(length)])
        inverse = np.linalg.inv(covariance)
        seen = free.T @ inverse @ free
        left = inverse - inverse @ free @ np.linalg.solve(seen, free.T @ inverse)
        exact.append(
            np.vdot(scaled @ left, scaled) + shots * np.linalg.slogdet(scipy.linalg.block_diag(covariance, seen))[1]
        )
        part = Resonance(segments.frame, np.array([line.frequency, line.damping, np.log(line.force), line.correlation]))
        model = Model((Floor.guess(segments.frame, np.ones(1)), part))
        ours.append(Summary.of(segments, model, (0, np.pi)).likelihood.at(model).deviance)
    assert np.diff(ours) == pytest.approx(np.diff(exact), abs=1e-4)


@pytest.mark.parametrize(("gain", "delay"), [(0.005, 0), (0.03, 0), (0.003, 7)])
def test_a_dither_tells_a_modes_own_damping_inside_a_loop(gain, delay, rng):
    made = Mixture([Line(0.5, 0.002, 0.004)])
    record, sent, x = in_loop(made, rng, gain=gain, delay=delay)
    result = ps.analyze(ps.make_run(record, dt=DT, input=sent))
    assert_right(result, made)
    assert failed(result) == []
    assert np.var((result.quadratures.x.values.ravel() - x)[2000:]) == pytest.approx(made.variances()[0], rel=0.1)


def test_without_a_dither_only_a_calibrated_force_tells_it(rng):
    record, sent, _ = in_loop(made := Mixture([LINE]), rng, dither=0)
    run = ps.make_run(record, dt=DT, input=sent)
    free, known = (ps.analyze(run, steering=ps.Steering(fixed=one)) for one in ({}, {"mode1.drive": 1 / DT}))
    assert within(free.modes[0].linewidth, LINE.damping)
    assert free.modes[0].linewidth.error > 2 * known.modes[0].linewidth.error
    assert_right(known, made)
    assert within(free.modes[0].frequency, LINE.frequency)
    assert "cannot be told from the loop" in " ".join(free.warnings)


def test_the_mains_and_their_weak_harmonics_are_named(rng):
    tones = [(2 * np.pi * 50.02e-5 * k, size) for k, size in ((1, 5), (2, 1), (3, 2), (7, 0.03))]
    found = ps.analyze(ps.make_run(Mixture([LINE], tones=tones).draw(rng)[0], dt=1e-5)).to_dict()
    assert [one["mains_harmonic"] for one in found["tones"]] == [1, 2, 3, 7]
    assert len(found["modes"]) == 1


@pytest.mark.parametrize("kind", ["phase noise", "chirp", "amplitude"])
def test_a_tone_that_wanders_is_no_mode(kind, rng):
    made, times = Mixture([LINE]), np.arange(100_000)
    phase = {"phase noise": 0.003 * rng.normal(size=len(times)).cumsum(), "chirp": 3e-9 * times**2}.get(kind, 0)
    size = 20 * (1 + 0.03 * np.sin(times / 15_000) * (kind == "amplitude"))
    result = analysed(made.draw(rng)[0] + size * np.cos(0.9 * times + phase))
    assert_right(result, made)
    (tone,) = result.to_dict()["tones"]
    assert not tone["steady"]
    assert tone["amplitude"]["value"] == pytest.approx(20, rel=0.03)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_bead_keeps_its_corner_beside_a_drift(seed):
    rng = np.random.default_rng(seed)
    record = Mixture([Line(0, 0.04, 1)], 400_000, tones=[(0.01, 3)]).draw(rng)[0]
    (mode,) = analysed(record + 0.05 * rng.normal(size=len(record)).cumsum()).modes
    assert mode.frequency.value == 0
    assert within(mode.linewidth, 0.04)
    assert mode.linewidth.error < 0.002


@pytest.mark.long
def test_a_ring_down_is_no_glitch_and_sharpens_the_linewidth(rng):
    made, times = Mixture([LINE]), np.arange(100_000)
    turning = (LINE.frequency**2 - LINE.damping**2 / 4) ** 0.5
    result = analysed(made.draw(rng)[0] + 3000 * np.exp(-LINE.damping * times / 2) * np.cos(turning * times))
    assert_right(result, made)
    assert result.modes[0].linewidth.error < 0.002 * LINE.damping
    assert failed(result) == []


def test_a_mixers_imbalance_makes_no_second_mode(rng):
    made = Mixture([Line(-0.3, 0.006, 0.05)], paired=True)
    record = made.draw(rng)[0]
    assert_right(analysed(record.real + 1.15j * record.imag + 0.05j * record.real), made)


def test_a_signal_in_one_quadrature_is_one_mode(rng):
    record = (made := Mixture([LINE])).draw(rng)[0]
    assert_right(analysed(record + 1j * rng.normal(size=len(record))), made)


def test_a_spectrum_of_many_decades_keeps_its_hump_and_its_lines(rng):
    """The record is cut from a longer one that was made in the frequency domain, so its ends do not meet."""
    count, rate = 2**16, 2048
    hertz = np.fft.rfftfreq(4 * count, 1 / rate) + 1e-3
    density = 1 + (hertz / 300) ** 2 + (45 / hertz) ** 4 + 3e9 / (1 + (hertz / 7) ** 14) / (1 + (5 / hertz) ** 8)
    density += 2000 / (1 + ((hertz - 40) / 0.5) ** 2) + 1e4 / (1 + ((hertz - 500) / 0.05) ** 2)
    record = np.fft.irfft(np.sqrt(2 * count * density) * (rng.normal(size=(len(hertz), 2)) @ [1, 1j]))[:count]
    record += 10 * np.cos(2 * np.pi * 331.9 * np.arange(count) / rate)
    result = ps.analyze(ps.make_run(1e-22 * record, dt=1 / rate))
    for mode, truth in zip(result.modes, [(40, 1), (500, 0.1)], strict=True):
        assert all(map(within, (mode.frequency, mode.linewidth), truth))
    assert within(ps.Estimate(**result.to_dict()["tones"][0]["amplitude"]), 1e-21)
    assert failed(result) == []


def test_a_frequency_that_wanders_is_named_and_takes_its_numbers_away(rng):
    other = Mixture([Line(1.2, 0.006, 0.004)])
    turns = 0.5 * np.arange(100_000) + np.linspace(-0.015, 0.015, 100_000).cumsum()
    slow = scipy.signal.lfilter([0.05], [1, -0.997], rng.normal(size=(100_000, 2)) @ [1, 1j])
    result = analysed(other.draw(rng)[0] + (slow * np.exp(1j * turns)).real)
    assert "the frequency of the mode at 0.5" in " ".join(result.warnings).replace("0.49", "0.5")
    assert "stationarity" in failed(result)
    moving, steady = result.modes
    assert (moving.to_dict()["linewidth_hz"], moving.conditional_variance, result.conditional_variance) == (None,) * 3
    assert within(steady.conditional_variance, other.variances()[0])
    assert np.isnan(result.trajectory().x_variance.isel(mode=0)).all()


@pytest.mark.parametrize(("change", "given"), [(0.25, True), (0.8, False)])
def test_a_force_that_wanders_widens_the_error_or_takes_the_variance_away(change, given, rng):
    record, state = Mixture([LINE]).draw(rng)
    result = analysed(record + state[0] * np.linspace(-change, change, len(record)))
    assert "the force on the mode" in " ".join(result.warnings)
    variance = result.conditional_variance
    assert variance.error > 0.08 * variance.value if given else variance is None


@pytest.mark.long
def test_a_band_that_misfits_is_named(rng):
    """No component is a notch."""
    made = Mixture(
        [LINE, Line(1.5, 0.006, 0.004)],
        response=sections("ellip", 4, 0.01, 20, [0.45 / np.pi, 0.48 / np.pi], "bandstop"),
    )
    result = analysed(made.draw(rng)[0], steering=ps.Steering(modes=[0.5, 1.5]))
    message = next(one.message for one in result.checks if one.name == "spectrum" and not one.passed)
    low, high = (float(message.split(word)[1].split()[0]) for word in (" from ", " to "))
    assert 0.4 < low < high < 0.52
    assert result.modes[0].conditional_variance is None


def test_a_line_with_more_conditional_variance_than_power_fails(rng):
    record = Mixture([LINE], 20_000).draw(rng)[0]
    result = analysed(record, steering=ps.Steering(fixed={"mode1.frequency": 0.9, "mode1.linewidth": 1e-5}))
    assert result.modes[0].conditional_variance is None
    assert "line_power" in failed(result)


@pytest.mark.long
def test_glitches_and_overload_marks_are_bridged(rng):
    clean = (made := Mixture([LINE])).draw(rng)[0]
    record = clean.astype(np.float32)
    record[rng.integers(len(record), size=10)] += 300
    record[5000:5004] = 9.9e37
    result, plain = analysed(record), analysed(clean).conditional_variance
    assert "10 glitch(es) and 1 stretch(es) of overload marks" in " ".join(result.warnings)
    assert abs(result.conditional_variance.value - plain.value) < 0.3 * plain.error
    kept = analysed(record, keep_glitches=True)
    assert "glitches" in failed(kept)
    assert kept.conditional_variance is None or not within(kept.conditional_variance, made.variances()[0])
    record[20_000:22_000] = -9.9e37
    assert analysed(record).conditional_variance is None


@pytest.mark.parametrize("name", ["sine", "ramp", "square", "copied channel", "levels"])
@pytest.mark.long
def test_records_that_are_no_modes_get_no_confident_variance(name, rng, tmp_path):
    times = np.arange(3000)
    record = {
        "sine": np.sin(0.3 * times),
        "ramp": 1.0 * times,
        "square": np.sign(np.sin(0.3 * times + 0.1)),
        "copied channel": np.tile(rng.normal(size=3000), (2, 1)),
        "levels": np.cumsum(rng.random(3000) < 0.01) % 2 * 1.0,
    }[name]
    result = analysed(record)
    result.save(tmp_path / "result.nc")
    assert result.conditional_variance is None
    assert result.warnings


def test_a_filter_that_rounding_has_broken_leaves_the_fit_without_its_correction(monkeypatch):
    from postselect.models.statespace.long_records import Schedule

    whole, calls = Schedule.of, []

    def broken(*arguments):
        calls.append(found := whole(*arguments))
        found.steps[0].innovation[...] *= -1
        return found

    monkeypatch.setattr("postselect.analysis.inference.spectral.starts.Schedule", type("Broken", (), {"of": broken}))
    result = ps.analyze(ps.simulate(ps.Oscillator(h0=3), shots=300, seed=1).run.drop_vars(["outcome", "angle"]))
    assert calls
    assert result.modes[0].frequency.value == pytest.approx(3 / (2 * np.pi), rel=0.05)
