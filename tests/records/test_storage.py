import gzip
import zipfile

import numpy as np
import pytest
import xarray as xr

import postselect as ps


def test_a_run_comes_back_whole_also_through_plain_xarray(small_run, tmp_path):
    ps.write(small_run, tmp_path / "run.nc")
    back = ps.read(tmp_path / "run.nc")
    assert back.equals(small_run)
    assert back.attrs["seed"] == 3
    with xr.open_dataset(tmp_path / "run.nc") as plain:
        assert plain.equals(small_run)


def test_a_file_is_replaced_only_on_request(small_run, tmp_path):
    path = tmp_path / "run.nc"
    path.write_text("precious")
    with pytest.raises(ps.InputError, match="already exists"):
        ps.write(small_run, path)
    assert path.read_text() == "precious"
    ps.write(small_run, path, overwrite=True)
    assert ps.read(path).equals(small_run)


def test_a_failed_write_leaves_the_old_file(small_run, tmp_path):
    path = tmp_path / "run.nc"
    path.write_text("precious")
    with pytest.raises(TypeError):
        ps.write(small_run.assign_attrs(odd=object()), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_edited_codes_are_not_rounded_by_their_old_packing(tmp_path):
    run = ps.make_run(np.arange(10) * 0.5 + 0.123, dt=1)
    run.record.encoding = {"dtype": "int16", "scale_factor": 0.5}
    ps.write(run, tmp_path / "run.nc")
    assert ps.read(tmp_path / "run.nc").equals(run)


def test_a_cut_file_and_a_file_of_another_kind_are_named(small_run, small_result, tmp_path):
    ps.write(small_run, tmp_path / "run.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "run.nc").read_bytes()[:20_000])
    with pytest.raises(ps.InputError, match=r"cut\.nc is cut off"):
        ps.read(tmp_path / "cut.nc")
    small_result.filter.save(tmp_path / "filter.nc")
    with pytest.raises(ps.InputError, match="holds a filter, but a run is needed"):
        ps.read(tmp_path / "filter.nc")


@pytest.mark.parametrize("packing", ["gzip", "zip"])
def test_a_compressed_run_comes_back_whole(packing, small_run, cli, tmp_path):
    ps.write(small_run.assign(label=small_run.shot % 2), "run.nc")
    if packing == "gzip":
        (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "run.nc").read_bytes()))
    else:
        with zipfile.ZipFile("packed", "w") as archive:
            archive.write("run.nc")
    assert ps.read("packed", readout_noise=0.1).identical(ps.read("run.nc", readout_noise=0.1))
    assert cli("info packed --json").json["format"] == "postselect"


def test_a_stored_summary_is_strict_json(small_result, tmp_path, monkeypatch):
    monkeypatch.setattr(small_result, "to_dict", lambda: {"variance": {"value": float("nan")}})
    small_result.save(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        assert stored.summary == '{"variance": {"value": null}}'
