"""Where a run's shots come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import xarray as xr

from postselect.instruments.digitizer import Capture, Digitizer, Layout
from postselect.records.quadratures import shot_angles


class Feed(ABC):
    """Making one checks the settings, and takes no shot."""

    layout: Layout
    #: A simulated run resumes at this number times its shots so far, so that no random number serves twice.
    numbers_a_shot = 1

    def live(self) -> AbstractContextManager[None]:
        """`prepare` and `batches` are called inside it."""
        return nullcontext()

    def prepare(self) -> dict[str, Any]:
        """Get ready for a new run, and return its attributes."""
        return {}

    def restore(self, stored: xr.Dataset) -> None:  # noqa: B027
        """In place of `prepare`, get ready to continue this run."""

    def round_up(self, shots: int) -> int:
        """The next number of shots by which all angles have had their turns."""
        return shots

    @abstractmethod
    def batches(self, first: int, stop: int) -> Iterator[Capture]:
        """The run's shots from number `first`."""

    def finish(self) -> None:  # noqa: B027
        """After the last batch, and still inside `live`."""

    def figures(self) -> tuple[dict[str, Any], list[str]]:
        """The attributes and the warnings that change as shots are taken, for those so far."""
        return {}, []


class IdealFeed(Feed):
    """A digitizer that makes its own final measurement."""

    def __init__(self, digitizer: Digitizer, measure: str | float | None) -> None:
        self._digitizer, layout = digitizer, digitizer.layout()
        self.layout = layout if measure is None else replace(layout, measure=measure)

    def batches(self, first: int, stop: int) -> Iterator[Capture]:
        for start in range(first, stop, batch := self._digitizer.batch_size()):
            yield self._digitizer.capture(
                shot_angles(self.layout.measure, start, min(start + batch, stop), self.layout.qubits)
            )
