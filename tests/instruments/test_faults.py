import socket

import numpy as np
import pytest
from labs import outputs_on, wired
from reference import within

import postselect as ps

SMALL = {"batch": 100, "reference_shots": 200}
#: Four bursts lock the phases and two are reference shots, so two of the run's own come before this one.
BURST = 9

FAULTS = [
    ("recorder1", "timeout", "scope .* timed out"),
    ("recorder1", "drop", "scope .* dropped the connection"),
    ("recorder1", "short_block", "scope .* short block"),
    ("recorder1", "cut_block", "scope .* short block"),
    ("recorder1", "missed_trigger", "scope missed a trigger: it took 99 of 100"),
    ("recorder1", "stray_trigger", "scope took a stray trigger"),
    ("recorder1", "error", "scope reports an error.*Hardware error"),
    ("timing", "timeout", "timing .* timed out"),
    ("timing", "error", "timing reports an error"),
    ("timing", "unlock", "timing lost its lock"),
    ("recorder1", "unlock", "scope lost its lock"),
    ("sum", "unlock", "sum_source lost its lock"),
    ("lo", "unlock", "lo_source lost its lock"),
    ("sum", "error", "sum_source reports an error"),
    ("sum", "drop", "sum_source .* dropped the connection"),
    ("lo", "timeout", "lo_source .* timed out"),
]


@pytest.fixture(scope="module")
def unbroken():
    with ps.open_station("circuit-qed", seed=2, settings=SMALL) as station:
        return ps.acquire(station, shots=500)


def fail(station, twin, line, fault, message, path):
    twin.inject(line, fault, after=BURST)
    with pytest.raises(ps.InstrumentError, match=message) as caught:
        ps.acquire(station, shots=500, path=path)
    return caught.value


def assert_kept(path, unbroken):
    kept = ps.read(path)
    assert kept.attrs["complete"] == 0
    assert kept.equals(unbroken.isel(shot=slice(200)))


@pytest.mark.parametrize(("line", "fault", "message"), FAULTS)
@pytest.mark.long
def test_a_fault_on_the_wire_names_the_instrument_and_leaves_things_safe(line, fault, message, unbroken, tmp_path):
    with wired("circuit-qed", tmp_path, timeout=1, seed=2, settings=SMALL) as (station, twin):
        fail(station, twin, line, fault, message, tmp_path / "run.nc")
        assert outputs_on(twin) == set()
    assert_kept(tmp_path / "run.nc", unbroken)


def test_a_source_that_stays_unreachable_is_named_and_the_others_go_off(unbroken, tmp_path):
    with pytest.raises(ps.InstrumentError, match="may still be on"):  # noqa: PT012, SIM117
        with ps.open_station("circuit-qed", seed=2, settings=SMALL) as station:
            error = fail(station, station.twin, "sum", "refuse", "sum_source", tmp_path / "run.nc")
            still_on = outputs_on(station.twin)
    assert still_on == {"sum"}
    assert "sum_source may still be on" in error.__notes__[0]
    assert_kept(tmp_path / "run.nc", unbroken)


def test_a_refused_connection_ends_the_command(cli, tmp_path):
    with socket.socket() as reserved:  # Bound and not listening, so it refuses.
        reserved.bind(("127.0.0.1", 0))
        cli("template circuit-qed -o lab.yaml")
        file = tmp_path / "lab.yaml"
        file.write_text(file.read_text().replace("CHANGE-ME::5025", f"127.0.0.1::{reserved.getsockname()[1]}"))
        reply = cli("run lab.yaml")
    assert reply.status == 1
    assert reply.err.startswith("Error: difference_source at TCPIP0::127.0.0.1")
    assert "refused the connection" in reply.err


@pytest.mark.parametrize(
    ("fault", "message"),
    [("missed_trigger", "missed a trigger"), ("short_block", "short block"), ("unlock", "not locked")],
)
def test_the_card_fails_by_name(fault, message):
    with ps.open_station("cavity-qed", seed=2, settings=SMALL) as station:
        station.twin.inject(
            "recorder1", fault, after=BURST + 4 - (fault == "unlock")
        )  # Four more find the drive's phase.
        with pytest.raises(ps.InstrumentError, match=f"card.* {message}") as caught:
            ps.acquire(station, shots=500)
        assert outputs_on(station.twin) == set()
    assert caught.value.run.sizes["shot"] == 200


@pytest.mark.long
def test_a_trigger_that_one_of_two_scopes_misses_pairs_no_shots():
    with ps.open_station("circuit-lattice", seed=2, settings=SMALL) as station:
        whole = ps.acquire(station, shots=500)
    with ps.open_station("circuit-lattice", seed=2, settings=SMALL) as station:
        station.scope2.timeout(0.1)
        station.twin.inject("recorder2", "missed_trigger", after=BURST + 2)
        with pytest.raises(ps.InstrumentError, match="scope2 missed") as caught:
            ps.acquire(station, shots=500)
    assert caught.value.run.equals(whole.isel(shot=slice(200)))


def test_ctrl_c_switches_off_and_the_run_resumes(unbroken, tmp_path):
    with ps.open_station("circuit-qed", seed=2, settings=SMALL) as station:
        fire, seen = station.timing.fire, []

        def interrupted(*arguments):
            seen.append(outputs_on(station.twin))
            if len(seen) == BURST:
                raise KeyboardInterrupt
            fire(*arguments)

        station.timing.fire = interrupted
        with pytest.raises(KeyboardInterrupt):
            ps.acquire(station, shots=500, path=tmp_path / "run.nc")
        assert (len(seen[-1]), outputs_on(station.twin)) == (5, set())
    assert_kept(tmp_path / "run.nc", unbroken)
    with ps.open_station("circuit-qed", settings=SMALL) as station:
        station.pumps.h0(3e4)
        station.pumps.h0(2e4)  # The phases are lost.
        resumed = ps.acquire(station, shots=3000, path=tmp_path / "run.nc", resume=True)
        truth = station.twin.truth(station.digitizer)["conditional_variance"]
    assert resumed.isel(shot=slice(200)).equals(unbroken.isel(shot=slice(200)))
    assert np.abs(resumed.phase_offset[200] - resumed.phase_offset[199]).max() > 20
    assert within((result := ps.analyze(resumed, method="wiener")).conditional_variance, truth)
    assert result.warnings == []


def test_a_knob_turned_during_the_shots_stops_the_run():
    with ps.open_station("circuit-qed", seed=2, settings=SMALL) as station:
        fire = station.timing.fire

        def meddled(*arguments):
            fire(*arguments)
            station.twin.apparatus.endpoints["lo"]["PHAS"] += 1

        station.timing.fire = meddled
        with pytest.raises(ps.InstrumentError, match="lo_source changed during"):
            ps.acquire(station, shots=100)
