"""The Cluster's drivers and twin, against the maker's assembler, dummy and emulator."""

import itertools
import sys
import types
from unittest import mock

import numpy as np
import pytest
import qblox_instruments
from qcodes.instrument import Instrument

import postselect as ps
from postselect.instruments.qblox import programs
from postselect.instruments.qblox.digitizer import VOLTS, Weighing
from postselect.simulators.twins.qblox.apparatus import FAULTS
from postselect.simulators.twins.qblox.q1asm import schedule_of

SHORT = {"duration": 8e-6, "reset_duration": 4e-6, "burst_period": 40e-6}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """The maker's assembler writes into the current folder."""
    monkeypatch.chdir(tmp_path)
    yield
    assert not [one.name for one in tmp_path.iterdir() if one.suffix not in (".nc", ".yaml")]


@pytest.fixture
def station():
    with ps.open_station("circuit-qblox", seed=1, settings=SHORT) as opened:
        yield opened


@pytest.fixture
def emulator():
    # Only its program browser needs Qt.
    browser = types.ModuleType("q1simulator.gui.program_browser")
    browser.Q1ProgramBrowser = None
    sys.modules.setdefault(browser.__name__, browser)
    import q1simulator

    cluster = q1simulator.Cluster("emulator", {2: "QCM-RF", 4: "QCM-RF", 6: "QRM-RF"})
    yield cluster
    Instrument.close(cluster)


def emulate(emulator, station, shots, weighing=None, estimators=()):
    """Run what the digitizer loads. Return each sequencer of the emulator with its job."""
    with station.digitizer.live():
        weighers = station.digitizer.load(shots, weighing)
        jobs = dict(station.cluster._loaded)
    found = {}
    for (slot, index), job in jobs.items():
        one = emulator.modules[slot - 1].sequencers[index]
        for key, value in ({"sync_en": True} | dict(job.settings)).items():
            if key != "thresholded_acq_marker_en":  # The emulator lacks it.
                one.parameters[key](value)
        one.sequence(job.sequence)
        if job.weights and weighers:
            one.set_acquisition_mock_data([estimators], name="bins")
        if not job.bins:
            one.connect_out0("IQ")
        emulator.arm_sequencer(slot, index)
        found[slot, index] = one, job
    emulator.start_sequencer()
    for slot, index in jobs:
        status = emulator.get_sequencer_status(slot, index, timeout=1)
        assert status.state.name == "STOPPED"
        assert not status.err_flags
    return found


@pytest.mark.parametrize(("name", "settings"), [("circuit-qblox", SHORT), ("transmon", {"pulse_angle": 90})])
def test_the_emulator_plays_and_acquires_when_the_twin_does(emulator, name, settings):
    with ps.open_station(name, settings=settings) as station:
        found = emulate(emulator, station, 3)
    differences = []
    for sequencer, job in found.values():
        schedule = schedule_of(job.program, True)
        later = schedule.period * np.arange(3)[:, None]
        if job.bins:
            theirs = [time[1] for time, *_ in sequencer.get_acquisition_windows()]
            ours = [one.time for one in schedule.first.acquisitions]
        else:
            changes = schedule.first.changes
            ours = [b.time for a, b in itertools.pairwise(changes) if bool(a.amplitude) != bool(b.amplitude)]
            theirs = envelope_edges(sequencer)
        assert len(theirs) == 3 * len(ours) > 0
        differences += list(theirs - (ours + later).ravel())
    assert len(set(differences)) == 1  # The two count time from different moments.


def envelope_edges(sequencer):
    output = sequencer.get_output()
    return np.flatnonzero(np.diff(np.hypot(output["I"].data, output["Q"].data) > 0, prepend=False))


