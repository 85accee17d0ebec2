import json
import warnings

import numpy as np
import pytest
from labs import outputs_on, wired
from qcodes import dataset
from reference import within

import postselect as ps


def measured(name, settings=None, *, shots=6000, measure=None, seed=1):
    with ps.open_station(name, seed=seed, settings=settings) as station:
        with warnings.catch_warnings(action="ignore", category=ps.PostselectWarning):
            run = ps.acquire(station, shots=shots, measure=measure)
        angles = {"x": 0, "p": np.pi / 2, "x(45°)": np.pi / 4}
        truth = {key: station.twin.truth(station.digitizer, angle)["covariance"] for key, angle in angles.items()}
    return ps.analyze(run, method="wiener"), truth


@pytest.mark.parametrize("name", ["circuit-qed", "cavity-qed"])
@pytest.mark.long
def test_a_station_recovers_its_own_state(name):
    result, truth = measured(name, shots=18_000, measure="all")
    for quadrature, found in result.quadratures.items():
        assert within(found.conditional_variance, truth[quadrature].item())
        assert found.conditional_variance.error < 0.035 * found.conditional_variance.value
    x, p, middle = (one.item() for one in truth.values())
    assert within(result.state.purity, 0.5 / np.sqrt(x * p - (middle - (x + p) / 2) ** 2))
    assert result.warnings == []


@pytest.mark.parametrize("settings", [{}, {"sites": 10, "crosstalk": 0.12, "channel_scatter": 0.15}])
@pytest.mark.long
def test_the_lattice_recovers_its_correlator_through_crosstalk(settings):
    result, truth = measured("circuit-lattice", settings)
    found = result.correlator()
    assert np.all(np.abs(found.value - truth["p"][0, : len(found.value)]) < 3 * found.error)
    assert found.error.max() < 0.012
    assert result.covariance(sites=[0, 1]).value.values == pytest.approx(found.value.values[[[0, 1], [1, 0]]], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "settings", "warning"),
    [
        ("circuit-qed", {"homodyne_phase": 60}, None),
        ("circuit-qed", {"g_sum": 70e3, "detuning": 5e5, "quadrature": 30, "readout_quadrature": 30}, None),
        ("circuit-qed", {"readout_g": 250e3}, None),
        ("circuit-qed", {"lo_detuning": 5e6, "intermediate_frequency": 5e6}, None),
        ("circuit-qed", {"pumps.gate": "on"}, "stays on during the final measurement"),
        ("cavity-qed", {"drive.gate": "on"}, "drive source stays on"),
        (
            "cavity-qed",
            {"lo_detuning": -1e5, "intermediate_frequency": 1e5, "decimation": 10, "burst_period": 2.003e-3},
            None,
        ),
        ("cavity-qed", {"drive.detuning": 10, "rabi_frequency": 3e3}, None),
    ],
)
@pytest.mark.long
def test_other_knobs_give_other_physics_and_it_is_recovered(name, settings, warning):
    result, truth = measured(name, settings)
    assert within(result.conditional_variance, truth["x"].item())
    assert [note for note in result.warnings if warning is None or warning not in note if "stays on" not in note] == []
    assert bool(result.warnings) == bool(warning)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"input_range": 0.06}, "clipped the digitizer"),
        ({"input_range": 20}, "levels are"),
        ({"lo_detuning": 2e3}, "homodyne phase turns"),
        ({"variation": 3}, "Run `postselect calibrate`"),
    ],
)
@pytest.mark.long
def test_doubtful_settings_are_named(settings, warning):
    assert warning in " ".join(measured("circuit-qed", settings, shots=500)[0].warnings)


@pytest.mark.long
def test_a_raman_pair_drives_as_one_source(tmp_path):
    with ps.open_station("cavity-qed") as station:
        station.save(tmp_path / "one.yaml")
        expected = station.twin.truth(station.digitizer)["conditional_variance"]
    second = (
        "  raman:\n    type: postselect.SGS100A\n    address: twin::second_drive\n    init: {max_power: 10}\n  card:\n"
    )
    text = (tmp_path / "one.yaml").read_text().replace("  card:\n", second)
    (tmp_path / "two.yaml").write_text(
        text.replace("{source: drive_source}", "{source: drive_source, second_source: raman}")
    )
    result, truth = measured(tmp_path / "two.yaml", shots=3000)
    assert truth["x"].item() == pytest.approx(expected, rel=0.02)
    assert within(result.conditional_variance, expected)


@pytest.mark.parametrize("name", ["circuit-qed", "cavity-qed"])
@pytest.mark.long
def test_the_wire_gives_the_same_shots(name, tmp_path):
    with wired(name, tmp_path, seed=5) as (station, twin):
        over_the_wire = ps.acquire(station, shots=300)
        assert outputs_on(twin) == set()
    with ps.open_station(name, seed=5) as station:
        assert ps.acquire(station, shots=300).equals(over_the_wire)


@pytest.mark.long
def test_the_calibration_error_is_carried_and_shrinks_when_runs_are_joined(tmp_path):
    for seed in (1, 2):
        with ps.open_station("circuit-qed", seed=seed, settings={"reference_shots": 300}) as station:
            run = ps.acquire(station, shots=4000, path=tmp_path / f"{seed}.nc")
    one, both = (ps.analyze(ps.read([tmp_path / f"{n}.nc" for n in seeds]), method="wiener") for seeds in ([2], [1, 2]))
    raw = ps.analyze(run.assign_attrs(calibration="{}"), method="wiener").conditional_variance
    assert raw.value - one.conditional_variance.value == pytest.approx(one.quadratures["x"].readout_noise.value)
    assert one.conditional_variance.error > 2 * raw.error
    assert both.conditional_variance.error / one.conditional_variance.error == pytest.approx(0.71, abs=0.08)
    assert within(one.binned(100).variance, one.conditional_variance.value)


