"""Which sample belongs to which shot, channel and outcome."""

import itertools

import h5py
import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from qcodes import dataset

import postselect as ps

RNG = np.random.default_rng(0)
RECORD, OUTCOME = RNG.normal(size=(24, 20)).round(4), RNG.normal(size=24).round(4)
TIMES = 1e-6 * np.arange(20)


def assert_clean(run, shots=24):
    assert run.record.values[:, 0] == pytest.approx(RECORD[:shots])
    assert "outcome" not in run or run.outcome.values[:, 0] == pytest.approx(OUTCOME[:shots])


@pytest.mark.parametrize(
    ("name", "record"), [("shot{}", None), ("shot{}", "shot*"), ("day/rep_{}/ai0", "*/ai0"), ("x{}", "x*")]
)
def test_a_dataset_for_each_shot(name, record, tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        file.update({name.format(number): one for number, one in enumerate(RECORD)} | {"outcome": OUTCOME})
    run = ps.read(tmp_path / "data", record=record)
    assert_clean(run)
    assert ("outcome" in run, run.attrs.get("warnings")) == (True, None)


@pytest.mark.parametrize("attached", [False, True])
def test_a_group_for_each_shot_with_its_own_outcome(attached, tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        for number, (one, final) in enumerate(zip(RECORD, OUTCOME, strict=True)):
            group = file.create_group(f"shot {number}")
            group["signal"], group["time_us"] = one, TIMES * 1e6
            (group.attrs if attached else group)["outcome"] = final
    run = ps.read(tmp_path / "data")
    assert_clean(run)
    assert ("outcome" in run, run.time.step, run.attrs.get("warnings")) == (True, 1e-6, None)


@pytest.mark.parametrize(
    ("name", "shape", "right"), [("shot", (12, 2, 20), (12, 2, 20)), ("batch", (2, 12, 20), (24, 1, 20))]
)
def test_numbered_matrices_are_shots_of_channels_or_batches_of_shots(name, shape, right, tmp_path):
    np.savez(tmp_path / "data.npz", **{f"{name}{index}": one for index, one in enumerate(RECORD.reshape(shape))})
    assert ps.read(tmp_path / "data.npz", record=f"{name}*").record.values == pytest.approx(RECORD.reshape(right))


def test_the_numbers_and_stamps_of_the_shots_are_neither_signal_nor_clock(tmp_path):
    stamps = 1.7e9 + np.arange(24)
    np.savez(tmp_path / "beside.npz", signal=RECORD, shot_ids=np.arange(24), timestamps=stamps)
    np.savez(tmp_path / "within.npz", record=np.c_[stamps + RNG.random(24), RECORD])
    for path in tmp_path.iterdir():
        assert_clean(run := ps.read(path))
        assert run.time.units == "samples"


@pytest.mark.parametrize(
    "books",
    [
        {"trial": np.repeat(range(24), 20), "sample": np.tile(range(20), 24)},
        {"shot": np.repeat([f"no. {one}" for one in range(24)], 20)},
        {"t_us": np.tile(range(20), 24), "unix": 1.7e9 + np.arange(480) / 7, "kelvin": 4.2},
    ],
)
def test_the_columns_that_keep_a_lists_books(books, tmp_path):
    pd.DataFrame(books | {"v": RECORD.ravel()}).to_csv(tmp_path / "data", index=False)
    assert ps.read(tmp_path / "data").record.values == pytest.approx(RECORD[:, None])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_cells_and_structs_of_matlab(version, tmp_path):
    cells, structs = np.empty(24, object), np.empty(24, [("signal", object), ("outcome", object)])
    for number in range(24):
        cells[number], structs[number] = RECORD[number], (RECORD[number], OUTCOME[number])
    for name, variables in {"a": {"traces": cells, "outcome": OUTCOME}, "b": {"shots": structs}}.items():
        variables |= {"settings": {"dt_us": 1.0, "who": "bench"}, "spare": np.zeros((10, 0))}
        save = scipy.io.savemat if version == "5" else hdf5storage.savemat
        save(str(tmp_path / f"{name}.mat"), variables, **{} if version == "5" else {"store_python_metadata": False})
        run = ps.read(tmp_path / f"{name}.mat")
        assert_clean(run)
        assert ("outcome" in run, run.time.step, run.attrs.get("warnings")) == (True, 1e-6, None)


def test_the_indices_of_a_sparse_matrix_are_no_signal(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"trace": scipy.sparse.eye(9).tocsc()})
    hdf5storage.savemat(str(tmp_path / "new.mat"), {"gain": 2.0})
    with h5py.File(tmp_path / "new.mat", "a") as file:
        file.update({"trace/data": np.ones(9), "trace/ir": np.arange(9), "trace/jc": np.arange(10)})
        file["trace"].attrs.update({"MATLAB_class": np.bytes_("double"), "MATLAB_sparse": np.uint64(9)})
    for path in tmp_path.iterdir():
        with pytest.raises(ps.InputError, match="trace is sparse"):
            ps.read(path)


def write_trace(path, values):
    np.savetxt(path, np.c_[TIMES, values], delimiter=",", header="Time (s),Ampl (V)", comments="")


@pytest.mark.parametrize("name", ["C{}Trace{:05}.csv", "C{}--scan--{}.csv", "run{1}_ch{0}.csv", "Tek{1:03}CH{0}.csv"])
def test_a_file_for_each_channel_and_trigger(name, tmp_path):
    for shot, channel in itertools.product(range(12), (1, 2)):
        write_trace(tmp_path / name.format(channel, shot), RECORD[2 * shot + channel - 1])
    for paths in (tmp_path, sorted(tmp_path.iterdir())):
        run = ps.read(paths)
        assert run.record.values == pytest.approx(RECORD.reshape(12, 2, 20))
        assert (run.record.units, run.attrs.get("warnings")) == ("V", None)
    second = run.attrs["channels"].split(", ")[1]
    assert ps.read(tmp_path, record=second).record.values[:, 0] == pytest.approx(RECORD[1::2])
    (tmp_path / name.format(2, 11)).unlink()
    assert "last shot" in ps.read(tmp_path).attrs["warnings"]
    (tmp_path / name.format(2, 4)).unlink()
    with pytest.raises(ps.InputError, match=f"has no {second}"):
        ps.read(tmp_path)


@pytest.mark.parametrize("order", list(itertools.permutations(["repetition", "power", "time"])))
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_swept_dimension_becomes_the_label(order, engine, tmp_path):
    data = xr.Dataset(
        {
            "signal": (("repetition", "power", "time"), RECORD.reshape(8, 3, 20)),
            "outcome": (("power", "repetition"), OUTCOME.reshape(8, 3).T),
        },
        {"power": [-30, -20, -10], "time": ("time", TIMES, {"units": "s"})},
    )
    data.assign(signal=data.signal.transpose(*order)).to_netcdf(tmp_path / "data", engine=engine)
    for options in ({}, {"label": "power"}):
        run = ps.read(tmp_path / "data", **options)
        rows = [RECORD[:, 0].tolist().index(one) for one in run.record.values[:, 0, 0]]
        assert run.record.values[:, 0] == pytest.approx(RECORD[rows])
        assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[rows])
        assert run.label.values.tolist() == [-30 + 10 * (row % 3) for row in rows]


