"""Finding the clock and the units, wherever a file keeps them."""

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import postselect as ps

RECORD = np.random.default_rng(0).normal(size=(6, 50)).round(4)
TICKS = np.arange(50)


def npz(path, arrays):
    with path.open("wb") as stream:
        np.savez(stream, **arrays)


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def mat(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


@pytest.mark.parametrize("save", [npz, hdf5, mat])
@pytest.mark.parametrize(
    ("clock", "assumed"),
    [
        ({"t_ns": 4.0 * TICKS}, False),
        ({"time_us": 4e-3 * TICKS}, False),
        ({"tlist": 4e-9 * TICKS}, True),
        ({"tsave": 4e-9 * np.arange(51)}, True),
        ({"times_ns": 4.0 * TICKS + np.arange(6)[:, None] * 1e4}, False),
        ({"dt_ns": 4}, False),
        ({"sample_rate_MHz": 250}, False),
        ({"Tinterval": 4e-9}, False),
        ({"dx": 4e-9}, True),
        ({"timestamp": 8 * 10**15 + 8 * TICKS, "clockbase": 2e9}, False),
        ({"t": 4.0 * TICKS, "dt": 4e-9}, False),
    ],
)
def test_a_clock_of_four_nanoseconds(save, clock, assumed, tmp_path):
    save(tmp_path / "data", {"signal_mV": RECORD, **clock})
    run = ps.read(tmp_path / "data", axes="shot,time")
    assert run.time.step * 1e9 == pytest.approx(4)
    assert run.record.values[:, 0] == pytest.approx(RECORD / 1000)
    assert (run.record.units, run.attrs["channels"]) == ("V", "signal_mV")
    assert ("seconds" in run.attrs.get("warnings", "")) == assumed


def test_ticks_with_no_clock_base_and_a_placeholder_are_no_clock(tmp_path):
    npz(tmp_path / "ticks", {"record": RECORD, "timestamp": 8 * 10**13 + 1792 * TICKS})
    hdf5(tmp_path / "labber", {"Traces/shots": RECORD.T[:, None], "Traces/shots_t0dt": [[0.0, 1.0]]})
    for name in ("ticks", "labber"):
        assert ps.read(tmp_path / name).time.units == "samples"


def test_the_rate_of_another_instrument_is_no_clock(tmp_path):
    hdf5(tmp_path / "data", {"record": RECORD, "instruments/awg/sampling_rate": 1e9})
    assert ps.read(tmp_path / "data").time.units == "samples"


def test_the_attributes_of_ligo(tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        attrs = {"Xspacing": 2.0**-12, "Xstart": 1126259446, "Xunits": "second", "Yunits": "", "Npoints": 300}
        file.create_dataset("strain/Strain", data=RECORD.ravel()).attrs.update(attrs)
    run = ps.read(tmp_path / "data")
    assert (run.time.step, run.attrs.get("warnings")) == (2.0**-12, None)


DATES = pd.date_range("2024-12-31 23:59:59.950", periods=50, freq="2ms")


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S.%f", "%d/%m/%Y %I:%M:%S.%f %p", "%X.%f"]
)
def test_dates_as_text(spelling, tmp_path):
    pd.DataFrame({"when": DATES.strftime(spelling), "u": RECORD[0]}).to_csv(tmp_path / "data", index=False)
    run = ps.read(tmp_path / "data")
    assert run.record.values.ravel() == pytest.approx(RECORD[0])
    assert (run.time.step, run.attrs.get("warnings")) == (0.002, None)


def test_a_flaw_in_a_dated_table_is_named(tmp_path):
    rows = [f"{date},{value}" for date, value in zip(DATES, RECORD[0], strict=True)]
    for index, row, message in [
        (0, f"{DATES[0]},n/a", "'n/a'.*line 2"),
        (9, "later,1", "'later', which is no time, at line 11"),
    ]:
        (tmp_path / "data").write_text("\n".join(["date,u", *rows[:index], row, *rows[index + 1 :]]))
        with pytest.raises(ps.InputError, match=message):
            ps.read(tmp_path / "data")
    (tmp_path / "data").write_text("\n".join(["date,u", *rows, "Total,7"]))
    run = ps.read(tmp_path / "data")
    assert (run.sizes["time"], run.time.step, "last row" in run.attrs["warnings"]) == (50, 0.002, True)


def test_dates_as_numbers(tmp_path):
    series = pd.Series(RECORD[0], DATES.rename("time"), name="u")
    series.to_xarray().to_netcdf(tmp_path / "a", engine="h5netcdf")
    series.to_frame().tz_localize("UTC").to_parquet(tmp_path / "b")
    series.to_excel(tmp_path / "c.xlsx")
    npz(tmp_path / "d", {"u": RECORD[0], "time": DATES.to_numpy()})
    xr.DataArray(RECORD[0], {"delay": DATES - DATES[0]}, name="u").to_netcdf(tmp_path / "e", engine="scipy")
    with nptdms.TdmsWriter(tmp_path / "f") as file:
        file.write_segment(
            [nptdms.ChannelObject("g", "Time", DATES.to_numpy()), nptdms.ChannelObject("g", "u", RECORD[0])]
        )
    for path in tmp_path.iterdir():
        run = ps.read(path)
        assert run.record.values.ravel() == pytest.approx(RECORD[0]), path
        assert (run.time.step, run.attrs.get("warnings")) == (pytest.approx(0.002, rel=1e-4), None), path


@pytest.mark.parametrize("save", [npz, hdf5, mat])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("lines", ["t0", "0t", "nt01", "n0"])
def test_a_matrix_with_its_times_or_its_row_numbers(save, turned, lines, tmp_path):
    matrix = np.array([{"t": 4e-9 * TICKS, "n": TICKS + 1, "0": RECORD[0], "1": RECORD[1]}[one] for one in lines])
    save(tmp_path / "data", {"data": matrix if turned else matrix.T})
    run = ps.read(tmp_path / "data")
    assert run.record.values[0] == pytest.approx(RECORD[: 1 + ("1" in lines)])
    assert run.time.step == (4e-9 if "t" in lines else 1)
    assert "was taken as" in run.attrs["warnings"]


def test_a_matrix_of_many_shots_beside_their_times_or_their_numbers(rng, tmp_path):
    record = rng.normal(size=(30, 50))
    npz(tmp_path / "timed", {"data": np.c_[4e-9 * TICKS, record.T]})
    npz(tmp_path / "numbered", {"data": np.c_[np.arange(30), record], "outcome": record[:, 0]})
    npz(tmp_path / "listed", {"data": np.c_[np.repeat(range(30), 50), np.tile(4e-9 * TICKS, 30), record.ravel()]})
    for path in tmp_path.iterdir():
        assert ps.read(path).record.values[:, 0] == pytest.approx(record), path


def test_a_legend_names_the_columns_of_a_matrix(tmp_path):
    legend = np.array(["Time (us)", "Input 1 (V)", "Input 2 (mV)"], object)
    mat(tmp_path / "data", {"moku": {"data": np.c_[TICKS, RECORD[:2].T], "legend": legend}})
    run = ps.read(tmp_path / "data", record="Input 2")
    assert run.record.values.ravel() == pytest.approx(RECORD[1] / 1000)
    assert (run.time.step, run.attrs.get("warnings")) == (1e-6, None)


def test_times_may_come_second_or_once_for_each_channel(tmp_path):
    np.savetxt(tmp_path / "second", np.c_[RECORD[0], 1e-3 * TICKS])
    run = ps.read(tmp_path / "second")
    assert (run.record.values.ravel().tolist(), run.time.step) == (RECORD[0].tolist(), 1e-3)
    np.savetxt(tmp_path / "own", np.c_[TICKS, RECORD[0], TICKS + 3, RECORD[1]], header="t(ms) A t(ms) B")
    run = ps.read(tmp_path / "own")
    assert run.record.values[0] == pytest.approx(np.array([RECORD[0, 3:], RECORD[1, :-3]]))
    assert "B starts 3 samples after A" in run.attrs["warnings"]


@pytest.mark.parametrize(
    ("late", "told"), [(0.05, None), (0.4, "offset of 0.4 samples remains"), (-7, "7 samples before")]
)
def test_channels_that_start_apart(late, told, tmp_path):
    with nptdms.TdmsWriter(tmp_path / "data") as file:
        stamps = [np.datetime64("2024-01-01") + np.timedelta64(round(1000 * one), "us") for one in (0, late)]
        known = [{"wf_increment": 1e-3, "wf_start_time": one} for one in stamps]
        file.write_segment([nptdms.ChannelObject("g", f"c{n}", RECORD[n], known[n]) for n in (0, 1)])
    for options in ({}, {"dt": 1e-3}):
        run, shift = ps.read(tmp_path / "data", **options), -round(late)
        assert run.record.values[0] == pytest.approx(np.array([RECORD[0, : 50 - shift], RECORD[1, shift:]]))
        assert told in run.attrs["warnings"] if told else "warnings" not in run.attrs
