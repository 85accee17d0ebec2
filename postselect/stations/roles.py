"""Which instrument of a station plays which role. The role follows from the driver's base class."""

from typing import Any

from qcodes.station import Station

from postselect.errors import InputError
from postselect.instruments.digitizer import Digitizer
from postselect.instruments.homodyne import HomodyneDigitizer
from postselect.instruments.notes import DeviceNotes


def digitizer_of(station: Station) -> Digitizer | HomodyneDigitizer:
    return _only(station, Digitizer | HomodyneDigitizer, "digitizer")


def notes_of(station: Station) -> DeviceNotes:
    return _only(station, DeviceNotes, "DeviceNotes")


def _only(station: Station, kind: Any, role: str) -> Any:
    if not isinstance(station, Station):
        raise InputError(f"station must be a qcodes.Station, such as open_station returns; got {station!r}.")
    found = [part for part in station.components.values() if isinstance(part, kind)]
    if len(found) != 1:
        held = ", ".join(station.components) or "no instrument: it may have been closed"
        raise InputError(f"The station needs exactly one {role}, and has {len(found)}. It holds {held}.")
    return found[0]
