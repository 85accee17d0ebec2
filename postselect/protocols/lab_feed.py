"""Shots on a station of real knobs, where the final measurement is a second, stronger window of the trace."""

import json
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from postselect.analysis.core.check import Check, warnings_of
from postselect.analysis.inference.device import DeviceFit
from postselect.analysis.inference.trials import Channels
from postselect.errors import InputError
from postselect.instruments.digitizer import Capture, Layout
from postselect.instruments.qblox.digitizer import Weighed, Weighing
from postselect.protocols import phases, references
from postselect.protocols.feeds import Feed
from postselect.protocols.lab import Lab
from postselect.protocols.watch import Watch
from postselect.records import readout, station_report
from postselect.records.quadratures import angle_cycle, same_angle

_FEWEST_REFERENCES, _MOST_REFERENCES = 2000, 1_000_000
#: The share of a run's shots that locks the phases at each angle before it, and the most.
_LOCKING, _MOST_LOCKING = 0.028, 2000
#: The most samples in the readout's window, whose whole covariance is worked out.
_LONGEST_READOUT = 2000


class LabFeed(Feed):
    """The angles take turns by the burst, since changing one takes some milliseconds.

    The phases are locked first. Reference shots then read out a known state, and so fix the outcome's scale and noise.
    A resumed run does both again, and its two parts are weighed as those of joined files are.
    """

    #: Far more than it takes besides the run's own.
    numbers_a_shot = 2**24
    #: A filter for a Cluster to run. Captures then hold each shot's `estimator`, and whether it was `accepted`.
    weighing: Weighing | None = None

    def __init__(self, lab: Lab, measure: str | float | None, shots: int) -> None:
        self._lab, self._shots, digitizer = lab, shots, lab.digitizer
        if measure is None:
            turn = lab["pumps.readout_quadrature"] - lab["pumps.quadrature"] if lab.signal == "pumps" else 0.0
            measure = math.radians(turn)
        self._angles = angle_cycle(measure)
        self._settings = [self._settings_for(angle) for angle in self._angles]
        lab.stated_device()
        bursts = []
        for settings in self._settings:
            with lab.changed(settings):
                bursts.append(digitizer.segments().shots)
                if (
                    window := digitizer.samples(digitizer.timing.readout_end - lab["timing.duration"])
                ) > _LONGEST_READOUT:
                    raise InputError(
                        f"The readout and its delay span {window} samples, and the most is {_LONGEST_READOUT}. Shorten "
                        "them, or raise decimation."
                    )
        turns = len(self._angles) * math.ceil(shots / len(self._angles) / min(bursts))
        self.batch = math.ceil(shots / turns)
        if 0 < digitizer.reference_shots() < 200:
            raise InputError(f"reference_shots must be 0, or at least 200; got {digitizer.reference_shots()}.")
        self.layout = Layout(lab.geometry, digitizer.samples(lab["timing.duration"]), digitizer.dt, measure=measure)
        self._channels = Channels(np.zeros(1), np.eye(1))
        self._watch: Watch | None = None
        #: For each angle, the shots of this sitting; and of a resumed run its noises, shots and report so far.
        self._counts = np.zeros(len(self._angles), int)
        self._earlier: list[list[tuple[readout.ReadoutNoise, int]]] = [[] for _ in self._angles]
        self._reports: list[dict[str, Any]] = []

    def _settings_for(self, angle: float) -> dict[str, Any]:
        """The readout follows the local oscillator's phase, so that `homodyne_phase` acts on the record alone."""
        lab, key = self._lab, f"{self._lab.signal}.readout_phase"
        settings = {key: (lab[key] + lab["lo.homodyne_phase"]) % 360}
        if lab.signal == "pumps":
            # A single mode only turns while it waits, so the readout turns with it.
            waited = 360 * lab["pumps.h0"] * lab["timing.readout_delay"] * (lab.geometry.sites == 1)
            return settings | {
                "pumps.readout_quadrature": (lab["pumps.quadrature"] + math.degrees(angle) - waited) % 360
            }
        # The light only ever measures S_z, so the drive turns the wanted quadrature onto it, up to a sign.
        if not (turn := round(-angle / math.pi, 9) % 1):
            return settings
        if not lab["drive.rabi_frequency"] or lab["drive.gate"] == "off":
            raise InputError("A quadrature other than x needs the drive, and it is off.")
        overhang = turn / 2 / lab["drive.rabi_frequency"]
        delay = lab.whole(overhang + lab["timing.readout_delay"])
        return settings | {"timing.drive_overhang": overhang, "timing.readout_delay": delay}

    def live(self) -> AbstractContextManager[None]:
        return self._lab.digitizer.live()

    def prepare(self) -> dict[str, Any]:
        lab = self._lab
        self.fit_references()
        return {"nominal_model": json.dumps(lab.stated_device().simplified(lab.knobs(), lab.geometry))}

    def fit_references(self) -> DeviceFit:
        lab, self._lab.clipped = self._lab, 0
        self._references = lab.digitizer.reference_shots() or min(
            max(self._shots, _FEWEST_REFERENCES), _MOST_REFERENCES
        )
        each = min(max(int(_LOCKING * self._shots), phases.FEWEST), _MOST_LOCKING)
        # The matrices are small, and BLAS threads would spend longer meeting than working.
        with threadpool_limits(1, user_api="blas"):
            self._channels = lab.measure_channels(
                self._references * references.DARK_SAMPLES // self.layout.samples + 100
            )
            fit = references.measure(lab, self._settings[0], self._references, each)
            self._watch = Watch(lab, fit, self._angles, self._settings)
        return fit

    @property
    def noises(self) -> list[readout.ReadoutNoise]:
        assert self._watch is not None
        own = [replace(one, crosstalk_error=self._channels.error) for one in self._watch.noises()]
        parts = zip(self._earlier, own, self._counts.tolist(), strict=True)
        return [readout.mixture([*earlier, (one, count)]) if earlier else one for earlier, one, count in parts]

    @property
    def own_noise(self) -> readout.ReadoutNoise:
        """That of the first angle's readout itself, without what a wrong angle may add."""
        assert self._watch is not None
        none = np.zeros(len((first := self._watch.readouts[0]).leak_slopes))
        return first.noise_given(none, np.diag(none), self._lab.geometry)

    def round_up(self, shots: int) -> int:
        turn = self.batch * len(self._angles) if len(self._angles) > 1 else 1
        return -(-shots // turn) * turn

    def restore(self, stored: xr.Dataset) -> None:
        self.batch, self._shots = json.loads(stored.attrs["calibration"])["burst"], self._shots - stored.sizes["shot"]
        for earlier, noise in zip(self._earlier, readout.readout_noises(stored), strict=True):
            if count := int(np.sum(same_angle(stored.angle.values, noise.angle or 0.0))):
                earlier.append((noise, count))
        self._reports = [report for report in [station_report.of(stored)] if report]

    def batches(self, first: int, stop: int) -> Iterator[Capture]:
        lab, samples = self._lab, self.layout.samples
        if self._watch is None:
            self.fit_references()
        watch = self._watch
        assert watch is not None
        while first < stop:
            watch.correct_if_due(first)
            turn, count = first // self.batch % len(self._angles), min(stop - first, self.batch - first % self.batch)
            with lab.changed(self._settings[turn]):
                (traces,) = lab.digitizer.batches(count, self.batch, *[self.weighing] * (self.weighing is not None))
            signals = self._channels.signals(traces.volts)
            watch.observe(turn, signals, whole=self.weighing is None)
            signals = watch.steadied(turn, signals)
            self._counts[turn] += count
            offsets = lab.phase_offsets(as_constants=True)
            described = {"units": "deg", "long_name": ", ".join(offsets)}
            history = xr.Variable(
                ("shot", "phase"), np.tile(np.array(list(offsets.values()), np.float32), (count, 1)), described
            )
            more: dict[str, Any] = {"phase_offset": history}
            record, angle = signals[..., :samples], np.full(count, self._angles[turn])
            if isinstance(traces, Weighed):
                more |= {"estimator": ("shot", traces.estimator), "accepted": ("shot", traces.accepted.astype(np.int8))}
            yield Capture(
                record, watch.readouts[turn].outcomes(signals, lab.geometry), angle, clipped=traces.clipped, more=more
            )
            first += count

    def finish(self) -> None:
        if self._watch is not None:
            self._watch.finish()

    def figures(self) -> tuple[dict[str, Any], list[str]]:
        if self._watch is None:
            return {}, []
        calibration = readout.as_attribute(
            self.noises,
            weights=[one.weights.tolist() for one in self._watch.readouts],
            offsets=self._channels.offsets.tolist(),
            unmixing=self._channels.unmixing.tolist(),
            reference_shots=self._references,
            burst=self.batch,
        )
        report: dict[str, Any] = self._watch.report() | {
            "samples": self.layout.samples,
            "sites": self.layout.geometry.sites,
        }
        attrs = {"calibration": calibration, **station_report.as_attribute([*self._reports, report])}
        rate = {"transfer_rate_mb_per_s": self._lab.digitizer.transfer_rate()}
        return attrs | rate, warnings_of(Check(**one) for one in report["checks"])
