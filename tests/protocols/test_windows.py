"""The errors that Windows gives where another program has a file open, injected."""

import errno
import io
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path, PurePosixPath

import pytest

import postselect as ps
from postselect.records import files, journal

DENIED = PermissionError(errno.EACCES, "The process cannot access the file")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(files, "PAUSES", (0,))


def refuse_to_replace(monkeypatch, refused):
    replace = os.replace

    def guarded(source, target):
        if refused(Path(target).name):
            raise DENIED
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)


def acquired(**options):
    with ps.open_station("circuit-qed", seed=1, settings={"batch": 100, "reference_shots": 200}) as station:
        return ps.acquire(station, shots=600, **options)


@pytest.mark.parametrize("lets_go", [True, False])
@pytest.mark.long
def test_a_reader_that_locks_the_file_does_not_end_the_run(lets_go, tmp_path, monkeypatch):
    put, commits = journal.Journaled._put, []
    commit = journal.Journaled.commit
    monkeypatch.setattr(journal.Journaled, "commit", lambda self, **how: commits.append(commit(self, **how)))

    def locked(self, offset, data):
        if len(commits) >= 2 and Path(self._file.name).name == "run.nc":
            raise DENIED
        put(self, offset, data)

    monkeypatch.setattr(journal.Journaled, "_put", locked)
    refuse_to_replace(monkeypatch, lambda name: name == "run.nc" and commits and not lets_go)
    if lets_go:
        acquired(path=tmp_path / "run.nc")
    else:
        with pytest.warns(ps.PostselectWarning, match=r"stored as .*run-2\.nc"):
            acquired(path=tmp_path / "run.nc")
        assert ps.read(tmp_path / "run.nc").equals(acquired().isel(shot=slice(300)))
    assert ps.read(tmp_path / ("run.nc" if lets_go else "run-2.nc")).equals(acquired())
    assert len(list(tmp_path.iterdir())) == 2 - lets_go


def test_a_run_whose_target_is_open_is_stored_beside_it(cli, monkeypatch):
    Path("run.nc").write_text("open elsewhere")
    refuse_to_replace(monkeypatch, "run.nc".__eq__)
    found = cli("run oscillator --shots 300 --seed 1 -o run.nc --overwrite --json").json
    assert (found["files"]["run"], ps.read("run-2.nc").sizes["shot"]) == ("run-2.nc", 300)


def test_a_result_whose_target_is_open_survives(small_result, tmp_path, monkeypatch):
    (tmp_path / "page.html").write_text("open elsewhere")
    refuse_to_replace(monkeypatch, "page.html".__eq__)
    with pytest.raises(PermissionError, match=r"kept as .*page-2\.html"):
        small_result.report(tmp_path / "page.html", overwrite=True)
    assert "conditional variance" in (tmp_path / "page-2.html").read_text("utf-8")


@pytest.mark.skipif(os.name == "nt", reason="It stands in for a network path by one that starts with two slashes")
def test_sqlite_opens_a_network_path(tmp_path):
    sqlite3.connect(tmp_path / "lab #1.db").close()
    with closing(
        sqlite3.connect(files.sqlite_uri(PurePosixPath(f"/{tmp_path}/lab #1.db")) + "?mode=ro", uri=True)
    ) as one:
        assert one.execute("SELECT COUNT(*) FROM sqlite_master").fetchone() == (0,)


@pytest.mark.long
def test_results_print_in_any_code_page(monkeypatch):
    with ps.open_station("cavity-qed", seed=1) as station:
        results = [
            ps.calibrate(station, shots=200),
            ps.analyze(ps.acquire(station, shots=300, measure="all"), method="wiener"),
        ]
    for encoding in ("cp1252", "cp437", "ascii"):
        monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
        for one in results:
            print(one, repr(one), flush=True)
        assert b"efficiency eta" in stream.buffer.getvalue()
