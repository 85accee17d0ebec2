"""Shots on a qubit behind a resonator: a record of I and Q, a pulse that chooses the axis, and a strong readout."""

import json
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from postselect.analysis.core.check import Check, warnings_of
from postselect.analysis.inference.assignment import Assignment
from postselect.errors import InputError
from postselect.instruments.digitizer import Capture, Layout
from postselect.protocols.feeds import Feed
from postselect.protocols.knobs import KnobWatch
from postselect.protocols.qubit_lab import QubitLab, pulse
from postselect.records import station_report
from postselect.records.discrete import ReadoutError, readout_errors
from postselect.records.quadratures import shot_angles

#: The angle and the axis, in degrees, of the pulses that turn x, y and z onto z.
_PULSES = ((90.0, 270.0), (90.0, 0.0), (0.0, 0.0))
_FEWEST_REFERENCES, _MOST_REFERENCES = 4000, 200_000
#: So few shots at most share an axis, so that a drift reaches all axes alike.
_BURST = 500
ASSUMPTIONS = ["The qubit has two levels, and the readout does not drive it into others."]


class QubitFeed(Feed):
    """The axes take turns by the burst, in random order. Reference shots first find the threshold and its errors."""

    numbers_a_shot = 2**24

    def __init__(self, lab: QubitLab, measure: str | float | None, shots: int) -> None:
        self._lab, digitizer = lab, lab.digitizer
        samples = digitizer.samples(lab["timing.duration"])
        self.layout = Layout(
            digitizer.geometry, samples, digitizer.dt, measure="z" if measure is None else measure, qubits=1
        )
        with lab.changed({"pulse.pulse_angle": 180.0}):  # The strongest pulse must be allowed.
            axes, most = len(self.layout.cycle), min(digitizer.segments().shots, _BURST)
        self._burst = math.ceil(shots / axes / math.ceil(shots / axes / most))
        if 0 < digitizer.reference_shots() < 200:
            raise InputError(f"reference_shots must be 0, or at least 200; got {digitizer.reference_shots()}.")
        self._references = digitizer.reference_shots() or min(max(shots // 2, _FEWEST_REFERENCES), _MOST_REFERENCES)
        self._assignment: Assignment | None = None
        self._knobs: KnobWatch | None = None
        #: The shots of this sitting; and of a resumed run its shots, readout errors and report so far.
        self._taken, self._earlier, self._reports = 0, (0, ReadoutError(0, 0)), list[dict[str, Any]]()

    def live(self) -> AbstractContextManager[None]:
        return self._lab.digitizer.live()

    def round_up(self, shots: int) -> int:
        turn = self._burst * len(self.layout.cycle) if len(self.layout.cycle) > 1 else 1
        return -(-shots // turn) * turn

    def restore(self, stored: xr.Dataset) -> None:
        self._reports = [station_report.of(stored)]
        self._burst, self._earlier = self._reports[0]["burst"], (stored.sizes["shot"], readout_errors(stored)[0])

    def batches(self, first: int, stop: int) -> Iterator[Capture]:
        self._assignment = self._assignment or self._lab.assignment(self._references)
        self._knobs = self._knobs or KnobWatch(self._lab, [pulse(*one) for one in _PULSES])
        while first < stop:
            turn, count = first // self._burst, min(stop - first, self._burst - first % self._burst)
            (axis,) = shot_angles(self.layout.measure, turn, turn + 1, 1)
            records, readouts = self._lab.shots(count, *_PULSES[int(axis)])
            self._knobs.observe(int(axis), first)
            self._taken, first = self._taken + count, first + count
            yield Capture(
                records[:, :1] + 1j * records[:, 1:], self._assignment.outcomes(readouts), np.full(count, axis)
            )

    def figures(self) -> tuple[dict[str, Any], list[str]]:
        if self._assignment is None or self._knobs is None:
            return {}, []
        shares = np.array([self._earlier[0], self._taken]) / max(1, self._earlier[0] + self._taken)
        up, down, errors = shares * np.array([astuple(self._earlier[1]), astuple(self._assignment.errors)]).T
        own = [vars(one) for one in (*self._knobs.checks(), self._assignment.check)]
        report = {"checks": own, "assumptions": ASSUMPTIONS, "burst": self._burst}
        attrs: dict[str, Any] = station_report.as_attribute([*self._reports, report])
        attrs |= {"readout_error": json.dumps([[up.sum(), down.sum(), math.hypot(*errors)]])}
        checks = [Check(**one) for one in json.loads(attrs["station"])["checks"]]
        return attrs | {"transfer_rate_mb_per_s": self._lab.digitizer.transfer_rate()}, warnings_of(checks)
