import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import postselect as ps


def test_the_main_job(cli):
    found = cli("run oscillator --shots 10000 --seed 1 --json").json
    conditional, unconditional = found["conditional_variance"], found["unconditional_variance"]
    assert abs(conditional["value"] - 0.3931) < 3 * conditional["error"] <= 0.021
    assert abs(unconditional["value"] - 5.272) < 3 * unconditional["error"]
    assert (found["shots"], found["warnings"]) == (10_000, [])


def test_run_design_and_analyze_agree(cli):
    ran = cli("run oscillator --shots 800 --seed 2 --set duration=3 --set h0=2 -o run.nc --json").json
    assert cli("analyze run.nc --json").json["conditional_variance"] == ran["conditional_variance"]
    designed = cli("design run.nc -o filter.nc")
    assert "conditional variance" in designed.out
    applied = cli("analyze run.nc --filter filter.nc --json").json["conditional_variance"]
    assert applied["value"] == pytest.approx(ran["conditional_variance"]["value"], abs=applied["error"])


def test_warnings_go_to_standard_error_and_into_the_json(cli):
    reply = cli("run oscillator --shots 300 --seed 1 --set efficiency=0 --set duration=1 --json")
    assert "predicts nothing" in reply.json["warnings"][0]
    assert "predicts nothing" in reply.err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("analyze missing.npz", "missing.npz does not exist"),
        ("analyze shapes.npz", "outcome has shape"),
        ("analyze nan.npz", "NaN"),
        ("analyze kept.nc", "none of the formats"),
        ("analyze good.npz --method magic", "no method called 'magic'"),
        ("analyze good.npz --method analytic", "needs a model"),
        ("analyze good.npz --dt -1", "dt must be"),
        ("design good.npz -o good.npz --overwrite", "named twice"),
        ("design good.npz -o kept.nc", "already exists"),
        ("run nowhere", "neither a file nor a built-in"),
        ("run oscillator --set gama=1", "Did you mean gamma"),
        ("run oscillator --set gamma=-1", "gamma should be greater"),
        ("run oscillator --set h0=fast", "h0"),
        ("run oscillator --set dt=0", "dt"),
        ("run oscillator --shots 5", "Too few shots"),
        ("run oscillator -o kept.nc", "already exists"),
        ("run oscillator --report kept.nc", "already exists"),
        ("run oscillator -o absent/run.nc", "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, line, cause):
    record = np.random.default_rng(0).normal(size=(50, 20))
    np.savez("good.npz", record=record, outcome=record[:, 0], dt=1)
    np.savez("shapes.npz", record=record, outcome=record[0])
    np.savez("nan.npz", record=record * np.nan, outcome=record[:, 0])
    Path("kept.nc").write_text("precious")
    reply = cli(line)
    assert (reply.status, reply.out, reply.err.count("\n")) == (2, "", 1)
    assert cause in reply.err
    assert Path("kept.nc").read_text() == "precious"


def test_an_interruption_has_status_130(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(ps, "acquire", interrupt)
    assert cli("run oscillator").status == 130


def modules_after(*arguments):
    script = "import sys; from postselect.cli import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, check=True)
    return set(done.stdout.decode(errors="replace").splitlines()[-1].split())


def test_help_loads_nothing_heavy():
    loaded = modules_after("--help")
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "xarray", "qcodes", "matplotlib"}


@pytest.mark.long
def test_analysis_never_loads_qcodes(small_run, tmp_path):
    ps.write(small_run, tmp_path / "run.nc")
    loaded = modules_after("analyze", tmp_path / "run.nc", "--report", tmp_path / "report.html")
    assert "matplotlib" in loaded
    assert not loaded & {"qcodes", "postselect.simulators"}
