"""QCoDeS's simulated ATS9360, with its buffers filled by a twin at the other end of a connection."""

import uuid
from typing import Any, Self

import numpy as np
from qcodes.instrument.mockers.simulated_ats_api import SimulatedATS9360API

from postselect._typing import Array
from postselect.instruments.connection import Connection


class RelayedAPI(SimulatedATS9360API):
    """Upstream's simulation has no triggers, so the calls that arm the card are passed on to the twin."""

    def __init__(self, dll_path: str, connection: Connection) -> None:
        super().__init__(dll_path, self._fill)
        self._connection, self._rate, self._records = connection, 0, 0

    @classmethod
    def over(cls, connection: Connection) -> Self:
        return cls(uuid.uuid4().hex, connection)  # Upstream keeps one instance for each path.

    def _sync_dll_call(self, c_name: str, *args: Any) -> None:
        super()._sync_dll_call(c_name, *args)
        if c_name == "AlazarSetCaptureClock":
            locked = args[1]() == "EXTERNAL_CLOCK_10MHz_REF"
            self._rate = args[2]() // args[4]() if locked else args[2]()
            self._connection.write(f"REF {locked:d}")
            if locked and not self._connection.number("LOCK?"):
                raise RuntimeError("error 590: ApiPllNotLocked")
        elif c_name == "AlazarBeforeAsyncRead":
            _, channels, _, samples, _, self._records, _ = args
            self.buffers.clear()
            self._connection.write(f"PREP {self._rate},{samples},{self._records},{channels.bit_count()}")
        elif c_name == "AlazarStartCapture":
            self._connection.write("ARM")

    def _fill(self, buffer: Array) -> None:
        if self._connection.number("COUN?") < self._records:
            raise RuntimeError("error 579: ApiWaitTimeout")
        buffer[:] = np.frombuffer(self._connection.block("DATA?", buffer.nbytes), "<u2")
