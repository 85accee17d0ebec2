"""Each width, sign and byte order of the binary formats, against the maker's library where there is one."""

import struct
import wave

import numpy as np
import pytest
import sigmf
import tm_data_types as tek
from tm_data_types.helpers.enums import CurveFormatsVer3

import postselect as ps

CODES = np.random.default_rng(0).integers(-100, 100, 240)


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "i4", "u4", "u8", "f4", "f8"])
@pytest.mark.parametrize("order", "<>")
def test_tektronix_waveforms(kind, order, tmp_path):
    """The library writes 16 bits. Its own tables give the code of each other type, and the bytes are then replaced."""
    codes = (CODES + 128 * (kind[0] == "u")).astype(order + kind)
    waveform = tek.AnalogWaveform()
    waveform.y_axis_values = np.zeros(codes.nbytes // 2, np.int16)
    waveform.y_axis_spacing, waveform.y_axis_offset, waveform.x_axis_spacing = 0.008, 0.25, 2e-9
    tek.write_file(str(tmp_path / "a.wfm"), waveform)
    data = bytearray((tmp_path / "a.wfm").read_bytes())
    name = {"i": "INT", "u": "UINT", "f": "FP"}[kind[0]] + str(8 * codes.itemsize)
    data[15], first = codes.itemsize, int.from_bytes(data[16:20], "little")
    struct.pack_into("<i", data, 240, CurveFormatsVer3[f"EXPLICIT_{name}"].value)
    data[first : first + codes.nbytes] = codes.tobytes()
    if order == ">":
        data[:2] = b"\xf0\xf0"
        for place, size in [
            (16, 4),
            (168, 8),
            (176, 8),
            (240, 4),
            (244, 4),
            (122, 4),
            (488, 8),
            (496, 8),
            *((n, 4) for n in range(818, 838, 4)),
        ]:
            data[place : place + size] = data[place : place + size][::-1]
    (tmp_path / "a.wfm").write_bytes(data)
    run = ps.read(tmp_path / "a.wfm")
    assert run.record.values.ravel() == pytest.approx(0.008 * codes.astype(float) + 0.25, abs=1e-6)
    assert run.time.step == 2e-9


@pytest.mark.parametrize("ending", ["wfm", "mat"])
def test_a_tone_in_i_and_q_keeps_its_frequency(ending, real_data):
    theirs = tek.read_file(str(real_data / "tektronix/iq_waveform.wfm"))
    run = ps.read(real_data / f"tektronix/iq_waveform.{ending}")
    assert 1 / run.time.step == pytest.approx(theirs.meta_info.iq_sample_rate, rel=1e-5)


def test_tektronix_i_and_q_take_turns(tmp_path):
    waveform = tek.IQWaveform()
    waveform.meta_info = tek.IQWaveformMetaInfo(
        iq_center_frequency=1e6, iq_fft_length=64, iq_resolution_bandwidth=1e3, iq_span=1e6, iq_window_type="Rectangle"
    )
    waveform.interleaved_iq_axis_values, waveform.iq_axis_spacing, waveform.x_axis_spacing = (
        CODES.astype(np.int16),
        0.01,
        4e-7,
    )
    tek.write_file(str(tmp_path / "a.wfm"), waveform)
    run = ps.read(tmp_path / "a.wfm")
    theirs = tek.read_file(str(tmp_path / "a.wfm")).normalized_vertical_values
    assert run.record.values[0] == pytest.approx(np.array([theirs.real, theirs.imag]))
    assert run.time.step == 8e-7


@pytest.mark.parametrize(("form", "kind"), [("RI", "i1"), ("RP", "u1"), ("RI", "i2"), ("RP", "u2"), ("FP", "f4")])
@pytest.mark.parametrize("order", ["MSB", "LSB"])
def test_isf(form, kind, order, tmp_path):
    data = (
        (CODES + 100).astype("<>"[order == "MSB"] + kind) if form == "RP" else CODES.astype("<>"[order == "MSB"] + kind)
    )
    head = f":WFMP:BYT_N {data.itemsize};BN_F {form};BYT_O {order};XIN 1e-6;XZE 1e-5;"
    head += "PT_O 4;PT_OR LINEAR;YMU 0.5;YOF 8;YZE 3;"
    (tmp_path / "a").write_bytes(f"{head}:CURV #4{data.nbytes:04}".encode() + data.tobytes())
    run = ps.read(tmp_path / "a")
    assert run.record.values.ravel() == pytest.approx(0.5 * (data.astype(float) - 8) + 3)
    assert float(run.time[4]) == pytest.approx(1e-5)


def test_rigols_binary_files_against_the_scopes_own_text(real_data):
    binary, text = (ps.read(real_data / f"rigol/DS2072A-9.{end}") for end in ("wfm", "csv"))
    assert binary.record.values == pytest.approx(text.record.values, abs=1e-6)
    binary, text = (ps.read(real_data / f"rigol/DS1054Z-ch1SquareCH2Uart.{end}") for end in ("wfm", "csv"))
    assert np.percentile(text.record[0, 0], [10, 90]) == pytest.approx([0.02, 2.94], abs=0.01)
    swings = [np.ptp(np.percentile(one.record[0, 0], [10, 90])) for one in (binary, text)]
    assert swings[0] == pytest.approx(swings[1], rel=0.16)
    assert "approximate" in binary.attrs["warnings"]


def rohde_schwarz_settings(ending, **settings):
    if ending == "csv":
        return "".join(
            f"{key}:{':'.join(map(str, [len(one), *one] if isinstance(one, list) else [one]))}:\n"
            for key, one in settings.items()
        )
    values = {
        key: " ".join(f'I_{n}="{v}"' for n, v in enumerate(one)) if isinstance(one, list) else f'Value="{one}"'
        for key, one in settings.items()
    }
    return '<Database SaveItemType="Data">' + "".join(f'<Prop Name="{key}" {one}/>' for key, one in values.items())


@pytest.mark.parametrize(("code", "kind"), [(0, "i1"), (1, "<i2"), (4, "<f4")])
@pytest.mark.parametrize("ending", ["bin", "csv"])
def test_rohde_schwarz_segments_of_two_channels(code, kind, ending, tmp_path):
    codes = CODES.reshape(3, 40, 2).astype(kind)
    settings = {
        "Resolution": 1e-9,
        "SignalRecordLength": 32,
        "SignalHardwareRecordLength": 40,
        "LeadingSettlingSamples": 6,
    }
    settings |= {"NumberOfAcquisitions": 3, "TimestampState": "On", "SignalFormat": "FLOAT" if code == 4 else "INT8BIT"}
    settings |= {"VerticalDivisionCount": 10, "NofQuantisationLevels": 253, "MultiChannelExport": "On"}
    each = {
        "ExportState": ["On", "Off", "On"],
        "Source": ["Ch1Wfm1", "None", "Ch3Wfm1"],
        "VerticalScale": [0.5, 0, 0.1],
    }
    each |= {"VerticalOffset": [1, 0, 0], "VerticalPosition": [0, 0, 2]}
    settings |= {f"MultiChannel{key}": one for key, one in each.items()}
    (tmp_path / f"a.{ending}").write_text(rohde_schwarz_settings(ending, **settings))
    if ending == "bin":
        data = struct.pack("<II", code, 40) + b"".join(struct.pack("<d", -0.5) + one.tobytes() for one in codes)
    else:
        data = "".join("-0.5\n" + "".join(f"{a};{b}\n" for a, b in one) for one in codes).encode()
    (tmp_path / f"a.Wfm.{ending}").write_bytes(data)
    volts = codes if code == 4 else codes * np.array([5, 1]) / 253 + [1, -0.2]
    for path in (tmp_path, *tmp_path.iterdir()):
        run = ps.read(path)
        assert run.record.values == pytest.approx(volts[:, 6:38].swapaxes(1, 2))
        assert (run.attrs["channels"], run.time.step, run.attrs.get("warnings")) == ("CH1, CH3", 1e-9, None)
    (tmp_path / f"a.Wfm.{ending}").write_bytes(data[:-30])
    assert "announces 3 shots, and holds 2" in ps.read(tmp_path).attrs["warnings"]


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav(width, tmp_path):
    frames = b"".join(int(one + 128 * (width == 1)).to_bytes(width, "little", signed=width > 1) for one in CODES)
    with wave.open(str(tmp_path / "a"), "wb") as file:
        file.setparams((2, width, 48_000, 0, "NONE", ""))
        file.writeframes(frames)
    run = ps.read(tmp_path / "a")
    assert run.record.values[0] * 2.0 ** (8 * width - 1) == pytest.approx(CODES.reshape(-1, 2).T)
    assert 1 / run.time.step == pytest.approx(48_000)


@pytest.mark.parametrize(
    "kind", ["rf32_le", "cf32_be", "rf64_le", "ri16_be", "ci16_le", "ru16_le", "cu8", "ci8", "ci32_le"]
)
def test_sigmf_against_its_library(kind, tmp_path):
    dtype = np.dtype(f"{'>' if kind.endswith('be') else '<'}{kind[1]}{int(kind[2:].partition('_')[0]) // 8}")
    (CODES + 100 * (dtype.kind == "u")).astype(dtype).tofile(tmp_path / "a.sigmf-data")
    theirs = sigmf.SigMFFile(
        data_file=tmp_path / "a.sigmf-data", global_info={"core:datatype": kind, "core:sample_rate": 2e6}
    )
    theirs.add_capture(0)
    theirs.tofile(tmp_path / "a.sigmf-meta")
    theirs.archive(tmp_path / "b.sigmf")
    samples = theirs.read_samples()
    for path in tmp_path.iterdir():
        run = ps.read(path)
        assert run.record.values[0] == pytest.approx(
            np.array([samples.real, samples.imag][: 1 + (kind[0] == "c")]), rel=1e-6
        )
        assert run.time.step == 5e-7


@pytest.mark.parametrize(("spec", "kind"), [("int16", "<i2"), (">i4", ">i4"), ("float32", "<f4"), ("INT8", "i1")])
def test_raw_samples(spec, kind, tmp_path):
    (tmp_path / "a").write_bytes(b"head" + CODES.astype(kind).tobytes())
    run = ps.read(tmp_path / "a", raw=f"{spec}, skip=4, channels=3")
    assert run.record.values[0] == pytest.approx(CODES.reshape(-1, 3).T)
    pairs = ps.read(tmp_path / "a", raw=f"{spec[:-2] if spec[0] == '>' else ''}c{spec.lstrip('>')},skip=4")
    assert (pairs.record.values[0].tolist(), pairs.attrs["iq"]) == (CODES.reshape(-1, 2).T.tolist(), 1)
    assert "no whole sample" in ps.read(tmp_path / "a", raw=f"{spec},skip=4,channels=7").attrs["warnings"]
    with pytest.raises(ps.InputError, match="raw must be a type"):
        ps.read(tmp_path / "a", raw=f"{spec},channels=0")


def test_long_raw_channels_stay_on_disk(rng, tmp_path):
    codes = rng.integers(-100, 100, (2**22 + 9, 2), np.int8)
    codes.tofile(tmp_path / "a")
    run = ps.read(tmp_path / "a", raw="int8,channels=2")
    assert np.array_equal(run.record[0, :, -99:], codes[-99:].T)
    codes[:9].tofile(tmp_path / "a")
    with pytest.raises(ps.InputError, match="has changed"):
        run.record.load()


@pytest.mark.parametrize("kind", ["u1", "<i2", ">i2", "<f4", "<f8"])
@pytest.mark.parametrize("spread", [3, 30])
def test_binary_of_no_known_format_is_not_taken_for_text(kind, spread, rng, tmp_path):
    """Codes near 50 are digits, commas and points."""
    rng.normal(50, spread, 20_000).clip(0, 255).astype(kind).tofile(tmp_path / "a.csv")
    with pytest.raises(ps.InputError, match="--raw"):
        ps.read(tmp_path / "a.csv")