def test_the_emulator_reads_out_only_the_shots_in_the_window(emulator, station):
    weighing = Weighing(np.ones(10), 0.0, (-0.2, 0.3))
    estimators = np.array([0.0, -0.21, 0.29, 0.31, -0.19])
    sums = estimators / station.digitizer._scale(weighing)
    found = emulate(emulator, station, 5, weighing, sums)
    counts = emulator.get_acquisitions(*station.input.place)["bins"]["acquisition"]["bins"]["avg_cnt"]
    assert np.reshape(counts, (5, -1))[:, -1].tolist() == [1, 0, 1, 0, 1]
    pulses = envelope_edges(found[station.readout_sum_source.place][0])[::2]
    assert (pulses // 40_000).tolist() == [0, 2, 4]


def test_the_makers_binned_data_become_volts(station):
    driver, (slot, index) = station.cluster.driver, station.input.place
    with station.digitizer.live(), mock.patch.object(station.timing, "fire"):
        samples = station.digitizer.segments().samples
        station.digitizer.load(2)
        sums = np.arange(2.0 * samples) / 8
        data = [qblox_instruments.DummyBinnedAcquisitionData((one, 0), 0, 1) for one in sums]
        driver.set_dummy_binned_acquisition_data(slot, index, "bins", data)
        qblox_instruments.Cluster.start_sequencer(driver, slot, index)
        theirs = qblox_instruments.Cluster.get_acquisitions(driver, slot, index, as_numpy=True)
        with mock.patch.object(station.cluster.module(slot), "get_acquisitions", return_value=theirs):
            (traces,) = station.digitizer.batches(2)
    np.testing.assert_allclose(traces.volts.ravel(), sums * VOLTS / 400, rtol=1e-6)


def test_the_makers_assembler_sees_every_program(station, monkeypatch):
    tone = programs.tone
    monkeypatch.setattr(programs, "tone", lambda *a, **k: tone(*a, **k).replace("reset_ph", "reset_phase"))
    with pytest.raises(ps.InstrumentError, match=r"(?i)assembl"):
        ps.acquire(station, shots=100)


def test_a_program_that_does_not_reset_the_phase_gives_wrong_data(monkeypatch):
    def spread():
        with (
            ps.open_station("transmon", seed=1, settings={"burst_period": 400.004e-6}) as station,
            station.digitizer.live(),
        ):
            (traces,) = station.digitizer.batches(400)
        return np.hypot(*traces.volts[:, :, -3:].mean((0, 2)) - 1e-3)

    steady, tone = spread(), programs.tone
    monkeypatch.setattr(programs, "tone", lambda *a, **k: tone(*a, **k).replace("shot: reset_ph", "shot: nop"))
    assert spread() < 0.2 * steady


def switches_closed(station):
    modules = station.twin.apparatus.driver.get_connected_modules().values()
    return [one.name for module in modules for one in module.sequencers if one.marker_ovr_value()]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("timeout", "did not finish"),
        ("drop", "reset by peer"),
        ("error", "fell behind"),
        ("unlock", "lock"),
        ("overrun", "overran"),
    ],
)
def test_a_fault_ends_the_run_with_the_rf_off_and_the_shots_kept(fault, words):
    assert fault in FAULTS
    with ps.open_station("transmon", seed=1, settings={"reference_shots": 300}) as station:
        station.cluster._patience = 0.05
        station.twin.inject("cluster", fault, after=5)
        with pytest.raises(ps.InstrumentError, match=f"(?i){words}") as caught:
            ps.acquire(station, shots=2000)
        assert caught.value.run.sizes["shot"] in (500, 1000)
        assert not switches_closed(station)


def test_clipping_ends_a_batch():
    with (
        ps.open_station("transmon", settings={"twin.shot_noise": 1e-4}) as station,
        pytest.raises(ps.InstrumentError, match="clipped"),
    ):
        ps.acquire(station, shots=100)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sample_interval": 200e-9}, "at least 300 ns"),
        ({"sample_interval": 402e-9}, "multiple of 4 ns"),
        ({"duration": 0.8, "burst_period": 1.0}, "3000000 bins"),
        ({"pumps.system_frequency": 7e9}, "frequency"),
        ({"lo_power": -3}, "steps of 2"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_limit(settings, words):
    with pytest.raises(ps.InputError, match=words), ps.open_station("circuit-qblox", settings=settings) as station:
        ps.acquire(station, shots=100)


def test_without_the_extra_the_station_says_what_to_install(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "qblox_instruments", None)
    reply = cli("run transmon")
    assert reply.status == 2
    assert "postselect[qblox]" in reply.err


def test_a_template_asks_for_the_address(cli):
    assert cli("template circuit-qblox -o lab.yaml").status == 0
    reply = cli("run lab.yaml")
    assert reply.status == 2
    assert "CHANGE-ME" in reply.err
