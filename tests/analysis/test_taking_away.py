import json

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from reference import thermal_trace

import postselect as ps


@pytest.fixture(scope="module")
def result():
    made = ps.simulate(ps.Oscillator(), shots=3000, seed=2).run
    return ps.analyze(ps.make_run(0.5 + 0.01 * made.record.values, made.outcome.values, dt=0.05), method="wiener")


def test_exported_forms_run_in_scipy_and_lose_what_they_state(result):
    inputs, outcome = result.run.record.values[:, 0].astype(float), result.run.outcome.values[:, 0]
    fine, coarse = result.export(), result.export(bits=7)

    def left(output):
        return np.mean((outcome - fine.offset - output[:, -1]) ** 2)

    by_taps = scipy.signal.lfilter(fine.taps, 1, inputs - fine.level)
    assert by_taps[:, -1] + fine.offset == pytest.approx(result.filter.apply(result.run).values[:, 0], abs=1e-4)
    assert len(fine.sos) <= 2
    assert left(scipy.signal.sosfilt(fine.sos, inputs - fine.level)) < 1.003 * left(by_taps)
    for one in (fine, coarse):
        taps = scipy.signal.lfilter(one.integer_taps * one.tap_scale, 1, inputs - one.level)
        assert left(taps) / left(by_taps) - 1 == pytest.approx(one.loss["integer_taps"], abs=1e-6)
        assert np.abs(one.integer_taps).max() == 2 ** (one.bits - 1) - 1
    sections = fine.sos_gain * scipy.signal.sosfilt(fine.integer_sos / 2**14, inputs - fine.level)
    assert left(sections) / left(by_taps) - 1 == pytest.approx(fine.loss["integer_sos"], abs=1e-6)
    assert coarse.loss["integer_sos"] is None or coarse.loss["integer_sos"] > 0.05


def test_a_predictor_is_exported_from_the_command(cli, tmp_path):
    trace = thermal_trace([(0.05, 0.004, 3), (0.2, 0.01, 1)], 40_000, 1, seed=1)
    np.savez("trace.npz", record=trace, dt=1.0)
    found = cli("design trace.npz -o filter.nc --export filter.json --bits 18 --json").json
    exported = json.loads((tmp_path / "filter.json").read_text())
    predicted = scipy.signal.sosfilt(exported["sos"], trace - exported["level"]) + exported["offset"]
    assert np.var(trace[1:] - predicted[:-1]) / trace.var() == pytest.approx(found["unexplained_fraction"], rel=0.08)
    assert found["export"]["sections"] <= 3
    assert found["export"]["loss"]["integer_sos"] < 0.005
    assert "other cleaning" in cli("analyze trace.npz --filter filter.nc --notch 0.3").err


@given(cuts=st.lists(st.integers(0, 200), max_size=8))
def test_a_stream_does_not_depend_on_its_chunks(result, cuts):
    record, stream = result.run.record.values[0, 0], result.filter.stream()
    pieces = np.concatenate([stream.process(chunk) for chunk in np.split(record, sorted(cuts))])
    stream.reset()
    assert pieces == pytest.approx(stream.process(record), abs=1e-12)
    assert pieces[-1] == pytest.approx(result.filter.apply(result.run[{"shot": [0]}]).item(), abs=1e-4)


def test_a_lattice_streams_too():
    run = ps.simulate(ps.Lattice(sites=8), shots=100, duration=6, dt=0.1, seed=1).run
    one = ps.design(run, method="analytic", model=ps.Lattice(sites=8))
    stream = one.stream("p")
    last = [stream.process(chunk) for chunk in np.split(run.record.values[0], 3, axis=1)][-1][:, -1]
    assert last == pytest.approx(one.apply(run).values[0], abs=1e-4)
    with pytest.raises(ps.InputError, match=r"shaped \(8, time\)"):
        stream.process([1.0, 2.0])


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ps.Oscillator(kerr=0.2), "quantum"),
        (ps.Oscillator(initial="coherent:2+1j"), "quantum"),
        (ps.Oscillator(initial="thermal:3", efficiency=0.7), "analytic"),
    ],
)
def test_a_models_filter_streams_the_conditional_mean_in_mid_shot(model, method, tmp_path):
    """The truth is the mean that the simulation kept, whatever the detector's gain and offset."""
    made = ps.simulate(model, shots=3000, duration=3, dt=0.05, seed=3, keep="means", times=[0.25, 1, 2])
    run = made.run.assign(record=0.9 + 0.02 * made.run.record)
    ps.design(run, method=method, model=model).save(tmp_path / "filter.nc")
    stream = ps.load_filter(tmp_path / "filter.nc").stream()
    for shot in range(3):
        stream.reset()
        streamed = np.concatenate([stream.process(chunk) for chunk in np.split(run.record.values[shot, 0], 4)])
        assert streamed[[4, 19, 39]] == pytest.approx(made.means.values[shot, :, 0], abs=0.12)


def test_a_learned_filter_streams_alike_at_any_offset_of_each_channel():
    run = ps.simulate(ps.Lattice(sites=4, periodic=False), shots=1000, duration=4, dt=0.2, seed=1).run
    moved = run.assign(record=run.record + np.array([[40], [-10], [0], [25]]))
    plain, other = (ps.analyze(one).filter.stream().process(one.record.values[0]) for one in (run, moved))
    assert other == pytest.approx(plain, abs=0.1)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    path = tmp_path_factory.mktemp("kept") / "run.nc"
    with ps.open_station("oscillator", seed=1, settings={"duration": 4}) as station:
        ps.acquire(station, shots=600, keep="estimates", path=path)
    return path


def test_a_run_that_kept_estimates_exports_its_filter(kept):
    result = ps.analyze(kept)
    exported, example = result.export(), result.run.example.values
    by_taps = scipy.signal.lfilter(exported.taps, 1, example - exported.level)[:, -1] + exported.offset
    assert by_taps == pytest.approx(result.estimator.values[:100, 0], abs=0.3)
    assert {one.name: one.passed for one in result.checks}["leakage"] is True


@pytest.mark.parametrize(
    "use",
    [
        ps.correlators,
        lambda run: ps.compare(run, ["wiener"]),
        lambda run: ps.analyze(run).filter.apply(run),
        lambda run: ps.clean(run, until=1),
        lambda run: ps.clean(run, decimate=2),
        lambda run: ps.clean(run, shot_noise=run),
        lambda run: ps.analyze(run, method="record"),
    ],
)
def test_what_needs_the_records_says_that_they_are_gone(kept, use):
    with pytest.raises(ps.InputError, match="kept only estimators"):
        use(ps.read(kept))
