"""The simulated Cluster. Settings and programs go through the maker's own dummy, and its assembler; this runs them."""

import contextlib
import io
import math
import tempfile
import threading
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from postselect._typing import Array
from postselect.errors import InputError, InstrumentError
from postselect.instruments.qblox.cluster import Place, require_extra
from postselect.models.devices.knobs import ALWAYS, Tone
from postselect.simulators.twins.qblox.bench import FULL_SCALE, STEP, Bench, Burst, Played, intervals, whole_windows
from postselect.simulators.twins.qblox.q1asm import Schedule, schedule_of

READOUT_SLOT = 6
FAULTS = ("timeout", "drop", "refuse", "error", "unlock", "overrun", "slip")
#: In nanoseconds: from an output to the input, from an acquisition's end to its trigger, and between two acquisitions.
_FLIGHT, _TRIGGER_DELAY, _LEAST_SPACING = 148, 364, 300
#: The volts at which the input clips.
_REACH = 0.5
#: The assembler writes its files into the current folder, so only one may run at a time.
_ASSEMBLING = threading.Lock()
_schedule = lru_cache(64)(schedule_of)


@dataclass(frozen=True, eq=False)
class _Sequencer:
    """One that is armed, with its parameters."""

    place: Place
    settings: Any
    sequence: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.settings.parameters[key]()

    def schedule(self, holds: bool = True) -> Schedule:
        return _schedule(self.sequence["program"], holds)


