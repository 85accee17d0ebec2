"""Round trips through each format, written by its own library wherever there is one."""

import struct
import tempfile
from pathlib import Path

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tm_data_types as tek
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from qcodes import dataset

import postselect as ps

DT, STEP = 2e-6, 2.0**-9
WRITERS = {}


def writer(function):
    """Each stores records (shot, time) in volts, and returns the options that reading needs."""
    WRITERS[function.__name__] = function
    return function


def times_of(record):
    return DT * np.arange(record.shape[1])


@writer
def own(path, record):
    ps.write(ps.make_run(record, dt=DT, units="V"), path)


@writer
def npy(path, record):
    with path.open("wb") as stream:
        np.save(stream, np.asfortranarray(record).astype(">f8"))
    return {"dt": DT}


@writer
def npz(path, record):
    with path.open("wb") as stream:
        np.savez(stream, signal=record.T, t=times_of(record))
    return {"axes": "time,shot"}


@writer
def mat5(path, record):
    scipy.io.savemat(
        path, {"scope": {"record": record, "Fs": 1 / DT, "note": "text"}}, appendmat=False, do_compression=True
    )


@writer
def mat4(path, record):
    scipy.io.savemat(path, {"record": record, "Tinterval": DT}, appendmat=False, format="4")


@writer
def parquet_lists(path, record):
    table = pd.DataFrame({"shot": range(len(record)), "signal": list(record)})
    table.attrs["dt"] = DT
    table.to_parquet(path)


@writer
def xlsx(path, record):
    table = pd.DataFrame(
        {f"shot {index}": one for index, one in enumerate(record)}, pd.Index(times_of(record), name="t/s")
    )
    with path.open("wb") as stream:
        table.to_excel(stream, engine="openpyxl")


@writer
def mat73(path, record):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in (("record", record.T), ("dt", [[DT]])):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def labelled(record):
    coords = {"t": ("t", times_of(record) * 1e6, {"units": "us"})}
    return xr.Dataset({"homodyne": (("t", "repetition"), record.T * 1e3, {"units": "mV"})}, coords)


@writer
def netcdf4(path, record):
    labelled(record).to_netcdf(path, engine="h5netcdf")


@writer
def netcdf3(path, record):
    labelled(record).to_netcdf(path, engine="scipy")


@writer
def hdf5(path, record):
    with h5py.File(path, "w") as file:
        file.create_dataset("day 1/record", data=record, compression="gzip").parent.attrs["sample_rate"] = 1 / DT


@writer
def labber(path, record):
    with h5py.File(path, "w") as file:
        file["Traces/Scope - Ch1"], file["Traces/Scope - Ch1_t0dt"] = record.T[:, None], [[0, DT]]


@writer
def keysight_hdf5(path, record):
    with h5py.File(path, "w") as file:
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update({"XInc": DT, "XOrg": 0.0, "YInc": STEP, "YOrg": 1.0, "YUnits": np.bytes_("Volt")})
        for number, segment in enumerate(record, 1):
            group[f"Channel 1 Seg{number}Data"] = ((segment - 1) / STEP).astype(np.int16)


@writer
def keysight_bin(path, record):
    def waveform(values):
        head = struct.pack(
            "<5if3d2i16s16s24s16sdI", 140, 1, 1, len(values), 1, 0, 0, DT, 0, 2, 1, b"", b"", b"DSO", b"1", 0, 1
        )
        return head + struct.pack("<ihhi", 12, 1, 4, 4 * len(values)) + values.astype("<f4").tobytes()

    body = b"".join(map(waveform, record))
    path.write_bytes(b"AG10" + struct.pack("<ii", 12 + len(body), len(record)) + body)


@writer
def fastframe(path, record):
    frames = tek.FastFrameAnalogWaveform.create_fastframe(
        *record.shape, x_axis_spacing=DT, y_axis_spacing=STEP, trigger_index=0
    )
    for index, row in enumerate(record):
        frames.fill_frame(index, (row / STEP).astype(np.int16))
    tek.write_file(str(path.with_suffix(".wfm")), frames)
    path.with_suffix(".wfm").rename(path)


