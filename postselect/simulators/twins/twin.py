"""The twin as a member of a station."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qcodes import validators

from postselect._checks import whole_number
from postselect.errors import InputError
from postselect.instruments.assembly import Assembly
from postselect.instruments.connection import Simulator, Transport
from postselect.instruments.homodyne import HomodyneDigitizer, checked_sites
from postselect.models.devices.base import Device, normal_modes
from postselect.models.devices.cavity import CavityDevice
from postselect.models.devices.circuit import CircuitDevice
from postselect.models.devices.knobs import Clock
from postselect.records.geometry import Geometry
from postselect.records.quadratures import angle_cycle
from postselect.simulators.shots import choose_seed
from postselect.simulators.twins.apparatus import Apparatus, Hidden
from postselect.simulators.twins.transport import InProcess

_DEVICES: dict[str, type[Device]] = {"circuit": CircuitDevice, "cavity": CavityDevice}


def _hidden(device: Any) -> Hidden:
    return Hidden(device, crosstalk=0.03, channel_scatter=0.08, variation=0)


def _on_a_cluster(controller: str, device: str, geometry: Geometry) -> Any:
    from postselect.simulators.twins.qblox import apparatus, bench, transmon  # Few stations need what they load.

    if controller != "qblox" or device not in ("circuit", "transmon") or geometry.sites > 1:
        raise InputError(
            f"The controller qblox takes a circuit of one site or a transmon; got {controller!r} and {device!r}."
        )
    if device == "circuit":
        return apparatus.ClusterApparatus(_hidden(CircuitDevice()), bench.CircuitBench(), choose_seed(None))
    return apparatus.ClusterApparatus(_hidden(transmon.Transmon()), transmon.TransmonBench(), choose_seed(None))


class Twin(Assembly, Simulator):
    """One simulated apparatus behind all the instruments whose addresses start with this one's name.

    The device's constants are its parameters. No snapshot holds them, so they reach no dataset. A `variation` other
    than 0 draws another device of the same design, at random about those values.

    Args:
        name: The instrument's name.
        device: "circuit" or "cavity"; or on a Cluster, "circuit" or "transmon".
        sites: For a circuit, the number of sites or a shape such as "4x4".
        periodic: Whether they form a ring or a torus.
        master: The line whose instrument makes the common reference, if a clock of its own does not.
        controller: "qblox" if all tones and the input are on one Qblox Cluster, whose address is NAME::cluster.

    >>> with ps.open_station("circuit-qed") as station:
    ...     station.twin.kappa()
    4000000.0
    """

    def __init__(
        self,
        name: str,
        device: str,
        *,
        sites: int | str | Sequence[int] = 1,
        periodic: bool = False,
        master: str | None = None,
        controller: str | None = None,
        **kwargs: Any,
    ) -> None:
        shape = checked_sites(sites)
        geometry = Geometry(shape, bool(periodic) and math.prod(shape) > 1)
        self.apparatus: Any
        if controller is not None:
            self.apparatus = _on_a_cluster(controller, device, geometry)
        elif device not in _DEVICES or (device == "cavity" and geometry.sites > 1):
            raise InputError(f"device must be circuit, or cavity with one site; got {device!r} with {sites} site(s).")
        else:
            self.apparatus = Apparatus(_hidden(_DEVICES[device]()), geometry, choose_seed(None), master)
        super().__init__(name, **kwargs)
        self._stated: Hidden = self.apparatus.hidden
        counts = validators.Ints(0, 2**63 - 1)
        for key, label in (("seed", "Seed of the shots"), ("next_shot", "Number of the next shot")):
            get, put = partial(getattr, self.apparatus, key), partial(self._set_count, key)
            self.add_parameter(key, label=label, unit="", vals=counts, get_cmd=get, set_cmd=put)
        self._add_hidden("variation", "Seed of the device; 0 for the stated one", "", counts)
        self._add_hidden("phase_slip", "Whether a retuned source loses its phase", "", validators.Enum(0, 1))
        if controller is None:
            self._add_hidden("phase_drift", "Drift of each source's phase", "deg/√s", validators.Numbers(0, 90))
            self._add_hidden("phase_jitter", "Jitter of each source's phase", "deg", validators.Numbers(0, 90))
            self._add_hidden("lab_period", "Time between the lab's triggers", "s", validators.Numbers(1e-3, 3600))
            self._add_hidden("beat_reference", "Amplitude of the beat's reference", "V", validators.Numbers(0, 10))
        lattice = {
            "crosstalk": "Share of a channel in its neighbours",
            "channel_scatter": "Scatter of the channels' gains",
        }
        for key, label in lattice.items() if geometry.sites > 1 else ():
            self._add_hidden(key, label, "", validators.Numbers(0, 0.15))
        for key, one in self._stated.device.constants().items():
            if key != "hopping" or geometry.sites > 1:
                self._add_hidden(key, one.label, one.unit, validators.Numbers(*np.clip(one.limits, -1e15, 1e15)))

    def _add_hidden(self, key: str, label: str, unit: str, vals: validators.Validator[Any]) -> None:
        get, put = partial(self._get_hidden, key), partial(self._set_hidden, key)
        self.add_parameter(key, label=label, unit=unit, vals=vals, get_cmd=get, set_cmd=put, snapshot_exclude=True)

    def _get_hidden(self, key: str) -> Any:
        return getattr(self._stated if hasattr(self._stated, key) else self._stated.device, key)

    def _set_hidden(self, key: str, value: Any) -> None:
        change = (
            {key: value} if hasattr(self._stated, key) else {"device": replace(self._stated.device, **{key: value})}
        )
        self._stated = stated = replace(self._stated, **change)
        drawn = stated.device.drawn(np.random.default_rng(stated.variation)) if stated.variation else stated.device
        self.apparatus.hidden = replace(stated, device=drawn)

    def _set_count(self, key: str, value: int) -> None:
        if key == "seed":
            self.apparatus.restart()
        setattr(self.apparatus, key, int(value))

    def connect(self, line: str, model: str) -> Transport:
        if not isinstance(self.apparatus, Apparatus):
            raise InputError(f"{self.name} simulates a Cluster, and no {model}.")
        self.apparatus.attach(line, model)
        return InProcess(self.apparatus, line)

    def cluster(self, name: str) -> Any:
        return super().cluster(name) if isinstance(self.apparatus, Apparatus) else self.apparatus.connect(name)

    def close(self) -> None:
        if hasattr(getattr(self, "apparatus", None), "close"):
            self.apparatus.close()
        super().close()

    def settle(self) -> None:
        self.apparatus.settle()

    def inject(self, line: str, fault: str, *, after: int = 0) -> None:
        """Make an instrument fail, to rehearse what happens then.

        Args:
            line: The end of the instrument's address, such as "sum" or "recorder1".
            fault: "timeout", "drop" or "error", which strike once; "refuse" or "unlock", which last; for a recorder
                "short_block", "cut_block", "missed_trigger" or "stray_trigger"; for a source "slip"; or for the timer
                "no_trigger", which stops the lab's sequence. A "cluster" has the first five, "overrun" and "slip".
            after: The burst, counted from now, that the fault comes with.

        Raises:
            InputError: If there is no such line, or its instrument cannot have that fault.
        """
        self.apparatus.inject(line, fault, whole_number("after", after, least=0))

    def truth(self, digitizer: HomodyneDigitizer, measure: str | float = "x") -> dict[str, Any]:
        """What the present knobs amount to, from the hidden constants. It is for checks: no analysis may use it.

        Args:
            digitizer: The station's digitizer, whose sampling the conditional state depends on.
            measure: The quadrature, as for `acquire`. x is the one that the record measures.

        Returns:
            A dictionary with the figures that `calibrate` reports, and the sites' `covariance` and mean
            `conditional_variance` at the end of the record. The phases are those of this moment, without their jitter.
            A transmon has the mean `purity` of its states.

        Raises:
            InputError: If the station's settings do not make a shot.
        """
        if not isinstance(self.apparatus, Apparatus):
            return self.apparatus.truth(digitizer, measure)
        with digitizer.live():
            device, knobs = self.apparatus.hidden.device, self.apparatus.knobs()
        geometry, dt, weights = self.apparatus.geometry, 1 / digitizer.sample_rate(), digitizer.kernel.real
        clock = Clock(
            dt, digitizer.decimation() * digitizer.samples(digitizer.timing.duration()), dt + digitizer.delay()
        )
        chain = device.chain(knobs, clock, normal_modes(geometry)[0]).combined(weights)
        covariance = device.site_covariance(chain, knobs, geometry, angle_cycle(measure)[0])
        found = device.figures(knobs)
        found["shot_noise"] *= np.linalg.norm(self.apparatus.hidden.channels(self.apparatus.geometry)[0], axis=1).mean()
        found |= {"occupation": device.occupation} if isinstance(device, CircuitDevice) else {}
        return found | {
            "covariance": covariance,
            "conditional_variance": float(covariance.diagonal().mean()),
        }