class ClusterApparatus:
    """Slots 2 and 4 hold a QCM-RF, and slot 6 a QRM-RF. Its one line for faults is "cluster"."""

    def __init__(self, hidden: Any, bench: Bench, seed: int) -> None:
        self.hidden, self.bench, self.seed = hidden, bench, seed
        self.next_shot = self.bursts = 0
        self.driver: Any = None
        self.armed: set[Place] = set()
        self.flags: dict[Place, list[str]] = {}
        self.bins: dict[Place, Array] = {}
        self.stuck = False
        #: How often each local oscillator has been set, by slot and by the start of its parameters' names.
        self.retunes: dict[tuple[int, str], int] = {}
        self._faults: dict[str, int] = {}

    def restart(self) -> None:
        self.next_shot = 0

    def settle(self) -> None:
        """The bench that the constants describe has its local oscillators set, which a first capture does."""

    def inject(self, line: str, fault: str, after: int) -> None:
        if line != "cluster" or fault not in FAULTS:
            raise InputError(f"The twin's one instrument is cluster, whose faults are {', '.join(FAULTS)}.")
        self._faults[fault] = self.bursts + after

    def strikes(self, fault: str) -> bool:
        """Whether a fault is due. All but "refuse" and "unlock" strike once."""
        due = self._faults.get(fault, self.bursts + 1) <= self.bursts
        if due and fault not in ("refuse", "unlock"):
            del self._faults[fault]
        return due

    def connect(self, name: str) -> Any:
        """A Cluster keeps its settings while its link is opened anew."""
        if self.strikes("refuse"):
            raise ConnectionRefusedError("Connection refused")
        if self.driver is None:
            self.driver = _simulated(require_extra())(name, self)
        return self.driver

    def close(self) -> None:
        if self.driver is not None:
            self.driver.close_for_good()

    def truth(self, digitizer: Any, measure: str | float) -> dict[str, Any]:
        with digitizer.live():
            digitizer.load(2)
            burst = self.burst()
        return self.bench.truth(self.hidden.device, burst, digitizer.timing.duration(), digitizer.dt, measure)

    def _sequencers(self, places: Any) -> list[_Sequencer]:
        own = [(place, self.driver.modules[place[0] - 1].sequencers[place[1]]) for place in sorted(places)]
        return [_Sequencer(place, one, one.sequence.cache.get(get_if_invalid=False)) for place, one in own]

    def synchronised(self) -> set[Place]:
        modules = self.driver.get_connected_modules().values()
        return {
            (module.slot_idx, index)
            for module in modules
            for index, one in enumerate(module.sequencers)
            if one.sync_en()
        }

    def start(self) -> None:
        """Sequencers wait for all that are synchronised, so one that is not armed holds up the rest."""
        running, self.armed = self._sequencers(self.armed), set()
        self.flags = {one.place: [] for one in running}
        self.stuck = self.strikes("timeout") or self.synchronised() != set(self.flags)
        readers = [one for one in running if one.schedule().first.acquisitions]
        if self.strikes("slip"):
            self.retunes[READOUT_SLOT, "out0_in0"] = self.retunes.get((READOUT_SLOT, "out0_in0"), 0) + 1
        if readers and not self.stuck:
            self._acquire(running, readers)
            self.flags[readers[0].place] += ["ACQ_BINNING_FIFO_ERROR"] * self.strikes("overrun")
            self.flags[readers[0].place] += ["SEQUENCE_PROCESSOR_RT_EXEC_COMMAND_UNDERFLOW"] * self.strikes("error")
        self.bursts += 1

    def burst(self, running: list[_Sequencer] | None = None, holds: bool = True) -> Burst:
        """What these sequencers do to the device; by default those that are loaded."""
        running = self._sequencers(self.synchronised()) if running is None else running
        readers = [one for one in running if one.schedule().first.acquisitions]
        frame = readers[0].schedule()
        if (
            len(
                {(one.schedule(holds).shots, one.schedule(holds).period, one.schedule().first.start) for one in running}
            )
            > 1
        ):
            raise InstrumentError("The twin follows only sequencers that keep in step, from shot to shot.")
        origin, lines = frame.first.start, {line: list[Played]() for line in self.bench.wiring.values()}
        for one in running:
            for (slot, output), line in self.bench.wiring.items():
                if slot == one.place[0] and one.settings.parameters[f"connect_out{output}"]() == "IQ":
                    lines[line] += self._played(one, output, one.schedule(holds), origin)
        module = self.driver.modules[READOUT_SLOT - 1]
        turns = (
            readers[0].schedule().phases(readers[0]["nco_freq"], np.array(origin + _FLIGHT))
            + readers[0]["nco_phase_offs"] / 360
        )
        hearing = module.out0_in0_lo_en() and readers[0]["connect_acq"] == "in0"
        frequency = module.out0_in0_lo_freq() + readers[0]["nco_freq"] * readers[0]["demod_en_acq"]
        phase = 360 * turns[0] + self._slip(READOUT_SLOT, "out0_in0")
        lines["lo"] = [
            Played(
                Tone(frequency, -module.in0_att(), phase, ALWAYS * hearing), turns - turns[0], module.out0_in0_lo_freq()
            )
        ]
        spans = [
            (each.time, each.time + self._weights(one, each.weights).shape[1])
            for one in readers
            for each in one.schedule().first.acquisitions
        ]
        begun = 4e-9 * np.random.default_rng([self.seed, self.next_shot, 3]).integers(10**6)
        first, last = (1e-9 * (edge - origin - _FLIGHT) for edge in (min(spans)[0], max(stop for _, stop in spans)))
        # The device is simulated from the first tone on, even where nothing is read.
        tones = [
            one.tone.windows[0][0]
            for played in lines.values()
            for one in played
            if one.tone.windows not in ((), ALWAYS)
        ]
        first -= STEP * math.ceil(max(0.0, first - min(tones, default=first)) / STEP - 1e-6)
        lines = {line: played for line, played in lines.items() if played}
        return Burst(lines, 1e-9 * frame.period, begun + 1e-9 * frame.period * np.arange(frame.shots), first, last)

    def _slip(self, slot: int, port: str) -> float:
        """A local oscillator has the constants' phase when it is first set, and any other after that."""
        count = self.retunes.get((slot, port), 0)
        draw = np.random.default_rng([self.seed, slot, zlib.crc32(port.encode()), count]).uniform(0, 360)
        return draw if count > 1 and self.hidden.phase_slip else 0.0

    def _played(self, one: _Sequencer, output: int, schedule: Schedule, origin: int) -> list[Played]:
        module = self.driver.modules[one.place[0] - 1]
        port, marker = ("out0_in0", 2) if module.is_qrm_type else (f"out{output}", 1 << output)
        closed = any(each.marker_ovr_en() and each.marker_ovr_value() & marker for each in module.sequencers)
        lo, changes = module.parameters[f"{port}_lo_freq"](), schedule.first.changes
        if not (closed and module.parameters[f"{port}_lo_en"]()):
            return []
        # What comes before the first change is what the shot before has left.
        levels = [changes[-1].amplitude, *(each.amplitude for each in changes[1:])]
        edges = [1e-9 * (time - origin) for time in (*(each.time for each in changes), origin + schedule.period)]
        turns = schedule.phases(one["nco_freq"], np.array(origin)) + one["nco_phase_offs"] / 360
        found = []
        for level in dict.fromkeys(each for each in levels if each):
            windows: list[tuple[float, float]] = []
            for start, stop in [
                (a, b) for a, b, own in zip(edges, edges[1:], levels, strict=False) if own == level and a < b
            ]:
                windows += [(windows.pop()[0] if windows and windows[-1][1] == start else start, stop)]
            power = FULL_SCALE + 20 * math.log10(abs(level)) - module.parameters[f"out{output}_att"]()
            phase = (
                360 * turns[0] * one["mod_en_awg"] + np.degrees(np.angle(level)) + self._slip(one.place[0], port)
            ) % 360
            tone = Tone(
                lo + one["nco_freq"] * one["mod_en_awg"],
                power,
                float(phase),
                whole_windows(windows, 1e-9 * schedule.period),
            )
            found.append(Played(tone, turns - turns[0], lo))
        return found

    @staticmethod
    def _weights(one: _Sequencer, indices: tuple[int, int] | None) -> Array:
        """(path, nanosecond)."""
        if indices is None:
            return np.ones((2, one.settings.integration_length_acq.cache.get()))
        stored = {each["index"]: each["data"] for each in one.sequence["weights"].values()}
        length = max(len(stored[index]) for index in indices)
        return np.array([np.pad(stored[index], (0, length - len(stored[index]))) for index in indices])

    def _acquire(self, running: list[_Sequencer], readers: list[_Sequencer]) -> None:
        sums = self._sums(running, readers, True)
        holds = self._conditions(running, readers, sums)
        asked = min((one.schedule().first.asked[0] for one in running if one.schedule().first.asked), default=math.inf)  # type: ignore[index]
        # Until a condition is asked, a shot does not depend on it. Both branches draw the same random numbers.
        later = any(each.time > asked for one in readers for each in one.schedule(False).first.acquisitions)
        others = self._sums(running, readers, False) if later and not holds.all() else sums
        for one in readers:
            schedule, size = one.schedule(), one.sequence["acquisitions"]["bins"]["num_bins"]
            taken = schedule.first.acquisitions
            made = holds[:, None] | ~np.array([each.conditional for each in taken])
            index = np.array([each.bin for each in taken]) + schedule.bins * np.arange(schedule.shots)[:, None]
            values = np.where(holds[:, None], sums[one.place], others[one.place])
            self.flags[one.place] += ["ACQ_BIN_INDEX_INVALID"] * bool(index[made].max(initial=0) >= size)
            spacing = np.diff([each.time for each in taken])
            self.flags[one.place] += ["ACQ_BINNING_FIFO_ERROR"] * bool(
                len(spacing) > 8 and spacing.mean() < _LEAST_SPACING
            )
            made &= index < size
            counts = np.bincount(index[made], minlength=size)
            with np.errstate(invalid="ignore"):
                self.bins[one.place] = np.array(
                    [*(np.bincount(index[made], path[made], size) / counts for path in values), counts]
                )
        self.next_shot += readers[0].schedule().shots

    def _sums(self, running: list[_Sequencer], readers: list[_Sequencer], holds: bool) -> dict[Place, Array]:
        """For each reader, the sums (path, shot, acquisition) in units of the input's range."""
        burst, origin = self.burst(running, holds), readers[0].schedule().first.start
        matrices = {
            one.place: self._integration(one, round(1e9 * burst.first) + origin + _FLIGHT, intervals(burst))
            for one in readers
        }
        sums = {one.place: np.zeros((2, len(burst.starts), len(one.schedule().first.acquisitions))) for one in readers}
        if len({(one["nco_freq"], one.schedule().first.changes[-1][2:]) for one in readers}) > 1:
            raise InstrumentError("The twin's input demodulates with one frequency and one phase.")
        first = self.next_shot
        for shots, degrees in self.bench.groups(burst):
            for part in np.array_split(shots, -(-len(shots) * intervals(burst) // 2**22)):
                volts = self.bench.volts(self.hidden.device, burst, degrees, len(part), self.seed, first)
                first += len(part)
                if max(volts.max(), -volts.min()) > _REACH:
                    self.flags[readers[0].place].append("ACQ_INTEGRATOR_OUT_OF_RANGE_PATH_0")
                for place, paths in matrices.items():
                    for path in range(volts.shape[1]):
                        sums[place][path, part] = volts[:, path] @ paths[path] / _REACH
        return sums

    def _integration(self, one: _Sequencer, begin: int, count: int) -> list[Any]:
        """For each path, the matrix from the simulated intervals to the acquisitions."""
        step, taken, entries = round(1e9 * STEP), one.schedule().first.acquisitions, []
        known = {
            each.weights: self._weights(one, each.weights) for each in {each.weights: each for each in taken}.values()
        }
        for column, each in enumerate(taken):
            rows = (each.time - begin + np.arange(known[each.weights].shape[1])) // step
            sums = [np.bincount(rows - rows[0], path) for path in known[each.weights]]
            entries.append((rows[0] + np.arange(len(sums[0])), np.full(len(sums[0]), column), *sums))
        rows, columns, *paths = (np.concatenate(part) for part in zip(*entries, strict=True))
        return [
            scipy.sparse.csc_array((path.astype(np.float32), (rows, columns)), (count, len(taken))) for path in paths
        ]

    def _conditions(self, running: list[_Sequencer], readers: list[_Sequencer], sums: dict[Place, Array]) -> Array:
        """For each shot, whether the programs' condition is met. A trigger that comes too late does not count."""
        found: list[Any] = []
        for listener in [one for one in running if one.schedule().first.asked]:
            schedule = listener.schedule()
            time, (mask, operator) = schedule.first.asked or (0, (0, 0))
            counts = np.zeros((15, schedule.shots), int)
            for one in [one for one in readers if one["thresholded_acq_trigger_en"] and schedule.listens]:
                angle = math.radians(one["thresholded_acq_rotation"])
                above = (
                    np.tensordot([math.cos(angle), math.sin(angle)], sums[one.place], 1)
                    >= one["thresholded_acq_threshold"]
                )
                arrivals = np.array(
                    [
                        each.time + self._weights(one, each.weights).shape[1]
                        for each in one.schedule().first.acquisitions
                    ]
                )
                sent = (above ^ one["thresholded_acq_trigger_invert"])[:, arrivals + _TRIGGER_DELAY <= time]
                counts[one["thresholded_acq_trigger_address"] - 1] += sent.sum(1)
            counts = counts if schedule.first.cleared is not None else np.cumsum(counts, 1)
            chosen = [address for address in range(1, 16) if mask >> (address - 1) & 1]
            bits = np.array(
                [
                    (counts[k - 1] >= listener[f"trigger{k}_count_threshold"])
                    ^ listener[f"trigger{k}_threshold_invert"]
                    for k in chosen
                ]
            )
            found.append([bits.any(0), bits.all(0), bits.sum(0) % 2 == 1][operator // 2] ^ bool(operator % 2))
        if any(np.any(one != found[0]) for one in found):
            raise InstrumentError("The twin follows only sequencers that agree on their condition.")
        return found[0] if found else np.ones(readers[0].schedule().shots, bool)


@lru_cache(1)
def _simulated(maker: Any) -> type:
    """The maker's driver on its dummy, except that sequencers run and the link can fail."""

    class Simulated(maker.Cluster):  # type: ignore[misc]
        def __init__(self, name: str, apparatus: ClusterApparatus) -> None:
            self._apparatus = apparatus
            kinds = maker.ClusterType
            super().__init__(
                name, dummy_cfg={2: kinds.CLUSTER_QCM_RF, 4: kinds.CLUSTER_QCM_RF, READOUT_SLOT: kinds.CLUSTER_QRM_RF}
            )
            for slot, module in self.get_connected_modules().items():
                for key in [key for key in module.parameters if key.endswith("_lo_freq")]:
                    module.parameters[key].on_set_callback = self._counter((slot, key.removesuffix("_lo_freq")))
                for sequencer in module.sequencers:
                    sequencer.sequence.set = _in_a_scratch_folder(sequencer.sequence.set)

        def _counter(self, key: tuple[int, str]) -> Any:
            return lambda *_: self._apparatus.retunes.update({key: self._apparatus.retunes.get(key, 0) + 1})

        def close(self) -> None:
            """Only the link is closed."""

        def close_for_good(self) -> None:
            super().close()

        def _link(self) -> None:
            if self._apparatus.strikes("drop") or self._apparatus.strikes("refuse"):
                raise ConnectionResetError("Connection reset by peer")

        def get_system_status(self) -> Any:
            flags = [maker.SystemStatusFlags.PLL_UNLOCKED] * self._apparatus.strikes("unlock")
            return maker.SystemStatus(
                maker.SystemStatuses["ERROR" if flags else "OKAY"], flags, maker.SystemStatusSlotFlags({})
            )

        def arm_sequencer(self, slot: int, sequencer: int) -> None:
            self._link()
            self._apparatus.armed.add((slot, sequencer))

        def start_sequencer(self, slot: int | None = None, sequencer: int | None = None) -> None:
            self._apparatus.start()

        def stop_sequencer(self, slot: int | None = None, sequencer: int | None = None) -> None:
            self._link()
            self._apparatus.armed -= self._apparatus.armed if slot is None else {(slot, sequencer)}

        def get_sequencer_status(self, slot: int, sequencer: int, *_: Any, **__: Any) -> Any:
            errors = [
                maker.SequencerStatusFlags[one]
                for one in dict.fromkeys(self._apparatus.flags.get((slot, sequencer), ()))
            ]
            state = maker.SequencerStates["RUNNING" if self._apparatus.stuck else "STOPPED"]
            status = maker.SequencerStatuses["ERROR" if errors else "OKAY"]
            return maker.SequencerStatus(status, state, [maker.SequencerStatusFlags.ACQ_BINNING_DONE], [], errors, [])

        def delete_acquisition_data(self, slot: int, sequencer: int, *_: Any, **__: Any) -> None:
            self._apparatus.bins.pop((slot, sequencer), None)

        def get_acquisitions(self, slot: int, sequencer: int, **_: Any) -> dict[str, Any]:
            first, second, counts = self._apparatus.bins[slot, sequencer]
            bins = {"integration": {"path0": first, "path1": second}, "avg_cnt": counts.astype(int)}
            return {"bins": {"index": 0, "acquisition": {"bins": bins}}}

    for name in [name for name in vars(Simulated) if name[0] != "_"]:
        # The maker's modules build their own methods from these docstrings.
        getattr(Simulated, name).__doc__ = getattr(maker.Cluster, name, Simulated).__doc__
    return Simulated


def _in_a_scratch_folder(upload: Any) -> Any:
    def quietly(sequence: Any) -> None:
        with (
            _ASSEMBLING,
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            upload(sequence)

    return quietly