@writer
def isf(path, record):
    data = (record.ravel() / STEP + 30000).astype("<u2").tobytes()
    head = f':WFMPRE:BYT_NR 2;BN_FMT RP;BYT_OR LSB;NR_PT {record.size};XINCR {DT};XUNIT "s";YMULT {STEP};YOFF 30000;'
    path.write_bytes(f"{head}:CURVE #8{len(data):08d}".encode() + data)
    return {"shot_length": record.shape[1]}


@writer
def tdms(path, record):
    with nptdms.TdmsWriter(path) as file:
        for index, row in enumerate(record):
            file.write_segment(
                [nptdms.ChannelObject(f"shot {index}", "ai0", row, {"wf_increment": DT, "unit_string": "Volts"})]
            )
    return {"record": "*/ai0", "axes": "shot,time"}


def measured(path, record, paramtype):
    connection = dataset.connect(path)
    measurement = dataset.Measurement(dataset.load_or_create_experiment("lab", "chip", conn=connection))
    measurement.register_custom_parameter("shot")
    measurement.register_custom_parameter("delay", unit="s", paramtype=paramtype)
    measurement.register_custom_parameter("signal", unit="V", setpoints=["shot", "delay"], paramtype=paramtype)
    with measurement.run() as saver:
        for shot, row in enumerate(record):
            saver.add_result(("shot", shot), ("delay", times_of(record)), ("signal", row))
    return connection, saver.dataset


@writer
def qcodes_arrays(path, record):
    measured(path, record, "array")[0].close()


@writer
def qcodes_rows(path, record):
    measured(path, record, "numeric")[0].close()


def exported(path, record, kind):
    connection, data = measured(path.with_name("lab.db"), record, "numeric")
    data.export(kind, path.parent)
    Path(data.export_info.export_paths["nc" if kind == "netcdf" else kind]).rename(path)
    connection.close()


@writer
def qcodes_netcdf(path, record):
    exported(path, record, "netcdf")


@writer
def qcodes_csv(path, record):
    exported(path, record, "csv")


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6)
@given(shots=st.integers(2, 12), samples=st.integers(13, 60), seed=st.integers(0, 2**32 - 1))
def test_a_round_trip_whatever_the_file_is_called(name, shots, samples, seed):
    record = STEP * np.random.default_rng(seed).integers(-2000, 2000, (shots, samples))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.xyz"
        options = WRITERS[name](path, record) or {}
        before = sorted(Path(folder).iterdir()), path.read_bytes()
        run = ps.read(path, **options)
        assert (sorted(Path(folder).iterdir()), path.read_bytes()) == before
        ps.write(run, path.with_name("run.nc"))
        stored = ps.read(path.with_name("run.nc"))
    for one in (run, stored):
        assert one.record.values[:, 0] == pytest.approx(record)
        assert one.time.values == pytest.approx(times_of(record))


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("qcodes_csv", "tdms")])
@pytest.mark.parametrize("share", [0.3, 0.7])
def test_a_file_that_is_cut_off_is_refused(name, share, tmp_path):
    path = tmp_path / "data.xyz"
    options = WRITERS[name](path, STEP * np.random.default_rng(0).integers(-2000, 2000, (3, 900))) or {}
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ps.InputError, match=r"data\.xyz.*(cut off|not a whole)"):
        ps.read(path, **options)


