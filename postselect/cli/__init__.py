"""The `postselect` command: parse, call the library, print. Nothing heavy loads before a command runs."""

import io
import sys
from collections.abc import Sequence

import click

from postselect._text import printable
from postselect.cli.analyze import analyze, design
from postselect.cli.run import run
from postselect.errors import InputError


@click.group(commands=[run, analyze, design], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="postselect")
def command() -> None:
    """Learn the filter of a continuous quantum measurement, and recover what single trajectories look like.

    Exit status: 0 done, 2 bad input or usage, 1 any other failure, 130 interrupted.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A Windows pipe may have no Greek letters.
    try:
        return command.main(arguments, prog_name="postselect", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        return _fail("Interrupted.", 130)
    except InputError as error:
        return _fail(f"Error: {error}", 2)
    except MemoryError:
        return _fail("Error: the computer ran out of memory.", 1)
    except OSError as error:
        return _fail(f"Error: {error}", 1)


def _fail(message: str, status: int) -> int:
    click.echo(printable(message), err=True)
    return status
