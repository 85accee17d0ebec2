"""A simulated station's instruments on the wire."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

from postselect._typing import PathLike
from postselect.simulators.twins.server import Port
from postselect.simulators.twins.twin import Twin
from postselect.stations.loading import open_station


class Server:
    """Made by `serve`. It listens until `close`, or the end of a `with` block.

    Attributes:
        instruments: The `name`, `model` and VISA `address` of each instrument.
        twin: The apparatus behind them.
    """

    def __init__(self, station: PathLike, seed: int | None, settings: Mapping[str, Any] | None) -> None:
        self.instruments: list[dict[str, str]] = []
        with ExitStack() as stack:
            opened = stack.enter_context(open_station(station, seed=seed, settings=settings))
            file = opened._present_file()
            file.rewired(dict.fromkeys(file.twin_lines(), ""))  # It refuses a station that cannot be served.
            for name, (twin, line) in file.twin_lines().items():
                self.twin: Twin = opened[twin]  # type: ignore[assignment]
                port = Port(self.twin.apparatus, line)
                stack.callback(port.close)
                model = opened.components[name].dialect.model  # type: ignore[attr-defined]
                self.instruments.append({"name": name, "model": model, "address": port.address})
            # The drivers have set the knobs. Closing them frees their names, and leaves the twins to the clients.
            for name in [name for name, part in reversed(opened.components.items()) if not isinstance(part, Twin)]:
                opened.remove_component(name).close()  # type: ignore[union-attr]
            self._file = file.rewired({one["name"]: one["address"] for one in self.instruments})
            self._stack = stack.pop_all()

    def write_station(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a station file that reaches these instruments as it would reach hardware."""
        self._file.write(path, overwrite=overwrite)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def serve(station: PathLike, *, seed: int | None = None, settings: Mapping[str, Any] | None = None) -> Server:
    """Put each simulated instrument of a station on a free port of 127.0.0.1.

    Args:
        station: A built-in name or a station file, with a twin.
        seed: As for `open_station`.
        settings: As for `open_station`.

    Returns:
        A server that listens until the end of a `with` block. It lists its `instruments`, and `write_station` writes a
        station file that reaches them.

    Raises:
        InputError: If the station has no instruments that can be served.

    >>> with ps.serve("circuit-qed") as server:
    ...     server.write_station("wired.yaml")
    """
    return Server(station, seed, settings)
