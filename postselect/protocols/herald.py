"""Postselecting shots as they are taken: on the instrument where it can, and afterwards where it cannot."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from qcodes.station import Station

from postselect._checks import whole_number
from postselect._typing import Array, PathLike
from postselect.analysis.api import analyze
from postselect.analysis.estimators.selection import checked_window
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.results.heralded import Heralded
from postselect.analysis.results.shots import Result
from postselect.errors import InputError, PostselectWarning
from postselect.instruments.digitizer import Layout
from postselect.instruments.qblox.digitizer import QbloxDigitizer, Weighing
from postselect.instruments.safety import orderly_end
from postselect.protocols import conditions
from postselect.protocols.acquire import SHOTS, feed_of
from postselect.protocols.feeds import Feed
from postselect.protocols.lab_feed import LabFeed
from postselect.protocols.progress import steps
from postselect.records.chunks import some_records
from postselect.records.files import writable_file
from postselect.records.quadratures import FIRST_AXIS, setting_name
from postselect.records.schema import make_run
from postselect.stations.roles import digitizer_of

#: The rounding of the weights is judged on so many shots.
_JUDGED = 2000


def herald(
    station: Station,
    learned: Result | Filter,
    window: tuple[float, float] | None = None,
    *,
    shots: int = SHOTS,
    records: bool = False,
    path: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Heralded:
    """Take shots that each return their estimator, and accept those whose estimator lies in a window.

    A Qblox Cluster runs a linear filter of one channel itself, and reads out only the accepted shots. Any other
    digitizer or filter selects afterwards, and the result says so. If an error or Ctrl-C stops the shots, those so far
    are stored at `path`, and are the exception's attribute `heralded`.

    Args:
        station: An open station, with the settings that the filter was learned with.
        learned: What `analyze` gave for an earlier run, or only its filter. With the former, a filter that is too
            long for the instrument is learned anew on the record's end, and the loss and a prediction are stated.
        window: (low, high) for the first outcome's estimator. For a threshold, make one end infinite. With None,
            every shot is accepted.
        shots: The number of shots, accepted or not.
        records: Whether to keep the records too.
        path: Where to store the result.
        overwrite: Whether an existing file at `path` may be replaced.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The shots' estimators and outcomes, the acceptance, and the accepted outcomes' variance.

    Raises:
        InputError: If the filter does not fit the station or the instrument. The message names the limit.
        InstrumentError: If an instrument fails.

    >>> with ps.open_station("oscillator", seed=1) as station:
    ...     found = ps.herald(station, ps.analyze(ps.acquire(station, shots=1000)), (-0.5, 0.5), shots=1000)
    >>> found.on_instrument, found.variance.value < 0.6
    (False, True)
    """
    result, one = (learned, learned.filter) if isinstance(learned, Result) else (None, learned)
    if not isinstance(one, Filter) or one.target != "outcome":
        raise InputError(
            f"learned must be the result of a run with outcomes, or its filter; got {type(learned).__name__}."
        )
    window, shots = None if window is None else checked_window(window), whole_number("shots", shots)
    if path is not None:
        writable_file(path, overwrite=overwrite)
    angle, digitizer = float(one._angles[0, 0]), digitizer_of(station)
    feed = feed_of(
        station, setting_name(one._angles[0]) if angle >= FIRST_AXIS else None if math.isnan(angle) else angle, shots
    )
    _estimators(one, np.zeros((1, feed.layout.geometry.sites, feed.layout.samples)), feed.layout)
    loss, notes = (
        None,
        [
            "The shots were selected afterwards: only a Qblox Cluster does it itself, with a linear filter of one "
            "channel."
        ],
    )
    if isinstance(digitizer, QbloxDigitizer) and isinstance(feed, LabFeed) and isinstance(one, LinearFilter):
        most = digitizer.most_taps(heralding=window is not None)
        short = result if result is None or one.samples <= most else _shortened(result, most)
        one = one if short is None else short.filter
        feed.weighing = _weighing(one, feed.layout, window, records)
        digitizer.check(feed.weighing)
        notes = [f"The instrument weighed the last {one.samples} of {feed.layout.samples} samples of each record."]
        if result is not None and short is not None:
            loss, result = _loss(result, short, feed.weighing), short
            notes.append(f"Its limits on weights raise the conditional variance by {100 * loss:.2g} %.")
    predicted = None if result is None else result.select(window or (-math.inf, math.inf))
    attrs = conditions.conditions_of(station, measure=feed.layout.measure) | conditions.position_of(station)
    attrs["on_instrument"] = int(getattr(feed, "weighing", None) is not None)
    parts: list[xr.Dataset] = []

    def finished(complete: int) -> Heralded:
        taken = xr.concat(parts, "shot").assign_attrs(attrs | feed.figures()[0], complete=complete, dt=feed.layout.dt)
        found = Heralded(taken, one, window, predicted, loss, notes)
        if path is not None:
            found.save(path, overwrite=overwrite)
        return found

    try:
        with orderly_end(), feed.live(), steps(shots, "shot", progress=progress) as step:
            feed.prepare()
            for part in _taken(feed, one, window, shots, records):
                parts.append(part)
                step(part.sizes["shot"])
            feed.finish()
    except BaseException as failure:
        if parts:
            failure.heralded = finished(0)  # type: ignore[attr-defined]
            failure.add_note(f"The shots so far are kept in {path or 'the attribute heralded of this exception'}.")
        raise
    return finished(1)


def _taken(
    feed: Feed, one: Filter, window: tuple[float, float] | None, shots: int, records: bool
) -> Iterator[xr.Dataset]:
    low, high = window or (-math.inf, math.inf)
    for capture in feed.batches(0, shots):
        more = dict(capture.more)
        if "estimator" not in more:
            estimator = _estimators(one, capture.record, feed.layout)
            more |= {
                "estimator": ("shot", estimator),
                "accepted": ("shot", ((estimator >= low) & (estimator < high)).astype(np.int8)),
            }
        if records:
            more["record"] = _as_run(capture.record, feed.layout).record.variable
        yield xr.Dataset({"outcome": (("shot", one._axis), capture.outcome.astype(float)), **more})


def _as_run(record: Array, layout: Layout) -> xr.Dataset:
    stated: dict[str, Any] = {"dt": layout.dt, "units": layout.units, "time_units": layout.time_units}
    return make_run(record, **stated).assign_attrs(layout.geometry.to_attrs())


def _estimators(one: Filter, record: Array, layout: Layout) -> Array:
    return one.apply(_as_run(record, layout)).values[:, 0]


def _weighing(one: Filter, layout: Layout, window: tuple[float, float] | None, records: bool) -> Weighing:
    assert isinstance(one, LinearFilter)
    if not (taps := one.taps().values[0, 0, ::-1]).any():
        raise InputError("The filter is 0, since the record predicts nothing, so there is nothing to load.")
    return Weighing(taps, float(_estimators(one, np.zeros((1, 1, layout.samples)), layout)[0]), window, records)


def _shortened(result: Result, samples: int) -> Result:
    if "record" not in result.run:
        raise InputError(
            f"Only {samples} samples fit the instrument's weights. To learn such a filter, the run must keep its "
            "records."
        )
    with warnings.catch_warnings(action="ignore", category=PostselectWarning):
        short = analyze(result.run.isel(time=slice(-samples, None)), method="wiener")
    assert isinstance(short, Result)
    return short


def _loss(whole: Result, short: Result, weighing: Weighing) -> float:
    """From the shorter filter, and from the rounding of its weights. Without records, the latter is left out."""
    rounding = 0.0
    if "record" in short.run:
        records = some_records(short.run, np.arange(min(_JUDGED, short.run.sizes["shot"])))[:, 0, -len(weighing.taps) :]
        rounding = float(np.var(records @ (weighing.unit * weighing.weights - weighing.taps)))
    best, found = (next(iter(one.quadratures.values())).conditional_variance.value for one in (whole, short))
    return (found + rounding) / best - 1
