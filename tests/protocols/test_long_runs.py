import errno
import io
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from reference import within

import postselect as ps
from postselect.records import journal

SHORT = {"duration": 2}
pytestmark = pytest.mark.filterwarnings("ignore::postselect.PostselectWarning")


def take(path=None, *, station="oscillator", settings=SHORT, seed=4, batch=100, each_batch=None, **options):
    with ps.open_station(station, seed=seed, settings=settings) as opened:
        capture = opened.digitizer.capture
        opened.digitizer.batch_size = lambda: batch
        opened.digitizer.capture = lambda angles: (each_batch and each_batch()) or capture(angles)
        return ps.acquire(opened, path=path, **options)


def stop_after(batches):
    left = iter(range(batches))

    def each_batch():
        if next(left, None) is None:
            raise KeyboardInterrupt

    return each_batch


@pytest.fixture(scope="module")
def whole():
    return take(shots=600, measure="all")


def test_a_crash_at_any_write_leaves_whole_batches(whole, tmp_path, monkeypatch):
    """The folder is copied before and halfway through each write, as a kill would leave it."""
    live, crashes, put, batches = tmp_path / "live", [], journal.Journaled._put, []
    live.mkdir()

    def watched(self, offset, data):
        for part in (data[:0], data[: len(data) // 2]) if (live / "run.nc").exists() and len(data) else ():
            put(self, offset, part)
            crashes.append((shutil.copytree(live, tmp_path / str(len(crashes))), len(batches)))
        put(self, offset, data)

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journaled, "_put", watched)
        take(live / "run.nc", shots=300, measure="all", each_batch=lambda: batches.append(None))
    assert len(crashes) > 30
    for folder, begun in crashes:
        found = ps.read(folder / "run.nc")
        assert found.sizes["shot"] in (100 * begun - 100, 100 * begun)
        assert found.equals(whole.isel(shot=slice(found.sizes["shot"])))
    for folder, _ in crashes[::5]:
        assert take(folder / "run.nc", shots=600, resume=True).equals(whole)
        assert [one.name for one in folder.iterdir()] == ["run.nc"]


@pytest.mark.long
def test_a_killed_command_is_analysed_and_resumed(cli, tmp_path):
    line = "run lattice --set sites=32 --set duration=4 --shots 40000 --seed 3"
    process = subprocess.Popen([sys.executable, "-m", "postselect", *line.split(), "-o", "run.nc"])
    while not (tmp_path / "run.nc").exists() and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.wait()
    partial = cli("analyze run.nc --json").json
    assert 0 < partial["shots"] < 40_000
    assert "incomplete" in partial["warnings"][0]
    resumed, unbroken = cli(f"{line} -o run.nc --resume --json").json, cli(f"{line} -o other.nc --json").json
    assert resumed["correlator"] == unbroken["correlator"]
    with xr.open_dataset("run.nc") as one, xr.open_dataset("other.nc") as other:
        assert one.equals(other)
        assert one.attrs["complete"] == 1


@pytest.mark.parametrize("room", [30_000, 100_000, 170_000, 260_000])
def test_a_full_disk_loses_no_finished_batch(whole, room, tmp_path, monkeypatch):
    put, batches = journal.Journaled._put, []

    def limited(self, offset, data):
        used[0] += len(data)
        if used[0] > room:
            raise OSError(errno.ENOSPC, "No space left on device")
        put(self, offset, data)

    used = [0]
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journaled, "_put", limited)
        with pytest.raises(OSError, match="No space left"):
            take(tmp_path / "run.nc", shots=6000, measure="all", each_batch=lambda: batches.append(None))
    if len(batches) > 1:
        assert ps.read(tmp_path / "run.nc").sizes["shot"] == 100 * len(batches) - 100
    resumed = take(tmp_path / "run.nc", shots=6000, measure="all", resume=True)
    assert resumed.isel(shot=slice(600)).equals(whole)


def test_free_space_is_checked_first(cli):
    reply = cli("run lattice --shots 1000000000 -o run.nc")
    assert reply.status == 2
    assert "would need 412 TB" in reply.err
    assert list(Path().iterdir()) == []


def test_a_growing_run_is_read_and_has_one_writer(whole, tmp_path):
    path, seen = tmp_path / "run.nc", []

    def look():
        if path.exists():
            seen.append(ps.read(path))
        for second in (lambda: take(path, resume=True), lambda: ps.write(whole, path, overwrite=True)):
            with pytest.raises(ps.InputError, match="being written by another run"):
                second()

    assert take(path, shots=600, measure="all", each_batch=look).equals(whole)
    assert [one.sizes["shot"] for one in seen] == [100, 200, 300, 400, 500]
    assert all(one.equals(whole.isel(shot=slice(one.sizes["shot"]))) for one in seen)


