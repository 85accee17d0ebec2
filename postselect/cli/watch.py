"""`postselect watch`."""

import sys
from pathlib import Path

import click

import postselect as ps
from postselect.cli import options, output


@click.command(short_help="Follow a run that another process writes.")
@click.argument("run", type=options.FILE, metavar="RUN.nc")
@options.method
@options.strict
@options.report
@options.printing
def watch(run: Path, method: str, strict: bool, report: Path | None, overwrite: bool, as_json: bool) -> int:
    """Show the variance of RUN.nc as its shots arrive, and analyse it when its writer ends.

    The page of --report reloads itself until then.
    """
    output.check_outputs([report], [run], overwrite=overwrite)
    with output.live_report(report) as finish:
        finish(result := ps.analyze(ps.watch(run, progress=sys.stderr.isatty()), method=method))
    return output.show(result, as_json=as_json, strict=strict, written={"report": report})
