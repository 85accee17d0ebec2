"""Instruments as a lab leaves them: on other references, in other modes, without options, or asked to end."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from labs import STATIONS, outputs_on, sent_to

import postselect as ps
from postselect.simulators.twins.scpi import Endpoint


def edited(name, tmp_path, *changes):
    with ps.open_station(name) as station:
        station.save(tmp_path / "lab.yaml")
    text = (tmp_path / "lab.yaml").read_text("utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "lab.yaml").write_text(text, "utf-8")
    return tmp_path / "lab.yaml"


@pytest.mark.parametrize("name", STATIONS)
def test_every_instrument_starts_unlocked_and_ends_up_locked(name):
    with ps.open_station(name, settings={"shots": 2}) as station:
        endpoints = station.twin.apparatus.endpoints
        fresh = [type(one)(*[None] * (not hasattr(one, "tone"))) for line, one in endpoints.items() if line != "timing"]
        station.digitizer.traces()
        assert ({one.locked for one in fresh}, {one.locked for one in endpoints.values()}) == ({False}, {True})


def test_what_another_user_leaves_between_runs_is_set_right():
    with ps.open_station("circuit-qed", seed=1, settings={"twin.phase_slip": 0, "twin.phase_drift": 0}) as station:
        before = station.digitizer.variance()
        for one in station.twin.apparatus.endpoints.values():
            for key, value in {
                key: value for key, value in one.left.items() if key not in ("LPOL2", "ROSC:EXT:FREQ")
            }.items():
                one[key] = value
        station.twin.apparatus.endpoints["timing"]["TSRC"] = 0
        station.twin.seed(1)
        assert station.digitizer.variance() == before
        station.twin.apparatus.endpoints["timing"]["LPOL2"] = 0
        with pytest.raises(ps.InstrumentError, match="AB of timing is inverted"):
            station.digitizer.variance()


@pytest.mark.parametrize(
    ("line", "name"), [("lo", "lo_source"), ("sum", "sum_source"), ("timing", "timing"), ("recorder1", "scope")]
)
def test_no_rf_goes_on_without_the_reference(line, name):
    with ps.open_station("circuit-qed", seed=1, settings={f"{name}.timeout": 0.01}) as station:
        station.twin.inject(line, "unlock")
        with (
            sent_to(station.twin, "difference") as sent,
            pytest.raises(ps.InstrumentError, match=f"{name} is not locked"),
        ):
            ps.acquire(station, shots=100)
    assert ":OUTP:STAT 1" not in sent


@pytest.mark.long
def test_one_source_may_make_the_reference(tmp_path):
    own = ("init: {max_power: 10}", "init: {max_power: 10, reference: internal}")
    for master, fails in ((", master: lo", False), ("", True)):
        file = edited("circuit-qed", tmp_path, own, ("device: circuit", f"device: circuit{master}"))
        with ps.open_station(file, seed=1) as station, pytest.warns(ps.PostselectWarning) if fails else station:
            ps.acquire(station, shots=1000)
        file.unlink()
    with pytest.raises(ps.InputError, match="each run on their internal reference"):
        ps.open_station(edited("circuit-qed", tmp_path, own, ("{max_power: 6}", "{max_power: 6, reference: internal}")))


def test_parameters_of_absent_options_are_left_out_without_being_asked_for():
    with ps.open_station("circuit-qed") as station, sent_to(station.twin, "readout_difference") as sent:
        station.snapshot(update=True)
        assert (
            "IQ_state" in station.lo_source.parameters,
            "IQ_state" in station.readout_difference_source.parameters,
        ) == (True, False)
    assert not any("IQ" in one for one in sent)


@pytest.mark.parametrize(
    "unknown", [("*OPT", "SYST:SERR", "PULM:DOUB:DEL"), ("LOSC",), ("TIM:ROLL", "TIM:RANG"), ("PHAS1", "CONN:REFL")]
)
@pytest.mark.long
def test_an_unanswered_optional_query_stops_nothing(unknown, monkeypatch):
    run = Endpoint._run

    def deaf(self, header, argument):
        optional = self._find(header)[1].startswith(unknown) and "SGS" in self.identity + "SGS" * (
            "MSO" in self.identity
        )
        self._values.pop("LOSC:SOUR", None)
        return run(self, "NOPE" if optional else header, argument)

    monkeypatch.setattr(Endpoint, "_run", deaf)
    with ps.open_station("circuit-qed", seed=1) as station:
        assert ps.acquire(station, shots=50).sizes["shot"] == 50


def test_a_source_that_cannot_be_gated_is_named(tmp_path):
    with ps.open_station("circuit-qed") as station:
        station.twin.apparatus.endpoints["lo"].absent = ("PULM",)
        source = ps.SGS100A("plain", f"{station.twin.name}::lo", max_power=0)
        try:
            source.set_gated(False)
            with pytest.raises(ps.InstrumentError, match="lacks the option K22"):
                source.set_gated(True)
        finally:
            source.close()


def test_a_silent_lab_ends_the_run():
    settings = {"trigger": "lab", "trigger_timeout": 0.05, "timing.timeout": 0.01}
    with ps.open_station("cavity-qed", seed=1, settings=settings) as station:
        station.twin.inject("timing", "no_trigger", after=2)
        with pytest.raises(ps.InstrumentError, match="no trigger from the lab"):
            ps.acquire(station, shots=100)
        assert outputs_on(station.twin) == set()


def test_a_beat_without_its_reference_is_refused():
    settings = {"lo_detuning": 25e4, "intermediate_frequency": 25e4, "twin.beat_reference": 0}
    with (
        ps.open_station("cavity-qed", settings=settings) as station,
        pytest.raises(ps.InstrumentError, match="no phase reference"),
    ):
        ps.acquire(station, shots=100)


PROGRAM = """
import sys, threading, postselect as ps
station = ps.open_station(sys.argv[1])
fire = station.timing.fire
def slowly(*arguments):
    print("on", flush=True)
    threading.Event().wait(60)
