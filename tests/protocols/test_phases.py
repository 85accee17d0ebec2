"""Stations whose phases slip and drift, or that are not what their files say."""

import re
import warnings

import numpy as np
import pytest
from reference import within

import postselect as ps


def taken(station, shots=4000, **options):
    with warnings.catch_warnings(action="ignore", category=ps.PostselectWarning):
        run = ps.acquire(station, shots=shots, **options)
    return ps.analyze(run, method="wiener"), station.twin.truth(station.digitizer)


def measured(name, settings, shots=4000):
    with ps.open_station(name, seed=3, settings=settings) as station:
        return taken(station, shots)


def failed(result):
    return {one.name: one.message for one in result.checks if one.passed is False}


@pytest.mark.parametrize(
    ("name", "key", "figure"),
    [("circuit-qed", "h0", "homodyne_phase_deg"), ("cavity-qed", "drive.detuning", "drive_phase_deg")],
)
def test_a_retune_loses_the_phases_and_locking_finds_them(name, key, figure):
    with ps.open_station(name, seed=2, settings={key: 25e3 if key == "h0" else 1}) as station:
        assert abs(station.twin.truth(station.digitizer)[figure]) > 10
        offsets = ps.lock_phases(station, shots=3000)
        assert abs(station.twin.truth(station.digitizer)[figure]) < 3
        assert offsets["lo.lo_phase_offset"] == station.lo.lo_phase_offset()


def test_the_phases_cost_under_a_fifth_of_the_shots_and_are_stored():
    with ps.open_station("circuit-qed", seed=1, settings={"twin.readout_sum_phase_offset": -88}) as station:
        result, truth = taken(station, 5000)
        assert 0 < station.twin.next_shot() - 2 * 5000 < 5000 / 5
    assert (within(result.conditional_variance, truth["conditional_variance"]), result.warnings) == (True, [])
    history = result.run.phase_offset
    assert history.long_name.split(", ")[2] == "readout_sum_phase_offset"
    assert (np.unique(history[:, 2]).size > 2, float(history[-1, 2])) == (True, pytest.approx(-88, abs=4))
    assert result.to_dict()["expected"]["conditional_variance"] == pytest.approx(
        truth["conditional_variance"], rel=0.02
    )
    assert "by the station's model" in str(result)


@pytest.mark.parametrize("name", ["circuit-qed", "cavity-qed"])
@pytest.mark.long
def test_a_lab_that_triggers_every_few_seconds_is_followed_through_hours_of_drift(name):
    result, truth = measured(name, {"trigger": "lab", "twin.lab_period": 4, "burst_period": 4}, 3000)
    assert within(result.conditional_variance, truth["conditional_variance"])
    assert (abs(truth["homodyne_phase_deg"]) < 6, result.warnings) == (True, [])
    assert np.ptp(result.run.phase_offset.values, axis=0).max() > 5


def test_a_slip_during_the_run_is_named_and_the_later_shots_are_right():
    with ps.open_station("circuit-qed", seed=1) as station:
        station.twin.inject("readout_sum", "slip", after=4 + 2 + 4)
        result, truth = taken(station, 6000)
    first, last = map(int, re.search(r"jumped during the shots (\d+) to (\d+)", failed(result)["phases"]).groups())
    assert (first, last) == (1200, 2399)
    later = ps.analyze(result.run.isel(shot=slice(last + 1, None)), method="wiener").conditional_variance
    assert within(later, truth["conditional_variance"])


@pytest.mark.parametrize(
    ("name", "settings", "check", "word"),
    [
        ("circuit-qed", {"twin.sum_scale": 135e3}, "station_constants", "sum_scale"),
        ("circuit-qed", {"twin.readout_difference_scale": 250e3}, "station_constants", "readout_"),
        ("circuit-qed", {"twin.system_frequency": 6.103406e9}, "model_filter", "calibrate"),
        ("circuit-qed", {"twin.efficiency": 0.3}, "expected_variance", "calibrate"),
        ("circuit-qed", {"twin.phase_jitter": 25}, "station_model", "calibrate"),
        ("circuit-qed", {"twin.phase_drift": 8}, "phases", "phases"),
        ("circuit-qed", {"reset_duration": 0}, "start", "Lengthen reset_duration"),
        ("cavity-qed", {"twin.rabi_scale": 3.1e3}, "station_constants", "rabi_scale"),
        ("cavity-qed", {"twin.readout_probe_scale": 0.6}, "station_constants", "readout_probe_scale"),
        ("cavity-qed", {"lo_power": 9.9, "twin.shot_noise": 9e-5}, "clipping", "Lower lo_power"),
    ],
)
@pytest.mark.long
def test_a_station_that_is_not_what_its_file_says_fails_a_check(name, settings, check, word):
    result = measured(name, settings)[0]
    assert word in failed(result)[check]
    assert name == "circuit-qed" or "input_range" not in " ".join(result.warnings)


@pytest.mark.long
def test_a_warm_start_is_measured_and_gives_no_false_squeezing(tmp_path):
    with ps.open_station("circuit-qed", seed=1, settings={"twin.occupation": 0.3}) as station:
        result, truth = taken(station, 8000, path=tmp_path / "warm.nc")
        assert within(result.conditional_variance, truth["conditional_variance"])
        assert list(failed(result)) == ["start"]
        assert within(ps.calibrate(station, shots=4000).found["occupation"], 0.3)
        result, truth = taken(station, 8000, path=tmp_path / "calibrated.nc")
    assert (within(result.conditional_variance, truth["conditional_variance"]), result.warnings) == (True, [])
    assert "start" in failed(ps.analyze(ps.read([tmp_path / "warm.nc", tmp_path / "calibrated.nc"]), method="wiener"))


def test_the_first_state_of_a_spin_is_an_assumption():
    result = measured("cavity-qed", {}, 100)[0]
    assert [one.passed for one in result.checks if one.name == "start"] == [None]
    assert "occupation, cannot be measured" in " ".join(result.assumptions)


@pytest.mark.long
def test_a_sweep_of_h0_follows_the_theory():
    with ps.open_station("circuit-qed", seed=1) as station:
        found = ps.sweep(station, "h0", [1e4, 4e4, -2e4], shots=4000, method="wiener")
    for h0, point in zip(found.values, found.points, strict=True):
        assert within(
            ps.Estimate(**point["conditional_variance"]), ps.theory.steady_covariances(abs(h0), 2e4, 0.503)[0]
        )
    assert found.warnings == []


@pytest.mark.parametrize("name", ["circuit-qed", "cavity-qed"])
@pytest.mark.long
def test_a_station_file_that_states_no_side_effects_still_works(name, tmp_path):
    with ps.open_station(name) as station:
        station.save(tmp_path / "new.yaml")
    old = re.sub(
        r" +(stark_shift|calibration_\w+|kerr|heating|light_shift):.*\n", "", (tmp_path / "new.yaml").read_text("utf-8")
    )
    (tmp_path / "old.yaml").write_text(old, "utf-8")
    result, truth = measured(tmp_path / "old.yaml", {}, 8000)
    assert (within(result.conditional_variance, truth["conditional_variance"]), result.warnings) == (True, [])
