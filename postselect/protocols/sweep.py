"""Stepping a setting, with a run and its analysis at each value."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from qcodes.station import Station

from postselect._checks import whole_number
from postselect.analysis.api import analyze
from postselect.analysis.core.data import require_shots
from postselect.analysis.core.passes import Scheduler, connect
from postselect.analysis.design.routes import check_method
from postselect.analysis.results.sweep import Sweep
from postselect.errors import InputError, InstrumentError, PostselectWarning
from postselect.protocols import conditions
from postselect.protocols import progress as counting
from postselect.protocols.acquire import acquire, feed_of, what_to_keep
from postselect.stations import loading
from postselect.stations.files import StationFile
from postselect.stations.settings import checked_parameter

#: The runs of a simulated sweep start this many shots apart, so that each is the same wherever it is made.
_STRIDE = 2**40


@dataclass(frozen=True)
class _Point:
    key: str
    value: Any
    shots: int
    measure: str | float | None
    method: str
    seed: int | None
    first_shot: int

    def take(self, station: Station) -> dict[str, Any]:
        checked_parameter(station, self.key)[0].set(self.value)
        conditions.move_to(station, self.first_shot)
        keep = what_to_keep(station, self.shots, self.measure)
        early, late = (self.method, "auto") if keep == "estimates" else (None, self.method)
        with warnings.catch_warnings(action="ignore", category=PostselectWarning):  # The result repeats them.
            run = acquire(station, shots=self.shots, measure=self.measure, keep=keep, method=early)
        return analyze(run, method=late).to_dict()

    def take_alone(self, file: StationFile) -> dict[str, Any]:
        with loading.open_file(file, self.seed, {}) as station:
            return self.take(station)


def sweep(
    station: Station,
    key: str,
    values: Iterable[Any],
    *,
    shots: int = 10_000,
    measure: str | float | None = None,
    method: str = "auto",
    scheduler: Scheduler = None,
    progress: bool = False,
) -> Sweep:
    """Acquire and analyse a run at each value of a setting, and put the setting back.

    Every value is checked before the first shot. If an error or Ctrl-C stops the sweep, the finished points are the
    exception's attribute `sweep`.

    Args:
        station: An open station.
        key: The setting, as for `open_station`.
        values: Its values.
        shots: The shots at each.
        measure: As for `acquire`.
        method: As for `analyze`.
        scheduler: The address of a Dask scheduler, or a client. Each worker simulates its own station.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The variances at each value.

    Raises:
        InputError: If the setting is unknown, or refuses a value.
        InstrumentError: If an instrument fails.

    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     found = ps.sweep(station, "h0", [0.5, 2], shots=500, method="wiener")
    >>> found.table.conditional_variance.values.round(1)
    array([0.3, 0.5])
    """
    given = [] if isinstance(values, str) else [one.item() if isinstance(one, np.generic) else one for one in values]
    if not given:
        raise InputError(f"values must list some values of {key}, got {values!r}.")
    check_method(method)
    (parameter, steps), position = checked_parameter(station, key, *given), conditions.position_of(station)
    start, before = position.get("first_shot", 0), parameter.get()
    points = [
        _Point(key, value, whole_number("shots", shots), measure, method, position.get("seed"), start + index * _STRIDE)
        for index, value in enumerate(steps)
    ]
    found: list[dict[str, Any]] = []
    unit = getattr(parameter, "unit", "")
    try:
        for value in steps:
            parameter.set(value)
            layout = feed_of(station, measure, shots).layout
            require_shots(shots // len(cycle := layout.cycle), len(cycle), layout.geometry)
        with connect(scheduler) as client:
            if client is None:
                results: Iterable[dict[str, Any]] = (point.take(station) for point in points)
            elif position and isinstance(station, loading.Station):
                futures = [client.submit(point.take_alone, station._present_file(), pure=False) for point in points]
                results = (future.result() for future in futures)
            else:
                raise InputError("Only a simulated station from open_station can be swept on a cluster.")
            with counting.steps(len(steps), "value", progress=progress) as step:
                for result in results:
                    found.append(result)
                    step(tables=Sweep(key, unit, steps, found)._content().tables)
    except BaseException as failure:
        with suppress(InstrumentError):
            parameter.set(before)
        if found:
            failure.sweep = Sweep(key, unit, steps, found)  # type: ignore[attr-defined]
        raise
    parameter.set(before)
    conditions.move_to(station, start + len(steps) * _STRIDE)
    return Sweep(key, unit, steps, found)
