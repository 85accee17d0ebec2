"""Learned master equations, tomography and bounds, on records that other code made."""

import json

import numpy as np
import pytest
import qubits
import qutip
import scipy.signal
from qubits import ONE, UP, X, Y, Z

import postselect as ps


def failed(result):
    return [one.name for one in result.checks if one.passed is False]


def near(estimate, truth, largest=np.inf):
    return abs(estimate.value - truth) < 3.5 * estimate.error < 3.5 * largest


def flipped(outcome, up, down):
    return np.where(np.random.default_rng(1).random(outcome.shape) < np.where(outcome > 0, down, up), -outcome, outcome)


@pytest.fixture(scope="module")
def made():
    return qubits.dispersive(1, detuning=-1.5, decay=0.2, tomography=True, shots=4500, samples=50, parts=5)


@pytest.fixture(scope="module")
def learned(made):
    return ps.analyze(ps.make_run(**made[0]))


def test_the_rates_states_and_bounds_of_a_qubit(made, learned):
    _, states, loss = made
    assert (learned.filter.method, failed(learned), list(learned.quadratures)) == ("sme", [], ["z", "x", "y"])
    assert learned.log_loss.value == pytest.approx(loss, rel=0.01)
    truth = {"rabi": 3, "detuning": -1.5, "gamma": 0.5, "efficiency": 0.6, "decay from -1 to 1": 0.2, "gain": 1}
    assert [name for name, value in truth.items() if not near(learned.rates[name], value, 0.15)] == []
    assert near(learned.bounds["purity"], qubits.purity(states), 0.02)
    assert near(learned.bounds["entropy_upper"], qubits.entropy(states), 0.03)
    assert near(learned.average_state["purity"], qubits.purity(states.mean(0)[None]), 0.02)
    path = learned.trajectory(slice(500))
    assert (
        np.abs(path.density.sel(estimate="filtered")[:, -1] - states[:500]).mean() < 0.045
    )  # The axes are known to 0.05.
    assert np.linalg.eigvalsh(path.density.values).min() > -1e-4
    # What is learned later must average out, and must know more.
    filtered, smoothed = path.bloch.values[:, :, 25]
    assert np.all(np.abs((smoothed - filtered).mean(0)) < 3.5 * (smoothed - filtered).std(0) / 500**0.5)
    assert np.sum(smoothed**2) > np.sum(filtered**2)


def test_the_filter_is_stored_applied_and_streamed(made, learned, tmp_path):
    run = ps.make_run(**made[0]).isel(shot=slice(300))
    learned.filter.save(tmp_path / "filter.nc")
    loaded = ps.load_filter(tmp_path / "filter.nc")
    applied, chances = loaded.apply(run).values, loaded.probabilities(run)
    assert applied == pytest.approx(learned.filter.apply(run).values)
    assert (chances.sel(value=1) - chances.sel(value=-1)).values == pytest.approx(applied)
    stream = loaded.stream("xyz"[int(run.basis[0, 0])])
    last = [stream.process(part) for part in np.split(run.record.values[0, 0], [1, 3, 30])][-1][-1]
    assert last == pytest.approx(applied[0, 0], abs=1e-4)
    assert ps.analyze(run, filter=loaded).estimator.values == pytest.approx(applied)


def test_the_report_speaks_of_qubits(learned, tmp_path):
    learned.report(tmp_path / "page.html")
    learned.save(tmp_path / "result.nc")
    text = "".join(part.split('"', 1)[-1] for part in (tmp_path / "page.html").read_text("utf-8").split("base64,"))
    assert all(word in text for word in ("Tomography", "Histogram of trajectories", "log loss"))
    assert [word for word in ("h0", "vacuum", "oscillat", "quadrature", "squeez", "Gaussian") if word in text] == []
    assert {"log_loss", "bounds", "conditional_variance", "binning"} <= set(json.loads(json.dumps(learned.to_dict())))