def test_headers_that_claim_too_much_are_refused_before_anything_is_allocated(tmp_path):
    with h5py.File(tmp_path / "empty.h5", "w") as file:
        file.create_dataset("record", (1000, 1000), float, chunks=(10, 1000))[500:520] = 1
    with pytest.raises(ps.InputError, match="only 2% of it was ever written"):
        ps.read(tmp_path / "empty.h5")
    with (tmp_path / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(ps.InputError, match="claims 8 TB, but holds 0 bytes"):
        ps.read(tmp_path / "huge.npy")


def test_a_run_that_other_code_wrote_keeps_its_own_unit_of_time(tmp_path):
    run = ps.make_run(np.ones((3, 8)), [1, 2, 3], dt=0.5, time_units="1/Gamma").drop_attrs(deep=False)
    run.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    assert ps.read(tmp_path / "run.nc").identical(run)


def test_a_database_with_two_runs_lists_them(tmp_path):
    records = np.random.default_rng(1).normal(size=(2, 3, 20))
    for record in records:
        qcodes_arrays(tmp_path / "lab.db", record)
    with pytest.raises(ps.InputError, match=r"1/signal \(3, 1, 20\), 2/signal.*--record"):
        ps.read(tmp_path / "lab.db")
    assert ps.read(tmp_path / "lab.db", record="2/signal").record.values[:, 0] == pytest.approx(records[1])


REAL = {
    "levitated/CH1_RUN00000001_REPEAT0000.raw": ((1, 1, 250_002), 4e-7, [0.56, 0.56, 0.56, 0.52]),
    "lecroy/pulse.trc": ((1, 1, 502), 1e-9, [-0.02395904, 0.008039679]),
    "lecroy/pulse_sequence.trc": ((20, 1, 502), 1e-9, [0.008039679, 0.0400384]),
    **{
        f"tektronix/analog_waveform.{end}": ((1, 1, 50_000), 4e-11, [-0.148, -0.148, -0.152])
        for end in ("wfm", "csv", "mat")
    },
    **{f"tektronix/iq_waveform.{end}": ((1, 2, 3625), 8.00003e-7, [0.1625]) for end in ("wfm", "mat")},
    "tektronix-isf/T0000CH1.ISF": ((1, 1, 1_250_000), 8e-9, [0.9, 0.9]),
    "keysight-bin/agilent_1.bin": ((1, 1, 2000), 5e-7, [1.849246, 1.889447]),
    "keysight-bin/agilent_2.bin": ((1, 1, 20_000), 1e-9, [-2.763819]),
    "keysight-csv/scope_0.csv": ((1, 2, 2000), 1e-9, [-402.01005e-6]),
    **{f"rigol/DS2072A-9.{end}": ((1, 1, 14_000), 5e-7, [-1.36, -1.28]) for end in ("wfm", "csv")},
    "rigol/DS1054Z-A.csv": ((1, 4, 1200), 5e-10, [3.28, 3.28, 3.20]),
    "rigol/DHO824-ch12.bin": ((1, 2, 10_000), 4e-7, [0.10866, 0.15448]),
    "lecroy-old/trace2.000": ((1, 1, 5002), 1e-9, [-0.030457]),
    **{
        f"rohde-schwarz/rs_rtp_02.{end}": ((1, 2, 4000), 1.25e-6, [-0.031620555, 0])
        for end in ("bin", "Wfm.bin", "Wfm.csv")
    },
    "yokogawa/test_scope_raw.csv": ((1, 2, 1250), 8e-7, [0.000241, 0.000081]),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files_convert_to_their_known_values(name, real_data, cli):
    shape, step, first = REAL[name]
    assert cli("convert -o run.nc", real_data / name).status == 0
    with xr.open_dataset("run.nc") as run:
        assert (run.record.shape, run.record.units, run.time.units) == (shape, "V", "s")
        assert np.diff(run.time) == pytest.approx(step, rel=2e-6)
        assert run.record.values[0, 0, : len(first)] == pytest.approx(first, rel=2e-6, abs=5e-7)


def test_real_files_that_need_a_word(real_data, cli):
    quantify = real_data / "quantify/dataset.hdf5"
    for line, file, message in [
        ("", real_data / "lecroy/header.trc", "cut off"),
        ("", quantify, "y0 (500,), y1 (500,). Choose with --record"),
        ("--record y0", quantify, "--dt"),
    ]:
        reply = cli(f"convert -o run.nc {line}", file)
        assert (reply.status, message in reply.err) == (2, True)
    assert ps.read(quantify, record="y0", dt=1).record[0, 0, 0] == pytest.approx(0.01585245)
    triples = ps.read(next(real_data.glob("transmon/*.hdf5")), record="raw w0", shot_length=3)
    assert (triples.record.shape, triples.record.units, triples.time.units) == ((8188, 1, 3), "V", "samples")
    assert ps.read(real_data / "qubit/even_init.mat").record.shape == (1000, 1, 20)
    assert ps.read(real_data / "tektronix/iq_waveform.wfm").record[0, 1, 0] == pytest.approx(-0.14828125)
