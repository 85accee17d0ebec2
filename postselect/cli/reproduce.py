"""`postselect reproduce`."""

import sys
from pathlib import Path

import click

import postselect as ps
from postselect._text import printable
from postselect.cli import options, output


@click.command(short_help="Redraw the paper's figures, and check them against the theory.")
@click.argument("figures", nargs=-1, metavar="[FIGURE]...")
@click.option(
    "-o", "--output", "folder", type=options.FILE, default="figures", metavar="DIR", help="The folder (figures)."
)
@click.option("--quick", is_flag=True, help="Use fewer shots and smaller rings.")
@click.option("--seed", type=int, default=1, help="Seed of the shots (1).")
@options.printing
def reproduce(figures: tuple[str, ...], folder: Path, quick: bool, seed: int, overwrite: bool, as_json: bool) -> int:
    """Write the pictures, their data and one page. The exit status is 1 if a check fails.

    FIGURE is husimi, one-trajectory, three-trajectories, single-site, correlators, lattice, filter or long-range. The
    default is all.
    """
    from postselect.paper.reproduction import PAGE, summary_of

    checks = ps.reproduce(folder, figures, quick=quick, seed=seed, overwrite=overwrite, progress=sys.stderr.isatty())
    summary, passed = summary_of(checks), all(one["passed"] for one in checks)
    if as_json:
        output.print_json(
            {"passed": passed, "checks": checks, "warnings": summary.warnings, "files": {"page": str(folder / PAGE)}}
        )
    else:
        click.echo(f"{summary.as_text()}\n{printable(f'Wrote the page to {folder / PAGE}')}")
    output.warn(summary.warnings)
    return 0 if passed else 1
