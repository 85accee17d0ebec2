"""Opening a station from its YAML file."""

import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import qcodes.station
import ruamel.yaml
from qcodes.instrument import Instrument
from qcodes.station import ValidationWarning

from postselect._checks import whole_number
from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.records.files import existing_file
from postselect.stations.roles import digitizer_of
from postselect.stations.settings import apply_settings, settable_parameters

_FOLDER = Path(__file__).parent


class Station(qcodes.station.Station):
    """A `qcodes.Station` that closes its instruments at the end of a `with` block."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close every instrument. Closing twice does no harm."""
        for name, component in list(self.components.items()):
            self.remove_component(name)
            if isinstance(component, Instrument) and Instrument.is_valid(component):
                component.close()


def built_in_stations() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def open_station(station: PathLike, *, seed: int | None = None, settings: Mapping[str, Any] | None = None) -> Station:
    """Load a station and all its instruments.

    Args:
        station: A built-in name such as "oscillator", or a QCoDeS station file. A file names Python classes
            to load, so open only files that you trust.
        seed: Seed of a simulated station. Without it one is drawn, and stored with each run.
        settings: Parameters to change, by name.

    >>> with open_station("oscillator", settings={"h0": 2}) as station:
    ...     station.digitizer.system.h0()
    2.0
    """
    file = _station_file(station)
    opened = Station(default=False, use_monitor=False)
    try:
        _load(opened, file)
        digitizer_of(opened)
        if seed is not None:
            _seed(opened, whole_number("seed", seed, least=0))
        apply_settings(opened, settings or {})
    except BaseException:
        opened.close()
        raise
    return opened


def _station_file(station: PathLike) -> Path:
    if isinstance(station, str) and station in built_in_stations():
        return _FOLDER / f"{station}.yaml"
    if not Path(station).exists():
        names = ", ".join(built_in_stations())
        raise InputError(f"{station} is neither a file nor a built-in station ({names}).")
    return existing_file(station)


def _load(station: Station, file: Path) -> None:
    # QCoDeS would read the file in the system's code page. From bytes, YAML finds the encoding itself.
    content = file.read_bytes()
    try:
        parsed = ruamel.yaml.YAML(typ="safe", pure=True).load(content)
    except ruamel.yaml.reader.ReaderError as error:
        raise InputError(f"{file} is not UTF-8 text, at byte {error.position}. Save it as UTF-8.") from None
    except ruamel.yaml.error.YAMLError as error:
        raise InputError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(parsed, dict) or not isinstance(parsed.get("instruments"), dict):
        raise InputError(f"{file} is not a station file: it has no section called instruments.")
    with warnings.catch_warnings(action="error", category=ValidationWarning):
        try:
            station.load_config(content)  # type: ignore[arg-type]
        except ValidationWarning as error:
            raise InputError(f"{file} is not a valid station file: {str(error).splitlines()[0]}") from None
    for identifier, entry in parsed["instruments"].items():
        name = _free_name(identifier)
        try:
            instrument = station.load_instrument(identifier, name=name)
        except (AttributeError, ImportError, KeyError, RuntimeError, TypeError, ValueError) as error:
            if Instrument.exist(name):  # It was made, and then refused a setting.
                Instrument.find_instrument(name).close()
            reason = error.args[0] if error.args else error
            raise InputError(f"{file}: cannot load {identifier} ({entry.get('type')}): {reason}") from error
        station.components[identifier] = station.components.pop(instrument.name)


def _free_name(identifier: str) -> str:
    """QCoDeS names are global, so a second open station needs others. Its components keep the file's names."""
    names = itertools.chain([identifier], (f"{identifier}_{n}" for n in itertools.count(2)))
    return next(name for name in names if not Instrument.exist(name))


def _seed(station: Station, seed: int) -> None:
    if not any(path.endswith(".seed") for path, _ in settable_parameters(station)):
        raise InputError("A seed was given, but no instrument of this station is simulated.")
    apply_settings(station, {"seed": seed})
