import json

import numpy as np
import pytest
from reference import within

import postselect as ps


@pytest.fixture(scope="module")
def shots():
    run = ps.simulate(ps.Oscillator(), shots=3000, dt=0.1, seed=1).run
    return run.record.values[:, 0].astype(float), run.outcome.values[:, 0]


def variance(run):
    return ps.analyze(run, method="wiener").conditional_variance.value


def test_a_folder_of_files_pairs_with_outcomes_in_natural_order(cli, tmp_path, shots):
    record, outcome = shots[0][:120], shots[1][:120]
    (tmp_path / "day").mkdir()
    for index, row in enumerate(record):
        np.savetxt(
            tmp_path / "day" / f"shot{index}.csv",
            np.column_stack([0.1 * np.arange(100), row]),
            delimiter=",",
            header="t (s),u (V)",
        )
    np.savetxt(tmp_path / "day" / "final.csv", outcome, header="result")
    (tmp_path / "day" / "notes.md").write_text("It rained.")
    expected = ps.make_run(record, outcome, dt=0.1)
    assert ps.read(sorted(tmp_path.glob("day/shot*")), outcome=tmp_path / "day/final.csv").equals(expected)
    found = cli("analyze day --outcome day/final.csv --json --report page.html").json
    assert found["conditional_variance"]["value"] == pytest.approx(ps.analyze(expected).conditional_variance.value)
    assert "notes.md" in found["warnings"][0]


def test_a_long_trace_is_cut_by_length_or_by_its_trigger(tmp_path, rng):
    signal, gate = rng.normal(size=1000), np.zeros(1000)
    starts = [17, 220, 430, 640, 960]
    for start in starts:
        gate[start : start + 9] = 3.3
    np.savez(tmp_path / "long.npz", record=signal, gate=gate + 0.05 * rng.normal(size=1000), dt=1.0)
    by_length = ps.read(tmp_path / "long.npz", shot_length=300)
    assert by_length.record.values.ravel() == pytest.approx(signal[:900])
    by_trigger = ps.read(tmp_path / "long.npz", trigger="gate", shot_length=100)
    assert by_trigger.record.values[:, 0] == pytest.approx(np.array([signal[one : one + 100] for one in starts[:4]]))
    assert all("1 last shot(s)" in one.attrs["warnings"] for one in (by_length, by_trigger))
    with pytest.raises(ps.InputError, match="would overlap"):
        ps.read(tmp_path / "long.npz", trigger="gate", shot_length=205)


def test_a_complex_record_is_turned_to_its_signal_if_that_is_asked_for(tmp_path, shots, rng):
    record, outcome = shots
    other = rng.normal(size=record.shape) / 0.1**0.5
    np.savez(tmp_path / "iq.npz", record=(record + 1j * other) * np.exp(0.7j), outcome=outcome, dt=0.1)
    assert ps.read(tmp_path / "iq.npz").record.shape == (3000, 2, 100)
    run = ps.read(tmp_path / "iq.npz", iq="principal")
    assert json.loads(run.history)[0]["degrees"] == pytest.approx(np.degrees(0.7), abs=0.5)
    assert variance(run) == pytest.approx(variance(ps.make_run(record, outcome, dt=0.1)), rel=0.005)


def test_cleaning_gives_back_the_clean_records_variance(shots, rng):
    record, outcome = shots
    fast = np.arange(800) / 80
    carrier = np.repeat(record, 8, axis=1) * np.cos(2 * np.pi * 20 * fast + 0.9)
    tone = 40 * np.sin(2 * np.pi * 23 * fast + rng.uniform(0, 7, (len(record), 1)))
    raw = ps.make_run(0.01 * (carrier + tone) + np.linspace(0, 3, len(record))[:, None], outcome, dt=1 / 80)
    assert "offset drifts" in " ".join(ps.analyze(raw.isel(shot=slice(None, None, 10)), method="wiener").warnings)
    cleaned = ps.clean(raw, detrend="drift", notch=23, demodulate=20, phase="principal", decimate=8)
    steps = json.loads(cleaned.history)
    assert [step["step"] for step in steps] == ["drift", "notch", "demodulate", "decimate", "one quadrature of I and Q"]
    assert steps[-1]["degrees"] == pytest.approx(np.degrees(0.9), abs=0.2)
    assert variance(cleaned) == pytest.approx(variance(ps.make_run(record, outcome, dt=0.1)), rel=0.01)


