"""A homodyne digitizer: one or more recorders, a timer, and the arithmetic from raw samples to a trace."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qcodes import validators
from qcodes.parameters import ParameterWithSetpoints

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError, InstrumentError
from postselect.instruments import demodulation
from postselect.instruments.assembly import Assembly
from postselect.instruments.linked import find_part
from postselect.instruments.notes import DeviceNotes
from postselect.instruments.recorder import Recorder, Segments, Waveform
from postselect.instruments.reference import Referenced, require_one_master
from postselect.instruments.safety import switch_off, watched
from postselect.instruments.source import Emission
from postselect.instruments.timing import Timer
from postselect.instruments.tones import AT_LEAST_0, POSITIVE, Setting, Tones
from postselect.records.geometry import Geometry, parse_shape

#: The most sites of a station, and the most shots in one trial of a calibration.
MOST_SITES, MOST_TRIAL_SHOTS = 1024, 10_000_000
_SETTINGS = {
    "sample_rate": Setting("Rate of the raw samples", "Hz", POSITIVE, 1e6),
    "decimation": Setting("Raw samples in one sample of the trace", "", validators.Ints(1, 10**6), 1),
    "intermediate_frequency": Setting("Frequency to demodulate at; 0 for none", "Hz", AT_LEAST_0, 0.0),
    "delay": Setting("Time from a gate's edge to its signal at the digitizer", "s", validators.Numbers(0, 1), 0.0),
    "input_range": Setting("Largest swing either way", "V", validators.Numbers(1e-3, 50), 0.4),
    "input_offset": Setting("Centre of the input range", "V", validators.Numbers(-50, 50), 0.0),
    "batch": Setting("Most shots in one burst", "", validators.Ints(1, 2**20), 2048),
    "shots": Setting("Shots in one reading of traces or variance", "", validators.Ints(1, 2**31), 100),
    "reference_shots": Setting(
        "Shots that calibrate a run's readout; 0 for as many as it has", "", validators.Ints(0, MOST_TRIAL_SHOTS), 0
    ),
}
#: A burst is kept to about this many seconds, and this many raw samples on a channel and on all of them.
_LONGEST_BURST, _MOST_ON_ONE, _MOST_ON_ALL = 2.0, 2**21, 2**23
#: Where shots are slow, a burst may still have so many.
_SLOW_BURST = 100


def checked_sites(sites: Any) -> tuple[int, ...]:
    if math.prod(shape := parse_shape("sites", sites)) > MOST_SITES:
        raise InputError(
            f"A station of real knobs has at most {MOST_SITES} sites, got {sites}. The ideal ones take more."
        )
    return shape


@dataclass(frozen=True)
class Traces:
    """`volts` is shaped (shot, site, time), from the trigger to the end of the readout."""

    volts: Array
    #: For each shot, whether a raw sample of any channel reached the end of the input range.
    clipped: Array
    #: The volts between the converter's levels.
    step: float


class HomodyneDigitizer(Assembly):
    """Records triggered shots on one channel a site, with the RF outputs on for just that long.

    `traces` and `variance` take shots when they are read, so they can be measured in `Measurement` and `dond`.

    Args:
        name: The instrument's name.
        recorders: Infiniiums or ATS9360s, or their names. Sites fill their channels in order. With an
            `intermediate_frequency`, the next channel takes a tone of that frequency as the phase reference.
        timing: The `ShotTimer` that triggers them all.
        tones: The pumps, drive, probe and local oscillator.
        sites: The number of sites, or a shape such as "4x4".
        periodic: Whether they form a uniform ring or torus.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.digitizer.decimation()
    8
    """

    parts = ("recorders", "timing", "tones")

    def __init__(
        self,
        name: str,
        recorders: Sequence[Recorder | str],
        timing: Timer | str,
        tones: Sequence[Tones | str] = (),
        *,
        sites: int | str | Sequence[int] = 1,
        periodic: bool = False,
        **kwargs: Any,
    ) -> None:
        shape = checked_sites(sites)
        self.geometry = Geometry(shape, bool(periodic) and math.prod(shape) > 1)
        self.recorders = [find_part(one, Recorder, f"recorders of {name}") for one in recorders]
        self.timing = find_part(timing, Timer, f"timing of {name}")
        self.tones = [find_part(one, Tones, f"tones of {name}") for one in tones]
        self._channels = sum(one.channel_count for one in set(self.recorders))
        self._sources = [source for one in self.tones for source in one.lines.values()]
        self._check_parts(name)
        super().__init__(name, **kwargs)
        #: What the lab believes of its detector, once a station has said so.
        self.notes: DeviceNotes | None = None
        #: What the source on each line did during the last burst.
        self.emitted: dict[str, Emission] = {}
        self._live, self._clipped, self._moved = False, False, np.zeros(2)
        for key, one in _SETTINGS.items():
            self.add_parameter(
                key, label=one.label, unit=one.unit, vals=one.vals, set_cmd=None, initial_value=one.default
            )
        self._add_readings()

    def _check_parts(self, name: str) -> None:
        if self._channels < self.geometry.sites:
            raise InputError(
                f"{name} has {self.geometry.sites} sites, and its recorders have {self._channels} channels."
            )
        require_one_master(self._sources)

    @property
    def advice(self) -> tuple[str, str]:
        """What helps if the signal leaves the input range, and if it is small against the converter's steps."""
        return self.recorders[0].against_clipping, self.recorders[0].against_steps

    def _add_readings(self) -> None:
        def reading(name: str, label: str, unit: str, vals: Any, get: Callable[[], Any], **more: Any) -> Any:
            return self.add_parameter(
                name, label=label, unit=unit, vals=vals, get_cmd=get, snapshot_value=False, **more
            )

        def axis(name: str, label: str, unit: str, size: Callable[[], int], step: Callable[[], float]) -> Any:
            return reading(name, label, unit, validators.Arrays(shape=(size,)), lambda: step() * np.arange(size()))

        sizes = (lambda: int(self.shots()), lambda: self.geometry.sites, lambda: self.samples(self.timing.readout_end))
        axes = (
            axis("shot_axis", "Shot", "", sizes[0], lambda: 1),
            axis("site_axis", "Site", "", sizes[1], lambda: 1),
            axis("time_axis", "Time", "s", sizes[2], lambda: self.dt),
        )
        options = {"parameter_class": ParameterWithSetpoints, "setpoints": axes}
        reading("traces", "Homodyne signal", "V", validators.Arrays(shape=sizes), self._read_traces, **options)
        reading("variance", "Variance of the record over shots", "V²", validators.Numbers(0), self._read_variance)
        reading("clipped", "Whether the last capture clipped", "", validators.Bool(), lambda: self._clipped)
        reading("transfer_rate", "Mean rate of the downloads so far", "MB/s", validators.Numbers(0), self._rate)

    def _read_traces(self) -> Array:
        size = 12 * self.shots() * self.geometry.sites * self.samples(self.timing.readout_end)
        require_memory(size, f"{self.shots()} traces", "Lower the digitizer's shots.")
        with self.live():
            batches = list(self.batches(self.shots()))
        self._clipped = any(one.clipped.any() for one in batches)
        return np.concatenate([one.volts for one in batches], dtype=float)

    def _read_variance(self) -> float:
        if self.shots() < 2:
            raise InputError(f"A variance over shots needs at least 2 shots, and {self.name} is set to 1.")
        return float(self._read_traces()[..., : self.samples(self.timing.duration())].var(0, ddof=1).mean())

    def _rate(self) -> float:
        return float(self._moved[0] / self._moved[1] / 1e6) if self._moved[1] else 0.0

    @property
    def dt(self) -> float:
        """The time between the samples of a trace."""
        return float(f"{self.decimation() / self.sample_rate():.12g}")

    def samples(self, seconds: float) -> int:
        """The number of samples in a time, which must hold a whole number of them."""
        count = round(seconds / self.dt)
        if abs(seconds / self.dt - count) > 1e-4:
            raise InputError(
                f"duration, readout_delay and readout_duration must be multiples of the {self.dt:g} s between samples "
                f"(decimation over sample_rate), and they lead to an edge at {seconds:g} s."
            )
        return count

    @property
    def weights(self) -> Array:
        """The weights of the raw samples in one sample: their mean, after mixing with the intermediate frequency."""
        return self.kernel[1:].real

    @property
    def kernel(self) -> Array:
        """The same for any phase of the beat, and with a weight for the raw sample before them in front."""
        bandwidth = (self.notes and self.notes.bandwidth()) or math.inf
        return demodulation.kernel_of(
            self.decimation(), self._cycles, math.exp(-2 * math.pi * bandwidth / self.sample_rate())
        )

    @property
    def _cycles(self) -> int:
        count, cycles = self.decimation(), self.intermediate_frequency() * self.dt
        if cycles and (abs(cycles - round(cycles)) > 1e-6 or not 1 <= round(cycles) < count / 2):
            raise InputError(
                f"intermediate_frequency must be a multiple of {1 / self.dt:g} Hz, the rate after decimation, and "
                f"below {self.sample_rate() / 2:g} Hz; got {self.intermediate_frequency():g}."
            )
        return round(cycles)

    @property
    def _skipped(self) -> int:
        """A sample belongs to the interval that it ends, so the one at the trigger is dropped too."""
        return 1 + round(self.delay() * self.sample_rate())

    def segments(self) -> Segments:
        """Check the settings as a whole, and describe one full burst."""
        self.samples(self.timing.duration()), self.samples(self.timing.readout_start)
        raw, rate = self._skipped + len(self.weights) * self.samples(self.timing.readout_end), self.sample_rate()
        require_memory(40 * raw * self.geometry.sites, "One shot", "Lower sample_rate or duration.")
        if (channels := self.geometry.sites + bool(self.intermediate_frequency())) > self._channels:
            raise InputError(
                f"An intermediate frequency needs one more channel for its phase reference, and all {self._channels} "
                "have a site. Add a recorder to the station's file."
            )
        regular = self.timing.trigger() == "internal"
        wanted = Segments(1, raw, rate, 0, channels, self.input_range(), self.input_offset(), regular)
        period = self.timing.checked_period(max(one.check(wanted) for one in self.recorders) / rate)
        most = min(
            self.batch(),
            max(_LONGEST_BURST / period, _SLOW_BURST),
            _MOST_ON_ONE / raw,
            _MOST_ON_ALL / raw / wanted.channels,
        )
        return replace(wanted, shots=max(1, int(most)), period=period)

    @contextmanager
    def live(self) -> Iterator[None]:
        """Keep the RF outputs on inside a `with` block. However it ends, every one that can be reached goes off."""
        if self._live:
            yield
            return
        cause = None
        with watched(self._sources):
            try:
                self._live = True
                for instrument in self._clocked:
                    instrument.prepare()
                for instrument in self._clocked:
                    instrument.require_lock(wait=True)
                for tones in self.tones:
                    tones.output(True)
                yield
            except BaseException as error:
                cause = error
                raise
            finally:
                self.shut_down(cause)

    @property
    def _clocked(self) -> list[Referenced]:
        return [*self._sources, self.timing, *self.recorders]

    def shut_down(self, cause: BaseException | None = None) -> None:
        """End `live` at once."""
        if self._live:
            self._live = False
            for tones in self.tones:
                tones.forget_output()
            switch_off(self._sources, cause)

    def emissions(self) -> dict[str, Emission]:
        """What the source on each line says that it does."""
        return {line: source.emission() for tones in self.tones for line, source in tones.lines.items()}

    def batches(self, shots: int, burst: int | None = None) -> Iterator[Traces]:
        """Take shots, a burst at a time, inside `live`. A burst that anything went wrong in is never yielded."""
        full, before = self.segments(), self.emissions()
        full = replace(full, shots=burst or full.shots)
        for done in range(0, shots, full.shots):
            self.timing.settle()
            waveforms = self._record(replace(full, shots=min(full.shots, shots - done)), self.recorders)
            for instrument in (self.timing, *self.recorders):
                instrument.require_lock()
            if np.ptp([one.span for one in waveforms if one.span is not None] or [0]) > 0.02 * full.period:
                raise InstrumentError(
                    f"One of the recorders of {self.name} took a stray trigger: their time tags differ."
                )
            self._require_unchanged(before)
            yield self._traces(waveforms, full)

    def _require_unchanged(self, before: dict[str, Emission]) -> None:
        if changed := [line for line, now in self.emissions().items() if now != before[line]]:
            names = [tones.lines[line].name for tones in self.tones for line in changed if line in tones.lines]
            raise InstrumentError(f"The settings of {', '.join(names)} changed during the shots.")
        self.emitted = before

    def _record(self, segments: Segments, recorders: Sequence[Recorder]) -> list[Waveform]:
        """Each recorder arms the next in place of starting the triggers, so all are armed when the last one does."""
        if segments.channels <= 0:
            self.timing.fire(segments.shots, segments.period)
            return []
        later: list[Waveform] = []
        count = min(segments.channels, recorders[0].channel_count)
        rest = partial(self._record, replace(segments, channels=segments.channels - count), recorders[1:])
        return recorders[0].record(replace(segments, channels=count), lambda: later.extend(rest())) + later

    def _traces(self, waveforms: list[Waveform], segments: Segments) -> Traces:
        kernel, kept, phasors = self.kernel, slice(self._skipped, segments.samples), None
        self._moved += np.sum([(one.codes.nbytes, one.seconds) for one in waveforms], axis=0)
        if len(waveforms) > self.geometry.sites:
            phasors = demodulation.reference_phasors(waveforms.pop(), kept, self.decimation(), self._cycles)
            if phasors is None:
                raise InstrumentError(
                    f"Channel {self.geometry.sites + 1} of {self.name} has no clean tone at "
                    f"{self.intermediate_frequency():g} Hz, so the beat has no phase reference. Feed it one that is "
                    "locked to the common reference, and set lo_detuning to that frequency."
                )
        volts = np.empty(
            (len(waveforms[0].codes), len(waveforms), (kept.stop - kept.start) // self.decimation()), np.float32
        )
        clipped = np.zeros(len(volts), bool)
        for site, one in enumerate(waveforms):
            volts[:, site] = demodulation.trace_of(one, kept, kernel, phasors)
            ends = np.stack([one.codes[:, kept].min(1), one.codes[:, kept].max(1)]) * one.scale + one.zero
            clipped |= np.any(np.abs(ends - segments.centre) > segments.reach - 1.5 * one.step, axis=0)
        self._clipped = bool(clipped.any())
        return Traces(volts, clipped, waveforms[0].step)
