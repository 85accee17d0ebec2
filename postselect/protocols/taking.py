"""The loop of an acquisition: from a feed to a store, a batch at a time."""

import json
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from postselect.analysis.api import analyze
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.display import live
from postselect.analysis.keeping import Keeper, compress
from postselect.analysis.results.shots import Result
from postselect.analysis.running import RunningEstimate
from postselect.instruments.digitizer import Capture
from postselect.protocols.feeds import Feed
from postselect.records import schema
from postselect.records.quadratures import as_stated
from postselect.records.stores import Store

#: The most shots and samples that a filter is designed on: the one that is kept, and the one for the running estimate.
_KEPT_DESIGN, _RUNNING_DESIGN = (20_000, 100_000_000), (2000, 10_000_000)
#: A run that ends sooner than this many seconds shows no estimate, and so pays for no filter.
_QUIET_SECONDS = 3.0
#: The seconds between two summaries for a live page.
_BETWEEN_POSTS = 0.5
#: The share of a run's time that may go into an estimate which is only shown.
_WATCHING = 0.015


@dataclass(frozen=True)
class Plan:
    shots: int
    keep: str
    method: str
    error: float | None


class Taking:
    def __init__(self, feed: Feed, store: Store, plan: Plan) -> None:
        self._feed, self._store, self._plan = feed, store, plan
        self._angles = feed.layout.cycle
        self._design_shots = self._first_shots(*(_KEPT_DESIGN if plan.keep == "estimates" else _RUNNING_DESIGN))
        self._running = RunningEstimate(self._angles[-1 if feed.layout.qubits else 0], self._design_shots)
        self._keeper: Keeper | None = None
        self._attrs: dict[str, Any] = {}
        self.warnings, self._warned = dict.fromkeys(feed.layout.warnings), False
        #: The variables of a resumed run, to which none can be added.
        self._held: list[Any] = []

    def _first_shots(self, shots: int, samples: int) -> int:
        layout, count = self._feed.layout, len(self._angles)
        wanted = max(min(shots, samples // (layout.geometry.sites * layout.samples)), LEAST_SHOTS * count)
        return min(self._plan.shots, self._feed.round_up(wanted))

    def require_room(self) -> None:
        """For the rest of the run, or with a target error for as far as that is known."""
        layout, done, stop = self._feed.layout, self._store.shots, self._goal()
        records = stop if self._plan.keep == "records" else self._design_shots
        size = 4 * layout.samples * max(0, records - done) + 24 * max(0, stop - done)
        self._store.require_room(layout.geometry.sites * size)

    def continue_from(self, stored: xr.Dataset) -> None:
        self.warnings |= dict.fromkeys(schema.json_attr(stored, "warnings", []))
        self._held = list(stored.variables)
        self._keeper = Keeper.of(stored) if "estimator" in stored else None
        if self._keeper is not None:
            self._running.filter = self._keeper.filter
            self._running.add(stored)
        elif self._plan.error is not None and self._plan.keep == "records":
            for start in range(0, stored.sizes["shot"], self._design_shots):
                stop = min(start + self._design_shots, stored.sizes["shot"])
                self._running.add(stored.isel(shot=slice(start, stop)))

    def run(self, attrs: Mapping[str, Any], *, progress: bool) -> None:
        self._attrs = {
            **self._feed.layout.geometry.to_attrs(),
            **attrs,
            "complete": 0,
            "planned_shots": self._plan.shots,
        }
        pace, posted = live.Pace(), -math.inf
        options: dict[str, Any] = {"unit": "shot", "disable": not progress, "leave": False, "delay": 0.5}
        with tqdm(total=self._goal(), initial=self._store.shots, **options) as bar:
            self._compress_if_due()
            while self._store.shots < (goal := self._goal()):
                self.require_room()
                bar.total = goal
                for capture in self._feed.batches(self._store.shots, goal):
                    batch = self._keep(capture)
                    watched = live.is_watched() or (progress and bar.format_dict["elapsed"] > _QUIET_SECONDS)
                    if "estimator" in batch or (self._plan.error and self._plan.keep == "records"):
                        self._running.add(batch)
                    elif watched and self._plan.keep == "records":
                        self._running.watch(batch, share=_WATCHING)
                    self._compress_if_due()
                    if live.is_watched() and (time.monotonic() - posted > _BETWEEN_POSTS or self._store.shots >= goal):
                        live.post(self._running.stage(self._store.shots, goal, pace.at(self._store.shots), batch))
                        posted = time.monotonic()
                    if progress and (estimate := self._running.estimate()):
                        bar.set_postfix_str(f"variance {estimate}", refresh=False)
                    bar.update(len(capture.outcome))
        self._feed.finish()
        self._check_error()
        self._store.append({}, {**self._changing_attrs(), "complete": 1})

    def _goal(self) -> int:
        error = self._plan.error
        return min(self._plan.shots, self._running.shots_needed(error) if error else math.inf)  # type: ignore[return-value]

    def _keep(self, capture: Capture) -> xr.Dataset:
        layout = self._feed.layout
        self.warnings |= dict.fromkeys(capture.warnings)
        units: dict[str, Any] = {"units": layout.units, "time_units": layout.time_units}
        batch = schema.make_run(
            capture.record,
            capture.outcome.astype(float),
            dt=layout.dt,
            **as_stated(capture.angle, layout.qubits),
            **units,
        )
        batch.attrs |= self._attrs | (changing := self._changing_attrs())
        batch = batch.assign({name: one for name, one in capture.more.items() if name in (self._held or capture.more)})
        if capture.clipped is not None:
            batch["clipped"] = ("shot", capture.clipped.astype(np.int8))
        if self._keeper is not None:
            batch = self._keeper.reduce(batch)
        if self._store.shots:
            values = {str(name): one.values for name, one in batch.items()}
            self._store.append(values, {**changing, "complete": 0})
        else:
            self._store.begin(batch)
        return batch

    def _changing_attrs(self) -> dict[str, Any]:
        figures, notes = self._feed.figures()
        notes = list(dict.fromkeys([*self.warnings, *notes]))
        self._warned |= bool(notes)  # A doubt about the first shots may go away with more of them.
        return {"planned_shots": self._plan.shots, **figures} | (
            {"warnings": json.dumps(notes)} if self._warned else {}
        )

    def _compress_if_due(self) -> None:
        """Until then the records themselves are stored, so that a crash loses none."""
        if self._plan.keep == "estimates" and self._keeper is None and self._store.shots >= self._design_shots:
            run = self._store.run()
            design = analyze(
                run.isel(shot=slice(self._design_shots)).assign_attrs(complete=1), method=self._plan.method
            )
            assert isinstance(design, Result)
            kept = compress(run, design).load()
            self._store.begin(kept)
            self._keeper = Keeper.of(kept)
            self._running.filter = self._keeper.filter
            self._running.add(kept)

    def _check_error(self) -> None:
        wanted, found = self._plan.error, self._running.estimate()
        if wanted and found and found.error > wanted:
            limit = (
                "its limit of shots"
                if self._store.shots >= self._plan.shots
                else "the error of the readout's calibration"
            )
            remedy = "Allow more shots" if self._store.shots >= self._plan.shots else "Raise reference_shots"
            self.warnings[
                f"The run stopped at an error of {found.error:.2g}, not {wanted:g}, because of {limit}. {remedy}."
            ] = None
