"""Which instrument of a station plays which role. The role follows from the driver's base class."""

from qcodes.station import Station

from postselect.errors import InputError
from postselect.instruments.digitizer import Digitizer


def digitizer_of(station: Station) -> Digitizer:
    if not isinstance(station, Station):
        raise InputError(f"station must be a qcodes.Station, such as open_station returns; got {station!r}.")
    found = [part for part in station.components.values() if isinstance(part, Digitizer)]
    if len(found) != 1:
        held = ", ".join(station.components) or "no instrument: it may have been closed"
        raise InputError(f"The station needs exactly one digitizer, and has {len(found)}. It holds {held}.")
    return found[0]
