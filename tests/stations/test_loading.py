import pytest
import qcodes.instrument
import qcodes.station

import postselect as ps

STATION = """# Γ is doubled
instruments:
  scope:
    type: postselect.IdealDigitizer
    parameters:
      system.gamma: {initial_value: 2}
"""


def test_a_station_is_a_qcodes_station_that_closes_its_instruments():
    with ps.open_station("oscillator") as station, ps.open_station("oscillator", settings={"h0": 3}) as second:
        assert isinstance(station, qcodes.station.Station)
        digitizer = station.digitizer
        assert (digitizer.system.h0(), second.digitizer.system.h0()) == (1, 3)
        for parameter in (digitizer.dt, *digitizer.system.parameters.values()):
            assert parameter.label != parameter.name
            assert parameter.vals is not None
    assert not qcodes.instrument.Instrument.is_valid(digitizer)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_file_loads(tmp_path, encoding):
    (tmp_path / "mine.yaml").write_text(STATION, encoding=encoding, newline="\r\n")
    with ps.open_station(tmp_path / "mine.yaml") as station:
        assert station.scope.system.gamma() == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("instruments: [", "not valid YAML"),
        ("a: 1", "no section called instruments"),
        (STATION.replace("IdealDigitizer", "Nothing"), "cannot load scope"),
        (STATION.replace("2}", "-2}"), "gamma"),
        ("instruments: {}", "exactly one digitizer"),
    ],
)
def test_a_bad_file_is_refused_and_leaves_no_instrument(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(ps.InputError, match=cause):
        ps.open_station(tmp_path / "mine.yaml")
    assert not qcodes.instrument.Instrument.exist("scope")


ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ALIASES + "instruments: {d: {type: postselect.IdealDigitizer, init: {model: *a12}}}", "aliases filled in"),
        ("instruments: &own {d: *own}", "aliases filled in"),
        ("instruments: " + "[" * 600 + "]" * 600, "nested over 24 deep"),
        ("instruments: {}\n" + "# more\n" * 100_000, "larger than 500 kB"),
    ],
    ids=["aliases", "circle", "brackets", "size"],
)
def test_a_file_beyond_the_limits_is_refused(text, message, cli, tmp_path):
    (tmp_path / "lab.yaml").write_text(text)
    reply = cli("run lab.yaml")
    assert (reply.status, message in reply.err) == (2, True)
