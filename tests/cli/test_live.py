"""Answers while a run goes on, and units."""

import subprocess
import sys
import time
import types
from unittest import mock

import numpy as np
import pytest

import postselect as ps
from postselect.analysis.display.quantities import with_unit
from postselect.analysis.running import RunningEstimate
from postselect.records import storage


def test_the_running_variance_is_the_mean_square_of_the_residuals(small_result):
    run, running = small_result.run.assign(estimator=small_result.estimator), RunningEstimate(0.0, 100)
    for start in range(0, 600, 70):
        running.add(run.isel(shot=slice(start, start + 70)))
    squares = ((run.outcome - run.estimator) ** 2).values.ravel()
    for found, own in ((running.estimate(), squares), (running.estimate(450, 123), squares[123:450])):
        assert (found.value, found.error) == pytest.approx((own.mean(), own.std(ddof=1) / np.sqrt(len(own))))


def test_a_live_page_changes_no_shot_and_ends_without_reloading(tmp_path):
    with ps.open_station("oscillator", seed=1) as station:
        plain = ps.acquire(station, shots=5000)
    with ps.live(tmp_path / "live.html", interval=0.05), ps.open_station("oscillator", seed=1) as station:
        watched = ps.acquire(station, shots=5000)
    page = (tmp_path / "live.html").read_text("utf-8")
    assert plain.record.equals(watched.record)
    assert all(words in page for words in ("Finished", "5,000 of 5,000", "Station oscillator", "seed 1", "<svg"))
    assert '"refresh"' not in page


def test_a_failure_stops_the_page_and_stays_text(tmp_path):
    def failing():
        time.sleep(0.2)
        raise ps.InstrumentError("<b>lost</b>")

    with pytest.raises(ps.InstrumentError), ps.live(tmp_path / "live.html", interval=0.01):
        failing()
    page = (tmp_path / "live.html").read_text("utf-8")
    assert ("Stopped" in page, "&lt;b&gt;lost" in page, '"refresh"' in page) == (True, True, False)


def test_a_run_that_is_refused_leaves_no_page(cli, tmp_path):
    assert cli("run oscillator --shots 3 --report page.html").status == 2
    assert not (tmp_path / "page.html").exists()


@pytest.mark.parametrize("shots", [1, 40])
def test_a_run_too_short_to_analyse_is_still_taken(shots, tmp_path):
    with ps.live(tmp_path / "live.html"), ps.open_station("oscillator") as station:
        assert ps.acquire(station, shots=shots, measure="all").sizes["shot"] == shots


@pytest.mark.long
def test_a_sweep_shows_its_points_so_far(tmp_path):
    with ps.live(tmp_path / "live.html"), ps.open_station("circuit-qblox", seed=1) as station:
        found = ps.sweep(station, "h0", ["10kHz", "0.02 MHz"], shots=300, method="wiener")
    assert found.values == [1e4, 2e4]
    assert all(words in (tmp_path / "live.html").read_text("utf-8") for words in ("2 of 2", "10 kHz", "20 kHz"))


def test_a_notebook_is_updated_in_place(small_result):
    from IPython.core.interactiveshell import InteractiveShell

    with pytest.raises(ps.InputError, match="needs the path"), ps.live():
        pass
    shell = InteractiveShell.instance()
    try:
        with mock.patch.object(shell.display_pub, "publish") as publish, ps.live(interval=0.01) as view:
            time.sleep(0.2)
            view.finish(small_result)
    finally:
        InteractiveShell.clear_instance()
    calls = [types.SimpleNamespace(**one.kwargs) for one in publish.call_args_list]
    assert len({one.transient["display_id"] for one in calls}) == 1 < len(calls)
    assert "within a trajectory" in calls[-1].data["text/html"]


