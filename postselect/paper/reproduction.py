"""Drawing the figures into a folder, with their data and one page."""

import base64
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from postselect._checks import whole_number
from postselect._typing import PathLike
from postselect.analysis.display import pages
from postselect.analysis.display.content import Content, Table
from postselect.errors import InputError
from postselect.paper import lattice, long_range, phase_space, single_site
from postselect.paper.drawing import ERRORS, Check, Effort
from postselect.records.files import atomic_write, writable_file

FIGURES = {
    "husimi": phase_space.husimi,
    "one-trajectory": single_site.one_trajectory,
    "three-trajectories": phase_space.trajectories,
    "single-site": single_site.postselection,
    "correlators": lattice.correlators,
    "lattice": lattice.postselection,
    "filter": long_range.filters,
    "long-range": long_range.profile,
}
PAGE = "index.html"


def reproduce(
    folder: PathLike,
    figures: Iterable[str] = (),
    *,
    quick: bool = False,
    seed: int = 1,
    overwrite: bool = False,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Redraw the paper's computed figures as NAME.png, with their data as NAME.nc, and the page index.html.

    Args:
        folder: Where to write. It is made if need be.
        figures: Their names; by default all.
        quick: Use fewer shots and smaller rings than the paper.
        seed: Of the simulated shots.
        overwrite: Whether existing files may be replaced.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The checks, each with `figure`, `quantity`, `theory`, `value`, `error`, `tolerance` and `passed`.

    Raises:
        InputError: If a figure's name is unknown, or its files exist.

    >>> all(check["passed"] for check in ps.reproduce("figures", ["one-trajectory"], quick=True))
    True
    """
    names = list(dict.fromkeys([figures] if isinstance(figures, str) else figures)) or list(FIGURES)
    if unknown := [name for name in names if name not in FIGURES]:
        raise InputError(f"There is no figure called {unknown[0]!r}. The figures are {', '.join(FIGURES)}.")
    effort, place = Effort(quick, whole_number("seed", seed, least=0)), Path(folder)
    if place.exists() and not place.is_dir():
        raise InputError(f"{place} is a file, and a folder is needed.")
    place.mkdir(parents=True, exist_ok=True)
    for file in (PAGE, *(name + ending for name in names for ending in (".png", ".nc"))):
        writable_file(place / file, overwrite=overwrite)
    checks, pictures = [], []
    for name in tqdm(names, unit="figure", disable=not progress, leave=False):
        drawing = FIGURES[name](effort)
        with atomic_write(place / f"{name}.png", overwrite=overwrite) as scratch:
            drawing.figure.savefig(scratch, format="png", dpi=130, metadata={"Software": None})
        with atomic_write(place / f"{name}.nc", overwrite=overwrite) as scratch:
            drawing.data.drop_attrs().assign_attrs(caption=drawing.caption).to_netcdf(scratch, engine="h5netcdf")
        pictures.append((name, drawing.caption, base64.b64encode((place / f"{name}.png").read_bytes()).decode()))
        checks += [_row(name, check) for check in drawing.checks]
    with atomic_write(place / PAGE, overwrite=overwrite) as scratch:
        scratch.write_text(pages.page(summary_of(checks), pictures), encoding="utf-8")
    return checks


def _row(figure: str, check: Check) -> dict[str, Any]:
    numbers = {
        key: value and float(value)
        for key, value in dataclasses.asdict(check).items()
        if key in ("theory", "value", "error")
    }
    return {
        "figure": figure,
        "quantity": check.quantity,
        **numbers,
        "tolerance": check.tolerance,
        "passed": check.passed,
    }


def summary_of(checks: list[dict[str, Any]]) -> Content:
    rows = [
        (
            one["figure"],
            one["quantity"],
            *(f"{one[key]:.5g}" for key in ("theory", "value")),
            "computed" if one["error"] is None else f"{one['error']:.2g}",
            f"{one['tolerance']:.2g}",
            "pass" if one["passed"] else "FAIL",
        )
        for one in checks
    ]
    return Content(
        title="Postselection in lattice bosons undergoing continuous measurements",
        subtitle=f"The paper's figures: {sum(one['passed'] for one in checks)} of {len(checks)} checks pass",
        tables=[Table("Checks", rows, ("figure", "quantity", "theory", "recovered", "error", "tolerance", "verdict"))],
        remarks=[
            f"A value with an error comes from records and outcomes alone. Its tolerance is {ERRORS} errors, and for "
            "some a little for the sample interval.",
            "The theory is the paper's, with its misprints corrected.",
        ],
        warnings=[f"{one['figure']}: {one['quantity']} misses the theory." for one in checks if not one["passed"]],
        panels=[],
    )
