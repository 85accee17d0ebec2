"""Runs, calibrations and heralds on the two stations with a Cluster."""

import json
import math

import numpy as np
import pytest
import qutip
import xarray as xr

import postselect as ps


def near(found, truth, errors=3.5, slack=0.0):
    return abs(found.value - truth) < errors * found.error + slack


@pytest.fixture(scope="module")
def circuit():
    with ps.open_station("circuit-qblox", seed=2) as station:
        yield station, ps.analyze(ps.acquire(station, shots=6000), method="wiener")


def test_the_circuit_agrees_with_its_twin_and_with_the_same_device_on_other_instruments(circuit):
    station, result = circuit
    truth = station.twin.truth(station.digitizer)["conditional_variance"]
    with ps.open_station("circuit-qed") as other:
        assert truth == pytest.approx(other.twin.truth(other.digitizer)["conditional_variance"], rel=0.02)
    assert near(result.quadratures["x"].conditional_variance, truth)
    assert not result.warnings


def test_a_change_of_h0_leaves_the_phases_alone():
    with ps.open_station("circuit-qblox") as station:
        for h0 in (20e3, 5e3, 37e3):
            station.pumps.h0(h0)
            truth = station.twin.truth(station.digitizer)
            assert truth["h0_hz"] == pytest.approx(h0, abs=5)
            assert abs(truth["homodyne_phase_deg"]) < 0.01


def test_the_instruments_estimators_are_the_filters(circuit):
    station, result = circuit
    found = ps.herald(station, result, shots=300, records=True)
    run = ps.make_run(found.shots.record.values, dt=result.filter.dt, units="V")
    # Each weight is rounded by up to half of one of 2048 steps.
    rounding = np.abs(result.filter.taps()).max().item() / 4096 * np.sqrt((run.record**2).sum("time").values.ravel())
    assert np.all(np.abs(found.shots.estimator - result.filter.apply(run)[:, 0]) < 3 * rounding)
    assert found.on_instrument
    assert found.acceptance.value == 1
    assert 0 < found.loss < 1e-4


def test_heralded_outcomes_have_the_variance_that_select_predicts(circuit, tmp_path):
    station, result = circuit
    found = ps.herald(station, result, (-0.7, 0.7), shots=5000, path=tmp_path / "heralded.nc")
    accepted, expected = found.shots.accepted.values > 0, found.predicted.variance[0]
    assert near(found.variance, expected.value, slack=3 * expected.error)
    assert not found.warnings
    assert found.shots.outcome[accepted].var() < 0.3 * result.run.outcome.var()
    assert np.isnan(found.shots.outcome[~accepted]).all()
    assert found.filter.samples == 40
    assert 0.1 < found.loss < 0.4
    with xr.open_dataset(tmp_path / "heralded.nc") as stored:
        assert stored.attrs["acceptance"] == accepted.mean()
        assert stored.sizes["shot"] == 5000
    found.report(tmp_path / "heralded.html")


def test_a_filter_that_is_too_long_and_a_decision_that_is_too_late_are_refused(circuit):
    station, result = circuit
    with pytest.raises(ps.InputError, match="16384 weights"):
        ps.herald(station, result.filter, (0, math.inf))
    with (
        ps.open_station("circuit-qblox", settings={"readout_delay": 0.4e-6}) as hasty,
        pytest.raises(ps.InputError, match="readout_delay of at least"),
    ):
        ps.herald(hasty, result, (0, math.inf))


def test_other_digitizers_select_afterwards_and_say_so(cli):
    cli("run oscillator --shots 3000 --seed 1 -o run.nc")
    found = cli("herald oscillator run.nc --window 1 inf --shots 3000 --seed 2 --json").json
    assert not found["on_instrument"]
    assert "afterwards" in found["notes"][0]
    assert found["window"] == [1, None]
    assert not found["warnings"]
    changed = cli("herald oscillator run.nc --window -0.5 0.5 --shots 3000 --seed 2 --set h0=3 --strict")
    assert changed.status == 1
    assert "has changed since" in changed.out