@pytest.mark.parametrize("keep", ["records", "estimates"])
@pytest.mark.long
def test_a_watcher_reads_each_shot_once_and_ends_when_the_writer_is_killed(keep, tmp_path):
    file, read = tmp_path / "run.nc", []
    line = f"-m postselect run oscillator --shots 3e6 --set duration=2 --keep {keep} -o".split()
    with subprocess.Popen([sys.executable, *line, file]) as writer:

        def reading(*arguments):
            batch, total = storage.stored_shots(*arguments)
            read.append(batch.sizes["shot"])
            if sum(read) > 30_000:
                writer.kill()
            return batch, total

        with mock.patch("postselect.analysis.following.stored_shots", reading), ps.live(tmp_path / "live.html"):
            while not file.exists() and writer.poll() is None:
                time.sleep(0.05)
            run = ps.watch(file, interval=0.05)
    assert 30_000 < sum(read) <= run.sizes["shot"] < 3e6
    assert "conditional variance" in (tmp_path / "live.html").read_text("utf-8")


def test_watching_a_finished_run_analyses_it(cli):
    first = cli("run oscillator --shots 1e3 --seed 1 -o run.nc --json").json
    assert cli("watch run.nc --json").json["conditional_variance"] == first["conditional_variance"]


@pytest.mark.parametrize(
    ("value", "error", "unit", "text"),
    [
        (1.389e-5, 5.4e-7, "s", "13.89 ± 0.54 µs"),
        (-95.0, 2400.0, "Hz", "-0.1 ± 2.4 kHz"),
        (2500.0, 10.0, "s", "2500 ± 10 s"),
        (2e-4, 1e-5, "V²", "0.000200 ± 0.000010 V²"),
        (3.0, 0.5, "deg", "3.00 ± 0.50°"),
    ],
)
def test_numbers_get_a_prefix_where_it_scales_the_whole_unit(value, error, unit, text):
    assert with_unit(ps.Estimate(value, error), unit) == text


def test_settings_take_units():
    settings = {
        "h0": "30kHz",
        "duration": "40 us",
        "homodyne_phase": "15°",
        "lo_power": "-3dBm",
        "reference_shots": 1e3,
    }
    with ps.open_station("circuit-qed", settings=settings) as station:
        found = station.pumps.h0(), station.timing.duration(), station.lo.homodyne_phase(), station.lo.lo_power()
        assert (*found, station.digitizer.reference_shots()) == (30e3, 40e-6, 15, -3, 1000)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run circuit-qed --set h0=20us", "h0 is in Hz"),
        ("run circuit-qed --set h0=20khz", "h0 is in Hz"),
        ("run circuit-qed --set lo_power=1mdBm", "is in dBm"),
        ("run oscillator --set h0=20kHz", "cannot be 20kHz"),
        ("run oscillator --shots 1.5", "whole number"),
        ("run oscillator --shots 1e3Hz", "has no unit"),
        ("sweep circuit-qed h0=1kHz,2V", "h0 is in Hz"),
        ("analyze x.npy --dt 400kHz", "is in s"),
    ],
)
def test_a_wrong_dimension_is_refused(line, words, cli):
    reply = cli(line)
    assert (reply.status, words in reply.err) == (2, True), reply.err


def test_the_sample_interval_takes_a_unit_and_json_stays_in_seconds(cli, small_run):
    np.savez("shots.npz", record=small_run.record.values[:, 0], outcome=small_run.outcome.values[:, 0])
    assert cli("convert shots.npz --dt 400ns -o run.nc --json").json["dt"] == 4e-7
    assert all(words in cli("analyze run.nc").out for words in ("400 ns apart", " µs"))


def test_a_resumed_run_renews_its_own_page_and_no_other_file(cli, tmp_path):
    line = "run oscillator --method wiener -o run.nc --resume --report"
    assert [cli(f"{line} page.html --shots {shots}").status for shots in (200, 321)] == [0, 0]
    assert "321" in (tmp_path / "page.html").read_text("utf-8")
    (tmp_path / "notes.html").write_text("mine")
    assert (cli(f"{line} notes.html --shots 400").status, (tmp_path / "notes.html").read_text()) == (2, "mine")
