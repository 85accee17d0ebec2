"""The text files of LabVIEW and LabOne, compressed text, and text that is long enough for the fast parser."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

import postselect as ps
from postselect.records.readers.tables import bulk
from postselect.records.readers.tables.cells import Grid

RECORD = np.random.default_rng(0).normal(size=(4, 2, 30)).round(4)


def lvm(starts, columns, decimal="."):
    """Segments of two channels, 1 ms a sample."""
    lines = ["LabVIEW Measurement\t", f"Decimal_Separator\t{decimal}", f"X_Columns\t{columns}", "***End_of_Header***\t"]
    skip = "\t\t" if columns == "Multi" else "\t"
    for start, (first, second) in zip(starts, RECORD, strict=True):
        keys = {"Samples": (30, 30), "Y_Unit_Label": ("mV", "Volts"), "X0": (start, start), "Delta_X": (0.001, 0.001)}
        lines += [
            "\t",
            "Channels\t2",
            *(f"{key}\t{a}{skip}{b}\t" for key, (a, b) in keys.items()),
            "***End_of_Header***",
        ]
        lines.append("X_Value\tA\t" + "X_Value\t" * (columns == "Multi") + "B\tComment")
        for index, (a, b) in enumerate(zip(first, second, strict=True)):
            time = f"{start + index / 1000:.6f}" * (columns != "No")
            lines.append(
                f"{time}\t{a}\t" + f"{time}\t" * (columns == "Multi") + f"{b}" + "\tdoor opened" * (index == 3)
            )
    return "\r\n".join(lines).replace(".", decimal) + "\r\n"


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("decimal", ".,")
def test_labview_segments_are_shots_unless_they_follow_on(columns, decimal, tmp_path):
    volts = RECORD * [[1e-3], [1]]
    for starts, right in (
        ([0, 0, 0, 0], volts),
        ([0, 1, 2, 3], volts),
        ([0, 0.03, 0.06, 0.09], np.hstack(volts)[None]),
    ):
        (tmp_path / "a").write_text(lvm(starts, columns, decimal), newline="")
        run = ps.read(tmp_path / "a")
        assert run.record.values == pytest.approx(right)
        assert (run.time.step, run.record.units, run.attrs["channels"], run.attrs.get("warnings")) == (
            1e-3,
            "V",
            "A, B",
            None,
        )
    (tmp_path / "a").write_text(lvm([0] * 4, columns, decimal)[:-200], newline="")
    assert ps.read(tmp_path / "a").record.values == pytest.approx(volts[:3])


def test_a_real_labview_file_keeps_the_unit_of_each_channel(real_data):
    run = ps.read(real_data / "labview/short.lvm")
    assert (run.record.shape, run.time.step, float(run.record[0, 0, 0])) == ((1, 2, 10), 3.90625e-5, 0.914018)
    assert run.attrs["channel_units"] == "Newtons, m/s^2"
    assert ps.read(real_data / "labview/short.lvm", site=1).record.units == "m/s^2"


def test_labones_three_layouts(tmp_path):
    x, y = RECORD[0]
    stream = ["chunk;timestamp;x;y;frequency;phase;dio;auxin0"]
    stream += [f"{n // 8};{81234567890123 + 1792 * n};{x[n]};{y[n]};1e5;{n * 0.37 % 6:.3f};0;0.01" for n in range(30)]
    plotter = ["% Module: Plotter"]
    for name, values in (("X", x), ("Y", y)):
        plotter += [f"% Time (ms), Demod 1 {name} (V)", *(f"{n - 30}; {one}" for n, one in enumerate(values))]
    fields = ["chunk;timestamp;size;fieldname"]
    fields += [f"0;5;30;{name};" + ";".join(map(str, values)) for name, values in (("x", x), ("y", y))]
    for lines, options in ((stream, {"dt": 1e-3}), (plotter, {}), (fields, {"dt": 1e-3, "record": "x,y"})):
        (tmp_path / "a").write_text("\n".join(lines))
        run = ps.read(tmp_path / "a", **options)
        assert run.record.values == pytest.approx(RECORD[:1])
        assert (run.time.step, run.attrs.get("warnings")) == (1e-3, None)


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trace.csv", data)
    return stream.getvalue()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_text(compress, tmp_path):
    data = compress(("t (ms),u\n" + "".join(f"{n},{one}\n" for n, one in enumerate(RECORD.flat))).encode())
    (tmp_path / "a").write_bytes(data)
    assert ps.read(tmp_path / "a").record.values.ravel() == pytest.approx(RECORD.ravel())
    (tmp_path / "a").write_bytes(data[:-40])
    with pytest.raises(ps.InputError, match="cut off or damaged"):
        ps.read(tmp_path / "a")


@pytest.fixture(scope="module")
def long_table():
    return np.c_[np.arange(40_000) / 8, np.random.default_rng(1).normal(size=(40_000, 2)).round(5)]


@pytest.mark.parametrize(
    ("row", "decimal"),
    [
        ("{},{},{}\n", "."),
        ("{};{};{};\r\n", ","),
        ("{}\t{:e}\t{}\n", ","),
        ("{} {} {}\n", "."),
        ("{:12} {:12} {:12}\n", "."),
        ("{:12} {:12} {:12}\n", ","),
        (',,"{}",{:12},{}\n', "."),
    ],
)
def test_the_fast_parser_gives_the_grid_of_the_slow_one(row, decimal, long_table, tmp_path):
    text = "Gerät: Scope\n\n" + "".join(row.format(*one) for one in long_table.tolist()).replace(".", decimal) + "\nend"
    (tmp_path / "a").write_bytes(text.encode())
    fast, slow = bulk.grid_in(tmp_path / "a", None), Grid.of(text, None)
    assert (fast.texts, fast.lines.tolist(), fast.fields.tolist()) == (
        slow.texts,
        slow.lines.tolist(),
        slow.fields.tolist(),
    )
    assert np.array_equal(fast.numeric, slow.numeric)
    assert np.array_equal(fast.numbers[fast.numeric], long_table.ravel())


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ("2500,,1", "a gap at line 20002, field 2"),
        ("2500,1,over", "'over'.*line 20002"),
        ("", r"has a gap.*line 20001"),
        ("2500,1", "line 20002, field 3"),
    ],
)
def test_a_flaw_in_the_middle_of_long_text_is_named(flaw, message, long_table, tmp_path):
    lines = ["t (ms),a,b", *(",".join(map(str, one)) for one in long_table.tolist())]
    lines[20_001] = flaw
    (tmp_path / "a").write_text("\n".join(lines))
    with pytest.raises(ps.InputError, match=message):
        ps.read(tmp_path / "a")
