"""What the stored checks and files say about a station that misbehaves."""

import warnings

import pytest

import postselect as ps
from postselect.analysis.checks.station import stored_checks
from postselect.analysis.design import auto
from postselect.protocols.taking import Taking
from postselect.protocols.watch import Watch


def taken(station, **options):
    with warnings.catch_warnings(action="ignore", category=ps.PostselectWarning):
        return ps.acquire(station, **options)


def failed(result):
    return {one.name: one.message for one in result.checks if one.passed is False}


@pytest.mark.long
def test_too_high_a_variance_is_judged_whichever_filter_auto_prefers(monkeypatch):
    rank = auto.rank  # The two are so close that chance decides.
    monkeypatch.setattr(auto, "rank", lambda costs: sorted(rank(costs), key=lambda one: one.method != "record"))
    with ps.open_station("circuit-qed", seed=1, settings={"twin.efficiency": 0.25}) as station:
        run = taken(station, shots=2000)
    result = ps.analyze(run)
    assert (result.filter.method, "expected_variance" in failed(result)) == ("record", True)


def before_shot(monkeypatch, shot, act):
    """Act between two bursts, after any correction of the phases."""
    correct = Watch.correct_if_due
    monkeypatch.setattr(Watch, "correct_if_due", lambda self, at: (correct(self, at), at == shot and act()))


@pytest.mark.parametrize(("shots", "first", "degrees"), [(1000, 0, 90), (1000, 0, 30), (100, 0, 90), (2000, 1000, 30)])
@pytest.mark.long
def test_a_jump_in_the_last_burst_is_named(shots, first, degrees, monkeypatch):
    with ps.open_station("circuit-qed", seed=1) as station:
        offset = station.twin.lo_phase_offset
        before_shot(monkeypatch, first, lambda: offset(offset() + degrees))
        found = failed(ps.analyze(taken(station, shots=shots), method="wiener"))
    assert f"jumped during the shots {first} to {shots - 1}," in found["phases"]
    assert "calibrate" not in " ".join(found.values())


@pytest.mark.long
def test_a_run_that_breaks_off_names_a_jump_that_its_own_shots_show(monkeypatch):
    with ps.open_station("circuit-qed", seed=1) as station:
        offset = station.twin.sum_phase_offset
        before_shot(monkeypatch, 0, lambda: (offset(offset() + 90), station.twin.inject("lo", "error", after=2)))
        with pytest.raises(ps.InstrumentError) as caught:
            taken(station, shots=2000)
    assert "jumped during the shots 0 to 999," in caught.value.run.attrs["warnings"]


@pytest.mark.long
def test_a_jump_is_named_when_a_cluster_heralds(monkeypatch):
    with ps.open_station("circuit-qblox", seed=1) as station:
        learned, offset = ps.analyze(taken(station, shots=600), method="wiener"), station.twin.lo_phase_offset
        before_shot(monkeypatch, 0, lambda: offset(offset() + 60))
        assert "jumped during the shots 0 to 299," in failed(ps.herald(station, learned, shots=300))["phases"]


@pytest.mark.parametrize(
    ("name", "source", "knob", "by"),
    [
        ("circuit-qed", "sum_source", "power", -0.5),
        ("circuit-qed", "difference_source", "phase", 3),
        ("cavity-qed", "drive_source", "frequency", 1),
        ("transmon", "drive_source", "power", -0.5),
    ],
)
@pytest.mark.long
def test_a_knob_that_is_turned_between_bursts_is_named(name, source, knob, by, monkeypatch):
    keep, turns = Taking._keep, [0, 0, 0, 0, 0, 0, by, 0, 0]
    with ps.open_station(name, seed=1, settings={"batch": 100}) as station:
        parameter = station[source].parameters[knob]

        def kept(self, capture):
            if turn := turns.pop(0):
                parameter(parameter() + turn)
            return keep(self, capture)

        monkeypatch.setattr(Taking, "_keep", kept)
        run = taken(station, shots=900, measure="all")  # The angles change, and the phases are corrected at 500.
    (message,) = [one.message for one in stored_checks(run) if one.name == "knobs" and one.passed is False]
    assert f"experiment: the {knob} of {source} from shot 700 on." in message
    assert run.attrs["complete"] == 1
