import json

import numpy as np
import pytest
import qcodes.station

import postselect as ps
from postselect.models.systems import SYSTEMS, from_description

pytestmark = pytest.mark.filterwarnings("ignore:The lattice's memory time")
QUBIT = ps.QuantumModel([[0, 1], [1, 0]], [[0, 0], [1, 0]], [1, 0], efficiency=0.5)
MODELS = [
    ps.Oscillator(initial=[1, 1j], kerr=0.1, efficiency=0.8),
    ps.Lattice(sites=7),
    ps.Lattice(sites="2x3", j0=5, disorder=0.3),
    ps.Spin(),
    ps.LargeSpin(loss=0.1),
    ps.Circuit(),
    ps.BoseHubbard(levels=12),
    QUBIT,
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_seed_gives_the_same_shots_whatever_the_batches_threads_and_what_is_kept(model):
    whole = ps.simulate(model, shots=1100, duration=0.3, seed=5, threads=2).run
    few = ps.simulate(model, shots=3, duration=0.3, seed=5, threads=1, keep="means").run
    assert few.equals(whole.isel(shot=slice(3)))
    digitizer = ps.IdealDigitizer("twin", model)
    try:
        digitizer.duration(0.3)
        digitizer.seed(5)
        digitizer.batch_size = lambda: 433
        assert ps.acquire(qcodes.station.Station(digitizer, default=False), shots=1100).equals(whole)
    finally:
        digitizer.close()
    if model is not QUBIT:
        assert from_description(json.loads(whole.attrs["nominal_model"])) == model


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_too_many_shots_are_refused_with_their_size(model):
    with pytest.raises(ps.InputError, match=r"would need [\d.]+ [TP]B"):
        ps.simulate(model, shots=10**11)


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_has_a_station(name):
    with ps.open_station(name, seed=1, settings={"duration": 0.2, "efficiency": 0}) as station:
        run = ps.acquire(station, shots=300)
    # With no efficiency the record is white noise of variance 1/dt.
    assert float(run.record.var()) == pytest.approx(20, rel=4.5 * np.sqrt(2 / run.record.size))
