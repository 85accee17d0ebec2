"""Opening a station from its YAML file."""

import importlib
import itertools
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self

import qcodes.station
from qcodes.instrument import Instrument
from qcodes.station import ValidationWarning

from postselect._checks import whole_number
from postselect._typing import PathLike
from postselect.errors import InputError, InstrumentError
from postselect.instruments.assembly import Assembly
from postselect.instruments.connection import Simulator
from postselect.instruments.homodyne import HomodyneDigitizer
from postselect.instruments.linked import raise_faults
from postselect.instruments.safety import off_at_exit, orderly_end, switch_off
from postselect.instruments.source import Source
from postselect.stations.files import StationFile
from postselect.stations.roles import digitizer_of, notes_of
from postselect.stations.settings import apply_settings, settable_parameters

#: Parameters that say where the work stands, and do not belong in a file.
_PASSING = ("seed", "next_shot", "output")


class Station(qcodes.station.Station):
    """A `qcodes.Station` that switches its RF off and closes its instruments at the end of a `with` block."""

    def __init__(self, file: StationFile) -> None:
        super().__init__(default=False, use_monitor=False)
        self._file = file
        self._as_loaded: dict[str, Any] = {}
        #: The seed of a simulated station that was given none.
        self._drawn_seed: int | None = None
        # Shots may be taken in another thread, which could not catch a request to end.
        self._guard = ExitStack()
        self._guard.enter_context(orderly_end())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, cause: BaseException | None, __: object) -> None:
        self._shut(cause)

    def close(self) -> None:
        """Close every instrument. Closing twice does no harm."""
        self._shut(None)

    def _shut(self, cause: BaseException | None) -> None:
        parts = [self.remove_component(name) for name in list(self.components)]
        instruments = [one for one in parts if isinstance(one, Instrument) and Instrument.is_valid(one)]
        try:
            switch_off([one for one in instruments if isinstance(one, Source)], cause)
        finally:
            for instrument in reversed(instruments):
                instrument.close()
            self._guard.close()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the station's file anew, with the present settings and its own comments."""
        self._present_file().write(path, overwrite=overwrite)

    def _present_file(self) -> StationFile:
        file = self._file.copy()
        for path, value in self._values().items():
            if value != self._as_loaded.get(path):
                instrument, _, key = path.partition(".")
                file.set_value(instrument, key, value.item() if hasattr(value, "item") else value)
        return file

    def _values(self) -> dict[str, Any]:
        """The settings that the file names, and those that live in this process. The knobs follow from them."""
        found = {}
        for path, parameter in settable_parameters(self):
            name, _, key = path.partition(".")
            named = key in (self._file.instruments.get(name, {}).get("parameters") or {})
            local = name in self._file.instruments and not hasattr(self.components[name], "connection")
            if (named or local) and key not in _PASSING and parameter.gettable:
                found[path] = parameter.get()
        return found


def open_station(station: PathLike, *, seed: int | None = None, settings: Mapping[str, Any] | None = None) -> Station:
    """Load a station and all its instruments.

    Args:
        station: A built-in name such as "circuit-qed", or a QCoDeS station file. A file names Python classes
            to load, so open only files that you trust.
        seed: Seed of a simulated station. Without it one is drawn, and stored with each run.
        settings: Parameters to change, by name.

    Returns:
        A `qcodes.Station`. At the end of a `with` block it switches its RF off and closes.

    Raises:
        InputError: If the file or a setting cannot be used.
        InstrumentError: If an instrument cannot be reached.

    >>> with ps.open_station("oscillator", settings={"h0": 2}) as station:
    ...     station.digitizer.system.h0()
    2.0
    """
    return open_file(StationFile(station), seed, dict(settings or {}))


