"""A link to an instrument that fails in bounded time, says which instrument failed, and never mixes up replies."""

import math
import re
import socket
import threading
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import pyvisa
from qcodes.instrument import Instrument

from postselect._text import printable
from postselect.errors import InputError, InstrumentError

#: The host in a hardware template, which is never looked up.
PLACEHOLDER = "CHANGE-ME"
TWIN_ADDRESS = re.compile(r"(?!TCPIP|GPIB|USB|ASRL|ALAZAR|QBLOX)([A-Za-z_]\w*)::(\w+)", re.ASCII)


@dataclass(frozen=True)
class Dialect:
    model: str
    #: A regular expression that the model's identity matches.
    identity: str
    #: The query that pops its queue of errors.
    error_query: str = "SYST:ERR?"


class Transport(Protocol):
    """The part of a PyVISA resource that a connection uses."""

    timeout: Any
    read_termination: Any

    def write(self, message: str) -> Any: ...
    def read(self) -> str: ...
    def read_bytes(self, count: int, chunk_size: int | None = None) -> bytes: ...
    def close(self) -> None: ...


class Simulator(Instrument):
    """A simulated apparatus. A driver reaches its instruments in process, at the addresses `NAME::LINE`."""

    @abstractmethod
    def connect(self, line: str, model: str) -> Transport:
        """Open the instrument of this model that is wired to `line`."""

    def cluster(self, name: str) -> Any:
        """Make the simulated Qblox Cluster, as the maker's driver of this name."""
        raise InputError(f"{self.name} simulates no Qblox Cluster.")

    def settle(self) -> None:
        """The station has been set up. A simulator may take this to be the bench that its constants describe."""


