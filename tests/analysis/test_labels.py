"""Shots that the experimenter labelled: preparations, and swept settings."""

import json

import h5py
import numpy as np
import pytest
import scenes
import scipy.io
import scipy.signal
from reference import within

import postselect as ps

SHORT = scenes.oscillator(1.3, dt=0.05, samples=30)
STARTS = np.array([[4, 0], [0, 4], [-4, 0], [0, 0]])
NAMES = np.array(["right", "up", "left", "rest"])
FREQUENCIES = (0.4, 1.5, 4.0)


def failed(result):
    return [one.name for one in result.checks if one.passed is False]


def prepared(shots, seed, grouped=True):
    index = np.arange(shots) * 4 // shots if grouped else np.arange(shots) % 4
    record, state = SHORT.draw(shots, np.random.default_rng(seed), STARTS[index])
    return ps.make_run(record, state[:, 0], dt=0.05, label=NAMES[index])


def swept(shots, seed):
    rng = np.random.default_rng(seed)
    record, state = map(
        np.concatenate, zip(*(scenes.oscillator(h0).draw(shots, rng) for h0 in FREQUENCIES), strict=True)
    )
    return ps.make_run(record, state[:, 0], dt=0.1, label=np.repeat(FREQUENCIES, shots))


@pytest.fixture(scope="module", params=["prepared", "swept"])
def result(request):
    return ps.analyze(prepared(4000, 1) if request.param == "prepared" else swept(1500, 1))


@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.parametrize("method", ["auto", "analytic"])
def test_preparations_share_one_filter(grouped, method):
    options = {"model": ps.Oscillator(h0=1.3)} if method == "analytic" else {}
    found = ps.analyze(prepared(4000, 2, grouped).assign(angle=("shot", np.zeros(4000))), method=method, **options)
    assert within(found.conditional_variance, SHORT.conditional[0, 0])
    assert found.conditional_variance.error < 0.025 * SHORT.conditional[0, 0]
    assert (found.filter.info["filters"], found.warnings, sorted(found.by_label())) == (1, [], sorted(NAMES))
    for one in found.by_label().values():
        assert one.shots == 1000
        assert within(one.conditional_variance, SHORT.conditional[0, 0])
        assert within(one.unconditional_variance, SHORT.covariance[-2, -2])


def test_a_swept_frequency_gets_a_filter_for_each_value():
    found = ps.analyze(swept(1500, 2))
    truths = [scenes.oscillator(h0).conditional[0, 0] for h0 in FREQUENCIES]
    assert all(map(within, [one.conditional_variance for one in found.by_label().values()], truths))
    assert within(found.conditional_variance, np.mean(truths))
    # That the labels differ is neither scatter nor drift.
    assert found.conditional_variance.error == pytest.approx(np.sqrt(2 * np.mean(np.square(truths)) / 4500), rel=0.1)
    assert (found.filter.info["filters"], failed(found)) == (3, [])


def test_many_settings_with_too_few_shots_each_fail_a_check():
    rng, frequencies = np.random.default_rng(3), np.linspace(0.3, 4, 12)
    draws = [scenes.oscillator(h0, dt=0.2, samples=25).draw(25, rng) for h0 in frequencies for _ in range(4)]
    record, state = map(np.concatenate, zip(*draws, strict=True))
    assert "labels" in failed(ps.analyze(ps.make_run(record, state[:, 0], dt=0.2, label=np.repeat(np.arange(48), 25))))


def test_a_label_that_never_repeats_is_followed_smoothly(rng):
    phase = rng.uniform(0, 2 * np.pi, 6000)
    record, state = SHORT.draw(6000, rng, 4 * np.c_[np.cos(phase), np.sin(phase)])
    found = ps.analyze(ps.make_run(record, state[:, 0], dt=0.05, label=phase))
    assert within(found.conditional_variance, SHORT.conditional[0, 0])
    assert failed(found) == []
    assert any("depends linearly on the label" in sentence for sentence in found.assumptions)


@pytest.mark.long
def test_numbers_that_only_name_rare_preparations_fail_a_check(rng):
    index = np.arange(4000) % 500
    record, state = SHORT.draw(4000, rng, rng.normal(0, 3, (500, 2))[index])
    assert "labels" in failed(ps.analyze(ps.make_run(record, state[:, 0], dt=0.05, label=index)))
    with pytest.raises(ps.InputError, match="a label that is text needs 20"):
        ps.analyze(ps.make_run(record, state[:, 0], dt=0.05, label=index.astype(str)))


