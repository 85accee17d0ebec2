"""`postselect run`."""

import sys
from pathlib import Path
from typing import Any

import click

import postselect as ps
from postselect.cli import options, output


@click.command(short_help="Acquire shots on a station, then analyse them.")
@click.argument("station")
@click.option("--shots", type=int, default=10_000, show_default=True, help="Number of shots.")
@click.option("--seed", type=int, help="Seed of a simulated station. Without it, one is drawn and stored.")
@options.assignments("--set", "settings", help="Change a setting of the station, such as h0=2. Repeatable.")
@click.option("--measure", type=options.MEASURE, help="The quadrature that ends a shot.")
@click.option("-o", "--output", "path", type=options.FILE, metavar="RUN.nc", help="Store the run.")
@options.method
@options.fit
@options.block
@options.report
@options.printing
def run(
    station: str,
    shots: int,
    seed: int | None,
    settings: dict[str, Any],
    measure: str | None,
    path: Path | None,
    method: str,
    fit: tuple[str, ...],
    block: int | None,
    report: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Acquire shots on STATION, learn the filter, and postselect.

    STATION is a QCoDeS station file, or a built-in one: oscillator, lattice, spin, large-spin, circuit, bose-hubbard.
    """
    import numpy as np

    from postselect._checks import whole_number
    from postselect.analysis.observations import require_shots
    from postselect.analysis.pipeline import checked_options
    from postselect.analysis.result import check_block
    from postselect.records.quadratures import angle_cycle
    from postselect.stations.roles import digitizer_of

    output.check_outputs([path, report], [Path(station)], overwrite=overwrite)
    checked_options([method], None, fit, None)
    cycle = np.array(angle_cycle(measure or "x"))
    with output.stored_warnings_only(), ps.open_station(station, seed=seed, settings=settings) as opened:
        geometry = digitizer_of(opened).layout().geometry
        require_shots(whole_number("--shots", shots) // len(cycle), len(cycle), geometry)
        check_block(block, np.broadcast_to(cycle[:, None], (len(cycle), geometry.sites)), shots)
        acquired = ps.acquire(
            opened, shots=shots, measure=measure, path=path, overwrite=overwrite, progress=sys.stderr.isatty()
        )
    result = ps.analyze(acquired, method=method, fit=fit, block=block)
    if report is not None:
        result.report(report, overwrite=overwrite)
    output.show(result, as_json=as_json, written={"run": path, "report": report}, seed=acquired.attrs.get("seed"))
