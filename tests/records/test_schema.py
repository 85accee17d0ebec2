import numpy as np
import pytest

import postselect as ps

RECORD, OUTCOME = np.arange(24.0).reshape(4, 6), np.arange(4.0)


def with_value(array, index, value):
    changed = array.copy()
    changed[index] = value
    return changed


@pytest.mark.parametrize(("shape", "stored"), [((6,), (1, 1, 6)), ((4, 6), (4, 1, 6)), ((4, 2, 6), (4, 2, 6))])
def test_site_is_always_there(shape, stored):
    assert ps.make_run(np.zeros(shape), dt=1).record.shape == stored


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"record": with_value(RECORD, (2, 3), np.nan)}, "record holds NaN at shot 2, site 0, sample 3"),
        ({"outcome": with_value(OUTCOME, 1, np.inf)}, "outcome holds an infinite value at shot 1"),
        ({"record": RECORD.T}, r"outcome must have shape \(6,\)"),
        ({"record": [[1, 2], [3]]}, "rectangular"),
        ({"record": np.zeros((4, 1, 1, 6))}, "must be shaped"),
        ({"record": np.zeros((4, 0))}, "empty"),
        ({"record": np.ma.masked_equal(RECORD, 3)}, "masked"),
        ({"dt": 0}, "dt"),
        ({"angle": [0, 1]}, "angle"),
        ({"lattice_shape": (2, 2)}, "lattice_shape"),
    ],
)
def test_bad_arrays_are_refused_by_name(arguments, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.make_run(**{"record": RECORD, "outcome": OUTCOME, "dt": 0.1} | arguments)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: run.drop_vars("record"), "called record"),
        (lambda run: run.transpose("time", ...), "dimensions"),
        (lambda run: run.assign_coords(time=[0, 1, 2, 4, 5, 6.0]), "uneven.*after sample 2"),
        (lambda run: run.assign_attrs(format_version=99), "Upgrade"),
        (lambda run: run.record, "xarray.Dataset"),
    ],
)
def test_broken_datasets_are_refused(change, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.check_run(change(ps.make_run(RECORD, OUTCOME, dt=0.1)))
