"""What the commands print and write."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import postselect as ps
from postselect._text import as_json_text, printable
from postselect.errors import InputError, PostselectWarning

if TYPE_CHECKING:
    from postselect.analysis.results.base import Presentable


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None], *, overwrite: bool) -> None:
    """Refuse bad destinations before the work starts. An input is never replaced, even on request."""
    from postselect.records.files import writable_file

    read = [path for path in inputs if path is not None]
    taken = {path.resolve() for path in read}
    for path in outputs:
        if path is not None:
            if path.resolve() in taken or (overwrite and path.is_file() and _goes_with(path, read)):
                raise InputError(f"{path} is named twice: an output cannot replace an input or another output.")
            writable_file(path, overwrite=overwrite)
            taken.add(path.resolve())


def _goes_with(path: Path, inputs: list[Path]) -> bool:
    """Some formats keep their samples and their settings in two files, of which either may be named."""
    from postselect.records.readers.formats import described_by

    def head(one: Path) -> Path:
        return (described_by(one) or one).resolve()

    return head(path) in {head(one) for one in inputs if one.is_file()}


def is_report(path: Path | None) -> bool:
    """Whether postselect wrote this page."""
    return path is not None and path.is_file() and b"<footer>Made with postselect " in path.read_bytes()


@contextmanager
def stored_warnings_only() -> Iterator[None]:
    """Silence the library's warnings. They are stored with the run, and printed once with its result."""
    with warnings.catch_warnings(action="ignore", category=PostselectWarning):
        yield


@contextmanager
def live_report(report: Path | None) -> Iterator[Callable[[Any], None]]:
    """Keep the page up to date, and yield what makes it a result's report. `check_outputs` has allowed the path."""
    if report is None:
        yield lambda _: None
        return
    with ps.live(report, overwrite=True) as page:
        yield page.finish


def check_database(database: Path | None) -> None:
    if database is not None:
        from postselect.protocols import database as logging

        logging.check_database(database)


def show(
    result: "Presentable",
    *,
    as_json: bool,
    written: dict[str, Path | None],
    strict: bool,
    database: Path | None = None,
    **extra: Any,
) -> int:
    """Print the result on standard output, and its warnings on standard error. Log it, if there is a `database`.

    Returns:
        The exit status, which is 1 if a check failed and `strict` is set.
    """
    summary = result.to_dict()
    if database is not None:
        extra["run_id"] = ps.log_result(result, database)  # type: ignore[arg-type]
        written = written | {"log": database}
    files = {what: str(path) for what, path in written.items() if path is not None}
    if as_json:
        print_json(summary | extra | {"files": files})
    else:
        click.echo(str(result))
        for what, path in files.items():
            click.echo(printable(f"Wrote the {what} to {path}"))
    failed = [one for one in summary["checks"] if one["passed"] is False]
    # A terminal has just shown the failed checks beside the numbers.
    shown = " ".join(one["message"] for one in failed) * (not as_json and sys.stdout.isatty())
    warn(note for note in summary["warnings"] if note not in shown)
    if strict and failed:
        click.echo(f"Error: --strict was given, and {', '.join(one['name'] for one in failed)} failed.", err=True)
    return int(strict and bool(failed))


def print_json(content: dict[str, Any]) -> None:
    click.echo(as_json_text(content))


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(printable(f"Warning: {note}"), err=True)