def test_a_rare_label_is_used_and_not_reported():
    run = prepared(2000, 4).isel(shot=slice(1505))
    found = ps.analyze(run)
    assert (found.by_label()["rest"], found.shots) == (None, 1505)
    assert [one["shots"] for one in found.to_dict()["labels"]] == [500, 5, 500, 500]


def test_an_estimator_never_saw_its_own_outcome_by_way_of_its_label():
    run = prepared(400, 5)
    changed = run.assign(outcome=run.outcome + 2 * (np.arange(400) == 17)[:, None])
    before, after = (ps.analyze(one, method="wiener").estimator.values[:, 0] for one in (run, changed))
    assert after[17] == pytest.approx(before[17], abs=1e-9)
    assert abs(after[18] - before[18]) > 1e-3


@pytest.mark.long
def test_grouped_preparations_are_not_called_drift():
    run = prepared(4000, 6)
    (check,) = (one for one in ps.analyze(run.drop_vars("label")).checks if one.name == "stationarity")
    assert (check.passed, "--label" in check.message, "detrend" in check.message) == (False, True, False)
    assert "leave that step out" in " ".join(ps.analyze(ps.clean(run.drop_vars("label"), detrend="drift")).warnings)
    drifting = run.assign(record=run.record + np.linspace(0, 12, 4000)[:, None, None])
    assert "--detrend drift" in " ".join(ps.analyze(drifting).warnings)
    mended = ps.analyze(ps.clean(drifting, detrend="drift"))
    assert mended.conditional_variance.value == pytest.approx(ps.analyze(run).conditional_variance.value, rel=0.005)
    assert failed(mended) == []


def test_labels_on_a_ring_with_three_quadratures(rng):
    scene, index = scenes.ring(), np.arange(3000) // 1500
    record, state = scene.draw(3000, rng, np.array([np.zeros(12), rng.normal(0, 3, 12)])[index])
    outcome, angle = scenes.measured_in_turn(state)
    found = ps.analyze(ps.make_run(record, outcome, dt=0.1, angle=angle, periodic=True, label=index), block=2)
    assert within(found.conditional_variance, scene.conditional[0, 0])
    assert within(found.by_label("p")[1].conditional_variance, scene.conditional[6, 6])
    assert within(found.state.entropy(2), scenes.entropy(scene.conditional, 2))
    assert failed(found) == []


def test_a_long_labelled_run_is_designed_on_shots_of_every_label(monkeypatch):
    monkeypatch.setattr("postselect.analysis.design.plan._DESIGN_SHOTS", 500)
    found = ps.analyze(prepared(6000, 7))
    assert "It was fitted to 1008 shots" in found.reason
    assert all(within(one.conditional_variance, SHORT.conditional[0, 0]) for one in found.by_label().values())


def test_a_labelled_filter_is_saved_applied_streamed_and_exported(result, tmp_path):
    run = result.run
    result.filter.save(tmp_path / "filter.nc")
    ps.write(run, tmp_path / "run.nc")
    loaded, exported = ps.load_filter(tmp_path / "filter.nc"), result.export()
    estimator = loaded.apply(ps.read(tmp_path / "run.nc")).values[:, 0]
    assert estimator == pytest.approx(result.filter.apply(run).values[:, 0])
    assert exported.axes == ["label"]
    for shot in (0, 2000, -1):
        label, record = run.label.values[shot].item(), run.record.values[shot, 0]
        assert loaded.for_label(label).stream().process(record)[-1] == pytest.approx(estimator[shot])
        row = exported.labels.index(label)
        by_taps = scipy.signal.lfilter(exported.taps[row], 1, record - exported.level)[-1] + exported.offset[row]
        assert by_taps == pytest.approx(estimator[shot])
    assert exported.loss["sos"] < 0.01
    again = ps.analyze(run, filter=loaded)
    assert again.conditional_variance.value == pytest.approx(result.conditional_variance.value, rel=0.015)
    with pytest.raises(ps.InputError, match="--label NAME"):
        loaded.apply(run.drop_vars("label"))
    with pytest.raises(ps.InputError, match="does not know the label 9"):
        loaded.for_label(9)


def test_each_label_is_shown_and_stays_text(tmp_path):
    run = prepared(400, 8)
    found = ps.analyze(run.assign(label=("shot", np.char.add("<script>$\\x{$", run.label.values))))
    found.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert ("<script>" in page, "&lt;script&gt;$\\x{$up" in page) == (False, True)
    assert json.loads(json.dumps(found.to_dict()))["labels"][3]["label"].endswith("up")


