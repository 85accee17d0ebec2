"""The frequency reference that all instruments of a station share."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from qcodes import validators

from postselect.errors import InputError, InstrumentError


class Referenced(ABC):
    """An instrument with a clock. With `reference` "internal" it is left to its own oscillator."""

    add_parameter: Any
    _external = True
    #: The seconds that it may take to lock.
    _patience = 5.0

    @property
    @abstractmethod
    def name(self) -> str: ...

    def _add_reference(self, reference: str) -> None:
        self._external = reference == "external"
        choices = validators.Enum("external", "internal")
        self.add_parameter("reference", label="Frequency reference", unit="", vals=choices, get_cmd=lambda: reference)

    @abstractmethod
    def prepare(self) -> None:
        """Select the reference, and set every other state that a run depends on and another user may have changed."""

    @abstractmethod
    def _is_locked(self) -> bool: ...

    def require_lock(self, *, wait: bool = False) -> None:
        deadline = time.monotonic() + self._patience * wait
        while self._external and not self._is_locked():
            if time.monotonic() >= deadline:
                raise InstrumentError(
                    f"{self.name} {'is not locked' if wait else 'lost its lock'} to the common reference. Check the "
                    "cable to its reference input. If it makes the reference itself, put `reference: internal` under "
                    "its init."
                )
            time.sleep(0.05)


def checked_reference(name: str, reference: str) -> str:
    if reference not in ("external", "internal"):
        raise InputError(f"reference of {name} must be external or internal, got {reference!r}.")
    return reference


def require_one_master(sources: Iterable[Referenced]) -> None:
    if len(own := [one.name for one in sources if not one._external]) > 1:
        raise InputError(
            f"{' and '.join(own)} each run on their internal reference, so their phases run apart. Only the one that "
            "makes the common reference may have `reference: internal`."
        )
