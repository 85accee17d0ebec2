"""Switching every RF output off, whatever else has gone wrong."""

import atexit
import ctypes
import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from postselect._interrupts import uninterrupted
from postselect.errors import InstrumentError, PostselectWarning
from postselect.instruments.source import Source

#: A link that has just failed is opened anew, and so is one that fails now.
_ATTEMPTS = 2
#: Windows's events for a closed console, a logoff and a shutdown. It ends the process once their handlers return.
_CONSOLE_ENDS = (2, 5, 6)
#: The sources that may be on, with the thread that drives them.
_live: list[tuple[threading.Thread, Sequence[Source]]] = []
_guards: list[object] = []


def switch_off(sources: Iterable[Source], cause: BaseException | None = None) -> None:
    """Try every source, those with a working link first. Ctrl-C waits until then.

    Sources that stay on are named in an `InstrumentError`, or if `cause` is already being raised, in a note on it.
    """
    stuck = []
    with uninterrupted():
        for source in sorted(sources, key=lambda one: one.link_failed):
            for _ in range(_ATTEMPTS):
                try:
                    source.reconnect()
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


@contextmanager
def watched(sources: Sequence[Source]) -> Iterator[None]:
    """Inside the block, these sources go off if the process is asked to end."""
    _live.append(entry := (threading.current_thread(), sources))
    try:
        with orderly_end(), _console_handler(), off_at_exit(sources):
            yield
    finally:
        _live.remove(entry)


@contextmanager
def off_at_exit(sources: Sequence[Source]) -> Iterator[None]:
    """For an interpreter that exits without leaving the block, as it does in a daemon thread.

    The last hook to be registered runs first, so this one comes before those that close the sources' links. A signal
    that has no handler runs no hook, and only the main thread can give it one, so any other is warned.
    """
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL and not all(one.simulated for one in sources):
        warnings.warn(
            "SIGTERM would end the process with the RF on, since only the main thread can arrange to catch it. Open "
            "the station with open_station in the main thread. Any thread may then take the shots.",
            PostselectWarning,
            stacklevel=1,
        )
    hook = atexit.register(lambda: _halt([one for one in sources if Source.is_valid(one)]))
    try:
        yield
    finally:
        atexit.unregister(hook)


@contextmanager
def orderly_end() -> Iterator[None]:
    """A signal that would kill the process raises `SystemExit` instead. A program's own handlers stay as they are.

    Only the main thread can arrange this.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    _guards.append(guard := object())
    _replace_handlers(numbers, signal.SIG_DFL, _end)
    try:
        yield
    finally:
        _guards.remove(guard)
        _replace_handlers([] if _guards else numbers, _end, signal.SIG_DFL)


def _replace_handlers(numbers: list[int], old: Any, new: Any) -> None:
    for number in numbers if threading.current_thread() is threading.main_thread() else ():
        if signal.getsignal(number) is old:
            signal.signal(number, new)


def _end(number: int, _: object) -> None:
    _halt_other_threads()
    raise SystemExit(128 + number)


def _halt_other_threads() -> None:
    """No exception reaches them, so their sources are switched off from here, and for good."""
    _halt([one for thread, own in list(_live) if thread is not threading.current_thread() for one in own])


def _halt(sources: Sequence[Source]) -> None:
    for source in sources:
        source.halted = True
    try:
        switch_off(sources)
    except InstrumentError as error:
        print(error, file=sys.stderr)


def _on_console_event(event: int) -> bool:
    """Windows calls this in a thread of its own. False lets the next handler act too."""
    if event in _CONSOLE_ENDS:
        _halt_other_threads()
    return False


@contextmanager
def _console_handler() -> Iterator[None]:
    if (windows := getattr(ctypes, "windll", None)) is None:
        yield
        return
    handler = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_uint)(_on_console_event)
    windows.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        with suppress(OSError):
            windows.kernel32.SetConsoleCtrlHandler(handler, False)