class Connection:
    """Stands in for the PyVISA resource of a QCoDeS driver.

    After a time-out a late reply would answer the next query, and clearing a dead socket never ends. So a link that
    fails is closed. For one time-out more every command fails at once, and after that the link is opened anew.

    Args:
        name: The instrument's name, for messages.
        address: A VISA address, or that of a twin.
        dialect: Which model is expected there.
        timeout: In seconds.
        visalib: The PyVISA backend.
    """

    read_termination = write_termination = "\n"
    session = 0

    def __init__(self, name: str, address: str, dialect: Dialect, timeout: float, visalib: str) -> None:
        if not isinstance(address, str) or not address.isprintable():
            raise InputError(f"The address of {name} must be one line of text, got {address!r}.")
        if PLACEHOLDER in address:
            raise InputError(f"{name} still has the template's address. Replace {PLACEHOLDER} in {address}.")
        self.name, self.resource_name, self._dialect = name, address, dialect
        self._visalib, self._failed_at = visalib, -math.inf
        self._transport: Transport | None = None
        # Another thread may have to switch the RF off.
        self._turn = threading.RLock()
        self.timeout = 1000 * timeout
        #: Why the link is closed, if it failed.
        self.fault: InstrumentError | None = None
        self.reopen()

    def __getattr__(self, name: str) -> Any:
        """What an upstream driver needs beyond text and blocks goes to the resource itself."""
        if name.startswith("_") or self._transport is None:
            raise AttributeError(name)
        return getattr(self._transport, name)

    @property
    def visalib(self) -> Any:
        return getattr(self._transport, "visalib", None)

    @property
    def timeout(self) -> float:
        """In milliseconds, as in PyVISA."""
        return self._timeout

    @timeout.setter
    def timeout(self, value: float) -> None:
        if not 0 < value < math.inf:
            raise InputError(f"The timeout of {self.name} must be a finite time above 0.")
        self._timeout = value
        if self._transport is not None:
            self._transport.timeout = value

    def reopen(self) -> None:
        """Open the link if it is closed, and check who answers."""
        if self._transport is not None:
            return
        self._failed_at, self.fault = -math.inf, None
        try:
            self._transport = self._open()
        except InputError:
            raise
        except Exception as error:  # pyvisa-py raises plain Exception for a host that it cannot reach.
            raise self._fail(f"cannot be reached: {error}") from error
        self._transport.timeout = self._timeout
        identity = self.query("*IDN?")
        if not re.search(self._dialect.identity, identity):
            raise self._fail(f"is no {self._dialect.model}: it says that it is {printable(identity)[:80]}")
        self.write("*CLS")

    def close(self) -> None:
        transport, self._transport = self._transport, None
        if transport is not None:
            with suppress(OSError, pyvisa.Error):
                transport.close()

    def write(self, command: str) -> None:
        """Send a command, and raise any error that the instrument has queued."""
        with self._talking(command) as transport:
            transport.write(command)
        self.check_errors(f" after {command}")

    def query(self, command: str) -> str:
        with self._talking(command) as transport:
            transport.write(command)
            return transport.read().strip()

    def answer(self, command: str) -> str | None:
        """The reply to a query that this instrument may not know; None if there is none."""
        try:
            return self.query(command)
        except InstrumentError:
            self.reopen()
            return None

    def number(self, command: str) -> float:
        reply = self.query(command)
        with suppress(ValueError):
            if math.isfinite(value := float(reply)):
                return value
        raise self._fail(f"answered {command} with {printable(reply)[:40]!r}, which is no number")

    def check_errors(self, when: str = "") -> None:
        found: list[str] = []
        while len(found) < 32 and not re.match(
            r"(\S*ERR\S* )?[-+]?0+\b", reply := self.query(self._dialect.error_query)
        ):
            found.append(printable(reply)[:120])
        if found:
            raise InstrumentError(f"{self.name} reports an error{when}: {'; '.join(dict.fromkeys(found))}.")

    def block(self, command: str, size: int) -> bytes:
        """Read a binary block of definite length, which must hold `size` bytes."""
        with self._talking(command, "sent a short block: it stopped within its reply to") as transport:
            transport.write(command)
            transport.read_termination = None  # Each line feed in the data would end a read.
            head = transport.read_bytes(2)
            digits = transport.read_bytes(int(head[1:])) if re.fullmatch(b"#[1-9]", head) else b""
            if not digits.isdigit():
                raise self._fail(f"answered {command} with {head + digits!r}, which starts no block")
            if int(digits) != size:
                kind = "short" if int(digits) < size else "long"
                raise self._fail(f"sent a {kind} block: {int(digits)} bytes in place of {size}")
            data = transport.read_bytes(size, chunk_size=1 << 20)
            if transport.read_bytes(1) != b"\n":
                raise self._fail("sent a block that does not end where its header says")
            transport.read_termination = "\n"
            return data

    def _open(self) -> Any:
        if twin := TWIN_ADDRESS.fullmatch(self.resource_name):
            if not Instrument.exist(twin[1], Simulator):
                raise InputError(f"{self.name} has the address {twin[0]}, but no twin is called {twin[1]}.")
            return Instrument.find_instrument(twin[1], Simulator).connect(twin[2], self._dialect.model)
        try:
            pyvisa.rname.parse_resource_name(self.resource_name)
        except pyvisa.rname.InvalidResourceName:
            if self._visalib == "@py":  # Other backends know aliases.
                raise InputError(
                    f"{self.name} has the address {self.resource_name}, which is no VISA address. "
                    "Write it as TCPIP0::host::5025::SOCKET."
                ) from None
        resource: Any = pyvisa.ResourceManager(self._visalib).open_resource(
            self.resource_name, open_timeout=round(self._timeout), read_termination="\n", write_termination="\n"
        )
        session = getattr(resource.visalib, "sessions", {}).get(resource.session)
        if isinstance(link := getattr(session, "interface", None), socket.socket):
            # Otherwise a query after a write stalls for 44 ms, and data arrive 4 kB at a time.
            with suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            session.max_recv_size = 1 << 20  # type: ignore[union-attr]
        return resource

    @contextmanager
    def _talking(self, command: str, silence: str = "timed out: it did not answer") -> Iterator[Transport]:
        if self.fault is not None and time.monotonic() < self._failed_at + self._timeout / 1000:
            raise InstrumentError(str(self.fault))
        try:
            with self._turn:
                self.reopen()
                assert self._transport is not None
                yield self._transport
        except ConnectionRefusedError as error:
            raise self._fail("refused the connection. Check its address, and that it is on") from error
        except OSError as error:
            raise self._fail(f"dropped the connection at {command}: {error.strerror or error}") from error
        except pyvisa.VisaIOError as error:
            late = error.error_code == pyvisa.constants.StatusCode.error_timeout
            waited = f"{silence} {command} in {self._timeout / 1000:g} s. It may have dropped the connection"
            raise self._fail(waited if late else f"failed at {command}: {error.description}") from error
        except (UnicodeError, pyvisa.Error) as error:
            raise self._fail(f"failed at {command}: {error}") from error
        except (KeyboardInterrupt, SystemExit):
            self.close()  # The reply is still on its way.
            raise

    def _fail(self, what: str) -> InstrumentError:
        self.close()
        self.fault = InstrumentError(f"{self.name} at {self.resource_name} {what.rstrip('.')}.")
        self._failed_at = time.monotonic()
        return self.fault
