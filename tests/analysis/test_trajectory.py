"""A trace's trajectory, against the states that made the record; and the filter that estimates it."""

import json

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from mixtures import DT, Line, Mixture, in_loop

import postselect as ps

LINE = Line(0.5, 0.02, 0.03)
CASES = {
    "skewed": Mixture([Line(0.5, 0.02, 0.03, 0.7)]),
    "undamped": Mixture([Line(0.5, 1e-9, 0.03)]),
    "tone, drift and 1/f": Mixture([LINE], tones=[(0.51, 30)], ramp=40, colours=[(0.003, 1), (0.1, 1)]),
    "filtered": Mixture([LINE], response=[scipy.signal.butter(1, 0.05, "highpass", output="sos")]),
    "lock-in": Mixture([Line(-0.2, 0.02, 0.03)], paired=True),
    "two detectors": Mixture([LINE], witnesses=[[0.5 + 1j]]),
    "overdamped": Mixture([Line(0, 0.05, 0.03)]),
}


def analysed(record, **more):
    return ps.analyze(ps.make_run(record[None] if record.ndim == 2 else record, dt=DT), **more)


@pytest.mark.parametrize("name", CASES)
def test_each_estimate_misses_the_state_by_its_own_variance(name, rng):
    record, state = CASES[name].draw(rng)
    path = analysed(record).trajectory().isel(mode=0, shot=0, time=slice(2000, -2000))
    for row, key in enumerate("x" if name == "overdamped" else "xp"):
        missed = ((path[key] - state[row, 2000:-2000]) ** 2).mean("time")
        # About 4000 independent moments give each mean square to 2 %, and the fit adds as much.
        assert missed.values == pytest.approx(path[f"{key}_variance"].mean("time").values, rel=0.1)
        assert missed.sel(estimate="smoothed") < 0.8 * missed.sel(estimate=["filtered", "retrodicted"]).min()
    assert np.isnan(path.p).all() == (name == "overdamped")


def test_the_variances_of_short_shots_fall_from_their_ends(rng):
    record, state = Mixture([LINE], 300_000).draw(rng)
    path = analysed(record.reshape(2000, 1, -1)).trajectory().isel(mode=0)
    missed = ((path.x - state[0].reshape(2000, -1)) ** 2).mean("shot")
    # 2000 shots give each mean square to 3 %.
    assert missed.values == pytest.approx(path.x_variance.values, rel=0.15)
    assert path.x_variance.sel(estimate="filtered")[0] > 4 * path.x_variance.sel(estimate="filtered")[-1]


@pytest.mark.long
def test_a_part_of_the_trajectory_is_that_of_the_whole(rng, tmp_path):
    result = analysed(CASES["tone, drift and 1/f"].draw(rng)[0], gain=2)
    whole, part = result.trajectory(), result.trajectory(5000, 5100)
    assert part.sizes["time"] == pytest.approx(100 / DT, abs=1)
    assert np.abs(part.x - whole.x.sel(time=part.time)).max() < 0.1 * np.sqrt(result.conditional_variance.value)
    assert result.trajectory(units="detector").x.values == pytest.approx(2 * whole.x.values)
    result.save(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        assert stored.x_estimates.values == pytest.approx(whole.x.values)
        assert stored.x.values == pytest.approx(result.quadratures.x.values)
    for arguments, cause in (
        ({"units": "metres"}, "units must be"),
        ({"start": 1e9}, "No sample"),
        ({"stop": "end"}, "must be times"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            result.trajectory(**arguments)


@pytest.mark.parametrize("name", ["skewed", "tone, drift and 1/f", "filtered", "lock-in", "overdamped"])
def test_the_stored_filter_streams_the_state_of_another_record(name, rng, tmp_path):
    made = CASES[name]
    analysed(made.draw(rng)[0]).state_filter.save(tmp_path / "filter.nc")
    loaded, (record, state) = ps.load_filter(tmp_path / "filter.nc"), made.draw(rng)
    stream = loaded.stream()
    found = np.atleast_2d(np.concatenate([stream.process(part) for part in np.array_split(record, 7)], -1))
    assert loaded.info["outputs"] == ["x1", "p1"][: len(found)]
    missed = np.mean((found[:, :-1] - state[: len(found), 1:])[:, loaded.samples :] ** 2, 1)
    assert missed == pytest.approx(loaded.info["variance"], rel=0.1)
    assert missed[0] < 1.15 * made.variances()[0]
    assert loaded.apply(ps.make_run(record, dt=DT)).values[0] == pytest.approx(found[:, -1], abs=1e-6)


def test_the_state_filter_of_a_loop_reads_the_feedback(rng):
    made = Mixture([LINE], 60_000)
    (record, sent, _), (other, logged, x) = (in_loop(made, rng, gain=0.01, delay=3) for _ in range(2))
    found = ps.analyze(ps.make_run(record, dt=DT, input=sent)).state_filter.stream().process(other, logged)
    assert np.var((found[0, :-1] - x[1:])[1000:]) == pytest.approx(made.variances()[0], rel=0.1)


def test_the_state_filter_is_designed_exported_and_reused_from_the_command(cli, tmp_path, rng):
    made = Mixture([LINE], 60_000, tones=[(0.9, 10)])
    record, state = made.draw(rng)
    np.savez("trace.npz", record=record, dt=DT)
    np.savez("other.npz", record=Mixture([Line(0.55, 0.02, 0.03)], 60_000).draw(rng)[0], dt=DT)
    found = cli("design trace.npz -o filter.nc --target state --export filter.json --bits 24 --json").json
    exported = json.loads((tmp_path / "filter.json").read_text())
    assert (exported["target"], exported["axes"]) == ("state", ["outcome"])
    assert found["export"]["loss"]["integer_sos"] < 0.02
    for row, sections in enumerate(exported["sos"]):
        estimate = scipy.signal.sosfilt(sections, record - exported["level"]) + exported["offset"][row]
        assert np.var((estimate[:-1] - state[row, 1:])[20_000:]) == pytest.approx(made.covariance()[row, row], rel=0.12)
    for name, passed in (("trace", True), ("other", False)):
        checks = cli(f"analyze {name}.npz --filter filter.nc --json").json["checks"]
        assert [one["passed"] for one in checks if one["name"] == "given_filter"] == [passed]
    assert cli("analyze trace.npz --filter filter.nc --outcome last --shot-length 50").status == 2
