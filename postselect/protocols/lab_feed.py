"""Shots on a station of real knobs, where the final measurement is a second, stronger window of the trace."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from postselect.analysis.inference.device import DeviceFit, fit_device
from postselect.analysis.inference.readout import Readout
from postselect.analysis.inference.trials import Channels
from postselect.errors import InputError
from postselect.instruments.digitizer import Capture, Layout
from postselect.protocols import lab_checks
from postselect.protocols.feeds import Feed
from postselect.protocols.lab import Lab
from postselect.records import readout
from postselect.records.quadratures import angle_cycle

#: The samples of plain noise before the readout of a reference shot.
_DARK_SAMPLES = 48
_FEWEST_REFERENCES, _MOST_REFERENCES = 2000, 1_000_000
#: How far a calibrated station's constants may have drifted. Those that a device lacks are passed over.
_PRIORS = {
    "shot_noise": 2.0,
    "bandwidth": 0.5,
    "efficiency": 0.2,
    "kappa": 0.1,
    "lo_phase_offset": 3.0,
    "readout_difference_scale": 0.03,
    "readout_sum_scale": 0.03,
    "readout_probe_scale": 0.1,
    "cooperativity": 0.3,
}


class LabFeed(Feed):
    """The angles take turns by the burst, since changing one takes some milliseconds.

    Reference shots come first. They read out the system's known first state, and so fix the outcome's scale and noise.
    """

    def __init__(self, lab: Lab, measure: str | float | None, shots: int) -> None:
        self._lab, digitizer = lab, lab.digitizer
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
        turns = len(self._angles) * math.ceil(shots / len(self._angles) / min(bursts))
        self.batch = math.ceil(shots / turns)
        self._references = digitizer.reference_shots() or min(max(shots, _FEWEST_REFERENCES), _MOST_REFERENCES)
        if self._references < 200:
            raise InputError(f"reference_shots must be 0, or at least 200; got {self._references}.")
        self.layout = Layout(lab.geometry, digitizer.samples(lab["timing.duration"]), digitizer.dt, measure=measure)
        self._readouts: list[Readout] = []
        self._channels = Channels(np.zeros(1), np.eye(1))

    def _settings_for(self, angle: float) -> dict[str, Any]:
        """The readout follows the local oscillator's phase, so that `homodyne_phase` acts on the record alone."""
        lab, key = self._lab, f"{self._lab.signal}.readout_phase"
        settings = {key: (lab[key] + lab["lo.homodyne_phase"]) % 360}
        if lab.signal == "pumps":
            return settings | {"pumps.readout_quadrature": (lab["pumps.quadrature"] + math.degrees(angle)) % 360}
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

    def prepare(self) -> tuple[dict[str, Any], list[str]]:
        lab, self._lab.clipped = self._lab, 0
        self._channels = lab.measure_channels(self._references * _DARK_SAMPLES // self.layout.samples + 100)
        fit, knobs = self._fit_references(), lab.knobs()
        self._readouts = []
        for angle, settings in zip(self._angles, self._settings, strict=True):
            with lab.changed(settings):
                one = Readout.design(fit, lab.setup(), self.layout.samples, angle)
            self._readouts.append(replace(one, noise=replace(one.noise, crosstalk_error=self._channels.error)))
        calibration = readout.as_attribute(
            self.noises,
            weights=[one.weights.tolist() for one in self._readouts],
            offsets=self._channels.offsets.tolist(),
            unmixing=self._channels.unmixing.tolist(),
            reference_shots=self._references,
            burst=self.batch,
        )
        model = json.dumps(lab.stated_device().simplified(knobs, lab.geometry))
        return {"calibration": calibration, "nominal_model": model}, lab_checks.doubts(lab, knobs, fit)

    @property
    def noises(self) -> list[readout.ReadoutNoise]:
        return [one.noise for one in self._readouts]

    def round_up(self, shots: int) -> int:
        turn = self.batch * len(self._angles) if len(self._angles) > 1 else 1
        return -(-shots // turn) * turn

    def restore(self, attrs: Mapping[str, Any]) -> None:
        stored = json.loads(attrs["calibration"])
        noises = [readout.ReadoutNoise.from_dict(one) for one in stored["readout"]]
        self._readouts = [Readout(np.array(one), noise) for one, noise in zip(stored["weights"], noises, strict=True)]
        self._channels, self.batch = (
            Channels(np.array(stored["offsets"]), np.array(stored["unmixing"])),
            stored["burst"],
        )

    def _fit_references(self) -> DeviceFit:
        lab = self._lab
        short = {"timing.duration": lab.whole(_DARK_SAMPLES * self.layout.dt), "timing.readout_delay": 0.0}
        trial = lab.trial(self._references, self._settings[0] | short | lab.unmonitored)
        stated = lab.stated_device()
        if not (level := stated.detection(trial.setup.knobs)[0]):
            raise InputError("The local oscillator is off, so nothing can be measured. Set lo_gate to on.")
        start = replace(stated, shot_noise=stated.shot_noise * trial.noise_level / level)
        return fit_device(start, [trial], {name: width for name, width in _PRIORS.items() if hasattr(start, name)})

    def batches(self, first: int, stop: int) -> Iterator[Capture]:
        lab, samples = self._lab, self.layout.samples
        while first < stop:
            turn = first // self.batch % len(self._angles)
            end = stop if len(self._angles) == 1 else min(stop, (first // self.batch + 1) * self.batch)
            with lab.changed(self._settings[turn]):
                for traces in lab.digitizer.batches(end - first, self.batch):
                    signals = self._channels.signals(traces.volts)
                    outcome = self._readouts[turn].outcomes(signals, lab.geometry)
                    angle = np.full(len(signals), self._angles[turn])
                    yield Capture(signals[..., :samples], outcome, angle, clipped=traces.clipped)
            first = end

    def figures(self) -> dict[str, Any]:
        return {"transfer_rate_mb_per_s": self._lab.digitizer.transfer_rate()}
