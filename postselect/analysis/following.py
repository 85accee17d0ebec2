"""Following a run that another process writes."""

import time
from pathlib import Path

import xarray as xr
from tqdm.auto import tqdm

from postselect._checks import positive_number
from postselect._typing import PathLike
from postselect.analysis.display import live
from postselect.analysis.keeping import Keeper
from postselect.analysis.running import RunningEstimate, first_setting
from postselect.errors import InputError
from postselect.records.journal import is_being_written
from postselect.records.storage import open_stored, stored_shots

#: So many samples are read at once, and a file may take so many seconds to appear.
_PIECE, _PATIENCE = 2**23, 10.0


def watch(path: PathLike, *, interval: float = 2.0, progress: bool = False) -> xr.Dataset:
    """Follow a run while another process writes it. Inside `live`, its page shows the shots so far.

    Args:
        path: The file that `acquire` or `postselect run -o` streams to.
        interval: The seconds between two looks at the file. Each reads only the new shots.
        progress: Whether to show a progress bar, with the variance so far, on standard error.

    Returns:
        The run, once its writer has finished or stopped.

    Raises:
        InputError: If no such file appears, or if it holds no run with outcomes.

    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     _ = ps.acquire(station, shots=500, path="watched.nc")
    >>> ps.watch("watched.nc").sizes["shot"]
    500
    """
    file, interval, began = Path(path), positive_number("interval", interval), time.monotonic()
    while not file.exists() and (is_being_written(file) or time.monotonic() - began < _PATIENCE):
        time.sleep(min(interval, 0.2))
    running, seen, most, started, pace = None, 0, 200, None, live.Pace()
    with tqdm(unit="shot", disable=not progress, leave=False) as bar:
        while is_being_written(file):
            batch, total = stored_shots(file, seen, most)
            if "outcome" not in batch:
                raise InputError(f"{file} has no outcomes, so there is no variance to follow.")
            if running is not None and batch.attrs.get("started") != started:  # Another run has taken its place.
                running, seen, pace = None, 0, live.Pace()
                continue
            if batch.sizes["shot"]:
                planned, started = int(batch.attrs.get("planned_shots", total)), batch.attrs.get("started")
                running = running or RunningEstimate(first_setting(batch), min(planned, 2000))
                if "estimator" in batch and running.filter is None:
                    running.filter = Keeper.of(batch).filter
                running.watch(batch)
                seen, most = seen + batch.sizes["shot"], max(1, _PIECE // (batch.sizes["site"] * batch.sizes["time"]))
                live.post(running.stage(total, planned, pace.at(total), batch))
                bar.total = planned
                bar.set_postfix_str(f"variance {running.estimate() or 'not yet known'}", refresh=False)
                bar.update(total - bar.n)
            if seen >= total:
                time.sleep(interval)
    return open_stored(file, kind="run")
