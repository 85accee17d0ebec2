import pytest
import xarray as xr

import postselect as ps
from postselect.paper.reproduction import FIGURES


@pytest.mark.long
def test_every_figure_is_drawn_and_passes(cli, tmp_path):
    found = cli("reproduce --quick -o out --json").json
    assert found["passed"]
    assert {check["figure"] for check in found["checks"]} == set(FIGURES)
    page = (tmp_path / "out/index.html").read_text("utf-8")
    assert (page.count("data:image/png"), page.count("<td>pass</td>")) == (len(FIGURES), len(found["checks"]))
    with xr.open_dataset(tmp_path / "out/long-range.nc") as data:
        assert float(data.theory[0]) > 1.5
    assert "already exists" in cli("reproduce husimi -o out").err


def test_a_wrong_theory_fails_the_command(cli, monkeypatch):
    right = ps.theory.steady_covariances
    monkeypatch.setattr(ps.theory, "steady_covariances", lambda h0: right(2 * h0))
    reply = cli("reproduce three-trajectories -o out")
    assert reply.status == 1
    assert "FAIL" in reply.out
    assert cli("reproduce nothing").status == 2