def test_a_wandering_tone_is_notched_out_of_a_long_trace(rng):
    times, noise = np.arange(100_000) * 1e-3, rng.normal(size=100_000)
    tone = 5 * np.sin(2 * np.pi * 50 * times + 0.5 * np.sin(0.2 * times))
    cleaned = ps.clean(ps.make_run(noise + tone, dt=1e-3), notch=50).record.values.ravel()
    assert np.var(cleaned - noise) < 0.003 * tone.var()


def test_shot_noise_units_are_the_papers(shots, rng):
    dark = ps.make_run(0.2 + 0.03 * rng.normal(size=200_000) / 0.1**0.5, dt=0.1)
    scaled = ps.clean(ps.make_run(0.03 * shots[0], dt=0.1), decimate=2, shot_noise=dark)
    (step,) = json.loads(scaled.history)[1:]
    assert within(ps.Estimate(step["level"][0], 0.03 * step["relative_error"]), 0.03)
    assert scaled.record.std() == pytest.approx(shots[0].reshape(-1, 2).mean(1).std(), rel=0.03)


@pytest.mark.parametrize("steps", ["--detrend drift", "--notch 3", "--decimate 4", "--demodulate 2.5 --decimate 4"])
@pytest.mark.parametrize("split", ["--outcome last:4", "--outcome final --until 10"])
def test_no_step_leaks_the_final_readout_into_the_record(cli, steps, split, rng):
    record, records = rng.normal(size=(200, 104)), []
    for size in (0, 1000):
        record[:, 100:] += size * rng.normal(size=(200, 1))
        np.savez("shots.npz", record=record, final=record[:, 100:].mean(1), dt=0.1)
        assert cli(f"convert shots.npz -o run.nc --overwrite {split} {steps}").status == 0
        records.append(ps.read("run.nc"))
    assert records[0].record.equals(records[1].record)
    assert records[1].outcome.values[:, 0] == pytest.approx(record[:, 100:].mean(1))
    assert "predicts nothing" in " ".join(ps.analyze(records[1], method="wiener").warnings)


def test_a_stated_readout_noise_is_taken_off_with_its_error(cli, shots, rng):
    np.savez("shots.npz", record=shots[0], outcome=shots[1] + 0.5 * rng.normal(size=3000))
    found = cli("analyze shots.npz --readout-noise 0.25,0.02 --json").json["conditional_variance"]
    assert within(ps.Estimate(**found), 0.3935, 2)
    assert found["error"] == pytest.approx(np.hypot(0.02, 0.6435 * (2 / 3000) ** 0.5), rel=0.05)
    assert "one pair of I and Q" in cli("analyze shots.npz --iq 30").err


def test_bad_shots_are_counted_and_left_out(tmp_path, shots):
    record, outcome = shots[0][:300].copy(), shots[1][:300].copy()
    record[3, 7], outcome[5], record[8], record[20:23, 40:50] = np.nan, np.inf, 0.25, 99
    np.savez(tmp_path / "shots.npz", record=record, outcome=outcome)
    with pytest.raises(ps.InputError, match="shot 5"):
        ps.read(tmp_path / "shots.npz")
    run = ps.read(tmp_path / "shots.npz", drop_bad=True)
    assert run.outcome.values[:, 0] == pytest.approx(np.delete(outcome, [3, 5, 8, 20, 21, 22]))
    assert "6 of 300 shots were left out: 2 not finite, 3 clipped, 1 constant" in run.attrs["warnings"]


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda record: record, None),
        (lambda record: np.clip(record, -9, 9), "The record clips"),
        (lambda record: 5 * np.rint(record / 5), "steps are coarse"),
        (lambda record: record * np.linspace(1, 1.3, len(record))[:, None], "noise level drifts"),
        (lambda record: record.reshape(len(record), 5, 20).mean(2), "too slow"),
        (lambda record: record[:, -8:], "shorter than about two memory times"),
    ],
)
def test_flawed_records_are_named(spoil, warning, shots):
    notes = ps.analyze(ps.make_run(spoil(shots[0]), shots[1], dt=0.1)).warnings
    assert notes == [] if warning is None else warning in " ".join(notes)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"notch": 6}, "below half the sample rate"),
        ({"notch": 0.01}, "of a period"),
        ({"demodulate": 1}, "decimate, of at least 5"),
        ({"decimate": 0}, "decimate must be"),
        ({"until": -1}, "until must be"),
        ({"detrend": "all"}, "offset or drift"),
        ({"shot_noise": ps.make_run(np.ones(9), dt=1)}, "shot-noise trace's interval"),
    ],
)
def test_bad_steps_are_named(steps, message, rng):
    with pytest.raises(ps.InputError, match=message):
        ps.clean(ps.make_run(rng.normal(size=100), dt=0.1), **steps)
