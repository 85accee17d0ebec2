"""A Cluster in the roles of timer and digitizer."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qcodes import validators

from postselect._typing import Array
from postselect.errors import InputError, InstrumentError
from postselect.instruments.assembly import Assembly
from postselect.instruments.dispersive import Tomography
from postselect.instruments.homodyne import HomodyneDigitizer, Traces
from postselect.instruments.linked import find_part
from postselect.instruments.qblox import limits, programs
from postselect.instruments.qblox.cluster import Job, Place, QbloxCluster
from postselect.instruments.qblox.programs import Frame, Stretch
from postselect.instruments.qblox.tones import OnCluster, QbloxInput, QbloxTone
from postselect.instruments.recorder import Segments
from postselect.instruments.reference import Referenced
from postselect.instruments.timing import Timer
from postselect.instruments.tones import Tones

#: The timer's gate for each line, and the lines that a rejected shot leaves out.
_GATES = {"difference": "AB", "sum": "AB", "probe": "AB", "drive": "GH", "readout_difference": "EF"}
_GATES |= {"readout_sum": "CD", "readout_probe": "CD"}
_HERALDED = ("readout_sum", "readout_probe", "pulse")
#: The volts that a mean of 1 is taken for. Only their ratio to the noise matters.
VOLTS = 0.5
#: A model of the detector takes a sample for the trapezoidal sum of so many intervals.
_NODES = 16
#: A burst lasts at most so many seconds, unless it then had under so many shots.
_LONGEST_BURST, _SLOW_BURST = 2.0, 100
#: The second path needs a weight too, and this is the shortest.
_NO_WEIGHT = (0.0,) * limits.GRID


def nanoseconds(name: str, seconds: float) -> int:
    if abs(seconds * 1e9 / limits.GRID - (count := round(seconds * 1e9 / limits.GRID))) > 1e-3:
        raise InputError(f"{name} must be a multiple of {limits.GRID} ns on a Cluster, got {seconds:g} s.")
    return count * limits.GRID


class QbloxTimer(Assembly, Timer):
    """The times of a shot, which the sequencers' programs keep. `cluster` is the `QbloxCluster`, or its name.

    >>> with ps.open_station("transmon") as station:
    ...     station.timing.duration()
    1.2e-05
    """

    parts = ("cluster",)

    def __init__(self, name: str, cluster: QbloxCluster | str, **kwargs: Any) -> None:
        self.cluster = find_part(cluster, QbloxCluster, f"cluster of {name}")
        super().__init__(name, **kwargs)
        self._add_times()
        options: dict[str, Any] = {"label": "Time between shots", "unit": "s", "vals": validators.Numbers(1e-6, 40)}
        self.burst_period = self.add_parameter("burst_period", set_cmd=None, initial_value=1e-3, **options)
        options = {"label": "What starts a shot", "unit": "", "vals": validators.Enum("internal")}
        self.trigger = self.add_parameter("trigger", set_cmd=None, initial_value="internal", **options)

    @property
    def period(self) -> float:
        return math.ceil(self.burst_period() * 1e9 / limits.GRID - 1e-3) * limits.GRID / 1e9

    def windows(self) -> dict[str, tuple[float, float]]:
        return self._planned()

    def prepare(self) -> None:
        """The Cluster itself is prepared, before its tones."""

    def _is_locked(self) -> bool:
        return self.cluster._is_locked()

    def fire(self, shots: int, period: float) -> None:
        self.cluster.run(shots * period)


@dataclass(frozen=True, eq=False)
class Weighing:
    """A linear filter for the instrument: `offset` plus the sum of `taps` times a record's last samples, in volts."""

    taps: Array
    offset: float
    #: The rest of a shot is run only if its estimator is at least the first and below the second.
    window: tuple[float, float] | None = None
    #: Whether the record is taken too.
    records: bool = False

    @property
    def unit(self) -> float:
        """What a weight of 1 stands for. The largest weight is one step below that."""
        return float(np.abs(self.taps).max()) / (1 - 1 / limits.WEIGHT_STEPS)

    @property
    def weights(self) -> Array:
        return np.rint(self.taps / self.unit * limits.WEIGHT_STEPS) / limits.WEIGHT_STEPS


@dataclass(frozen=True)
class Weighed(Traces):
    """A record that was not taken is NaN, and so is the readout of a shot that was rejected."""

    estimator: Array
    accepted: Array


