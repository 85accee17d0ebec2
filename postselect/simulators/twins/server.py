"""Simulated instruments on TCP ports of the loopback interface."""

import socket
import socketserver
import threading
from contextlib import suppress

from postselect.errors import InputError
from postselect.simulators.twins.apparatus import Apparatus

_HOST = "127.0.0.1"
_LONGEST_LINE = 65536


class Port(socketserver.ThreadingTCPServer):
    """One instrument, on a port that the system finds free. It listens from the start, until `close`."""

    daemon_threads = True

    def __init__(self, apparatus: Apparatus, line: str) -> None:
        super().__init__((_HOST, 0), _Handler)
        self.apparatus, self.line = apparatus, line
        self.clients: set[socket.socket] = set()
        self.address = f"TCPIP0::{_HOST}::{self.server_address[1]}::SOCKET"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for client in list(self.clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)


class _Handler(socketserver.StreamRequestHandler):
    server: Port
    disable_nagle_algorithm = True

    def handle(self) -> None:
        port = self.server
        port.clients.add(self.connection)
        try:
            while (line := self.rfile.readline(_LONGEST_LINE)).endswith(b"\n"):
                try:
                    self.wfile.write(port.apparatus.exchange(port.line, line.decode("latin-1")))
                except (InputError, MemoryError):  # The shots asked for do not fit in this computer.
                    port.apparatus.endpoints[port.line].push_error(-221)
        except OSError:
            pass  # The client has gone, or the link is meant to drop.
        finally:
            port.clients.discard(self.connection)
