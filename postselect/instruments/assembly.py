"""Instruments that have no link of their own."""

from typing import ClassVar

from qcodes.instrument import Instrument


class Assembly(Instrument):
    """An instrument that is made of others, or only of settings."""

    #: The arguments that name other instruments of the station.
    parts: ClassVar[tuple[str, ...]] = ()

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "postselect", "model": type(self).__name__, "serial": None, "firmware": None}
