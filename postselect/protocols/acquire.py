"""Taking shots."""

import json
import warnings
from datetime import UTC, datetime

import numpy as np
import xarray as xr
from qcodes.station import Station
from qcodes.utils import NumpyJSONEncoder
from tqdm.auto import tqdm

from postselect._checks import whole_number
from postselect._resources import require_memory
from postselect._typing import Array, PathLike
from postselect.errors import PostselectWarning
from postselect.instruments.digitizer import Layout
from postselect.records import schema
from postselect.records.files import writable_file
from postselect.records.quadratures import shot_angles
from postselect.records.storage import software_versions, write
from postselect.stations.roles import digitizer_of


def acquire(
    station: Station,
    *,
    shots: int,
    measure: str | float | None = None,
    path: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Take shots on a station, and return them as a run with the station's snapshot.

    Args:
        station: An open station with one digitizer.
        shots: Number of shots.
        measure: The final quadrature: "x", "p", an angle in radians, or "all" to cycle through three. The
            default is the station's.
        path: Where to store the run. If an error or Ctrl-C stops it, the finished batches are stored there,
            marked incomplete.
        overwrite: Whether an existing file at `path` may be replaced.
        progress: Whether to show a progress bar on standard error.

    >>> import postselect as ps
    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     run = acquire(station, shots=100)
    >>> run.record.shape, run.outcome.shape
    ((100, 1, 200), (100, 1))
    """
    shots = whole_number("shots", shots)
    if path is not None:
        writable_file(path, overwrite=overwrite)
    digitizer = digitizer_of(station)
    layout = digitizer.layout()
    sites = layout.geometry.sites
    require_memory(
        shots * sites * (4 * layout.samples + 16),
        f"{shots} shot(s) of {sites} site(s) and {layout.samples} samples",
        "Take fewer shots, or fewer samples.",
    )
    angles = shot_angles(layout.measure if measure is None else measure, 0, shots)
    attrs = {
        "snapshot": json.dumps(station.snapshot(update=True), cls=NumpyJSONEncoder),
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "software_versions": software_versions("qcodes"),
    }
    record = np.empty((shots, sites, layout.samples), np.float32)
    outcome = np.empty((shots, sites))
    notes = dict.fromkeys(layout.warnings)
    done, batch = 0, digitizer.batch_size()
    try:
        with tqdm(total=shots, unit="shot", disable=not progress, leave=False, delay=0.5) as bar:
            while done < shots:
                rows = slice(done, min(done + batch, shots))
                capture = digitizer.capture(angles[rows])
                record[rows], outcome[rows] = capture.record, capture.outcome
                notes |= dict.fromkeys(capture.warnings)
                done = rows.stop
                bar.update(rows.stop - rows.start)
    finally:
        if done:
            run = _as_run(record[:done], outcome[:done], angles[:done], layout)
            run.attrs |= attrs | {"complete": int(done == shots)}
            schema.add_warnings(run, notes)
            if path is not None:
                write(run, path, overwrite=overwrite)
    for note in notes:
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return run


def _as_run(record: Array, outcome: Array, angles: Array, layout: Layout) -> xr.Dataset:
    run = schema.make_run(record, outcome, dt=layout.dt, angle=angles, units=layout.units, time_units=layout.time_units)
    return run.assign_attrs({**layout.geometry.to_attrs(), **layout.attrs})