def test_four_axes_load_once_they_are_named(tmp_path):
    np.savez(
        tmp_path / "data.npz",
        signal=RECORD.reshape(3, 4, 2, 20),
        bias=[0.1, 0.2, 0.4],
        outcome=OUTCOME[:12].reshape(3, 4),
    )
    with pytest.raises(ps.InputError, match="--axes power,shot,site,time"):
        ps.read(tmp_path / "data.npz", record="signal")
    run = ps.read(tmp_path / "data.npz", record="signal", axes="bias,shot,site,time")
    assert run.record.values == pytest.approx(RECORD.reshape(12, 2, 20))
    assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[:12])
    assert run.label.values == pytest.approx(np.repeat([0.1, 0.2, 0.4], 4))


def test_plottr_keeps_a_row_of_each_field_for_each_shot(tmp_path):
    fields = {
        "rep": np.arange(24) // 2,
        "flux": np.tile([0.5, 0.7], 12),
        "time": np.tile(TIMES * 1e9, (24, 1)),
        "s": RECORD,
    }
    with h5py.File(tmp_path / "data.ddh5", "w") as file:
        file.update({f"data/{name}": values for name, values in fields.items()})
        file["data/time"].attrs["unit"], file["data/s"].attrs["axes"] = "ns", np.array([b"rep", b"flux", b"time"])
    run = ps.read(tmp_path / "data.ddh5")
    assert_clean(run)
    assert (run.time.step, run.label.values.tolist()) == (1e-6, fields["flux"].tolist())


