from pathlib import Path

import numpy as np
import pytest

import postselect as ps


def test_info_says_what_is_there_how_it_is_read_and_what_is_assumed(cli, rng):
    np.savez("shots.npz", signal_mV=rng.normal(size=(9, 40)), time=4 * np.arange(40), gain=3)
    found = cli("info shots.npz --json").json
    assert found["arrays"] == [
        {"name": "signal_mV", "shape": [9, 40], "units": "mV"},
        {"name": "time", "shape": [40], "units": ""},
    ]
    assert (found["format"], found["settings"], found["refusal"]) == ("NumPy", {"gain": "3"}, None)
    assert [found["run"][key] for key in ("shots", "sites", "samples", "dt", "units")] == [9, 1, 40, 4, "V"]
    assert "taken as seconds" in found["warnings"][0]
    assert "comes from the times in time" in cli("info shots.npz").out
    assert cli("info shots.npz --dt 4e-9 --json").json["warnings"] == []
    assert [path.name for path in Path().iterdir()] == ["shots.npz"]


def test_info_lists_a_file_that_leaves_a_choice_open(cli, rng):
    np.savez("two.npz", **{"a\x1b[2J": rng.normal(size=40), "b": rng.normal(size=40)})
    reply = cli("info two.npz")
    assert (reply.status, "--record NAME" in reply.out, "\x1b" in reply.out) == (0, True, False)
    assert cli("info two.npz --record b --json").json["run"]["dt"] is None


def test_info_on_a_stored_run_and_on_a_file_of_no_format(cli, small_run):
    ps.write(small_run, "run.nc")
    found = cli("info run.nc --json").json
    assert (found["format"], found["run"]["shots"], "outcome" in found["run"]["holds"]) == ("postselect", 600, True)
    Path("noise").write_bytes(bytes(range(256)) * 9)
    reply = cli("info noise")
    assert (reply.status, "--raw" in reply.err) == (2, True)


def test_a_table_that_leaves_its_axes_open_is_no_error(cli, rng):
    np.savetxt("bare.csv", rng.normal(size=(500, 3)), delimiter=",")
    reply = cli("info bare.csv --json")
    assert (reply.status, reply.json["run"], "--axes" in reply.json["refusal"]) == (0, None, True)
    assert "Cannot be read as asked" in cli("info bare.csv").out


@pytest.mark.parametrize(("named", "other"), [("meta", "data"), ("data", "meta")])
def test_the_other_file_of_a_pair_is_an_input_too(named, other, cli, tmp_path):
    np.arange(300, dtype="<f4").tofile("a.sigmf-data")
    (tmp_path / "a.sigmf-meta").write_text('{"global": {"core:datatype": "rf32_le", "core:sample_rate": 1e6}}')
    before = (tmp_path / f"a.sigmf-{other}").read_bytes()
    assert cli(f"convert a.sigmf-{named} -o a.sigmf-{other} --overwrite").status == 2
    assert (tmp_path / f"a.sigmf-{other}").read_bytes() == before
    assert cli(f"convert a.sigmf-{named} -o a.nc").status == 0
