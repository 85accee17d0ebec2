"""The link to a Qblox Cluster, through the maker's own driver."""

import ipaddress
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from qcodes.instrument import Instrument

from postselect._checks import positive_number, whole_number
from postselect._typing import Array
from postselect.errors import InputError, InstrumentError
from postselect.instruments.connection import PLACEHOLDER, TWIN_ADDRESS, Simulator
from postselect.instruments.linked import find_part
from postselect.instruments.qblox import limits
from postselect.instruments.reference import Referenced, checked_reference

#: A slot, and the number of a sequencer in it.
Place = tuple[int, int]
_HARMLESS = ("ACQ_BINNING_DONE", "ACQ_SCOPE_")
_CAUSES = {
    "OUT_OF_RANGE": "its input clipped. Lower lo_power or the amplifiers' gain",
    "FIFO_ERROR": "its acquisitions overran their buffer",
    "UNDERFLOW": "its program fell behind the clock",
    "OUTPUT_OVERFLOW": "the tones of one output add up to more than its range",
}


def require_extra() -> Any:
    try:
        import qblox_instruments
    except ImportError:
        raise InputError("A Qblox station needs the maker's driver: pip install 'postselect[qblox]'.") from None
    return qblox_instruments


@dataclass(frozen=True)
class Job:
    """What one sequencer is to run. `settings` are its QCoDeS parameters."""

    program: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    bins: int = 0
    weights: Sequence[Sequence[float]] = ()

    @property
    def sequence(self) -> dict[str, Any]:
        return {
            "program": self.program,
            "waveforms": {},
            "weights": {f"w{index}": {"index": index, "data": list(one)} for index, one in enumerate(self.weights)},
            "acquisitions": {"bins": {"index": 0, "num_bins": self.bins}} if self.bins else {},
        }


