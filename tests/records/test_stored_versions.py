"""Files that a release stored. They are never written anew, and every later release must read them alike."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from mixtures import Line, Mixture
from reference import within

import postselect as ps

FIRST = Path(__file__).parents[1] / "stored" / "version-1"
EXTENDED = FIRST.with_name("version-1-extended")


def test_a_run_with_its_calibration():
    run = ps.read(FIRST / "run.nc")
    assert run.record.shape == (200, 1, 24)
    assert (float(run.record.sum()), float(run.outcome.sum())) == pytest.approx((13.8946, 65.2594), rel=1e-4)
    assert ps.analyze(run).quadratures["x"].readout_noise.value == pytest.approx(0.40509, rel=1e-5)


def test_a_run_of_estimates():
    assert ps.analyze(FIRST / "estimates.nc").conditional_variance.value == pytest.approx(0.416389, rel=1e-5)


@pytest.mark.parametrize(
    ("form", "shape", "dt", "size", "expected"),
    [
        ("local", (1, 1, 24), 1e-6, 0.01, -0.658098),
        ("uniform", (1, 6, 8), 0.25, 1, 0.490873),
        ("network", (1, 1, 8), 0.25, 1, -0.060488),
        ("replay", (1, 1, 8), 0.25, 1, -0.128068),
    ],
)
def test_a_filter_of_each_form(form, shape, dt, size, expected):
    run = ps.make_run(size * np.sin(np.arange(np.prod(shape))).reshape(shape), dt=dt)
    assert ps.load_filter(FIRST / f"{form}.nc").apply(run)[0, 0] == pytest.approx(expected, abs=1e-4)


def test_a_result():
    with xr.open_dataset(FIRST / "result.nc") as result:
        assert json.loads(result.summary)["conditional_variance"]["value"] == pytest.approx(0.504516, rel=1e-5)
        assert result.estimator.shape == (200, 1)


@pytest.mark.parametrize(("name", "reader"), [("run", ps.read), ("local", ps.load_filter)])
def test_a_newer_version_is_refused(name, reader, tmp_path):
    xr.load_dataset(FIRST / f"{name}.nc").assign_attrs(format_version=2).to_netcdf(
        tmp_path / "new.nc", engine="h5netcdf"
    )
    with pytest.raises(ps.InputError, match=r"format version 2.*Upgrade postselect"):
        reader(tmp_path / "new.nc")


def test_a_run_and_a_filter_with_channels_an_input_and_labels():
    run = ps.read(EXTENDED / "run.nc")
    assert (run.record.shape, run.outcome.dims, run.label.values[:2].tolist()) == (
        (240, 2, 12),
        ("shot", "target"),
        ["rest", "π"],
    )
    assert (float(run.record.sum()), float(run.input.sum())) == pytest.approx((-1818.816, 5.1833), rel=1e-4)
    estimator = ps.load_filter(EXTENDED / "labelled.nc").apply(run)
    assert estimator.values[:2, 0] == pytest.approx([-0.159029, 0.183218], abs=1e-4)


def test_filters_that_keep_a_model_or_the_detectors_gains():
    streamed = ps.load_filter(EXTENDED / "kalman.nc").stream().process(np.sin(np.arange(8)))
    assert streamed[[2, 7]] == pytest.approx([-0.440763, -1.460565], abs=1e-5)
    run = ps.make_run(np.sin(np.arange(48)).reshape(1, 6, 8), dt=0.25)
    assert ps.load_filter(EXTENDED / "equalised.nc").apply(run)[0, 0] == pytest.approx(0.327233, abs=1e-4)


def test_a_run_of_estimates_with_the_checks_of_its_design():
    result = ps.analyze(EXTENDED / "estimates.nc")
    assert result.conditional_variance.value == pytest.approx(0.376197, rel=1e-5)
    assert {"glitches", "adc_steps"} <= {one.name for one in result.checks if one.passed}


def test_a_state_filter_streams_and_starts_a_fit(rng):
    stored = ps.load_filter(EXTENDED / "state.nc")
    assert stored.stream().process(np.sin(np.arange(8)))[:, -1] == pytest.approx([0.052389, 0.369612], abs=1e-5)
    run = ps.make_run(Mixture([Line(0.5, 0.1, 0.3)], 3000).draw(rng)[0], dt=1)
    (mode,) = ps.analyze(run, steering=ps.Steering(start=EXTENDED / "state.nc")).modes
    assert within(mode.frequency, 0.5 / (2 * np.pi))


@pytest.mark.parametrize(
    ("form", "expected"), [("sme", [0.53601, 0.69297, 0.49026]), ("logistic", [0.42664, 0.53706, 0.73639])]
)
def test_a_qubits_run_and_its_filters(form, expected):
    run = ps.read(EXTENDED / "qubit.nc")
    assert (run.basis.values[:4, 0].tolist(), run["length"].values[:2].tolist()) == ([0, 1, 2, 1], [12, 8])
    assert json.loads(run.readout_error) == [[0.02, 0.02]]
    chances = ps.load_filter(EXTENDED / f"{form}.nc").probabilities(run)
    assert chances.values[:3, 0, 0] == pytest.approx(expected, abs=1e-4)
