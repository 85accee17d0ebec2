"""Switching every RF output off, whatever else has gone wrong."""

from collections.abc import Iterable

from postselect.errors import InstrumentError
from postselect.instruments.sources import Source

#: A link that has just failed is opened anew, and so is one that fails now.
_ATTEMPTS = 2


def switch_off(sources: Iterable[Source], cause: BaseException | None = None) -> None:
    """Try every source, those with a working link first. A further Ctrl-C is raised only afterwards.

    Sources that stay on are named in an `InstrumentError`, or if `cause` is already being raised, in a note on it.
    """
    stuck, interrupt = [], None
    for source in sorted(sources, key=lambda one: one.connection.fault is not None):
        for _ in range(_ATTEMPTS):
            try:
                source.connection.reopen()
                source.switch(False)
                break
            except KeyboardInterrupt as error:
                interrupt = error
            except Exception:
                source.log.exception("Could not switch the RF output off")
        else:
            stuck.append(source.name)
    if stuck:
        note = f"The RF output of {', '.join(stuck)} may still be on: switch it off by hand."
        if (raised := interrupt or cause) is None:
            raise InstrumentError(note)
        if note not in getattr(raised, "__notes__", ()):
            raised.add_note(note)
    if interrupt is not None:
        raise interrupt
