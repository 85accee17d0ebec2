import logging
import math
import socket
import warnings

import numpy as np
import pytest
from labs import STATIONS, outputs_on, sent_to
from qcodes import dataset
from qcodes.instrument_drivers.Keysight import KeysightInfiniium, KeysightN5183B
from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A

import postselect as ps
from postselect.instruments.linked import all_parameters


@pytest.fixture
def circuit():
    with ps.open_station("circuit-qed", seed=1) as station:
        yield station


@pytest.fixture(scope="module")
def addresses():
    with ps.serve("circuit-qed") as server:
        yield {one["model"]: one["address"] for one in server.instruments}


@pytest.mark.parametrize("name", STATIONS)
def test_every_parameter_has_a_label_a_unit_and_a_validator(name):
    with ps.open_station(name) as station:
        parameters = [one for part in station.components.values() for one in all_parameters(part)]
        assert len(parameters) > 150
        assert [one.full_name for one in parameters if one.settable and one.vals is None] == []
        assert [one.full_name for one in parameters if one.label in ("", one.name) and one.name != "IDN"] == []
        assert [one.full_name for one in parameters if not isinstance(one.unit, str)] == []


@pytest.mark.parametrize(
    ("model", "driver", "options"),
    [
        ("SGS100A", RohdeSchwarzSGS100A, {}),
        ("N5183B", KeysightN5183B, {}),
        # That warning comes with pyvisa-py itself, whatever answers.
        ("Infiniium", KeysightInfiniium, {"silence_pyvisapy_warning": True}),
    ],
)
def test_upstream_drivers_take_a_full_snapshot_of_served_twins(addresses, model, driver, options, caplog):
    with caplog.at_level(logging.WARNING), warnings.catch_warnings(action="error", category=UserWarning):
        instrument = driver("upstream", addresses[model], visalib="@py", **options)
        try:
            snapshot = instrument.snapshot(update=True)
            assert instrument.ask("SYST:ERR?").startswith("0")
        finally:
            instrument.close()
    assert caplog.messages == []
    assert all(one["value"] is not None for one in snapshot["parameters"].values() if "value" in one)


def test_a_served_twin_listens_on_loopback_and_queues_errors(addresses):
    _, host, port, _ = addresses["DG645"].split("::")
    assert host == "127.0.0.1"
    with socket.create_connection((host, int(port)), timeout=5) as link:
        link.sendall(b"TLVL 9\nNOPE\nLERR?;LERR?;LERR?\n")
        assert link.makefile("rb").readline() == b"10;111;0\r\n"


def test_the_pumps_set_frequencies_powers_and_phases(circuit):
    circuit.pumps.update({"h0": 30e3, "g": 91e3, "g_sum": 164e3, "quadrature": 40})
    difference, total = circuit.difference_source, circuit.sum_source
    assert difference.frequency() == 8.4172e9 - 6.1034e9 + 30e3
    assert total.frequency() == 8.4172e9 + 6.1034e9 - 30e3
    assert (difference.power(), total.power()) == (-6.02, 0)
    assert (difference.phase(), total.phase()) == pytest.approx((40, 320), abs=1e-3)
    assert float(total.ask("SOUR:PHAS?")) == pytest.approx(math.radians(-40), abs=1e-5)
    circuit.pumps.detuning(1e5)
    assert circuit.lo_source.frequency() == 8.4173e9


@pytest.mark.parametrize(
    ("line", "change", "expected"),
    [
        ("timing", lambda s: s.timing.readout_duration(2e-6), ["DLAY 5,0,0.000082000000", "DLAY 7,0,0.000112000000"]),
        ("timing", lambda s: s.timing.burst_period(1e-3), ["BURP 0.001"]),
        ("timing", lambda s: s.timing.amplitude_CD(3.3), ["LAMP 2,3.3"]),
        ("lo", lambda s: s.lo.homodyne_phase(-40), ["SOUR:PHAS 357.00"]),
        ("recorder1", lambda s: s.scope.segment_count(12), [":ACQ:SEGM:COUN 12"]),
    ],
)
def test_a_setting_sends_these_commands(circuit, line, change, expected):
    with sent_to(circuit.twin, line) as messages:
        change(circuit)
    assert [one for one in messages if "?" not in one] == expected


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.pumps.g(400e3),
        lambda s: s.sum_source.power(6.01),
        lambda s: s.sum_source.write("FREQ 1e9;:pow:lev 7 dBm"),
        lambda s: ps.sweep(s, "g", [1e5, 1e6], shots=100),
    ],
)
def test_a_power_above_the_limit_is_never_sent(circuit, change):
    with sent_to(circuit.twin, "sum") as messages, pytest.raises(ps.InputError, match="above its limit of 6 dBm"):
        change(circuit)
    assert [one for one in messages if "?" not in one] == []
    assert circuit.pumps.g() == 100e3


def test_a_source_left_above_its_limit_is_not_switched_on(circuit):
    circuit.twin.apparatus.endpoints["lo"]["POW"] = 15.0
    with pytest.raises(ps.InputError, match="lo_source stays off"):
        ps.acquire(circuit, shots=50)
    assert outputs_on(circuit.twin) == set()


def test_the_digitizer_is_measured_by_dond_and_flags_clipping(circuit, tmp_path):
    connection = dataset.connect(tmp_path / "lab.db")
    experiment = dataset.load_or_create_experiment("test", "twin", conn=connection)
    digitizer = circuit.digitizer
    digitizer.shots(40)
    sweep = dataset.LinSweep(circuit.lo.homodyne_phase, 0, 90, 2)
    found = dataset.dond(sweep, digitizer.variance, digitizer.traces, exp=experiment, do_plot=False)[0]
    values = found.get_parameter_data()
    connection.close()
    assert values[digitizer.traces.full_name][digitizer.traces.full_name].shape == (2, 40, 1, 215)
    seen, blind = values[digitizer.variance.full_name][digitizer.variance.full_name]
    assert seen > 1.2 * blind
    assert not digitizer.clipped()
    digitizer.input_range(0.02)
    assert np.abs(digitizer.traces()).max() <= 0.0201
    assert digitizer.clipped()
    assert outputs_on(circuit.twin) == set()


def test_a_template_has_no_twin_and_asks_for_addresses(cli, tmp_path):
    assert cli("template circuit-lattice -o lab.yaml").status == 0
    text = (tmp_path / "lab.yaml").read_text()
    assert "twin" not in text
    assert text.count("Infiniium") == 2
    reply = cli("run lab.yaml")
    assert reply.status == 2
    assert "Replace CHANGE-ME" in reply.err


def test_the_wrong_model_at_an_address_is_named(addresses):
    with pytest.raises(ps.InstrumentError, match=r"pump at .* is no SGS100A: it says that it is Stanford"):
        ps.SGS100A("pump", addresses["DG645"], max_power=0)
