"""Following the flag that a refusal or a warning names gives the right run."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import postselect as ps

RNG = np.random.default_rng(0)
RECORD, OUTCOME = RNG.normal(size=(10, 30)).round(4), RNG.normal(size=10).round(4)
TRACE, TICKS, DT = RECORD.ravel(), np.arange(300), 1e-6
CASES = {}


def case(function):
    """Each writes a file. It returns the options given, those advised, and the right record (shot, site, time)."""
    CASES[function.__name__] = function
    return function


def table(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)


def arrays(path, **named):
    with path.open("wb") as stream:
        np.savez(stream, **named)


def listed(lengths, times):
    shot = np.repeat(range(10), lengths)
    return {
        "shot": shot,
        "t_s": np.concatenate([times[:n] for n in lengths]),
        "u": np.concatenate([one[:n] for one, n in zip(RECORD, lengths, strict=True)]),
    }


@case
def stamps_of_software(path):
    table(path, t_s=DT * (TICKS + 0.3 * RNG.random(300)), u=TRACE)
    return {}, {"dt": DT}, TRACE


@case
def shots_with_stamps_of_software(path):
    table(path, t_s=DT * (TICKS % 30 + 0.3 * RNG.random(300)), u=TRACE)
    return {}, {"dt": DT}, RECORD


@case
def stamps_of_whole_seconds(path):
    table(path, timestamp=1_700_000_000 + TICKS // 30, u=TRACE)
    return {}, {"dt": DT}, TRACE


@case
def an_unknown_unit_of_time(path):
    table(path, **{"t (jiffies)": TICKS % 30, "u": TRACE})
    return {}, {"dt": DT}, RECORD


@case
def times_of_another_length(path):
    arrays(path, record=RECORD, time=np.arange(7))
    return {}, {"dt": DT}, RECORD


@case
def a_short_shot_among_others(path):
    table(path, **listed([30] * 4 + [12] + [30] * 5, DT * TICKS))
    return {}, {"drop_bad": True}, np.delete(RECORD, 4, 0)


@case
def a_shot_with_no_number(path):
    arrays(path, record=np.where(TICKS == 70, np.nan, TRACE).reshape(10, 30))
    return {}, {"drop_bad": True}, np.delete(RECORD, 2, 0)


@case
def a_trace_with_no_number(path):
    arrays(path, record=np.where(TICKS == 70, np.nan, TRACE))
    return {}, {"drop_bad": True, "shot_length": 30}, np.delete(RECORD, 2, 0)


@case
def an_overload(path):
    arrays(path, record=np.where(TICKS == 70, -9.9e37, TRACE).reshape(10, 30))
    return {}, {"drop_bad": True}, np.delete(RECORD, 2, 0)


@case
def an_overloaded_outcome(path):
    arrays(path, record=RECORD, outcome=np.append(OUTCOME[1:], 9.91e37))
    return {}, {"drop_bad": True}, RECORD[:-1]


@case
def bare_rows(path):
    np.savetxt(path, RECORD)
    return {}, {"axes": "shot,time"}, RECORD


@case
def bare_columns(path):
    np.savetxt(path, RECORD.T)
    return {}, {"axes": "time,shot"}, RECORD


@case
def bare_rows_of_channels(path):
    np.savetxt(path, RECORD)
    return {}, {"axes": "site,time"}, RECORD[None]


@case
def named_columns_that_are_shots(path):
    table(path, t_s=DT * TICKS[:30], **dict(zip("abcdefgijk", RECORD, strict=True)))
    return {}, {"axes": "time,shot"}, RECORD


@case
def named_rows_that_are_shots(path):
    table(path, **{f"v{index}": one for index, one in enumerate(RECORD.T)})
    return {}, {"axes": "shot,time"}, RECORD


@case
def a_turned_array(path):
    arrays(path, signal=RECORD.T)
    return {}, {"axes": "time,shot"}, RECORD


@case
def two_arrays(path):
    arrays(path, a=TRACE, b=-TRACE)
    return {}, {"record": "b,a"}, np.array([[-TRACE, TRACE]])


@case
def two_units(path):
    table(path, **{"t (s)": DT * TICKS, "u (V)": TRACE, "heater (A)": -TRACE})
    return {}, {"record": "u"}, TRACE


@case
def two_sheets(path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        for name, values in (("dark", -TRACE), ("bright", TRACE)):
            pd.DataFrame({"t (s)": DT * TICKS, "u": values}).to_excel(book, sheet_name=name, index=False)
    return {}, {"record": "bright"}, TRACE


@case
def an_unused_outcome(path):
    arrays(path, record=RECORD, final=OUTCOME)
    return {}, {"outcome": "final"}, RECORD


@case
def a_label_given_as_an_input(path):
    arrays(path, record=RECORD, power=np.arange(10) % 2)
    return {"input": "power"}, {"input": (), "label": "power"}, RECORD


@case
def an_input_given_as_a_label(path):
    arrays(path, record=RECORD, drive=-RECORD)
    return {"label": "drive"}, {"label": (), "input": "drive"}, RECORD


@case
def decimal_commas(path):
    path.write_text("1,25\n3,5\n2,75\n4,125\n")
    return {}, {"decimal": ","}, np.array([1.25, 3.5, 2.75, 4.125])


@case
def uneven_triggers(path):
    starts = np.array([5, 60, 140, 260])
    arrays(path, u=TRACE, gate=np.isin(TICKS, starts))
    return {"trigger": "gate"}, {"shot_length": 30}, TRACE[starts[:, None] + TICKS[:30]]


@case
def bare_samples(path):
    TRACE.tofile(path)
    return {}, {"raw": "float64"}, TRACE


@case
def bare_samples_after_some_text(path):
    path.write_bytes(b"gain 1 2 3\n" * 500 + np.tile(TRACE, 9).tobytes())
    return {}, {"raw": "float64,skip=5500"}, np.tile(TRACE, 9)


@case
def captures_that_follow_on(path):
    TRACE.tofile(path.with_suffix(".sigmf-data"))
    captures = [{"core:sample_start": one} for one in (0, 30, 200)]
    path.write_text(json.dumps({"global": {"core:datatype": "rf64_le"}, "captures": captures}))
    return {}, {"axes": "time"}, TRACE


@pytest.mark.parametrize("name", CASES)
def test_the_advice_is_right(name, tmp_path):
    given, advised, right = CASES[name](tmp_path / "data")
    try:
        advice = ps.read(tmp_path / "data", **given).attrs["warnings"]
    except ps.InputError as error:
        advice = str(error)
    assert {f"--{key}".replace("_", "-") for key, value in advised.items() if value} <= set(
        re.findall(r"--[\w-]+", advice)
    )
    run = ps.read(tmp_path / "data", **given | advised)
    assert run.record.values == pytest.approx(ps.make_run(right).record.values)


@pytest.mark.parametrize("times", [np.where(TICKS > 99, TICKS + 17, TICKS), np.where(TICKS > 199, TICKS - 50, TICKS)])
def test_a_break_in_the_times_is_not_mended_by_a_sample_interval(times, tmp_path):
    table(tmp_path / "data", t_us=times, u=TRACE)
    with pytest.raises(ps.InputError, match="split the file") as refusal:
        ps.read(tmp_path / "data")
    assert "--dt" not in str(refusal.value)
    assert "as if nothing were missing" in ps.read(tmp_path / "data", dt=DT).attrs["warnings"]


def test_channels_in_another_order_are_not_joined(tmp_path):
    table(tmp_path / "1.csv", t_us=TICKS[:30], a=RECORD[0], b=RECORD[1])
    table(tmp_path / "2.csv", t_us=TICKS[:30], b=RECORD[3], a=RECORD[2])
    with pytest.raises(ps.InputError, match="--record A,B"):
        ps.read(tmp_path)
    assert ps.read(tmp_path, record="a,b").record.values == pytest.approx(RECORD[:4].reshape(2, 2, 30))


def test_cleaning_does_not_smear_an_overload(tmp_path):
    arrays(tmp_path / "data", record=np.where(TICKS == 70, 9.9e37, TRACE), dt=DT)
    with pytest.raises(ps.InputError, match=r"overload.*--drop-bad.*--shot-length"):
        ps.clean(ps.read(tmp_path / "data"), decimate=3)
    run = ps.clean(ps.read(tmp_path / "data", drop_bad=True, shot_length=30), decimate=3)
    assert run.record.values[:, 0] == pytest.approx(np.delete(RECORD, 2, 0).reshape(9, 10, 3).mean(2))
