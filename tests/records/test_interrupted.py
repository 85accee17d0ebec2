"""Files whose writing stopped early give their whole shots, and say what was left."""

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest

import postselect as ps

RNG = np.random.default_rng(0)
RECORD, OUTCOME = RNG.normal(size=(30, 40)).round(4), RNG.normal(size=30).round(4)


@pytest.mark.parametrize("chunks", [None, (1, 40), (8, 40), (8, 16)])
@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize(("begun", "outcomes"), [(0, 21), (11, 21), (0, 20)])
def test_a_preallocated_array_of_shots(chunks, fill, begun, outcomes, tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        record = file.create_dataset("record", (100, 40), float, chunks=chunks, fillvalue=fill)
        record[:21], record[21, :begun] = RECORD[:21], RECORD[21, :begun]
        file.create_dataset("outcome", (100,), float, fillvalue=fill)[:outcomes] = OUTCOME[:outcomes]
        file["t_us"] = np.arange(40)
    run = ps.read(tmp_path / "data")
    assert run.record.values[:, 0] == pytest.approx(RECORD[:outcomes])
    assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[:outcomes])
    assert "left out" in run.attrs["warnings"] or "ever written" in run.attrs["warnings"]


@pytest.mark.parametrize("chunks", [None, (256,)])
@pytest.mark.parametrize("length", [5000, 5_000_000])
def test_a_preallocated_trace(chunks, length, tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        file.create_dataset("signal", (length,), float, chunks=chunks)[:1200] = RECORD.ravel()
        file.create_dataset("t_us", (length,), float, chunks=chunks and (100,))[:1200] = np.arange(1200)
    run = ps.read(tmp_path / "data")
    assert run.record.values.ravel() == pytest.approx(RECORD.ravel())
    assert (run.time.step, "blank" in run.attrs["warnings"]) == (1e-6, True)


def test_states_and_counts_may_end_in_zeros(rng, tmp_path):
    for record in (rng.poisson(0.3, (30, 40)), rng.integers(0, 2, (1, 400))):
        record[-1, -30:] = 0
        np.savez(tmp_path / "data.npz", record=record)
        run = ps.read(tmp_path / "data.npz")
        assert (run.record.size, run.attrs.get("warnings")) == (record.size, None)


@pytest.mark.parametrize("lost", [1, 100, 320, 500, 660, 700])
def test_tdms_keeps_its_whole_segments(lost, tmp_path):
    with nptdms.TdmsWriter(tmp_path / "data") as file:
        for one in RECORD:
            file.write_segment([nptdms.ChannelObject("g", name, one, {"wf_increment": 1e-6}) for name in "ab"])
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:-lost])
    np.save(tmp_path / "outcomes.npy", OUTCOME)
    run = ps.read(tmp_path / "data", shot_length=40, outcome=tmp_path / "outcomes.npy")
    assert run.record.values == pytest.approx(np.stack([RECORD[:-1]] * 2, 1))
    assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[:-1])
    assert "cut off" in run.attrs["warnings"]


@pytest.mark.parametrize("lost", [9, 14, 300, 500])
def test_a_long_list_keeps_its_whole_shots(lost, tmp_path):
    table = pd.DataFrame({"shot": np.repeat(range(30), 40), "t_us": np.tile(range(40), 30), "u": RECORD.ravel()})
    (tmp_path / "data").write_text(table.to_csv(index=False)[:-lost])
    run = ps.read(tmp_path / "data")
    assert run.record.values[:, 0] == pytest.approx(RECORD[:-1])
    assert "last shot is incomplete" in run.attrs["warnings"]


def test_a_last_array_that_is_short(tmp_path):
    arrays = {f"shot{number}": one for number, one in enumerate(RECORD)} | {"shot29": RECORD[29, :9]}
    np.savez(tmp_path / "data.npz", outcome=OUTCOME, **arrays)
    run = ps.read(tmp_path / "data.npz")
    assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[:-1])
    assert "shot29, is incomplete" in run.attrs["warnings"]
