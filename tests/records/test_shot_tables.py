"""Tables in which each row is a shot."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postselect as ps

DT = 1e-6
BOOKS = {
    "shot": lambda n, rng: np.arange(n),
    "Shot #": lambda n, rng: np.arange(n) + 1,
    "shot_id": lambda n, rng: rng.permutation(n) + 1000,
    "index": lambda n, rng: np.arange(n),
    "": lambda n, rng: np.arange(n),
    "repetition": lambda n, rng: np.arange(n) % 4,
    "chunk": lambda n, rng: np.arange(n) // 5,
    "timestamp": lambda n, rng: 1.7e9 + np.cumsum(rng.random(n)).round(3),
    "time": lambda n, rng: 0.25 * np.arange(n),
    "date": lambda n, rng: [f"2024-03-01T10:00:{second:02}" for second in range(n)],
    "operator": lambda n, rng: ["bench"] * n,
}


def save(table, path, kind, unit_row=None):
    if kind in ("parquet", "feather"):
        getattr(table.rename(columns={"": "Unnamed: 0"}), f"to_{kind}")(path)
        return
    if unit_row:
        table = pd.concat([pd.DataFrame([unit_row], columns=table.columns), table.astype(object)])
    with path.open("wb") as stream:
        if kind == "xlsx":
            table.to_excel(stream, index=False, engine="openpyxl")
        else:
            table.to_csv(stream, sep=kind, index=False)


@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**32 - 1),
    shots=st.integers(5, 40),
    samples=st.integers(3, 14),
    pattern=st.sampled_from(["s{}", "sample_{}", "t{}", "V[{}]", "x {:02}", "{}", "ch1_s{}"]),
    first=st.integers(0, 1),
    books=st.lists(st.sampled_from(sorted(BOOKS)), unique=True, max_size=4),
    none=st.sampled_from([None, "-", "", "a.u.", "#"]),
    shuffled=st.booleans(),
    kind=st.sampled_from([",", ",", ";", "\t", "xlsx", "parquet", "feather"]),
)
@pytest.mark.long
def test_any_table_of_shots_gives_the_clean_result(seed, shots, samples, pattern, first, books, none, shuffled, kind):
    rng = np.random.default_rng(seed)
    record, outcome = rng.normal(size=(shots, samples)).round(4), rng.normal(size=shots).round(4)
    columns = {pattern.format(first + index): record[:, index] for index in range(samples)}
    order = list(columns)
    for name in ["outcome", *books]:
        order.insert(rng.integers(len(order) + 1), name)
    columns |= {"outcome": outcome} | {name: BOOKS[name](shots, rng) for name in books}
    order = list(rng.permutation(order)) if shuffled else order
    in_millivolts = none is not None and kind not in ("parquet", "feather")
    unit_row = [none if name in ("outcome", *books) else "mV" for name in order] if in_millivolts else None
    with tempfile.TemporaryDirectory() as folder:
        save(pd.DataFrame({name: columns[name] for name in order}), path := Path(folder) / "shots", kind, unit_row)
        run = ps.read(path, dt=DT)
    assert run.record.values[:, 0] == pytest.approx(record * (1e-3 if in_millivolts else 1))
    assert run.outcome.values[:, 0] == pytest.approx(outcome)
    assert "warnings" not in run.attrs


@pytest.fixture
def table(rng):
    record = rng.normal(size=(12, 6)).round(4)
    return record, pd.DataFrame(record, columns=[f"s{index}" for index in range(6)]).assign(outcome=record.sum(1))


def read(frame, folder, **options):
    frame.to_csv(folder / "shots.csv", index=False)
    return ps.read(folder / "shots.csv", **{"dt": DT} | options)


def test_a_column_that_is_missing_or_twice_there_is_named(table, tmp_path):
    with pytest.raises(ps.InputError, match="missing between s2 and s4"):
        read(table[1].drop(columns="s3"), tmp_path)
    with pytest.raises(ps.InputError, match="two columns called s2"):
        read(table[1].rename(columns={"s3": "s2"}), tmp_path)


def test_another_measurement_is_no_sample(table, tmp_path, rng):
    record, frame = table
    run = read(frame.assign(temperature=rng.normal(size=12), state=list("ab" * 6)), tmp_path, label="state")
    assert run.record.values[:, 0] == pytest.approx(record)
    assert run.label.values.tolist() == list("ab" * 6)
    run = read(frame.rename(columns={"outcome": "final"}).assign(shot=range(12)), tmp_path)
    assert run.record.shape == (12, 1, 6)
    assert "--outcome final" in run.attrs["warnings"]


def test_samples_without_numbers_are_listed_and_can_be_chosen(table, tmp_path):
    record, frame = table
    frame = frame.set_axis([*"abcdef", "outcome"], axis=1)
    assert "columns a, b, c, d, e, f" in read(frame, tmp_path).attrs["warnings"]
    run = read(frame, tmp_path, record="c,a,b")
    assert run.record.values[:, 0] == pytest.approx(record[:, [2, 0, 1]])


@pytest.mark.parametrize("pattern", ["{:g} ns", "t={:g}ns", "{:g} (ns)"])
def test_headings_may_be_times(table, tmp_path, pattern):
    record, frame = table
    run = read(frame.set_axis([*map(pattern.format, 2.5 * np.arange(-1, 5)), "outcome"], axis=1), tmp_path, dt=None)
    assert run.record.values[:, 0] == pytest.approx(record)
    assert run.time.values * 1e9 == pytest.approx(2.5 * np.arange(-1, 5))


def test_channels_side_by_side_or_in_rows_of_their_own(table, tmp_path):
    record, frame = table
    pairs = frame.set_axis(["Q0", "I0", "Q1", "I1", "Q2", "I2", "outcome"], axis=1)
    run = read(pairs, tmp_path)
    assert run.record.values == pytest.approx(np.stack([record[:, 1::2], record[:, ::2]], 1))
    assert run.attrs["iq"]
    stacked = frame.drop(columns="outcome").assign(shot=np.arange(12) // 2, channel=["A", "B"] * 6)
    assert read(stacked, tmp_path).record.values == pytest.approx(record.reshape(6, 2, 6))


def test_a_last_row_that_is_cut_off_is_left_out(table, tmp_path):
    text = table[1].to_csv(index=False)
    (tmp_path / "cut.csv").write_text(text[: text.rindex(",", 0, -30)])
    run = ps.read(tmp_path / "cut.csv", dt=DT)
    assert run.record.values[:, 0] == pytest.approx(table[0][:-1])
    assert "cut off" in run.attrs["warnings"]


def test_outcomes_in_a_table_of_their_own_are_paired_by_the_number_of_the_shot(table, tmp_path):
    record, frame = table
    frame.assign(shot=range(12))[["shot", "outcome"]].sort_values("outcome").to_csv(tmp_path / "y.csv", index=False)
    run = read(frame.drop(columns="outcome"), tmp_path, outcome=tmp_path / "y.csv")
    assert run.record.values[:, 0] == pytest.approx(record)
    assert run.outcome.values[:, 0] == pytest.approx(record.sum(1))


def test_rows_without_names_lose_their_counter_and_their_times(rng, tmp_path):
    record = rng.normal(size=(12, 20))
    np.savetxt(tmp_path / "counted.txt", np.c_[np.arange(12), record])
    np.savetxt(tmp_path / "timed.txt", np.r_[[DT * np.arange(20)], record])
    for name, dt in (("counted.txt", DT), ("timed.txt", None)):
        run = ps.read(tmp_path / name, axes="shot,time", dt=dt)
        assert run.record.values[:, 0] == pytest.approx(record)
        assert run.time.step == pytest.approx(DT)
