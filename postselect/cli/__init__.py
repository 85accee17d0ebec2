"""The `postselect` command: parse, call the library, print. Nothing heavy loads before a command runs."""

import gc
import io
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from postselect._text import SPELL_OUT, printable
from postselect.cli.analyze import analyze, design
from postselect.cli.files import convert, info
from postselect.cli.herald import herald
from postselect.cli.reproduce import reproduce
from postselect.cli.run import run
from postselect.cli.station import calibrate, serve, sweep, template
from postselect.cli.watch import watch
from postselect.errors import InputError, InstrumentError


@click.group(
    commands=[run, watch, analyze, design, convert, info, calibrate, sweep, herald, serve, template, reproduce],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="postselect")
def command() -> None:
    """Learn the filter of a continuous quantum measurement, and recover what single trajectories look like.

    Exit status: 0 done, 2 bad input or usage, 1 any other failure, 130 interrupted.
    """


def program() -> int:
    """The installed command. The libraries' many objects live to the end, so searching them for garbage wastes time."""
    gc.set_threshold(100_000)
    reads_files = sys.argv[1:2] in (["analyze"], ["design"], ["convert"], ["info"], ["watch"])
    if reads_files and not any(one.startswith("--scheduler") for one in sys.argv):
        # xarray imports Dask wherever it is installed, which can take longer than these commands' own work.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # A Windows pipe may have no Greek letters.
    try:
        with _as_a_program():
            return command.main(arguments, prog_name="postselect", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt) as error:
        return _fail("Interrupted.", error.__cause__ or error, 130)
    except InputError as error:
        return _fail(f"Error: {error}", error, 2)
    except MemoryError as error:
        return _fail("Error: the computer ran out of memory.", error, 1)
    except (InstrumentError, OSError) as error:
        return _fail(f"Error: {error}", error, 1)


@contextmanager
def _as_a_program() -> Iterator[None]:
    """A request to end, or a closed terminal, acts as Ctrl-C does. QCoDeS logs no traceback for what is reported."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    usual = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {one: signal.signal(one, _interrupt) for one in numbers if signal.getsignal(one) in usual}
    quiet = logging.NullHandler()
    logging.root.addHandler(quiet)
    try:
        yield
    finally:
        logging.root.removeHandler(quiet)
        for number, handler in before.items():
            signal.signal(number, handler)


def _interrupt(*_: object) -> None:
    """Under Python's own handler, QCoDeS would hold Ctrl-C back and say so on standard output."""
    raise KeyboardInterrupt


def _fail(message: str, error: BaseException, status: int) -> int:
    notes: list[str] = []
    earlier: BaseException | None = error
    while earlier is not None:  # A second Ctrl-C must not hide what the first one left.
        notes, earlier = [*getattr(earlier, "__notes__", ()), *notes], earlier.__context__
    for line in (message, *dict.fromkeys(notes)):
        click.echo(printable(line), err=True)
    return status