def test_the_exact_filter_of_a_model_follows_qutip():
    step, samples = 0.01, 100
    solver = qutip.SMESolver(
        qutip.Qobj(1.5 * X - 0.5 * Z),
        [qutip.Qobj(0.3**0.5 * Z)],
        heterodyne=False,
        c_ops=[qutip.Qobj(0.2**0.5 * Z), qutip.Qobj(0.4**0.5 * UP)],
        options={"method": "platen", "dt": step / 2, "store_measurement": "middle", "keep_runs_results": True},
    )
    found = solver.run(qutip.fock_dm(2), step * np.arange(samples + 1), 120, seeds=1)
    z = np.array([qutip.expect(qutip.sigmaz(), one) for one in found.trajectories[0].states])
    outcome = np.where(np.random.default_rng(0).random(120) < 0.5, 1, -1)
    run = ps.make_run(np.array(found.measurement), outcome, dt=step)
    result = ps.analyze(run, method="quantum", model=ps.Qubit(rabi=3, detuning=-1, decay=0.4))
    assert result.trajectory(0).bloch.sel(estimate="filtered", component="z").values[0] == pytest.approx(z, abs=0.05)
    assert np.ptp(z) > 1


def test_i_and_q_behind_a_slow_detector():
    arrays, _, loss = qubits.dispersive(2, gamma=1, phases=(0.9, 0.9 - np.pi / 2), shots=3000, samples=50, parts=5)
    record = scipy.signal.lfilter([0.4], [1, -0.6], arrays["record"]) * np.array([[-3e-3], [2e-2]]) + 0.2
    result = ps.analyze(ps.make_run(**arrays | {"record": record[:, 0] + 1j * record[:, 1]}), method="sme")
    truth = {"rabi": 3, "efficiency": 0.6, "information rate": 0.3, "gain 1": 2e-2, "bandwidth 0": -np.log(0.6) / 0.05}
    assert [name for name, value in truth.items() if not near(result.rates[name], value)] == []
    assert (failed(result), result.log_loss.value) == ([], pytest.approx(loss, rel=0.015))


@pytest.mark.long
def test_a_logged_drive_and_what_happens_without_its_log():
    drive = np.random.default_rng(0).choice([0, 1], (2000, 1)) * np.sin(np.arange(40) / 6)
    arrays = qubits.dispersive(3, rabi=0, gamma=1, drives=[(4 * X, drive)], shots=2000, samples=40, parts=4)[0]
    result = ps.analyze(ps.make_run(**arrays))
    assert (near(result.rates["rabi per input"], 8, 0.4), failed(result)) == (True, [])
    assert "model" in failed(ps.analyze(ps.make_run(**arrays | {"input": None}), method="sme"))


@pytest.mark.parametrize("rabi", [[3.0, 3], [1.5, 5]])
@pytest.mark.long
def test_labels_may_set_the_first_state_and_the_drive(rabi):
    label, firsts = np.arange(3000) % 2, np.array([np.diag([1, 0]), np.diag([0, 1])])
    arrays, _, loss = qubits.dispersive(4, np.array(rabi)[label], first=firsts[label], shots=3000, samples=40, parts=4)
    result = ps.analyze(ps.make_run(**arrays, label=np.array(["g", "e"])[label]))
    assert (failed(result), result.log_loss.value) == ([], pytest.approx(loss, rel=0.015))
    assert near(result.rates["rabi" if rabi[0] == rabi[1] else "rabi for e"], rabi[1], 0.2)
    assert result.rates["first z for e"].value < -0.8 < 0.8 < result.rates["first z for g"].value


def test_shots_of_different_lengths(cli):
    length = np.random.default_rng(0).integers(1, 41, 3000)
    arrays, _, loss = qubits.dispersive(5, length=length, shots=3000, samples=40, parts=4)
    np.savez("padded.npz", **arrays)
    np.savez("counted.npz", **arrays | {"record": np.nan_to_num(arrays["record"]), "length": length})
    assert ps.read("padded.npz").equals(ps.read("counted.npz"))
    reply = cli("analyze padded.npz --json --strict")
    assert (reply.status, reply.json["log_loss"]["value"]) == (0, pytest.approx(loss, rel=0.015))
    assert near(ps.Estimate(**reply.json["filter"]["parameters"]["rabi"]), 3, 0.25)


def test_with_no_drive_the_coherence_is_not_identified():
    arrays = qubits.dispersive(6, rabi=0, first=(1, 1), decay=0.3, shots=2000, samples=40, parts=3)[0]
    result = ps.analyze(ps.make_run(**arrays))
    assert near(result.rates["decay from -1 to 1"], 0.3, 0.04)
    assert near(result.rates["information rate"], 0.3, 0.02)
    assert not {"gamma", "efficiency", "detuning", "rabi"} & set(result.rates)


