import numpy as np
import pytest

from postselect.cli import command


def parsed(flags):
    return command.commands["analyze"].make_context("analyze", ["trace.npz", *flags.split()]).params


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        ("--band 50Hz,10kHz", "band", (50, 1e4)),
        ("--band -1.5MHz,2e3", "band", (-1.5e6, 2e3)),
        ("--calibration-tone 1.2kHz,1e-9,2e-11", "tone", (1200, 1e-9, 2e-11)),
    ],
)
def test_frequencies_in_a_list_take_units(flags, name, value):
    assert parsed(flags)[name] == value


@pytest.mark.parametrize(
    ("flags", "cause"), [("--band 1ms,2ms", "is in Hz, so it cannot be 1ms"), ("--calibration-tone 1Hz,2Hz", "2Hz")]
)
def test_a_wrong_unit_is_named(flags, cause, cli, rng):
    np.savez("trace.npz", record=rng.normal(size=4000), dt=0.1)
    reply = cli(f"analyze trace.npz {flags}")
    assert (reply.status, cause in reply.err) == (2, True)
