"""The conditions of a run, which a resumed run must share."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import xarray as xr
from qcodes.station import Station
from qcodes.utils import NumpyJSONEncoder

from postselect.errors import InputError
from postselect.instruments.linked import raise_faults
from postselect.instruments.recorder import Recorder
from postselect.instruments.source import Source
from postselect.instruments.timer import ShotTimer
from postselect.records.schema import json_attr
from postselect.records.storage import software_versions
from postselect.stations import loading
from postselect.stations.settings import settable_parameters

#: These change as shots are taken, or leave the shots as they are.
_PASSING = ("next_shot", "output", "timeout", "burst_count", "shots", "trigger_timeout")
#: A timer sets these itself before each run.
_PREPARED = ("trigger_source", "burst_mode", "advanced_triggering", "inhibit", "amplitude_", "offset_")
_KNOBS = ("frequency", "power", "phase")


def conditions_of(station: Station, **choices: Any) -> dict[str, Any]:
    """The attributes that say how a run was taken. `choices` are the run's own settings."""
    snapshot = station.snapshot(update=True)
    raise_faults(station.components.values())
    settings = {}
    for path, parameter in settable_parameters(station):
        owner = parameter.root_instrument
        ruled = isinstance(owner, Recorder) or (isinstance(owner, Source) and parameter.name not in _KNOBS)
        ruled |= isinstance(owner, ShotTimer) and parameter.name.startswith(_PREPARED)
        if not (ruled or parameter.name in _PASSING or parameter.snapshot_exclude):
            settings[path] = parameter.cache.get(get_if_invalid=False)
    return {
        "snapshot": json.dumps(snapshot, cls=NumpyJSONEncoder),
        "settings": json.dumps(settings | choices, cls=NumpyJSONEncoder),
        **({"station_name": station._file.path.stem} if isinstance(station, loading.Station) else {}),
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "software_versions": software_versions("qcodes"),
    }


def require_same(stored: xr.Dataset, conditions: Mapping[str, Any]) -> None:
    before, now = json_attr(stored, "settings", {}), json.loads(conditions["settings"])
    # The phases are measured anew, and a source's own follows from them.
    measured = {key for key in before if key.endswith(".phase") and key.removesuffix("phase") + "power" in before}
    changes = [
        f"{key} was {before[key]} and is now {now.get(key, 'absent')}"
        for key in before  # A setting that the stored run lacks is one that its release did not have.
        if not key.endswith("phase_offset")
        and key not in measured
        and not key.partition(".")[2].startswith(_PREPARED)
        and not _same(before.get(key), now.get(key))
    ]
    if changes:
        more = f"; and {len(changes) - 6} more" * (len(changes) > 6)
        raise InputError(f"The run cannot be resumed with changed settings: {'; '.join(changes[:6])}{more}.")


def _same(one: Any, other: Any) -> bool:
    numbers = isinstance(one, float | int) and isinstance(other, float | int) and float in (type(one), type(other))
    return math.isclose(one, other, rel_tol=1e-13) if numbers else bool(one == other)


def position_of(station: Station) -> dict[str, int]:
    """The seed of a simulated station and the number of its next shot, as attributes."""
    simulator = _simulator(station)
    return {} if simulator is None else {"seed": simulator.seed(), "first_shot": simulator.next_shot()}


def adopt_seed(station: Station, stored: xr.Dataset) -> None:
    """A seed that was only drawn gives way to the stored run's."""
    simulator = _simulator(station)
    if simulator is not None and "seed" in stored.attrs and simulator.seed() == getattr(station, "_drawn_seed", None):
        simulator.seed(int(stored.attrs["seed"]))


def move_to(station: Station, shot: int) -> None:
    """Make this the number of a simulated station's next shot."""
    if (simulator := _simulator(station)) is not None:
        simulator.next_shot(shot)


def _simulator(station: Station) -> Any:
    return next((one for one in station.components.values() if "next_shot" in getattr(one, "parameters", ())), None)