@pytest.mark.long
def test_a_qutrit():
    lowering, number = np.diag([1, 2**0.5], 1), np.diag([-1, 0, 1.0])
    made = qubits.monitored(7, lowering + lowering.T, [0.7 * number], [0.5 * number], (1, 0, 0), shots=2500, parts=3)
    result = ps.analyze(ps.make_run(**made[0]))
    assert (failed(result), result.log_loss.value) == ([], pytest.approx(made[2], rel=0.015))
    assert [near(result.rates[f"rabi {name}"], value, 0.3) for name, value in (("01", 2), ("12", 8**0.5))] == [True] * 2


@pytest.fixture(scope="module")
def two():
    return qubits.pair(8, energy=0.5 * np.kron(Z, ONE), shots=4500, samples=20, dt=0.08, parts=4)


@pytest.mark.long
def test_entanglement_that_the_average_state_lacks(two):
    arrays, states, _ = two
    result = ps.analyze(ps.make_run(**arrays | {"basis": np.array(list("XYZ"))[arrays["basis"]]}))
    assert failed(result) == []
    assert near(result.bounds["negativity"], 0.95 * qubits.negativity(states), 0.02)
    assert near(result.bounds["purity"], 0.98 * qubits.purity(states), 0.03)
    assert result.bounds["entropy_lower"].value < qubits.entropy(states)
    assert result.average_state["negativity"].value <= 3 * result.average_state["negativity"].error
    assert "gamma" not in result.rates


@pytest.mark.parametrize("wrong", [{"efficiency": 1}, {"rabi": 2}, {"gamma": 4, "initial": "y"}, {"exchange": 1}])
def test_no_bound_of_a_wrong_model_crosses_the_truth(two, wrong):
    arrays, states, _ = two
    result = ps.analyze(ps.make_run(**arrays), method="quantum", model=ps.QubitPair(**wrong))
    lower = {"purity": qubits.purity, "negativity": qubits.negativity, "entropy_lower": qubits.entropy}
    assert all(result.bounds[key].value - 3 * result.bounds[key].error < one(states) for key, one in lower.items())
    assert result.bounds["entropy_upper"].value + 3 * result.bounds["entropy_upper"].error > qubits.entropy(states)
    assert "model" in failed(result)


def test_stated_readout_errors_are_taken_out(made, learned):
    arrays = made[0] | {"outcome": flipped(made[0]["outcome"], 0.12, 0.03)}
    sure, unsure = (ps.analyze(ps.make_run(**arrays, readout_error=(0.12, 0.03, one))) for one in (0, 0.03))
    assert near(sure.bounds["purity"], qubits.purity(made[1]), 0.03)
    assert near(sure.conditional_variance, learned.conditional_variance.value, 0.04)
    assert near(sure.assignment().fidelity, learned.assignment().fidelity.value, 0.02)
    assert unsure.bounds["purity"].error > 1.3 * sure.bounds["purity"].error
    assert failed(sure) == []


def test_a_biased_readout_that_is_not_stated_fails_a_check():
    arrays = qubits.monitored(9, 1.5 * X, [0.5 * Z], [X, Y], tomography=True, shots=6000, samples=30, parts=4)[0]
    result = ps.analyze(ps.make_run(**arrays | {"outcome": flipped(arrays["outcome"], 0.3, 0)}), method="sme")
    assert "readout_error" in failed(result)


def test_axes_that_depend_on_the_record_fail_a_check(made, learned):
    arrays = made[0]
    kept = (arrays["basis"][:, 0] != 0) | (arrays["record"][:, 0, -10:].mean(1) > 0)
    assert "random_axes" in failed(ps.analyze(ps.make_run(**arrays).isel(shot=kept), filter=learned.filter))


def test_the_stations(cli):
    reply = cli("run qubit --measure all --shots 1500 --seed 1 --json --strict -o run.nc")
    truth = ps.simulate(ps.Qubit(), shots=500, duration=4, seed=0, keep="means", times=[4]).means
    assert reply.status == 0
    assert near(ps.Estimate(**reply.json["bounds"]["purity"]), float((1 + (truth**2).sum("operator")).mean() / 2), 0.04)
    with ps.open_station("qubit-pair", seed=1) as station:
        whole = ps.acquire(station, shots=200, measure="all")
        station.digitizer.seed(1)
        ps.acquire(station, shots=77, measure="all", path="pair.nc")
        assert ps.acquire(station, shots=200, path="pair.nc", resume=True).load().equals(whole)
        assert len(np.unique(whole.basis, axis=0)) == 9
        with pytest.raises(ps.InputError, match="keep its records"):
            ps.acquire(station, keep="estimates")
