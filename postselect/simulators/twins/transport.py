"""A link to a simulated instrument in the same process."""

import pyvisa

from postselect.simulators.twins.apparatus import Apparatus


class InProcess:
    """Behaves as a PyVISA resource does, but a reply that is not there times out at once."""

    timeout: float = 0
    read_termination: str | None = "\n"

    def __init__(self, apparatus: Apparatus, line: str) -> None:
        self._apparatus, self._line = apparatus, line
        self._pending = memoryview(b"")
        self._refused = apparatus.refuses(line)

    def write(self, message: str) -> None:
        if self._refused:
            raise ConnectionRefusedError
        for line in message.split("\n"):
            reply = self._apparatus.exchange(self._line, line)
            self._pending = memoryview(bytes(self._pending) + reply if self._pending else reply)

    def read(self) -> str:
        end = bytes(self._pending).find(b"\n")
        return self.read_bytes(end + 1 if end >= 0 else len(self._pending) + 1).decode("ascii")

    def read_bytes(self, count: int, chunk_size: int | None = None) -> bytes:
        if len(self._pending) < count:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        data, self._pending = self._pending[:count], self._pending[count:]
        return bytes(data)

    def close(self) -> None:
        self._pending = memoryview(b"")