def open_file(file: StationFile, seed: int | None, settings: dict[str, Any]) -> Station:
    if "sites" in settings and file.resize(settings["sites"]):
        del settings["sites"]
    opened = Station(file)
    try:
        _load(opened, file)
        opened._guard.enter_context(off_at_exit([one for one in opened.components.values() if isinstance(one, Source)]))
        if isinstance(digitizer := digitizer_of(opened), HomodyneDigitizer):
            with suppress(InputError):
                digitizer.notes = notes_of(opened)
        for simulator in [one for one in opened.components.values() if isinstance(one, Simulator)]:
            simulator.settle()
        opened._as_loaded = opened._values()
        seeds = (one.get() for path, one in settable_parameters(opened) if path.endswith(".seed"))
        opened._drawn_seed = None if "seed:" in file.text() else next(seeds, None)
        if seed is not None:
            _seed(opened, whole_number("seed", seed, least=0))
        apply_settings(opened, settings)
    except BaseException as error:
        opened._shut(error)
        raise
    return opened


def write_template(station: PathLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a simulated station's file for hardware: without the twin, and with addresses to fill in.

    Args:
        station: A built-in name or a station file, with a twin.
        path: The new station file.
        overwrite: Whether an existing file at `path` may be replaced.

    Raises:
        InputError: If the station is an ideal model, or the file exists.

    >>> ps.write_template("circuit-qed", "lab.yaml")
    """
    StationFile(station).rewired().write(path, overwrite=overwrite)


def _load(station: Station, file: StationFile) -> None:
    with warnings.catch_warnings(action="error", category=ValidationWarning):
        try:
            station.load_config(file.text())
        except ValidationWarning as error:
            raise InputError(f"{file.path} is not a valid station file: {str(error).splitlines()[0]}") from None
    names: dict[str, str] = {}
    for identifier, entry in file.instruments.items():
        name = _free_name(identifier)
        try:
            instrument = station.load_instrument(identifier, name=name, **_references(file, identifier, names))
        except BaseException as error:
            if Instrument.exist(name):  # It was made, and then refused a setting.
                station.components[name] = Instrument.find_instrument(name)
            bad_file = (AttributeError, ImportError, KeyError, RuntimeError, TypeError, ValueError)
            if isinstance(error, InstrumentError) or not isinstance(error, bad_file):
                raise
            reason = error.args[0] if error.args else error
            raise InputError(f"{file.path}: cannot load {identifier} ({entry.get('type')}): {reason}") from error
        station.components[identifier] = station.components.pop(instrument.name)
        names[identifier] = name
        raise_faults([instrument])


def _free_name(identifier: str) -> str:
    """QCoDeS names are global, so a second open station needs others. Its components keep the file's names."""
    names = itertools.chain([identifier], (f"{identifier}_{n}" for n in itertools.count(2)))
    return next(name for name in names if not Instrument.exist(name))


def _references(file: StationFile, identifier: str, names: Mapping[str, str]) -> dict[str, Any]:
    """The arguments that name earlier instruments, under the names that those were given."""

    def given(part: Any) -> str:
        if not isinstance(part, str) or part not in names:
            raise InputError(f"it needs {part}, which does not come before it in the file.")
        return names[part]

    if line := file.twin_lines().get(identifier):
        return {"address": f"{given(line[0])}::{line[1]}"}
    entry = file.instruments[identifier]
    module, _, name = entry["type"].rpartition(".")
    kind, stated = getattr(importlib.import_module(module), name), entry.get("init") or {}
    parts = {key: stated[key] for key in kind.parts if key in stated} if issubclass(kind, Assembly) else {}
    return {key: list(map(given, part)) if isinstance(part, list) else given(part) for key, part in parts.items()}


def _seed(station: Station, seed: int) -> None:
    if not any(path.endswith(".seed") for path, _ in settable_parameters(station)):
        raise InputError(
            "A seed was given, but no instrument of this station is simulated in this process. A served twin takes "
            "its seed from `postselect serve --seed`."
        )
    apply_settings(station, {"seed": seed})
