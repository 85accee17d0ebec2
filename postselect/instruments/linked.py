"""What every driver on a VISA link shares."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, ClassVar, TypeVar

from qcodes import validators
from qcodes.instrument import Instrument, InstrumentBase, VisaInstrument
from qcodes.parameters import Parameter

from postselect.errors import InputError, InstrumentError
from postselect.instruments.connection import Connection, Dialect
from postselect.instruments.reference import Referenced, checked_reference

_Kind = TypeVar("_Kind")
_OWN = ("IDN", "timeout", "reference", "max_power")
#: Each query that gets no answer costs a time-out, so after this many no further optional one is tried.
_MOST_SILENT = 4


class Linked(VisaInstrument, Referenced):
    """Goes before an upstream driver among the bases, and puts a `Connection` under it.

    Args:
        name: The instrument's name.
        address: A VISA address such as TCPIP0::host::5025::SOCKET, or a twin's such as twin::lo.
        timeout: The longest wait for a reply, in seconds.
        visalib: The PyVISA backend.
        reference: "external" to lock to the common reference, or "internal" for the instrument that makes it.
    """

    dialect: ClassVar[Dialect]

    def __init__(
        self,
        name: str,
        address: str,
        *,
        timeout: float = 5,
        visalib: str = "@py",
        reference: str = "external",
        **kwargs: Any,
    ) -> None:
        checked_reference(name, reference)
        self.connection = Connection(name, address, self.dialect, timeout, visalib)
        handle: Any = self.connection
        try:
            super().__init__(name, None, resource=handle, device_clear=False, timeout=timeout, **kwargs)
        except BaseException:
            self.connection.close()
            raise
        self.timeout.label = "Longest wait for a reply"
        self._add_reference(reference)

    @property
    def _patience(self) -> float:  # type: ignore[override]
        return self.connection.timeout / 1000

    def _finish_opening(self, needed: Collection[str], absent: Collection[str] = ()) -> None:
        """Leave out the parameters that are known to be `absent`, and any but the `needed` that get no answer."""
        try:
            silent = 0
            for parameter in [one for one in all_parameters(self) if one.name not in {*needed, *_OWN}]:
                asked = parameter.gettable and parameter.snapshot_value and not parameter.snapshot_exclude
                if parameter.name in absent or (asked and (silent >= _MOST_SILENT or not self._answers(parameter))):
                    silent += parameter.name not in absent
                    assert parameter.instrument is not None
                    parameter.instrument.remove_parameter(parameter.name)
            self.prepare()
        except BaseException:
            self.close()
            raise

    def _answers(self, parameter: Parameter) -> bool:
        try:
            parameter.get()
        except InstrumentError:
            self.connection.reopen()
            self.log.warning("%s gets no answer, and is left out", parameter.full_name)
            return False
        except (KeyError, ValueError):  # A reply that the upstream driver does not know may come right once it is set.
            pass
        return True

    def connect_message(self, idn_param: str = "IDN", begin_time: float | None = None) -> None:
        """Upstream prints on standard output, which belongs to results."""
        self.log.info("Connected to %s", self.connection.resource_name)

    def device_clear(self) -> None:
        """Open the link anew, which drops late replies too."""
        self.connection.close()
        self.connection.reopen()

    def wait_for(self, done: Callable[[], object], longer: float = 0.0) -> bool:
        """Poll for at most the time-out and `longer` seconds more."""
        start = time.monotonic()
        while not done():
            if (waited := time.monotonic() - start) > self.connection.timeout / 1000 + longer:
                return False
            time.sleep(min(0.02, 0.001 + waited / 20))
        return True


def raise_faults(instruments: Iterable[object]) -> None:
    """A snapshot only logs a link that fails, so this goes after one."""
    for instrument in instruments:
        connection = getattr(instrument, "connection", None)
        if isinstance(connection, Connection) and connection.fault is not None:
            raise connection.fault


def all_parameters(instrument: InstrumentBase) -> Iterator[Parameter]:
    yield from (one for one in instrument.parameters.values() if isinstance(one, Parameter))
    for module in instrument.instrument_modules.values():
        yield from all_parameters(module)


def complete_parameters(instrument: InstrumentBase, **missing: validators.Validator[Any]) -> None:
    """Give an upstream driver's parameters the labels and the validators that they lack."""
    for parameter in all_parameters(instrument):
        if parameter.label == parameter.name:
            parameter.label = parameter.name.replace("_", " ").capitalize()
        if parameter.name in missing:
            parameter.vals = missing[parameter.name]


def find_part(part: Any, kind: type[_Kind], role: str) -> _Kind:
    """Another instrument, given itself or by its name."""
    found = Instrument.find_instrument(part) if isinstance(part, str) and Instrument.exist(part) else part
    if not isinstance(found, kind):
        raise InputError(f"{role} must name a {kind.__name__} that comes earlier in the station; got {part!r}.")
    return found
