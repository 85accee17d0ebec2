import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postselect as ps

CODES = np.arange(-60, 60).reshape(3, 40)


def lecroy_bytes(codes, *, order="<", wide=True, prefix=b""):
    """A trace with a gain of 1/64 V, an offset of 0.25 V, and samples 2 ns apart from −10 ns."""
    samples = codes.astype(order + ("i2" if wide else "i1")).tobytes()
    triggers = bytes(16 * len(codes)) if len(codes) > 1 else b""
    head = bytearray(346)
    head[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3"
    struct.pack_into(order + "hh7i", head, 32, wide, order == "<", 346, 0, 0, len(triggers), 0, 0, len(samples))
    struct.pack_into(order + "4i", head, 116, codes.size, codes.shape[1], 0, codes.size - 1)
    struct.pack_into(order + "i", head, 144, len(codes))
    struct.pack_into(order + "ff", head, 156, 1 / 64, 0.25)
    struct.pack_into(order + "fd", head, 176, 2e-9, -1e-8)
    head[196:197], head[244:245] = b"V", b"S"
    return prefix + head + triggers + samples


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("prefix", [b"", b"C1:WF ALL,#9000000586"])
def test_segments_become_shots_in_volts(tmp_path, order, wide, prefix):
    (tmp_path / "trace.000").write_bytes(lecroy_bytes(CODES, order=order, wide=wide, prefix=prefix))
    run = ps.read(tmp_path / "trace.000")
    assert run.record.values[:, 0] == pytest.approx(CODES / 64 - 0.25)
    assert run.time.values[:2] == pytest.approx([-1e-8, -8e-9], rel=1e-9, abs=0)
    ps.write(run, tmp_path / "packed.nc")
    packed = ps.read(tmp_path / "packed.nc")
    assert packed.equals(run)
    assert packed.record.encoding["dtype"] == np.int16


@given(length=st.integers(8, 633))
def test_a_trace_cut_anywhere_is_refused(tmp_path_factory, length):
    path = tmp_path_factory.getbasetemp() / "cut.trc"
    path.write_bytes(lecroy_bytes(CODES)[:length])
    with pytest.raises(ps.InputError, match="cut off"):
        ps.read(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("wide", [True, False])
def test_the_old_template(tmp_path, order, wide):
    samples = CODES.astype(order + ("i2" if wide else "i1")).tobytes()
    head = bytearray(320)
    head[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_1_0"
    struct.pack_into(order + "hh4i", head, 32, wide, order == "<", 320, 0, 48, len(samples))
    struct.pack_into(order + "5i", head, 92, 120, 40, 0, 119, 3)
    struct.pack_into(order + "ff6xfd", head, 120, 1 / 64, 0.25, 2e-9, -1e-8)
    (tmp_path / "trace.000").write_bytes(head + bytes(48) + samples)
    run = ps.read(tmp_path / "trace.000")
    assert run.record.values[:, 0] == pytest.approx(CODES / 64 - 0.25)
    assert run.time.values[:2] == pytest.approx([-1e-8, -8e-9], rel=1e-9, abs=0)


def test_a_real_old_trace_crosses_its_trigger_level(real_data):
    """With ACQ_VERT_OFFSET taken as volts, it would stay 2.4 V below."""
    path = real_data / "lecroy-old/trace2.000"
    gain, offset, divisions, level = (struct.unpack_from("<f", path.read_bytes(), at)[0] for at in (120, 124, 290, 306))
    assert divisions * 8192 * gain == pytest.approx(offset)
    assert ps.read(path).record.min() < level < ps.read(path).record.max()