def test_a_reader_that_lingers_does_not_hold_the_writer_up(whole, tmp_path):
    path, views, sizes = tmp_path / "run.nc", [], []

    def linger():
        if path.exists() and not sizes:
            views.append(journal.still_view(path))
            views.append(views[0].__enter__())
        if views:
            views[1].seek(0)
            with xr.open_dataset(io.BytesIO(views[1].read(path.stat().st_size)), engine="h5netcdf") as still:
                sizes.append(still.sizes["shot"])
        if len(sizes) == 4 and views:
            views.pop(0).__exit__(None, None, None)
            views.clear()

    assert take(path, shots=600, measure="all", each_batch=linger).equals(whole)
    assert sizes == [100] * 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": {"duration": 2, "h0": 3}}, "digitizer.system.h0 was 1.0 and is now 3"),
        ({"seed": 5}, "seed was 4 and is now 5"),
        ({"measure": "p"}, "measure was x and is now p"),
        ({"keep": "estimates"}, "keep was records"),
    ],
)
def test_changed_settings_are_refused_by_name(change, message, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        take(tmp_path / "run.nc", shots=600, each_batch=stop_after(2))
    before = (tmp_path / "run.nc").read_bytes()
    with pytest.raises(ps.InputError, match=message):
        take(tmp_path / "run.nc", resume=True, **change)
    assert ps.read(tmp_path / "run.nc").sizes["shot"] == 200
    assert (tmp_path / "run.nc").read_bytes()[: len(before)] == before


@pytest.mark.parametrize("batches", [2, 5])
@pytest.mark.long
def test_kept_estimates_give_the_correlator_and_resume_exactly(batches, tmp_path, monkeypatch):
    monkeypatch.setattr("postselect.protocols.taking._KEPT_DESIGN", (900, 10**8))
    options = {"station": "lattice", "settings": {"sites": 32, "dt": 0.1}, "shots": 3000, "batch": 250}
    unbroken = take(keep="estimates", **options)
    with pytest.raises(KeyboardInterrupt):
        take(tmp_path / "run.nc", keep="estimates", each_batch=stop_after(batches), **options)
    assert ps.analyze(tmp_path / "run.nc").shots == 250 * batches
    resumed = take(tmp_path / "run.nc", resume=True, **options)
    assert "record" not in resumed
    assert resumed.equals(unbroken)
    result = ps.analyze(resumed)
    found = result.correlator().isel(distance=slice(3))
    assert np.all(np.abs(found.value - [0.629104, 0.073409, 0.032204]) < 4 * found.error + 1e-3)
    result.report(tmp_path / "page.html")
    with pytest.raises(ps.InputError, match="kept only estimators"):
        ps.analyze(resumed, method="wiener")


@pytest.mark.parametrize("keep", ["records", "estimates"])
def test_a_run_stops_at_its_error_bar(keep, tmp_path):
    options = {"settings": {"dt": 0.2}, "error": 0.003, "keep": keep, "batch": 4096}
    run = take(**options)
    found = ps.analyze(run).conditional_variance
    assert 0.0027 < found.error <= 0.003
    assert within(found, 0.394958)
    with pytest.raises(KeyboardInterrupt):
        take(tmp_path / "run.nc", each_batch=stop_after(7), **options)
    assert take(tmp_path / "run.nc", resume=True, settings={"dt": 0.2}, batch=4096).equals(run)


@pytest.mark.long
def test_an_error_bar_out_of_reach_is_named(cli):
    found = cli("run circuit-qed --error 0.005 --set reference_shots=500 --seed 1 --method wiener --json").json
    assert "Raise reference_shots" in " ".join(found["warnings"])


def test_the_progress_bar_shows_the_running_estimate(capsys, monkeypatch):
    monkeypatch.setattr("postselect.protocols.taking._QUIET_SECONDS", 0)
    take(shots=6000, batch=1000, progress=True, each_batch=lambda: time.sleep(0.15))
    assert "shot/s, variance 0." in capsys.readouterr().err


def test_many_files_and_dask_arrays_are_analysed_as_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr("postselect.records.storage.LOAD_WHOLE_BYTES", 0)
    run = take(shots=900)
    for part in range(3):
        ps.write(run.isel(shot=slice(300 * part, 300 * part + 300)), tmp_path / f"{part}.nc")
    joined = ps.read(sorted(tmp_path.iterdir()))
    assert not joined.record.variable._in_memory
    expected = json.dumps(ps.analyze(run).conditional_variance.to_dict())
    for same in (joined, run.chunk(shot=77)):
        assert json.dumps(ps.analyze(same).conditional_variance.to_dict()) == expected


def test_a_run_that_keeps_estimates_still_leaves_out_its_glitches(monkeypatch):
    monkeypatch.setattr("postselect.protocols.taking._KEPT_DESIGN", (500, 10**8))
    make_run, taken = ps.make_run, []

    def with_spikes(record, *arguments, **options):
        numbers = sum(taken) + np.arange(len(record))
        taken.append(len(record))
        return make_run(
            record + 900 * np.isin(numbers, [7, 2900])[:, None, None] * np.eye(40)[-2], *arguments, **options
        )

    monkeypatch.setattr("postselect.records.schema.make_run", with_spikes)
    with ps.open_station("oscillator", seed=1, settings={"duration": 4, "dt": 0.1}) as station:
        result = ps.analyze(ps.acquire(station, shots=3000, keep="estimates"))
    assert result.left_out.tolist() == [7, 2900]
    assert result.conditional_variance.value < 0.45
