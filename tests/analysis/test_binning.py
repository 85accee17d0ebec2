import numpy as np
import pytest
from reference import within

import postselect as ps


@pytest.fixture(scope="module")
def result():
    return ps.analyze(ps.simulate(ps.Oscillator(), shots=10_000, dt=0.2, seed=11).run)


def test_one_bin_is_no_postselection(result):
    assert result.binned(1).variance.value == pytest.approx(float(result.run.outcome.var(ddof=1)))


@pytest.mark.parametrize("bins", [14, 20, 40, 100])
def test_bins_add_a_twelfth_of_their_width_squared(result, bins):
    width = np.ptp(result.estimator.values) / bins
    assert within(result.binned(bins).variance, 0.394958 + width**2 / 12)
    assert result.convergence.variance.sel(bins=bins) == result.binned(bins).variance.value


def test_the_ensembles_share_out_the_shots(result):
    binning = result.binned(12)
    ensembles = [binning.ensemble(index) for index in range(12)]
    assert sorted(np.concatenate([one.shot for one in ensembles])) == list(range(10_000))
    middle, row = ensembles[6], binning.table.isel(bin=6)
    estimator = result.estimator.values[middle.shot]
    assert row.lower <= estimator.min() <= estimator.max() <= row.upper
    assert float(row.variance) == pytest.approx(float(middle.outcome.var(ddof=1)))
    assert np.array_equal(middle.record, result.run.record.values[middle.shot])