station.timing.fire = slowly
work = threading.Thread(target=ps.acquire, args=[station], daemon=True)
(work.start(), threading.Event().wait(60)) if sys.argv[2] == "thread" else work.run()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("where", ["main", "thread"])
@pytest.mark.long
def test_a_program_that_is_asked_to_end_switches_the_rf_off(where, tmp_path):
    with ps.serve("circuit-qed", seed=1) as server:
        server.write_station(tmp_path / "wired.yaml")
        with subprocess.Popen(
            [sys.executable, "-c", PROGRAM, tmp_path / "wired.yaml", where], stdout=subprocess.PIPE
        ) as program:
            program.stdout.readline()
            assert outputs_on(server.twin)
            program.terminate()
        assert (program.returncode, outputs_on(server.twin)) == (128 + signal.SIGTERM, set())


ENDING = """
import sys, threading, postselect as ps
station, on = ps.open_station(sys.argv[1]), threading.Event()
station.timing.fire = lambda *_: (on.set(), threading.Event().wait(60))
{start}
print("on", flush=True)
sys.stdin.read()
{end}
"""
IN_A_THREAD = "threading.Thread(target=ps.acquire, args=[station], daemon=True).start(); on.wait(60)"


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (IN_A_THREAD, "raise KeyboardInterrupt"),
        (IN_A_THREAD, "station._guard.close()"),  # As with instruments that no station file opened.
        ("station.lo.output(True)", ""),
    ],
    ids=["interrupted", "unguarded", "by hand"],
)
@pytest.mark.long
def test_an_interpreter_that_exits_switches_the_rf_off(start, end, tmp_path):
    with ps.serve("circuit-qed", seed=1) as server:
        server.write_station(tmp_path / "wired.yaml")
        command = [sys.executable, "-c", ENDING.format(start=start, end=end), tmp_path / "wired.yaml"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
            program.stdout.readline()
            assert outputs_on(server.twin)
        assert outputs_on(server.twin) == set()


UNGUARDED = """
import sys, threading, warnings, postselect as ps
def count(name):
    with warnings.catch_warnings(record=True, action="always") as seen, ps.open_station(name):
        print(sum("SIGTERM" in str(one.message) and one.category is ps.PostselectWarning for one in seen))
def in_a_thread(name):
    (thread := threading.Thread(target=count, args=[name])).start()
    thread.join()
in_a_thread("circuit-qed"), in_a_thread("transmon"), in_a_thread(sys.argv[1]), count(sys.argv[1])
"""


@pytest.mark.long
def test_real_sources_that_are_opened_where_no_signal_can_be_caught_give_a_warning(tmp_path):
    with ps.serve("circuit-qed", seed=1) as server:  # It gives this process a handler, so another is needed.
        server.write_station(tmp_path / "wired.yaml")
        printed = subprocess.check_output([sys.executable, "-c", UNGUARDED, "wired.yaml"], cwd=tmp_path, text=True)
    assert printed.split() == ["0", "0", "1", "0"]


def test_closing_a_windows_console_switches_the_rf_off(monkeypatch):
    handlers, seen = [], []
    kernel = SimpleNamespace(SetConsoleCtrlHandler=lambda one, add: (handlers.append if add else handlers.remove)(one))
    with ps.open_station("circuit-qed", seed=1) as station:
        monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
        fire = station.timing.fire

        def closed(*arguments):
            seen.append(bool(outputs_on(station.twin)))
            (thread := threading.Thread(target=handlers[0], args=[2])).start()
            thread.join()
            seen.append(bool(outputs_on(station.twin)))
            fire(*arguments)

        station.timing.fire = closed
        with pytest.raises(ps.InstrumentError):
            ps.acquire(station, shots=100)
        assert (seen, handlers, outputs_on(station.twin)) == ([True, False], [], set())