def test_an_empty_window_loses_no_shots(small_result):
    with ps.open_station("oscillator", seed=1, settings={"duration": 5, "dt": 0.1}) as station:
        found = ps.herald(station, small_result.filter, (50, 60), shots=100)
    assert found.acceptance.value == 0
    assert found.shots.sizes["shot"] == 100
    assert "Widen" in found.warnings[0]


def test_the_transmons_trajectories_pass_tomography_and_bound_its_purity():
    with ps.open_station("transmon", seed=3) as station:
        truth = station.twin.truth(station.digitizer)
        result = ps.analyze(ps.acquire(station, shots=6000, measure="all"), method="sme")
    assert near(result.bounds["purity"], truth["purity"])
    assert not result.warnings
    assert {one.name: one.passed for one in result.checks}["tomography"]


def test_the_twins_dephasing_and_shift_are_those_of_a_qubit_in_a_resonator():
    with ps.open_station("transmon") as station:
        truth, twin = station.twin.truth(station.digitizer), station.twin
        kappa, chi = 2e-6 * np.pi * twin.kappa(), 2e-6 * np.pi * twin.chi()
        pumping = kappa / 2 * math.sqrt(twin.photon_scale() * 10 ** (station.probe_source.power() / 10))
        shift = station.drive_source.frequency() - twin.transition_frequency() - truth["detuning_hz"]
    a, z = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.sigmaz()
    start = qutip.basis(6) & (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    hamiltonian = chi * a.dag() * a * z + pumping * (a + a.dag())
    lowering = qutip.qeye(6) & qutip.basis(2, 0) @ qutip.basis(2, 1).dag()
    found = qutip.mesolve(hamiltonian, start, [0, 1, 2], [math.sqrt(kappa) * a], e_ops=[lowering]).expect[0]
    rate = -np.log(found[2] / found[1]) / (2e-6 * np.pi)
    assert (rate.real / 2, rate.imag) == pytest.approx((truth["gamma_hz"], shift), rel=2e-3)


@pytest.mark.long
def test_calibrating_a_transmon_finds_what_its_file_had_wrong(tmp_path):
    wrong = {"drive.transition_frequency": 4812317000.0, "drive.rabi_scale": 4.5e6, "probe_scale": 2.3e6}
    with ps.open_station("transmon", seed=1, settings=wrong) as station:
        with pytest.warns(ps.PostselectWarning, match="quarter turn"):
            ps.acquire(station, shots=300)
        truth = station.twin.truth(station.digitizer)
        found = ps.calibrate(station, shots=2000, path=tmp_path / "new.yaml")
    for name in ("rabi_frequency_hz", "detuning_hz", "gamma_hz", "efficiency", "thermal_population"):
        assert near(found.found[name], truth[name]), name
    # The excited state decays for about half of the readout.
    assert near(found.found["excited_read_as_ground"], 0.6 / 60, slack=0.003)
    assert not found.warnings
    found.report(tmp_path / "calibration.html")
    with ps.open_station(tmp_path / "new.yaml") as station:
        now = station.twin.truth(station.digitizer)
    assert now["rabi_frequency_hz"] == pytest.approx(160e3, rel=0.03)
    assert abs(now["detuning_hz"]) < 15e3


def test_a_transmon_run_resumes_after_a_fault(tmp_path):
    with ps.open_station("transmon", seed=1, settings={"reference_shots": 1000}) as station:
        station.twin.inject("cluster", "drop", after=5)
        with pytest.raises(ps.InstrumentError):
            ps.acquire(station, shots=3000, measure="all", path=tmp_path / "run.nc")
        run = ps.acquire(station, path=tmp_path / "run.nc", resume=True)
    assert np.bincount(run.basis.values.ravel()).tolist() == [1000] * 3
    assert 0 < json.loads(run.attrs["readout_error"])[0][0] < 0.03