@pytest.mark.parametrize(("name", "variation"), [("circuit-qed", 21), ("cavity-qed", 22)])
@pytest.mark.long
def test_calibrate_finds_a_random_device_and_writes_a_station_that_works(name, variation, tmp_path):
    with ps.open_station(name, seed=1, settings={"variation": variation}) as station:
        hidden = station.twin.truth(station.digitizer)
        found = ps.calibrate(station, shots=5000, path=tmp_path / "new.yaml")
        assert outputs_on(station.twin) == set()
    for key, one in found.found.items():
        assert abs(one.value - hidden[key]) < 4 * one.error, key
    assert found.found["efficiency"].error < 0.025 * hidden["efficiency"]
    assert (found.warnings, found.readout_noise.error < 0.012) == ([], True)
    found.report(tmp_path / "page.html")
    result, truth = measured(tmp_path / "new.yaml", measure="all", shots=9000)
    assert result.warnings == []
    assert all(within(one.conditional_variance, truth[key].item()) for key, one in result.quadratures.items())


def test_a_calibration_that_fails_changes_nothing():
    with ps.open_station("circuit-qed", seed=1, settings={"twin.shot_noise": 1e-9}) as station:
        with pytest.raises(ps.InputError, match="local oscillator adds next to no noise"):
            ps.calibrate(station, shots=200)
        assert (station.timing.duration(), station.pumps.gate(), outputs_on(station.twin)) == (80e-6, "timed", set())


@pytest.mark.long
def test_a_sweep_follows_the_closed_form_and_is_logged(cli, tmp_path):
    found = cli("sweep oscillator h0=0.5,1,4 --shots 3000 --seed 1 --json --report s.html --database lab.db").json
    curve = found["conditional_variance"]
    for h0, value, error in zip(found["values"], curve["value"], curve["error"], strict=True):
        assert within(ps.Estimate(value, error), ps.theory.steady_covariances(h0, 1)[0])
    single = cli("run circuit-lattice --shots 300 --seed 1 --json --database lab.db").json
    connection = dataset.connect(tmp_path / "lab.db")
    swept, logged = (dataset.load_by_id(one["run_id"], connection) for one in (found, single))
    assert swept.get_parameter_data()["conditional_variance"]["conditional_variance"] == pytest.approx(curve["value"])
    assert logged.get_parameter_data()["correlator"]["correlator"] == pytest.approx(single["correlator"]["value"])
    assert "pumps" in logged.snapshot["station"]["instruments"]
    assert json.loads(logged.metadata["postselect"])["shots"] == 300
    connection.close()


@pytest.mark.long
def test_a_broken_sweep_keeps_its_points_and_restores_the_setting():
    with ps.open_station("circuit-qed", seed=1) as station:
        station.twin.inject("recorder1", "short_block", after=10)
        with pytest.raises(ps.InstrumentError) as caught:
            ps.sweep(station, "h0", [1e4, 3e4], shots=300, method="wiener")
        assert station.pumps.h0() == 2e4
    assert caught.value.sweep.values == [1e4]
    assert "stopped after 1 of 2" in caught.value.sweep.warnings[-1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run circuit-qed --set efficiency=0.4", "ambiguous"),
        ("run circuit-qed --set duration=1e-3", "burst_period"),
        ("run circuit-qed --set duration=80.1e-6", "multiples"),
        ("run circuit-qed --set readout_g=0", "sees next to nothing"),
        ("run circuit-qed --set lo_gate=off", "local oscillator is off"),
        ("run cavity-qed --set sample_rate=1.1e6 --set decimation=11", "nearest rate"),
        ("run cavity-qed --set rabi_frequency=0 --measure p", "needs the drive"),
        ("run circuit-lattice --set sites=1000000", "at most 1024 sites"),
        ("run circuit-qed --set reference_shots=1000000000000", "10000000"),
        ("run circuit-qed --set readout_duration=1e-2 --set burst_period=1", "the most is 2000"),
        ("run circuit-lattice --set intermediate_frequency=5e6", "one more channel"),
        ("calibrate circuit-qed --shots 1000000000000", "at most 10000000"),
        ("calibrate oscillator", "ideal model"),
        ("serve lattice", "no simulated hardware"),
        ("sweep oscillator h0=", "KEY=V1"),
        ("sweep oscillator gamma=1,-1", "gamma"),
    ],
)
def test_bad_requests_name_the_cause(cli, line, message):
    reply = cli(line)
    assert reply.status == 2
    assert message in reply.err


@pytest.mark.long
def test_a_station_file_names_the_checks_that_its_last_calibration_failed(cli, tmp_path):
    reply = cli("calibrate circuit-qed --seed 1 --shots 300 --set input_range=0.05 --strict -o clipped.yaml")
    caution, rest = (tmp_path / "clipped.yaml").read_text("utf-8").split("\n", 1)
    assert (reply.status, "failed the checks clipping" in caution, rest[:19]) == (1, True, "# A superconducting")
    with ps.open_station("clipped.yaml", seed=1, settings={"input_range": 0.4}) as station:
        station.save("copied.yaml")
        ps.calibrate(station, shots=300, path="sound.yaml")
    assert [(tmp_path / f"{name}.yaml").read_text("utf-8").count(caution) for name in ("copied", "sound")] == [1, 0]
