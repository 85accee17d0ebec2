"""A station of real knobs as a protocol sees it: its settings, what it emits, and the device that it describes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from qcodes.station import Station

from postselect._typing import Array
from postselect.analysis.inference.trials import Channels, Setup, Trial
from postselect.errors import InputError
from postselect.instruments.drive import Drive
from postselect.instruments.homodyne import HomodyneDigitizer
from postselect.instruments.local_oscillator import LocalOscillator
from postselect.instruments.probe import Probe
from postselect.instruments.pumps import Pumps
from postselect.models.devices.base import Device
from postselect.models.devices.cavity import CavityDevice
from postselect.models.devices.circuit import CircuitDevice
from postselect.models.devices.knobs import ALWAYS, Knobs, Tone
from postselect.protocols.controls import Controls
from postselect.stations.roles import digitizer_of, notes_of

_ROLES = {Pumps: "pumps", Drive: "drive", Probe: "probe", LocalOscillator: "lo"}
_DEVICES: dict[tuple[str, ...], type[Device]] = {("lo", "pumps"): CircuitDevice, ("drive", "lo", "probe"): CavityDevice}


class Lab(Controls):
    def __init__(self, station: Station) -> None:
        digitizer = digitizer_of(station)
        if not isinstance(digitizer, HomodyneDigitizer):
            raise InputError(
                "This station is an ideal model, with no knobs to calibrate. Choose one such as circuit-qed."
            )
        self.geometry = digitizer.geometry
        tones = [(role, one) for one in digitizer.tones for kind, role in _ROLES.items() if isinstance(one, kind)]
        if (roles := tuple(sorted(role for role, _ in tones))) not in _DEVICES:
            raise InputError(
                f"The tones of {digitizer.name} must be pumps, or a drive and a probe, and a local oscillator."
            )
        self.kind = _DEVICES[roles]
        #: The role that makes the signal.
        self.signal = "pumps" if self.kind is CircuitDevice else "probe"
        super().__init__(digitizer, {**dict(tones), "device": notes_of(station)})
        digitizer.notes = notes_of(station)
        #: The number of clipped shots so far, and the volts between the converter's levels.
        self.clipped, self.step = 0, 0.0
        self._channels = Channels(np.zeros(1), np.eye(1))

    @property
    def unmonitored(self) -> dict[str, str]:
        """The settings that leave the system alone until the readout."""
        return {f"{role}.gate": "off" for role in ("pumps", "drive", "probe") if role in self._roles}

    def constant_keys(self) -> dict[str, str]:
        """For each constant of the device that the station states, the setting that states it."""
        names = self.kind.constants()
        return {name: f"{role}.{name}" for role, one in self._roles.items() for name in one.parameters if name in names}

    def stated_device(self, *, anew: bool = False) -> Device:
        """The device as the station describes it, with all noises counted in its efficiency.

        With `anew`, its frequency is taken to hold under the present pumps or probe, whatever was calibrated before.
        """
        values = {name: self[key] for name, key in self.constant_keys().items()}
        needed = [name for name, value in values.items() if value is None]
        needed += ["hopping"] * (self.geometry.sites > 1 and "hopping" not in values)
        if needed:
            raise InputError(f"The station does not state {', '.join(needed)}. Give a first guess in its file.")
        if self.signal == "pumps":
            swap, squeeze = self["pumps.g"], self["pumps.g_sum"]
            present = {"calibration_g": math.hypot(swap, swap if squeeze == "g" else squeeze) / math.sqrt(2)}
        else:
            present = {"calibration_gamma_prime": self["probe.gamma_prime"]}
        values |= {name: value for name, value in present.items() if anew or not values.get(name)}
        return self.kind(**values, amplifier_noise=0.0, electronic_noise=0.0, detector_offset=0.0)

    def phase_offsets(self, *, as_constants: bool = False) -> dict[str, float]:
        """Those that matter, by the names of their settings or of the device's constants."""
        keys = self.constant_keys()
        return {name if as_constants else keys[name]: self[keys[name]] for name in self.kind.phases()}

    def turn_to(self, device: Device) -> None:
        """Take over its phase offsets."""
        keys = self.constant_keys()
        self.update({keys[name]: round(float(getattr(device, name) + 180) % 360 - 180, 2) for name in device.phases()})

    @property
    def coarsely(self) -> dict[str, Any]:
        """How a trial sums up a whole shot: the readout in three samples or more, and the end of the record."""
        return {"merged": max(1, self.digitizer.samples(self["timing.readout_duration"]) // 3), "most": 44}

    def knobs(self) -> Knobs:
        """What the instruments say that they do, inside `digitizer.live`."""
        gates, tones = self.digitizer.timing.windows(), {}
        for line, one in self.digitizer.emissions().items():
            output = self.kind.wiring[line]
            timed = (gates[output],) if output and gates[output][0] < gates[output][1] else ()
            tones[line] = Tone(one.frequency, one.power, one.phase, (timed if one.gated else ALWAYS) if one.on else ())
        return Knobs(tones, self.digitizer.timing.period)

    def setup(self, seconds: float | None = None) -> Setup:
        """A shot up to this time, by default the readout's end."""
        digitizer = self.digitizer
        samples = digitizer.samples(digitizer.timing.readout_end if seconds is None else seconds)
        return Setup(
            self.knobs(), self.geometry, 1 / digitizer.sample_rate(), digitizer.kernel.real, samples, self.step
        )

    def whole(self, seconds: float, multiple: int = 1) -> float:
        """The next time that holds a whole number of `multiple` samples."""
        step = multiple * self.digitizer.dt
        return float(f"{math.ceil(seconds / step - 1e-9) * step:.12g}")

    def measure_channels(self, shots: int) -> Channels:
        """Find the channels' offsets, gains and cross-talk, which later trials then undo."""
        if self.geometry.sites > 1:
            samples = self.digitizer.samples(self["timing.duration"])
            with self.changed(self.unmonitored):
                self._channels = Channels.from_noise(volts[..., :samples] for volts in self._volts(shots))
        return self._channels

    def trial(
        self, shots: int, changes: Mapping[str, Any], *, merged: int = 1, most: int | None = None, readout: bool = True
    ) -> Trial:
        """Take shots with some settings changed. Without `readout`, only the record's window counts."""
        with self.changed(changes):
            setup = self.setup(None if readout else self["timing.duration"])
            trial = Trial.of(setup, map(self._channels.signals, self._volts(shots)), merged, most)
        if not trial.noise_level > 0:
            raise InputError(
                f"{self.digitizer.name} sees no noise at all. Check its cable, input_range and input_offset."
            )
        return replace(trial, setup=replace(trial.setup, step=self.step))

    def _volts(self, shots: int) -> Iterator[Array]:
        for traces in self.digitizer.batches(shots):
            self.clipped, self.step = self.clipped + int(traces.clipped.sum()), traces.step
            yield traces.volts