class QbloxCluster(Instrument, Referenced):
    """A Qblox Cluster with QCM-RF and QRM-RF modules. The station takes all of it: other sequencers are stopped.

    `driver` is the maker's `Cluster`, for settings that are made once, such as a mixer's corrections.

    Args:
        name: The instrument's name.
        address: QBLOX::ADDRESS with the Cluster's IP address, or the address of a twin.
        timeout: The longest wait beyond a burst's own length, in seconds.
        reference: "internal" for its own 10 MHz, or "external".

    >>> with ps.open_station("transmon") as station:
    ...     station.cluster.IDN()["vendor"]
    'Qblox'
    """

    def __init__(
        self, name: str, address: str, *, timeout: float = 5, reference: str = "internal", **kwargs: Any
    ) -> None:
        checked_reference(name, reference)
        self._patience, self._address, self.link_failed = positive_number("timeout", timeout), str(address), False
        self._lock, self._loaded = threading.RLock(), dict[Place, Job]()
        #: The sequencers that instruments have taken, with the name of each.
        self._taken: dict[Place, str] = {}
        self.driver = self._connect(name)
        super().__init__(name, **kwargs)
        self._add_reference(reference)

    def _connect(self, name: str) -> Any:
        maker, own = require_extra(), f"{name}_driver"
        if PLACEHOLDER in self._address:
            raise InputError(f"{name} still has the template's address. Replace {PLACEHOLDER} in {self._address}.")
        if twin := TWIN_ADDRESS.fullmatch(self._address):
            return find_part(twin[1], Simulator, f"The address of {name}").cluster(own)
        try:  # Given a name, the maker's driver would search the network for it.
            host = ipaddress.ip_address(self._address.partition("QBLOX::")[2])
        except ValueError:
            raise InputError(
                f"The address of {name} must be QBLOX:: and an IP address, got {self._address!r}."
            ) from None
        try:
            return maker.Cluster(own, f"ip://{host}")
        except Exception as error:  # It raises many kinds.
            raise InstrumentError(f"{name} at {host} cannot be opened: {error}") from error

    def get_idn(self) -> dict[str, str | None]:
        with self.talking():
            found = self.driver.get_idn()
        firmware = found.get("firmware")
        return {
            "vendor": "Qblox",
            "model": found.get("model"),
            "serial": found.get("serial_number"),
            "firmware": firmware and str(firmware),
        }

    def close(self) -> None:
        if hasattr(self, "driver"):
            with suppress(OSError):
                self.driver.close()
        super().close()

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Whatever the maker's driver raises inside becomes an error that names this instrument."""
        with self._lock:
            try:
                yield
            except (InputError, InstrumentError):
                raise
            except (OSError, RuntimeError) as error:
                self.link_failed |= isinstance(error, OSError)
                self._loaded.clear()
                raise InstrumentError(f"{self.name} failed: {error.args[0] if error.args else error!r}") from error

    def reconnect(self) -> None:
        with self.talking():
            if self.link_failed:
                with suppress(OSError):
                    self.driver.close()
                self.driver, self.link_failed = self._connect(self.name), False

    def module(self, slot: int) -> Any:
        return self.driver.modules[slot - 1]

    def sequencer(self, place: Place) -> Any:
        return self.module(place[0]).sequencers[place[1]]

    def take(self, name: str, slot: int, *, readout: bool = False) -> Place:
        """The next free sequencer of a module."""
        with self.talking():
            module = self.module(whole_number(f"slot of {name}", slot, most=len(self.driver.modules)))
            if not (
                module.present() and module.is_rf_type and (module.is_qrm_type or (module.is_qcm_type and not readout))
            ):
                raise InputError(
                    f"{name} needs a {'' if readout else 'QCM-RF or '}QRM-RF in slot {slot} of {self.name}."
                )
        if not (free := self.free(slot)):
            raise InputError(f"{name} finds no free sequencer in slot {slot}: a module has {limits.SEQUENCERS}.")
        self._taken[free[0]] = name
        return free[0]

    def free(self, slot: int) -> list[Place]:
        return [(slot, index) for index in range(limits.SEQUENCERS) if (slot, index) not in self._taken]

    def prepare(self) -> None:
        """Another user's sequencers could add to an output, hold a switch open, or keep ours waiting for them."""
        with self.talking():
            if self.driver.reference_source() != (wanted := "external" if self._external else "internal"):
                self.driver.reference_source(wanted)
            self.driver.stop_sequencer()
            self._loaded.clear()
            for module in self.driver.get_connected_modules().values():
                for index, one in enumerate(module.sequencers):
                    one.sync_en(False)
                    if (module.slot_idx, index) in self.free(module.slot_idx) and module.slot_idx in dict(
                        self._taken.keys()
                    ):
                        self.silence((module.slot_idx, index))

    def silence(self, place: Place) -> None:
        """Its share of the RF switches is opened, and it leaves its outputs."""
        with self.talking():
            sequencer = self.sequencer(place)
            sequencer.marker_ovr_value(0)
            sequencer.marker_ovr_en(True)
            for name in [name for name in sequencer.parameters if name.startswith("connect_out")]:
                sequencer.parameters[name]("off")

    def _is_locked(self) -> bool:
        return "PLL_UNLOCKED" not in self._faults()

    def _faults(self) -> list[str]:
        with self.talking():
            status = self.driver.get_system_status()
        flags = [*status.flags, *(flag for slot in status.slot_flags for flag in slot)]
        return [] if status.status.name in ("OKAY", "RESOLVED") else [one.name for one in flags] or [status.status.name]

    def load(self, jobs: Mapping[Place, Job]) -> None:
        """Only what has changed is sent."""
        with self.talking():
            for place in [one for one in self._loaded if one not in jobs]:
                self.sequencer(place).sync_en(False)
                del self._loaded[place]
            for place, job in jobs.items():
                before, sequencer = self._loaded.pop(place, None), self.sequencer(place)
                for key, value in ({"sync_en": True} | dict(job.settings)).items():
                    if before is None or before.settings.get(key, True) != value:
                        sequencer.parameters[key](value)
                if before is None or (before.program, before.bins, before.weights) != (
                    job.program,
                    job.bins,
                    job.weights,
                ):
                    sequencer.sequence(job.sequence)
                self._loaded[place] = job

    def run(self, seconds: float) -> None:
        """Run what is loaded, which takes so long. However that ends, every sequencer is stopped."""
        try:
            with self.talking():
                for (slot, index), job in self._loaded.items():
                    self.module(slot).clear_sequencer_flags(index)
                    if job.bins:
                        self.module(slot).delete_acquisition_data(index, all=True)
                    self.module(slot).arm_sequencer(index)
                self.driver.start_sequencer()
            began = time.monotonic()
            while running := [place for place in self._loaded if self._is_running(place)]:
                if (waited := time.monotonic() - began) > seconds + self._patience:
                    raise InstrumentError(f"{self.name} did not finish its burst: {self._who(running[0])} still runs.")
                time.sleep(min(0.02, 0.001 + waited / 20))
        except BaseException:
            with suppress(InstrumentError), self.talking():
                self.driver.stop_sequencer()
            raise
        if faults := self._faults():
            raise InstrumentError(f"{self.name} reports {', '.join(dict.fromkeys(faults))}.")

    def _who(self, place: Place) -> str:
        return f"sequencer {place[1]} in slot {place[0]}" + f" ({self._taken.get(place)})" * (place in self._taken)

    def _is_running(self, place: Place) -> bool:
        with self.talking():
            status = self.module(place[0]).get_sequencer_status(place[1])
        flags = [one.name for one in (*status.err_flags, *status.warn_flags, *status.info_flags)]
        if faults := [one for one in flags if not one.startswith(_HARMLESS)]:
            cause = next((text for key, text in _CAUSES.items() if key in faults[0]), "something went wrong")
            raise InstrumentError(f"{self.name} reports for {self._who(place)} that {cause} ({', '.join(faults)}).")
        return status.state.name != "STOPPED" or (bool(self._loaded[place].bins) and "ACQ_BINNING_DONE" not in flags)

    def bins(self, place: Place) -> tuple[Array, Array, Array]:
        """The sums of both paths, and how many acquisitions each bin holds."""
        with self.talking():
            found = self.module(place[0]).get_acquisitions(place[1], as_numpy=True)["bins"]["acquisition"]["bins"]
        return found["integration"]["path0"], found["integration"]["path1"], found["avg_cnt"]
