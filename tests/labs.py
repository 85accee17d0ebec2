"""Helpers for the stations of real knobs."""

from contextlib import contextmanager

import postselect as ps

STATIONS = ["circuit-qed", "cavity-qed", "circuit-lattice"]


def outputs_on(twin):
    """The lines whose simulated source has its RF output on."""
    return {line for line, one in twin.apparatus.endpoints.items() if hasattr(one, "tone") and one["OUTP"]}


@contextmanager
def wired(name, folder, timeout=None, **options):
    """A station that reaches its served twin through pyvisa-py, and that twin."""
    with ps.serve(name, **options) as server:
        server.write_station(folder / "wired.yaml")
        with ps.open_station(folder / "wired.yaml") as station:
            for part in station.components.values():
                if timeout and hasattr(part, "connection"):
                    part.connection.timeout = 1000 * timeout
            yield station, server.twin


@contextmanager
def sent_to(twin, line):
    """The messages that reach one instrument inside the block."""
    endpoint, messages = twin.apparatus.endpoints[line], []
    handle = endpoint.handle
    endpoint.handle = lambda message: messages.append(message) or handle(message)
    try:
        yield messages
    finally:
        del endpoint.handle
