"""Taking shots."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr
from qcodes.station import Station

from postselect._checks import positive_number, whole_number
from postselect._typing import PathLike
from postselect.analysis.core.data import require_shots
from postselect.analysis.design.routes import check_method
from postselect.errors import InputError, PostselectWarning
from postselect.instruments.digitizer import Digitizer
from postselect.instruments.safety import orderly_end
from postselect.protocols import conditions
from postselect.protocols.feeds import Feed, IdealFeed
from postselect.protocols.lab import Lab
from postselect.protocols.lab_feed import LabFeed
from postselect.protocols.qubit_feed import QubitFeed
from postselect.protocols.qubit_lab import QubitLab, holds_a_qubit
from postselect.protocols.taking import Plan, Taking
from postselect.records.files import writable_file
from postselect.records.journal import sole_writer
from postselect.records.schema import add_warnings, json_attr, run_warnings
from postselect.records.storage import open_stored
from postselect.records.stores import InMemory, OnDisk, Store
from postselect.stations.roles import digitizer_of

#: The default number of shots, and the default limit when a run stops at an error.
SHOTS, MOST_SHOTS = 10_000, 10_000_000


def acquire(
    station: Station,
    *,
    shots: int | None = None,
    measure: str | float | None = None,
    path: PathLike | None = None,
    keep: str | None = None,
    method: str | None = None,
    error: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Take shots on a station, and return them as a run with the station's snapshot.

    If an error, Ctrl-C or a request to end the process stops the run, every RF output goes off and the finished
    batches are kept: at `path`, or with no path as the exception's attribute `run`.

    Args:
        station: An open station with one digitizer.
        shots: Number of shots, by default 10,000. With `error` it is the limit, by default ten million.
        measure: The final quadrature: "x", "p", an angle in radians, or "all" to cycle through three. For qubits
            it is their axis, or "all" for random ones. The default is the station's.
        path: The file to stream the run to. Without one, the run is held in memory.
        keep: "records", the default; or "estimates", to design the filter on the first shots and keep only
            estimators and outcomes.
        method: With "estimates", the route to that filter.
        error: Stop once the conditional variance is known to this error.
        resume: Continue the run at `path`, if there is one. Arguments that are left out are then that run's.
        overwrite: Whether an existing file at `path` may be replaced.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The run, with `record` (shot, site, time) in volts and `outcome` (shot, site). The ideal stations have their
        model's own units.

    Raises:
        InputError: If a setting or the path cannot be used, or the run does not fit the memory or the disk.
        InstrumentError: If an instrument fails.

    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     run = ps.acquire(station, shots=100)
    >>> run.record.shape, run.outcome.shape
    ((100, 1, 200), (100, 1))
    """
    if resume and (path is None or overwrite):
        raise InputError("Resuming needs the run's file (-o, or path in Python), and excludes overwriting it.")
    with ExitStack() as stack:
        stack.enter_context(orderly_end())
        store: Store = InMemory()
        stored = None
        if path is not None:
            file = writable_file(path, overwrite=True)
            stack.enter_context(sole_writer(file))
            writable_file(path, overwrite=overwrite or resume)
            stored = _resumable(file) if resume and file.exists() else None
            store = OnDisk(file, resume=stored is not None)
            stack.callback(store.close)
        choices = {"measure": measure, "keep": keep, "method": method, "error": error}
        try:
            _take(station, store, stored, shots, choices, progress)
        except BaseException as failure:
            store.close()
            _say_what_is_kept(failure, store, path)
            raise
    run = store.run()
    if store.moved_to is not None:
        add_warnings(run, [f"{path} is open in another program, so the run is stored as {store.moved_to}."])
    for note in run_warnings(run):
        warnings.warn(note, PostselectWarning, stacklevel=2)
    return run


def feed_of(station: Station, measure: str | float | None, shots: int) -> Feed:
    digitizer = digitizer_of(station)
    if isinstance(digitizer, Digitizer):
        return IdealFeed(digitizer, measure)
    if holds_a_qubit(station):
        return QubitFeed(QubitLab(station), measure, shots)
    return LabFeed(Lab(station), measure, shots)


def what_to_keep(station: Station, shots: int, measure: str | float | None) -> str:
    """For a run that is only analysed and then dropped: its records, unless they are many and large."""
    layout = feed_of(station, measure, shots).layout
    large = shots >= 1000 and 4 * shots * layout.geometry.sites * layout.samples > 1e9
    return "estimates" if large and not layout.qubits else "records"


def stored_choice(file: Path, name: str) -> Any:
    return json_attr(_resumable(file), "settings").get(name)


def _resumable(file: Path) -> xr.Dataset:
    stored = open_stored(file, kind="run", lazy=True)
    if not {"settings", "planned_shots"} <= set(stored.attrs):
        raise InputError(f"{file} cannot be resumed: it was not stored by an acquisition.")
    return stored


def _take(
    station: Station,
    store: Store,
    stored: xr.Dataset | None,
    shots: int | None,
    choices: dict[str, Any],
    progress: bool,
) -> None:
    if stored is not None:
        before = json_attr(stored, "settings")
        before["error"] = stored.attrs.get("target_error")
        choices = {key: before.get(key) if value is None else value for key, value in choices.items()}
        shots = int(stored.attrs["planned_shots"]) if shots is None else shots
        conditions.adopt_seed(station, stored)
    plan = _plan(shots, choices["keep"] or "records", choices["method"], choices["error"])
    # Variances of about 1 in quantum units reach an error in about this many shots.
    expected = min(plan.shots, round((2 / plan.error) ** 2) + 1) if plan.error else plan.shots
    feed = feed_of(station, choices["measure"], expected)
    if plan.keep == "estimates" and feed.layout.qubits:
        raise InputError("A run on qubits must keep its records, since its states come from them.")
    if plan.keep == "estimates" or plan.error:
        angles = len(feed.layout.cycle)
        require_shots(plan.shots // angles, angles, feed.layout.geometry)
    attrs = conditions.conditions_of(station, measure=feed.layout.measure, keep=plan.keep, method=choices["method"])
    if stored is not None:
        conditions.require_same(stored, attrs)
        feed.restore(stored)
    taking = Taking(feed, store, plan)
    taking.require_room()
    with feed.live():
        if stored is None:
            attrs |= {**feed.layout.attrs, **feed.prepare(), **conditions.position_of(station)}
            attrs |= {"target_error": plan.error} if plan.error else {}
        else:
            conditions.move_to(station, int(stored.attrs.get("first_shot", 0)) + feed.numbers_a_shot * store.shots)
            taking.continue_from(stored)
        taking.run(attrs if stored is None else stored.attrs, progress=progress)


def _plan(shots: int | None, keep: str, method: str | None, error: float | None) -> Plan:
    if keep not in ("records", "estimates"):
        raise InputError(f"keep must be 'records' or 'estimates', got {keep!r}.")
    if method is not None and keep == "records":
        raise InputError("method applies only with keep='estimates'. Otherwise give it to analyze.")
    check_method(method or "auto")
    default = SHOTS if error is None else MOST_SHOTS
    wanted = None if error is None else positive_number("error", error)
    return Plan(whole_number("shots", default if shots is None else shots), keep, method or "auto", wanted)


def _say_what_is_kept(failure: BaseException, store: Store, path: PathLike | None) -> None:
    if store.shots and path is None:
        failure.run = store.run()  # type: ignore[attr-defined]
        failure.add_note(f"The {store.shots} shots so far are this exception's attribute `run`.")
    elif store.shots:
        failure.add_note(
            f"{store.shots} shots are kept in {store.moved_to or path}. Analyse them, or go on with --resume."
        )
