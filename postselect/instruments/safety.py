"""Switching every RF output off, whatever else has gone wrong."""

from collections.abc import Iterable

from postselect._interrupts import uninterrupted
from postselect.errors import InstrumentError
from postselect.instruments.sources import Source

#: A link that has just failed is opened anew, and so is one that fails now.
_ATTEMPTS = 2


def switch_off(sources: Iterable[Source], cause: BaseException | None = None) -> None:
    """Try every source, those with a working link first. Ctrl-C waits until then.

    Sources that stay on are named in an `InstrumentError`, or if `cause` is already being raised, in a note on it.
    """
    stuck = []
    with uninterrupted():
        for source in sorted(sources, key=lambda one: one.connection.fault is not None):
            for _ in range(_ATTEMPTS):
                try:
                    source.connection.reopen()
                    source.switch(False)
                    break
                except Exception:
                    source.log.exception("Could not switch the RF output off")
            else:
                stuck.append(source.name)
        if stuck:
            note = f"The RF output of {', '.join(stuck)} may still be on: switch it off by hand."
            if cause is None:
                raise InstrumentError(note)
            if note not in getattr(cause, "__notes__", ()):
                cause.add_note(note)
