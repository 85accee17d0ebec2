import json
import os
from dataclasses import dataclass
from pathlib import Path

import hypothesis
import matplotlib
import numpy as np
import pytest

import postselect as ps
from postselect.cli import main

matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's measurements, which is no part of this project."""
    folder = Path(os.environ.get("POSTSELECT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data are absent; POSTSELECT_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def small_run():
    return ps.simulate(ps.Oscillator(), shots=600, duration=5, dt=0.1, seed=3).run


@pytest.fixture(scope="session")
def small_result(small_run):
    return ps.analyze(small_run)


@pytest.fixture
def rng():
    """Seeded afresh, so that no test's numbers depend on which tests ran before it."""
    return np.random.default_rng(0)


@dataclass
class Reply:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths):
        status = main([*line.split(), *map(str, paths)])
        return Reply(status, *capsys.readouterr())

    return run
