"""Traces that stay in their files. The length from which they do is lowered here."""

import pickle
import sys

import h5py
import nptdms
import numpy as np
import pytest
import xarray as xr
from mixtures import DT, Line, Mixture
from reference import within

import postselect as ps
from postselect.analysis.inference.spectral import segments

SAMPLES = 5000


@pytest.fixture(autouse=True)
def _short_counts_as_long(monkeypatch):
    ps.read, ps.write  # noqa: B018  It loads the readers.
    for module in [one for name, one in sys.modules.items() if name.startswith("postselect.records")]:
        for name in {"LONG_SHOT", "LOAD_WHOLE_BYTES"} & vars(module).keys():
            monkeypatch.setattr(module, name, 1000)


def npy(path, values):
    with path.open("wb") as stream:
        np.save(stream, np.asfortranarray(values.T).astype(">f4"))
    return {"axes": "time,site", "dt": 0.5}


def hdf5(path, values):
    with h5py.File(path, "w") as file:
        for name, row in zip("AB", values, strict=True):
            file.create_dataset(name, data=1e3 * row, compression="gzip").attrs["units"] = "mV"
        file.attrs["dt"] = 0.5
    return {"record": "A,B"}


def complex_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["record"], file["time"] = values[0] + 1j * values[1], 0.5 * np.arange(SAMPLES)
    return {}


def tdms(path, values):
    with nptdms.TdmsWriter(path) as writer:
        for part in np.array_split(values, 7, axis=1):
            writer.write_segment(
                [
                    nptdms.ChannelObject("g", name, row, {"wf_increment": 0.5})
                    for name, row in zip("AB", part, strict=True)
                ]
            )
    return {}


def stored(path, values):
    ps.write(ps.make_run(values[None], dt=0.5), path)
    return {}


@pytest.mark.parametrize("write", [npy, hdf5, complex_hdf5, tdms, stored])
def test_any_piece_of_a_long_trace_is_read_without_the_rest(write, tmp_path, rng):
    values, path = rng.normal(size=(2, SAMPLES)), tmp_path / "trace"
    run = ps.read(path, **write(path, values))
    assert not run.record.variable._in_memory
    assert not run.time.variable._in_memory
    assert bool(run.attrs.get("iq")) == (write is complex_hdf5)
    for key in (np.s_[:, 700:2300], np.s_[1, 4990:], np.s_[:, 5:900:7], np.s_[0, -1], np.s_[::-1, 3:3]):
        assert run.record[0][key].values == pytest.approx(values[key], rel=1e-6)
    assert run.time[[0, -1]].values == pytest.approx([0, 0.5 * (SAMPLES - 1)])
    assert pickle.loads(pickle.dumps(run)).record.values[0] == pytest.approx(values, rel=1e-6)
    ps.write(ps.clean(run, until=2000), tmp_path / "copy.nc")
    assert ps.read(tmp_path / "copy.nc").record.values[0] == pytest.approx(values[:, :4000], rel=1e-6)


def test_a_file_that_changes_or_holds_nan_is_refused_when_it_is_read(tmp_path, rng):
    values = rng.normal(size=SAMPLES)
    values[4321] = np.nan
    np.save(tmp_path / "a.npy", values)
    run = ps.read(tmp_path / "a.npy", dt=1)
    with pytest.raises(ps.InputError, match=r"NaN at .*sample 4321"):
        ps.analyze(run)
    np.save(tmp_path / "a.npy", values[:3000])
    with pytest.raises(ps.InputError, match="has changed"):
        ps.analyze(run)


def test_a_gap_in_a_long_clock_is_found(rng):
    run = ps.make_run(rng.normal(size=200_000), dt=1)
    with pytest.raises(ps.InputError, match="has a gap"):
        ps.check_run(run.assign_coords(time=np.arange(200_000) + 5.0 * (np.arange(200_000) > 150_000)))


@pytest.mark.long
def test_segments_beyond_the_pilot_count(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(segments, "_PILOT", 2**18)
    made = Mixture([Line(0.5, 0.006, 0.004)], 1_400_000, tones=[(0.503, 10), (1.3, 0.012)])
    record = made.draw(rng)[0]
    record[1_300_000] += 500
    np.save(tmp_path / "a.npy", record)
    result = ps.analyze(ps.read(tmp_path / "a.npy", dt=DT))
    assert within(result.conditional_variance, made.variances()[0])
    assert result.conditional_variance.error < 0.007 * made.variances()[0]
    assert [one.value for one in result.tones] == pytest.approx([0.503, 1.3], abs=2e-5)
    assert f"near the time {1_300_000 * DT:.6g}" in " ".join(result.warnings)
    result.save(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as saved:
        assert (saved.x.sizes["time"], saved.x_estimates.sizes["first_time"]) == (1_400_000, 2**19)
    assert result.trajectory(1e5, 1e5 + 100).x.shape == (3, 1, 1, 628)
