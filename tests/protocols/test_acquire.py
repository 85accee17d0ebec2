import json

import pytest

import postselect as ps

SHORT = {"duration": 1, "h0": 2}


def test_a_run_holds_the_snapshot_and_the_models_shots(tmp_path):
    with ps.open_station("oscillator", seed=7, settings=SHORT) as station:
        first = ps.acquire(station, shots=50, path=tmp_path / "run.nc")
        second = ps.acquire(station, shots=30)
    direct = ps.simulate(ps.Oscillator(h0=2), shots=80, duration=1, seed=7).run
    assert first.equals(direct.isel(shot=slice(50)))
    assert second.equals(direct.isel(shot=slice(50, 80)))
    snapshot = json.loads(ps.read(tmp_path / "run.nc").attrs["snapshot"])
    assert snapshot["instruments"]["digitizer"]["submodules"]["system"]["parameters"]["h0"]["value"] == 2


def test_a_drawn_seed_is_stored_and_repeats_the_run():
    with ps.open_station("oscillator", settings=SHORT) as station:
        run = ps.acquire(station, shots=5)
    with ps.open_station("oscillator", settings=SHORT, seed=run.attrs["seed"]) as station:
        assert ps.acquire(station, shots=5).equals(run)


def test_an_interruption_keeps_the_finished_batches(tmp_path):
    with ps.open_station("oscillator", seed=1, settings=SHORT) as station:
        batches = [station.digitizer.capture] * 2

        def capture(angles):
            if not batches:
                raise KeyboardInterrupt
            return batches.pop()(angles)

        station.digitizer.capture = capture
        station.digitizer.batch_size = lambda: 100
        with pytest.raises(KeyboardInterrupt):
            ps.acquire(station, shots=1000, path=tmp_path / "run.nc")
    result = ps.analyze(tmp_path / "run.nc")
    assert result.shots == 200
    assert "incomplete" in result.warnings[0]
