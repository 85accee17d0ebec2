import os

import distributed
import numpy as np
import psutil
import pytest
import scenes
from reference import within

import postselect as ps
from postselect.analysis.core import passes


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    workers = {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, **options, **workers) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("postselect.records.chunks._SAMPLES_PER_CHUNK", 20_000)
    monkeypatch.setattr("postselect.records.storage.LOAD_WHOLE_BYTES", 0)


@pytest.mark.parametrize("model", [ps.Oscillator(), ps.Lattice(sites=16)])
@pytest.mark.long
def test_a_cluster_gives_the_same_numbers_though_a_worker_dies(client, model, cli, tmp_path, monkeypatch):
    ps.write(
        ps.simulate(model, shots=16_000 // model.geometry.sites, duration=5, dt=0.1, seed=1).run, tmp_path / "run.nc"
    )
    alone, in_order, killed = cli("analyze run.nc --json").json, passes._in_order, []

    def with_a_death(futures, ahead):
        for found in in_order(futures, ahead):
            if not killed:
                killed.append(psutil.Process(next(iter(client.run(os.getpid).values()))))
                killed[0].kill()
            yield found

    client.wait_for_workers(2)
    monkeypatch.setattr(passes, "_in_order", with_a_death)
    spread = cli(f"analyze run.nc --json --scheduler {client.scheduler.address}").json
    assert len(killed) == 1
    for key in ("conditional_variance", "unconditional_variance"):
        assert spread[key] == pytest.approx(alone[key], rel=1e-9)


@pytest.mark.long
def test_a_sweep_is_the_same_on_a_cluster(client):
    found = []
    for scheduler in (None, client):
        with ps.open_station("oscillator", seed=2, settings={"duration": 3}) as station:
            found.append(ps.sweep(station, "h0", [0.5, 1, 2], shots=300, method="wiener", scheduler=scheduler).table)
    assert found[1].conditional_variance.values == pytest.approx(found[0].conditional_variance.values, rel=1e-9)


def test_inputs_labels_and_glitches_are_the_same_on_a_cluster(client, tmp_path, rng, monkeypatch):
    monkeypatch.setattr("postselect.analysis.design.plan._DESIGN_SHOTS", 500)
    label = np.arange(3000) // 1000
    record, state = scenes.driven().draw(3000, rng, np.outer(label, [2, 0, 0]))
    record[1234, 0, 40] += 500
    ps.write(ps.make_run(record[:, 0], state[:, 0], dt=0.1, input=record[:, 1], label=label), tmp_path / "run.nc")
    alone, spread = (ps.analyze(tmp_path / "run.nc", scheduler=one) for one in (None, client))
    assert spread.left_out.tolist() == [1234]
    assert spread.estimator.values == pytest.approx(alone.estimator.values, abs=1e-9, nan_ok=True)
    assert within(spread.conditional_variance, scenes.driven().conditional[0, 0])
