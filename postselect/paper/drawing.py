"""What a figure's program takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import postselect as ps

#: A recovered value may lie this many errors from the theory.
ERRORS = 4
TIME = "time (1/Γ)"


@dataclass(frozen=True)
class Effort:
    quick: bool
    seed: int
    #: Results that several figures use.
    shared: dict[str, ps.Result] = field(default_factory=dict)

    def choose(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full


@dataclass(frozen=True)
class Check:
    """A number against the theory. `allowance` covers what the theory leaves out, such as the sample interval."""

    quantity: str
    theory: float
    value: float
    #: None for a number that is computed, and not measured.
    error: float | None = None
    allowance: float = 0.0

    @property
    def tolerance(self) -> float:
        return float(ERRORS * (self.error or 0) + self.allowance)

    @property
    def passed(self) -> bool:
        return bool(abs(self.value - self.theory) <= self.tolerance)


@dataclass(frozen=True)
class Drawing:
    caption: str
    figure: Figure
    data: xr.Dataset
    checks: Sequence[Check]


def panels(rows: int, columns: int, size: tuple[float, float] = (4.2, 3.2), **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def postselected(station: str, effort: Effort, shots: int, keep: str = "records", **settings: Any) -> ps.Result:
    """A run on an ideal station, analysed from its records and outcomes alone."""
    with ps.open_station(station, seed=effort.seed, settings=settings) as opened:
        run = ps.acquire(opened, shots=shots, keep=keep, method="wiener" if keep == "estimates" else None)
    result = ps.analyze(run, method="auto" if keep == "estimates" else "wiener")
    assert isinstance(result, ps.Result)
    return result