def test_labels_are_read_from_each_kind_of_file(tmp_path):
    run = prepared(40, 9)
    record, outcome, names = run.record.values[:, 0], run.outcome.values[:, 0], run.label.values
    np.savez(tmp_path / "a.npz", record=record, outcome=outcome, prep=names, power=np.arange(40) % 2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["record"], file["outcome"], file["prep"] = record, outcome, names.astype(object)
    scipy.io.savemat(tmp_path / "a.mat", {"record": record, "outcome": outcome, "prep": names.astype(object)})
    rows = [
        ["prep", *(f"s{k}" for k in range(30)), "outcome"],
        *([n, *r, o] for n, r, o in zip(names, record, outcome, strict=True)),
    ]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    ps.write(run.rename(label="prep"), tmp_path / "a.nc")
    for name in ("a.npz", "a.h5", "a.mat", "a.csv", "a.nc"):
        read = ps.read(tmp_path / name, label="prep")
        assert read.label.values.tolist() == names.tolist(), name
        assert read.record.values[:, 0] == pytest.approx(record)
    assert ps.read(tmp_path / "a.npz", label=["prep", "power"]).label[1] == "prep=right, power=1"
    np.savetxt(tmp_path / "powers.txt", np.arange(40) % 3, header="power")
    assert ps.read(tmp_path / "a.npz", label=tmp_path / "powers.txt").label.values.tolist() == [
        k % 3 for k in range(40)
    ]


def ringing(rng, shots, samples):
    kicks = rng.normal(size=(shots, samples + 500))
    mode = scipy.signal.lfilter([0.1], [1, -2 * 0.98 * np.cos(0.3), 0.98**2], kicks)[:, 500:]
    return mode + rng.normal(size=mode.shape)


@pytest.mark.parametrize(("labels", "samples"), [(["a", "b"], 20_000), ([1, 2, 2, 3], 10_000), ([0, 1] * 20, 1000)])
def test_labels_of_traces_take_off_their_offsets_and_none_of_the_noise(rng, labels, samples):
    record, rank = ringing(rng, len(labels), samples), np.unique(labels, return_inverse=True)[1]
    plain = ps.analyze(ps.make_run(record, dt=1e-3)).modes[0].conditional_variance
    result = ps.analyze(ps.make_run(record + 5 * rank[:, None], dt=1e-3, label=labels))
    # The noise is the same in both, so they agree far better than either is known.
    assert abs(result.modes[0].conditional_variance.value - plain.value) < plain.error
    assert len(result.to_dict()["labels"]) == len(set(labels))


@pytest.mark.long
def test_the_ring_down_of_each_preparation_is_no_noise_of_its_traces(rng):
    record, labels, steps = ringing(rng, 200, 300), np.arange(200) % 2, np.arange(300)
    ring_down = 30 * (1 - 2 * labels[:, None]) * 0.98**steps * np.cos(0.3 * steps)
    plain = ps.analyze(ps.make_run(record, dt=1e-3)).modes[0].conditional_variance
    found = ps.analyze(ps.make_run(record + ring_down, dt=1e-3, label=labels)).to_dict()
    for part in [found, *found["labels"]]:
        variance = part["modes"][0]["conditional_variance"]
        assert abs(variance["value"] - plain.value) < 3 * variance["error"]


def test_a_label_with_too_short_a_trace_is_named(rng):
    result = ps.analyze(ps.make_run(ringing(rng, 101, 100), dt=1e-3, label=["a"] * 100 + ["b"]))
    assert "labels" in failed(result)
    assert any("'b'" in one for one in result.warnings)


@pytest.mark.parametrize("summary", [np.sum, np.mean])
def test_a_spreadsheets_last_row_of_totals_is_no_shot(tmp_path, rng, summary):
    values = rng.normal(size=(24, 13)).round(4)
    rows = [["prep", *(f"s{k}" for k in range(12)), "outcome"], *(["up", *row] for row in values)]
    rows.append(["Total", *summary(values, axis=0).round(4)])
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    read = ps.read(tmp_path / "a.csv", label="prep", dt=1)
    assert read.label.values.tolist() == ["up"] * 24
    assert read.record.values[:, 0] == pytest.approx(values[:, :12])
    assert "line 26" in str(read.attrs)
