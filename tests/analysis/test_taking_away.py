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