class QbloxDigitizer(HomodyneDigitizer):
    """Plays every tone of a shot, and takes each sample of its trace as one acquisition.

    Args:
        name: The instrument's name.
        input: The `QbloxInput`, or its name.
        timing: The `QbloxTimer`.
        tones: The pumps, drive, probe, pulse and local oscillator, whose sources must all be on the same Cluster.
        iq: Whether a trace has two channels, I and Q, and not I alone.

    >>> with ps.open_station("transmon") as station:
    ...     station.digitizer.sample_interval()
    3e-07
    """

    parts = ("input", "timing", "tones")

    def __init__(
        self,
        name: str,
        input: QbloxInput | str,
        timing: QbloxTimer | str,
        tones: Sequence[Tones | str],
        *,
        iq: bool = False,
        **kwargs: Any,
    ) -> None:
        self.input = find_part(input, QbloxInput, f"input of {name}")
        self.cluster = self.input.cluster
        super().__init__(
            name, [], find_part(timing, QbloxTimer, f"timing of {name}"), tones, sites=1 + bool(iq), **kwargs
        )
        for key in ("sample_rate", "decimation", "intermediate_frequency", "input_range", "input_offset"):
            self.remove_parameter(key)
        fixed = {
            "sample_rate": ("Hz", lambda: _NODES / self.dt),
            "decimation": ("", lambda: _NODES),
            "intermediate_frequency": ("Hz", lambda: 0.0),
        }
        for key, (unit, get) in fixed.items():
            self.add_parameter(
                key,
                label=f"Fixed {key}, for the device's model",
                unit=unit,
                vals=validators.Numbers(),
                get_cmd=get,
                snapshot_exclude=True,
            )
        options: dict[str, Any] = {
            "label": "Length of one acquisition",
            "unit": "s",
            "vals": validators.Numbers(1e-9, 1),
        }
        self.sample_interval = self.add_parameter("sample_interval", set_cmd=None, initial_value=400e-9, **options)

    def _check_parts(self, name: str) -> None:
        lines = {line: one for tones in self.tones for line, one in tones.lines.items()}
        own = [one for one in lines.values() if isinstance(one, OnCluster) and one.cluster is self.cluster]
        if len(own) < len(lines) or lines.get("lo") is not self.input or not set(lines) <= {*_GATES, "pulse", "lo"}:
            raise InputError(
                f"Every tone of {name} must be on its Cluster, and its input must be the local oscillator's source."
            )
        self._players = {line: one for line, one in lines.items() if isinstance(one, QbloxTone)}
        frequencies = {line: one.lo for line, one in zip(lines, own, strict=True)}
        if len({(one.place[0], one.port, one.lo) for one in own}) > len({(one.place[0], one.port) for one in own}):
            raise InputError("Tones that share an output or a module's input must state the same lo_frequency.")
        # The local oscillators are not reset, so only combinations of them that stand still have a phase.
        pairs = [(line, f"readout_{line}") for line in ("difference", "sum", "probe")] + [
            ("drive", "pulse"),
            ("probe", "lo"),
        ]
        for one, other in [pair for pair in pairs if set(pair) <= set(frequencies)]:
            if frequencies[one] != frequencies[other]:
                raise InputError(
                    f"The lines {one} and {other} need the same lo_frequency, or their phase differs in every shot."
                )
        if "sum" in frequencies and frequencies["sum"] + frequencies["difference"] != 2 * frequencies["lo"]:
            raise InputError(
                "The input's lo_frequency must be the mean of the two pumps', or the signal's phase differs in every "
                "shot."
            )

    @property
    def advice(self) -> tuple[str, str]:
        return "Lower lo_power or the amplifiers' gain", "Raise lo_power or the amplifiers' gain"

    @property
    def _clocked(self) -> list[Referenced]:
        return [self.cluster, *self._sources]

    @property
    def dt(self) -> float:
        return float(self.sample_interval())

    @property
    def kernel(self) -> Array:
        return np.convolve(np.ones(_NODES), [0.5, 0.5]) / _NODES

    @property
    def _spacing(self) -> int:
        if not limits.LEAST_SPACING <= (spacing := nanoseconds("sample_interval", self.dt)) <= limits.LONGEST_WAIT:
            raise InputError(
                f"A Cluster's acquisitions must be at least {limits.LEAST_SPACING} ns apart, and here at most "
                f"{limits.LONGEST_WAIT} ns. sample_interval is {spacing} ns."
            )
        return spacing

    @property
    def _delay(self) -> int:
        return nanoseconds("delay", self.delay())

    def _windows(self) -> dict[str, tuple[int, int]]:
        gates = self.timing.windows()
        seconds = {line: gates[_GATES[line]] for line in self._players if line in _GATES}
        for pulse in [one for one in self.tones if isinstance(one, Tomography)]:
            seconds["pulse"] = self.timing.readout_start - pulse.pulse_duration(), self.timing.readout_start
            if seconds["pulse"][0] < self.timing.duration() - 1e-12:
                raise InputError("The pulse must fit between record and readout. Raise readout_delay.")
        return {
            line: (nanoseconds(f"The start of {line}", a), nanoseconds(f"The end of {line}", b))
            for line, (a, b) in seconds.items()
        }

    def segments(self) -> Segments:
        self._spacing, self._windows(), self.samples(self.timing.duration()), self.samples(self.timing.readout_start)
        if (samples := self.samples(self.timing.readout_end)) > limits.MOST_BINS // 2:
            raise InputError(
                f"A shot has {samples} samples, and a module has {limits.MOST_BINS} bins. Raise sample_interval."
            )
        last = max(self.timing.readout_end + self.delay(), *(stop for _, stop in self.timing.windows().values()))
        period = self.timing.checked_period(last + 1e-9 * (programs.LEAD + 2 * limits.GRID))
        most = min(
            self.batch(), max(_LONGEST_BURST / period, _SLOW_BURST), limits.MOST_BINS / (samples + limits.SEQUENCERS)
        )
        return Segments(max(1, int(most)), samples, 1 / self.dt, period, self.geometry.sites, VOLTS, 0.0)

    def most_taps(self, *, heralding: bool) -> int:
        """How many of a record's last samples a filter may weigh. A threshold acts on one sequencer's weights alone."""
        each = (limits.MOST_WEIGHTS - len(_NO_WEIGHT)) // self._spacing
        return each * (1 if heralding else len(self.cluster.free(self.input.place[0])))

    def check(self, weighing: Weighing) -> None:
        """Refuse what does not fit."""
        heralding, count = weighing.window is not None, len(weighing.taps)
        if count > self.most_taps(heralding=heralding):
            raise InputError(
                f"The filter weighs {count} samples, and {self.most_taps(heralding=heralding)} fit: a sequencer holds "
                f"{limits.MOST_WEIGHTS} weights of 1 ns"
                + ", and a threshold acts on one sequencer alone." * heralding
                + "." * (not heralding)
            )
        least = 1e-9 * (self._delay + limits.TRIGGER_DELAY)
        if heralding and self.timing.readout_delay() < least - 1e-12:
            raise InputError(
                f"A Cluster decides {limits.TRIGGER_DELAY} ns after the record has arrived, so heralding needs a "
                f"readout_delay of at least {least:.3g} s. Learn the filter with it too."
            )
        if heralding and len(self.cluster.free(self.input.place[0])) < 2:
            raise InputError(f"Heralding needs two free sequencers of the {limits.SEQUENCERS} in the input's module.")

    def load(self, shots: int, weighing: Weighing | None = None) -> list[Place]:
        """Send the programs of one burst. Return the sequencers whose bins add up to the estimator."""
        frame, spacing = Frame(shots, round(self.timing.period * 1e9)), self._spacing
        heralded, windows = weighing is not None and weighing.window is not None, self._windows()
        playing = {
            line: one
            for line, one in self._players.items()
            if one.emission().on and (windows[line][0] < windows[line][1] or not one.emission().gated)
        }
        self._check_range(playing, windows)
        jobs = {
            one.place: one.job(frame, windows[line], heralded=heralded and line in _HERALDED)
            for line, one in playing.items()
        }
        start, end = self.samples(self.timing.readout_start), self.samples(self.timing.readout_end)
        first = 0 if weighing is None or weighing.records else self.samples(self.timing.duration())
        stretches = [Stretch(self._delay + first * spacing, start - first, spacing)] * (first < start)
        stretches.append(Stretch(self._delay + start * spacing, end - start, spacing, heralded))
        program = programs.acquisitions(frame, self.input.phase_at_reset(self._delay), stretches)
        bins = shots * sum(one.count for one in stretches)
        jobs[self.input.place] = self.input.job(program, bins, integration_length_acq=spacing)
        weighers = (
            {}
            if weighing is None
            else dict(zip(self.cluster.free(self.input.place[0]), self._weighers(frame, weighing), strict=False))
        )
        self.cluster.load(jobs | weighers)
        return list(weighers)[: 1 if heralded else None]

    def _check_range(self, playing: dict[str, QbloxTone], windows: dict[str, tuple[int, int]]) -> None:
        for line, one in playing.items():
            together = [
                name
                for name, other in playing.items()
                if (other.place[0], other.output) == (one.place[0], one.output)
                and (windows[name][0] <= windows[line][0] < windows[name][1] or not other._is_gated())
            ]
            if sum(playing[name].amplitude for name in together) > 1:
                raise InputError(
                    f"The tones {' and '.join(together)} share an output, and add up to more than its full_scale."
                )

    def _weighers(self, frame: Frame, weighing: Weighing) -> Iterator[Job]:
        """The filter in pieces, one for each sequencer; or to herald, once for each end of the window."""
        self.check(weighing)
        each, end, spacing = self.most_taps(heralding=True), self.samples(self.timing.duration()), self._spacing
        triggers: list[dict[str, Any]] = [{}]
        if weighing.window is not None:
            # Only rejections are sent, so that two triggers never meet on the network.
            # No sum exceeds the number of weights, so a threshold that is clipped is out of reach before and after.
            sums = (np.array(weighing.window) - weighing.offset) / self._scale(weighing)
            sent = {
                "thresholded_acq_trigger_en": True,
                "thresholded_acq_trigger_address": programs.REJECTION,
                "thresholded_acq_rotation": 0.0,
            }
            triggers = [
                sent
                | {
                    "thresholded_acq_threshold": float(np.clip(one, -limits.MOST_THRESHOLD, limits.MOST_THRESHOLD)),
                    "thresholded_acq_trigger_invert": below,
                }
                for one, below in zip(sums, (True, False), strict=True)
            ]
        for first in range(0, len(weighing.taps), each):
            weights = np.repeat(weighing.weights[first : first + each], spacing)
            stretch = Stretch(
                self._delay + (end - len(weighing.taps) + first) * spacing, 1, len(weights), weighted=True
            )
            program = programs.acquisitions(frame, self.input.phase_at_reset(self._delay), [stretch])
            yield from (
                self.input.job(program, frame.shots, (tuple(weights.tolist()), _NO_WEIGHT), **one) for one in triggers
            )

    def _scale(self, weighing: Weighing) -> float:
        """From a weighted sum to the estimator."""
        return weighing.unit * VOLTS / self._spacing

    def batches(self, shots: int, burst: int | None = None, weighing: Weighing | None = None) -> Iterator[Traces]:
        """With a `weighing` they are `Weighed`."""
        full, before = self.segments(), self.emissions()
        size = min(burst or full.shots, limits.MOST_BINS // (full.samples + limits.SEQUENCERS))
        for done in range(0, shots, size):
            count = min(size, shots - done)
            weighers = self.load(count, weighing)
            self.timing.fire(count, full.period)
            self._require_unchanged(before)
            began = time.perf_counter()
            *paths, counts = self.cluster.bins(self.input.place)
            sums = [self.cluster.bins(place) for place in weighers]
            self._moved += sum(one.nbytes for one in (*paths, counts)), time.perf_counter() - began
            volts = np.stack([np.reshape(one, (count, -1)) for one in paths[: full.channels]], 1) * (
                VOLTS / self._spacing
            )
            volts = np.pad(
                volts.astype(np.float32), ((0, 0), (0, 0), (full.samples - volts.shape[2], 0)), constant_values=np.nan
            )
            traces, counts = Traces(volts, np.zeros(count, bool), 0.0), np.reshape(counts, (count, -1))
            if weighing is not None:
                estimator = weighing.offset + self._scale(weighing) * np.sum([one[0] for one in sums], 0)
                traces = Weighed(**vars(traces), estimator=estimator, accepted=counts[:, -1] > 0)
            self._require_whole(traces, counts, [one[2] for one in sums], weighing)
            yield traces

    def _require_whole(self, traces: Traces, counts: Array, others: list[Array], weighing: Weighing | None) -> None:
        expected = np.ones(counts.shape, int)
        if isinstance(traces, Weighed) and weighing is not None and weighing.window is not None:
            expected[
                ~traces.accepted, self.samples(self.timing.readout_start) - self.samples(self.timing.readout_end) :
            ] = 0
            (low, high), slack = weighing.window, 1e-3 * self._scale(weighing)
            inside = np.minimum(traces.estimator - low, high - traces.estimator)
            if np.any(np.where(traces.accepted, inside < -slack, inside > slack)):
                raise InstrumentError(
                    f"{self.cluster.name} accepted other shots than those in the window. Its triggers may come too "
                    "late: check delay, and raise readout_delay."
                )
        if not np.array_equal(counts, expected) or any(np.any(one != 1) for one in others):
            raise InstrumentError(f"{self.cluster.name} missed or doubled an acquisition.")