@pytest.mark.parametrize("paramtype", ["array", "numeric"])
def test_a_qcodes_sweep_that_was_interrupted(paramtype, tmp_path):
    connection = dataset.connect(tmp_path / "lab.db")
    measurement = dataset.Measurement(dataset.load_or_create_experiment("lab", "chip", conn=connection))
    for name in ("power", "rep"):
        measurement.register_custom_parameter(name)
    measurement.register_custom_parameter("time", unit="s", paramtype=paramtype)
    measurement.register_custom_parameter("signal", setpoints=["power", "rep", "time"], paramtype=paramtype)
    measurement.register_custom_parameter("outcome", setpoints=["power", "rep"])
    with measurement.run() as saver:
        for shot, length in enumerate([20] * 23 + [7]):
            where = ("power", shot // 8 - 9), ("rep", shot % 8)
            saver.add_result(*where, ("time", TIMES[:length] + 1e-8 * RNG.random()), ("signal", RECORD[shot, :length]))
            if shot < 22:
                saver.add_result(*where, ("outcome", OUTCOME[shot]))
    connection.close()
    run = ps.read(tmp_path / "lab.db")
    assert_clean(run, 22)
    assert run.label.values.tolist() == [shot // 8 - 9 for shot in range(22)]
    assert "incomplete" in run.attrs["warnings"]


@pytest.mark.parametrize("clock", ["restarts", "runs on", "jumps", "outermost", "none"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_long_list(clock, kind, tmp_path):
    table = pd.DataFrame({"shot": np.repeat(range(24), 20), "t_s": np.tile(TIMES, 24), "u": RECORD.ravel()})
    table = table.assign(outcome=np.repeat(OUTCOME, 20))
    table = {
        "runs on": table.assign(t_s=1e-6 * np.arange(480)),
        "jumps": table.assign(t_s=table.t_s + 1e-3 * table.shot).drop(columns="shot"),
        "outermost": table.sort_values(["t_s", "shot"]),
        "none": table.drop(columns="t_s"),
    }.get(clock, table)
    getattr(table, f"to_{kind}")(tmp_path / "data", index=False)
    run = ps.read(tmp_path / "data")
    assert_clean(run)
    assert ("outcome" in run, run.time.step) == (True, 1 if clock == "none" else 1e-6)


def test_a_long_list_with_a_column_for_the_channel(tmp_path):
    cube = xr.DataArray(RECORD.reshape(12, 2, 20), {"shot": range(12), "channel": ["A", "B"], "t_s": TIMES}, name="u")
    for order in (["shot", "channel", "t_s"], ["shot", "t_s", "channel"], ["channel", "shot", "t_s"]):
        cube.to_dataframe(dim_order=order).to_csv(tmp_path / "data")
        run = ps.read(tmp_path / "data")
        assert run.record.values == pytest.approx(cube.values)
        assert run.attrs["channels"] == "A, B"


@pytest.mark.parametrize("layout", ["rows", "list", "two files"])
@pytest.mark.parametrize("table", ["alike", "otherwise", "from one", "unnumbered"])
def test_outcomes_and_labels_follow_the_numbers_of_the_records(layout, table, tmp_path):
    order = np.append(RNG.permutation(12), 12 + RNG.permutation(12))
    records = pd.DataFrame(RECORD[order]).add_prefix("sample_")
    records.insert(0, "shot", order % 12 if layout == "two files" else order)
    if layout == "list":
        records = pd.DataFrame({"shot": order.repeat(20), "time": np.tile(TIMES, 24), "signal": RECORD[order].ravel()})
    parts = [records[:12], records[12:]] if layout == "two files" else [records]
    for index, part in enumerate(parts):
        part.to_csv(tmp_path / f"part{index}.csv", index=False)
    own = order if table in ("alike", "unnumbered") else RNG.permutation(24)
    columns = {"shot": own + (table == "from one"), "outcome": OUTCOME[own], "label": own % 3}
    pd.DataFrame(columns).iloc[:, int(table == "unnumbered") :].to_csv(listed := tmp_path / "listed.csv", index=False)
    run = ps.read(sorted(tmp_path.glob("part*")), outcome=listed, label=listed)
    assert run.record.values[:, 0] == pytest.approx(RECORD[order])
    assert run.outcome.values[:, 0] == pytest.approx(OUTCOME[order])
    assert run.label.values.tolist() == (order % 3).tolist()


@pytest.mark.parametrize("column", [0, 2])
def test_a_bad_cell_in_the_first_row_is_named(column, tmp_path):
    table = pd.DataFrame(RECORD.astype(object)).add_prefix("sample_").assign(outcome=OUTCOME)
    table.iloc[0, column] = "#DIV/0!"
    table.to_csv(tmp_path / "shots.csv", index=False)
    with pytest.raises(ps.InputError, match=f"no number, at line 2, field {column + 1}"):
        ps.read(tmp_path / "shots.csv")
