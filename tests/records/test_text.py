import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postselect as ps

VOLTS = np.random.default_rng(0).normal(size=(2, 30)).round(4)
TIMES = 2e-6 * np.arange(30)


def read_bytes(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "trace.dat").write_bytes(content)
        return ps.read(Path(folder) / "trace.dat", **options)


def read_text(text, **options):
    return read_bytes(text.encode(), **options)


def rows_of(*columns, delimiter=","):
    return "".join(delimiter.join(f"{cell:.10g}" for cell in row) + "\n" for row in zip(*columns, strict=True))


@settings(max_examples=300)
@given(
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str, str.lower, lambda text: "".join(one.upper() if one.isascii() else one for one in text)]),
    time_unit=st.sampled_from([("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)]),
    volt_unit=st.sampled_from([("V", 1), ("mV", 1e-3)]),
    unit_row=st.booleans(),
    in_rows=st.booleans(),
    preamble=st.sampled_from([[], [["Run of the day"]], [["Gerät", "Scope"], ["Gain", "12"], [], ["Probe", "10"]]]),
    channels=st.integers(1, 2),
    trailing=st.booleans(),
    quoted=st.booleans(),
    empty_row=st.integers(0, 40),
)
def test_every_spelling_gives_the_clean_files_result(
    marks,
    encoding,
    ending,
    case,
    time_unit,
    volt_unit,
    unit_row,
    in_rows,
    preamble,
    channels,
    trailing,
    quoted,
    empty_row,
):
    series = [
        ("Time", TIMES, *time_unit),
        *((f"Kanal {name}", one, *volt_unit) for name, one in zip("AB", VOLTS[:channels], strict=False)),
    ]
    columns = [
        ([name, f"({unit})"] if unit_row else [f"{name} [{unit}]"])
        + [f"{value / factor:.10g}".replace(".", marks[1]) for value in values]
        for name, values, unit, factor in series
    ]
    rows = preamble + (columns if in_rows else [list(row) for row in zip(*columns, strict=True)])
    rows.insert(empty_row, [""] * trailing * 3)
    lines = [marks[0].join([f'"{cell}"' if quoted else cell for cell in row] + [""] * trailing) for row in rows]
    run = read_bytes(case(ending.join(lines) + ending).encode(encoding))
    assert run.record.values[0] == pytest.approx(VOLTS[:channels])
    assert run.time.values == pytest.approx(TIMES)
    assert (run.record.units, run.time.units, run.attrs.get("warnings")) == ("V", "s", None)


def beside():
    left = [
        "Record Length,3.000000e+01,",
        "Sample Interval,2.000000e-06,",
        "Trigger Point,1.25e+02,",
        ",,",
        "Source,CH1,",
    ]
    left += ["Vertical Units,V,", "Horizontal Units,s,", "Model Number,TDS 2024B,"]
    return "".join(f"{a},{b},\n" for a, b in zip(left + [",,"] * 22, rows_of(TIMES, VOLTS[0]).split(), strict=True))


LAYOUTS = {
    "settings beside": beside(),
    "start and increment": "X,CH1,Start,Increment,\nSequence,Volt,0,2.0e-06,\n" + rows_of(range(30), VOLTS[0]),
    "a dozen settings": "Record Length,Analog:30\nSample Interval,CH1:2.0E-06\nVertical Units,CH1:V\n"
    "Vertical Scale,CH1:0.5\nModel Number,SDS1104X\nSource,CH1\nSecond,Volt\n" + rows_of(TIMES, VOLTS[0]),
    "numbered channels": "x-axis,1\nsecond,Volt\n" + rows_of(TIMES, VOLTS[0]),
    "another language": "Tid;Kanal A\n(us);(mV)\n\n"
    + rows_of(TIMES * 1e6, VOLTS[0] * 1e3, delimiter=";").replace(".", ","),
    "a rate in a comment": "# sample rate = 500 kHz\n# signal (V)\n" + rows_of(VOLTS[0]),
    "spaces": "# t (ms)  u (V)\n" + rows_of(TIMES * 1e3, VOLTS[0], delimiter="   "),
    "an index": ",time_s,u_V\n" + rows_of(range(30), TIMES, VOLTS[0]),
    "one column with commas": "dt;2e-6\nU (V)\n" + rows_of(VOLTS[0]).replace(".", ","),
    "a declared separator": "sep=;\nt/s;U/V\n" + rows_of(TIMES, VOLTS[0], delimiter=";"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layouts_of_instruments(layout):
    run = read_text(LAYOUTS[layout])
    assert run.record.values.ravel() == pytest.approx(VOLTS[0])
    assert run.time.values == pytest.approx(TIMES)
    assert (run.record.units, run.time.units, run.attrs.get("warnings")) == ("V", "s", None)


def test_times_rounded_to_few_digits_are_even():
    times = np.arange(3000) / 3e3
    run = read_text("t (s),u\n" + "".join(f"{t:.4e},{t % 0.01}\n" for t in times + 1))
    assert run.time.step == pytest.approx(1 / 3e3, rel=1e-5)


def test_shots_in_a_matrix_in_a_list_and_with_outcomes(rng):
    record, outcome = rng.normal(size=(6, 30)).round(4), rng.normal(size=6).round(4)
    expected = ps.make_run(record, outcome, dt=2e-6)
    with pytest.raises(ps.InputError, match=r"6 rows of 30 numbers.*--axes"):
        read_text(rows_of(*record.T), dt=2e-6)
    assert read_text(rows_of(*record.T), dt=2e-6, axes="shot,time").record.equals(expected.record)
    assert read_text(rows_of(*record), dt=2e-6, axes="time,shot").record.equals(expected.record)
    wide = ",".join(f"s{n}" for n in range(30)) + ",outcome\n" + rows_of(*record.T, outcome)
    assert read_text(wide, dt=2e-6).equals(expected)
    long = "shot,time (s),u,outcome\n" + rows_of(
        np.repeat(range(6), 30), np.tile(TIMES, 6), record.ravel(), np.repeat(outcome, 30)
    )
    assert read_text(long).equals(expected)


def spoiled(row, text):
    lines = ["time (s),a,b", *rows_of(TIMES, *VOLTS).split()]
    lines[row : row + 1] = [text] * bool(text)
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (spoiled(10, "1.8e-5,,1"), "a gap at line 11, field 2"),
        (spoiled(10, "1.8e-5,1,over"), "'over', which is no number, at line 11, field 3"),
        (spoiled(1, "0,n/a,1"), "'n/a', which is no number, at line 2, field 2"),
        (spoiled(1, "#DIV/0!,0.5,1"), "at line 2, field 1"),
        (spoiled(10, ""), r"has a gap.*after sample 8 \(line 10"),
        (spoiled(10, "1.87e-5,1,1"), r"is uneven.*line 10"),
        (spoiled(10, "1.8e-5,nan,1"), r"NaN at shot 0, site 0, sample 9"),
        (spoiled(30, "5.8e-5,0.3"), "cut off, or has a gap, at line 31, field 3"),
        ("Record Length,50\nt (s),a\n" + rows_of(TIMES, VOLTS[0]), "announces 50 samples, and holds 30"),
        ("t (fortnights),a\n" + rows_of(TIMES, VOLTS[0]), "no known unit of time"),
        ("t (s),a (V),b (A)\n" + rows_of(TIMES, *VOLTS), "unit of b is A.*--record"),
        ("1,25\n3,5\n2,75\n4,125\n", "one number or two.*--decimal"),
        ("Dear diary,\nnothing today.", "no numbers"),
    ],
)
def test_a_flaw_is_named_with_its_place(text, message):
    with pytest.raises(ps.InputError, match=message):
        read_text(text)


@settings(max_examples=200)
@given(st.text(alphabet='0123456789.,;\t\n\n\n -e"()tV', max_size=120))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        run = read_text(text)
    except ps.InputError as error:
        assert "cannot be read as" not in str(error)  # noqa: PT017
    else:
        assert np.isfinite(run.record).all()


def test_what_numpy_writes():
    stream = io.BytesIO()
    np.savetxt(stream, np.column_stack([TIMES, *VOLTS]))
    run = read_bytes(stream.getvalue())
    assert run.record.values[0] == pytest.approx(VOLTS)
    assert "taken as seconds" in run.attrs["warnings"]
