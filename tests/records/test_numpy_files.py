import numpy as np
import pytest

import postselect as ps

RNG = np.random.default_rng(0)
RECORD, OUTCOME = RNG.normal(size=(5, 40)), RNG.normal(size=5)


@pytest.fixture
def saved(tmp_path):
    def save(name="data.npz", **arrays):
        with (tmp_path / name).open("wb") as stream:
            np.savez_compressed(stream, **arrays)
        return tmp_path / name

    return save


@pytest.mark.parametrize("clock", [{"dt": 2e-6}, {"time": 2e-6 * np.arange(40)}, {"time": 2e-6 * np.arange(41)}])
def test_arrays_with_the_usual_names_need_no_option(saved, clock):
    run = ps.read(saved("odd.name", record=RECORD, outcome=OUTCOME, **clock))
    assert run.equals(ps.make_run(RECORD, OUTCOME, dt=2e-6))


def test_other_names_are_listed_and_can_be_chosen(saved):
    path = saved(volts=RECORD, final=OUTCOME)
    with pytest.raises(ps.InputError, match=r"volts \(5, 40\), final \(5,\).*--record"):
        ps.read(path)
    assert "--outcome final" in ps.read(path, record="volts").attrs["warnings"]
    assert ps.read(path, record="volts", outcome="final", dt=1).equals(ps.make_run(RECORD, OUTCOME, dt=1))


def test_pickles_are_never_loaded(saved):
    with pytest.raises(ps.InputError, match="pickled"):
        ps.read(saved(record=np.array([[1], [2, 3]], dtype=object)))


def test_a_cut_archive_is_named(saved):
    path = saved(record=RECORD)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ps.InputError, match=r"data\.npz.*cut off"):
        ps.read(path)


def test_files_join_in_order_unless_they_differ_or_repeat(saved):
    first, second = (saved(f"{k}.npz", record=RECORD + k, outcome=OUTCOME + k, dt=1) for k in (0, 1))
    assert ps.read([first, second]).outcome.values[:, 0] == pytest.approx(np.append(OUTCOME, OUTCOME + 1))
    with pytest.raises(ps.InputError, match="same shot"):
        ps.read([first, first])
    with pytest.raises(ps.InputError, match="sample interval"):
        ps.read([first, saved(record=-RECORD, outcome=OUTCOME, dt=2)])
