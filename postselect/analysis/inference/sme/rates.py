"""The rates of a learned equation that its data identify, with their errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.inference.sme.likelihood import Likelihood
from postselect.analysis.inference.sme.search import Found, probed
from postselect.analysis.inference.sme.terms import CORE, Part, parts_of
from postselect.models.qubits import algebra
from postselect.models.qubits.equation import Equation

#: A quantity is not identified if its error grows by this factor once every prior is five times as wide.
_GROWTH = 1.5
#: A smaller angle between the measured axis and z is taken for the turning of the state before its readout.
_MOST_TILT = 0.5
_SHARES = ("efficiency", "first", "readout error")


@dataclass(frozen=True)
class Units:
    """What the fit's scaled numbers mean."""

    dt: float
    #: For each source: what was taken off it, and what it was then divided by.
    level: Array
    spread: Array
    #: The outcomes' values, by level.
    values: Array
    #: The names of the inputs, and of the label's levels if there are several.
    inputs: list[str]
    labels: list[str]


@dataclass(frozen=True)
class Rates:
    identified: dict[str, Estimate]
    unidentified: list[str]
    #: The largest angle or decay in one sample.
    fastest: float


def rates_of(likelihood: Likelihood, found: Found, units: Units) -> Rates:
    family, free = likelihood.family, found.free
    shown = _Quantities(likelihood, found, units)
    point = probed(family, found.values, free & (family.block == CORE))
    # A pure first state is a turning point of its terms, at which they would seem to be known exactly.
    point = np.where(family.slot == "first", 0.9 * point, point)
    values, there = shown(found.values), np.array(list(shown(point).values()))
    steps, unit = 1e-4 * np.diag(family.scales)[free], family.scales[free]
    slopes = np.array([list(shown(point + step).values()) for step in steps]) - there
    information = likelihood.linearise(point, free, bending=False)[1] * np.outer(unit, unit)
    priors = (unit / family.widths[free]) ** 2
    stated = (family.slot[free] == "confusion") & bool(family.shape.stated)
    errors, wider = (
        1e4 * np.sqrt(np.einsum("ik,ik->k", slopes, np.linalg.solve(information + np.diag(priors * share), slopes)))
        for share in (1.0, np.where(stated, 1, 0.04))
    )
    fastest, identified, unidentified = shown.fastest(), {}, []
    for (name, value), at, error, wide in zip(values.items(), there, errors, wider, strict=True):
        growth = wide / (error + 1e-300)
        error = _of_a_root(abs(at), error) if name.startswith(("rabi", "detuning", "coupling")) else error
        # Beyond these errors the equation is far from linear in what is unknown.
        limit = 0.15 if name.startswith(_SHARES) else max(0.3 * abs(value), 0.7 / family.shape.samples / units.dt)
        if growth > _GROWTH or (error > limit and not name.startswith(("gain", "offset")) and " per " not in name):
            unidentified.append(name)
        else:
            systematic = fastest**2 / 12 * abs(value) * (name in shown.approximate)
            identified[name] = Estimate(float(value), math.hypot(error, systematic))
    return Rates(identified, unidentified, fastest)


class _Quantities:
    """Which quantities are shown is settled at the best fit, so that they can be followed to points near it."""

    def __init__(self, likelihood: Likelihood, found: Found, units: Units) -> None:
        self._likelihood, self._family, self._units = likelihood, likelihood.family, units
        self._free, turn = found.free, self._family.equation(found.values).turn
        #: Whether the measurement is so far from z that the readout's frame is the only natural one.
        self._turned = self._has("transverse signals") or np.abs(turn.diagonal()).min() < math.cos(_MOST_TILT / 2)
        self._best = self._equation(found.values)
        self._slow = [_corner(one) < 3 for one in self._family.detector(found.values).lags]
        self._parts = parts_of(self._best.size)[: 2 + self._has("drive 02")]
        #: The quantities that the finite sample interval may shift.
        self.approximate: set[str] = set()
        rows = self._best.measured.reshape(len(self._best.measured), -1)
        sizes = np.linalg.norm(rows, axis=1) + 1e-12
        self._channels: list[int] = []
        for channel in np.argsort(-sizes):
            alike = [abs(np.vdot(rows[channel], rows[one])) / sizes[channel] / sizes[one] for one in self._channels]
            if max(alike, default=0) < 0.6 and sizes[channel] >= 0.3 * sizes.max():
                self._channels.append(channel)

    def _has(self, block: str) -> bool:
        return bool(self._free[self._family.block == block].any())

    def _equation(self, values: Array) -> Equation:
        """Interpolating a table adds a little noise to the sample that the state follows, which is lost signal too."""
        equation = self._family.equation(values)
        equation = equation.in_the_readouts_frame() if self._turned else equation
        blur = self._likelihood.grid.spacing[: len(equation.measured), None, None] ** 2 / 6
        return replace(
            equation, unobserved=equation.unobserved + np.sum(blur * algebra.dissipator(equation.measured), 0)
        )

    def fastest(self) -> float:
        inputs = self._likelihood.cases.record[:1000, self._family.shape.channels :].astype(float)
        driven = (
            np.linalg.norm(self._best.drives, 2, (1, 2)) @ np.sqrt(np.mean(inputs**2, (0, 2))) if inputs.size else 0
        )
        # A steady Hamiltonian is right to a higher order than the rest.
        turning = np.ptp(np.linalg.eigvalsh(self._best.hamiltonian))
        decay = np.abs(np.linalg.eigvals(self._best.dissipation)).max()
        return float(max(2 * driven, turning**2 / 2, min(decay, math.sqrt(2 * decay * turning))))

    def __call__(self, values: Array) -> dict[str, float]:
        equation, found = self._equation(values), dict[str, float]()
        for part in self._parts:
            found |= self._of_a_part(equation, part)
        coupled = any(map(self._has, ("coupling zz", "exchange", "other couplings")))
        for name, operator in zip(algebra.names(equation.size), algebra.basis(equation.size)[1:], strict=True):
            if (key := f"coupling {name}") in self._family.index and (
                self._free[self._family.index[key]] or (self._turned and coupled)
            ):
                found |= self._signed(key, _along(equation.hamiltonian, operator) * 2 / self._units.dt)
        for channel in sorted(self._channels):
            found |= self._of_a_measurement(equation, channel, f" {channel}" * (len(self._channels) > 1))
        self.approximate |= set(found)
        return found | self._of_the_ends(equation) | self._of_the_detector(values)

    def _signed(self, name: str, value: float) -> dict[str, float]:
        """With z alone read out, a mirror image gives the same data."""
        return {name: value if self._family.shape.tomography else abs(value)}

    def _of_a_part(self, equation: Equation, part: Part) -> dict[str, float]:
        dt, found = self._units.dt, dict[str, float]()
        energies = [("", equation.hamiltonian, 1.0)]
        channels = self._family.shape.channels
        energies += zip(
            (f" per {one}" for one in self._units.inputs), equation.drives, self._units.spread[channels:], strict=True
        )
        for ending, energy, unit in energies:
            x, y, z = (2 * _along(energy, one) / dt / unit for one in (part.x, part.y, part.z))
            name = f"rabi{part.name}{ending}"
            found |= {name: math.hypot(x, y)} if ending or self._turned or self._free[self._family.index[name]] else {}
            found |= self._signed(f"detuning{part.name}{ending}", z)
        plus, minus = part.lowering.T @ part.lowering, part.lowering @ part.lowering.T

        def flow(source: Array, target: Array) -> float:
            return _along(algebra.matrix(equation.dissipation @ algebra.vector(source)), target) / dt

        levels = [int(one) for one in part.name.strip()] if equation.size == 3 else [0, 1]
        first, second = (f"{value:g}" for value in self._units.values[levels])
        ending = part.name * (equation.size == 4)
        found |= {
            f"decay{ending} from {first} to {second}": flow(plus, minus),
            f"decay{ending} from {second} to {first}": flow(minus, plus),
        }
        return found | {f"decoherence{part.name}": -(flow(part.x, part.x) + flow(part.y, part.y)) / 2}

    def _of_a_measurement(self, equation: Equation, channel: int, ending: str) -> dict[str, float]:
        """Γ is the whole dissipation in the direction of c/‖c‖, and η the detectors' share of it."""
        operator = equation.measured[channel] / (np.linalg.norm(equation.measured[channel], 2) + 1e-12)
        norm = float(np.sum(np.abs(operator) ** 2)) + 1e-24
        seen = float(np.sum(np.abs(np.einsum("ij,cij->c", operator.conj(), equation.measured)) ** 2)) / norm**2
        lost = float(np.vdot(algebra.sandwich(operator), equation.unobserved)) / norm**2
        # Only the Hermitian parts move the record's mean. The others turn the state.
        hermitian = (equation.measured + algebra.dagger(equation.measured)) / 2
        telling = float(np.sum(np.abs(np.einsum("ij,cij->c", operator.conj(), hermitian)) ** 2)) / norm**2
        gamma = (seen + lost) / self._units.dt
        return {
            f"gamma{ending}": gamma,
            f"efficiency{ending}": seen / (seen + lost + 1e-24),
            f"information rate{ending}": telling / self._units.dt,
        }

    def _of_the_ends(self, equation: Equation) -> dict[str, float]:
        size, found, values = equation.size, {}, self._units.values
        turned = equation.first @ algebra.sandwich(equation.turn).T if self._family.shape.tomography else equation.first
        for label, state in zip(self._units.labels or [""], turned, strict=True):
            ending = f" for {label}" * bool(label)
            for name, value in zip(algebra.names(size), state[1:], strict=True):
                if (
                    len(turned) <= 8
                    and size != 3
                    and (size == 2 or "1" in name)
                    and (self._family.shape.tomography or "z" in name)
                ):
                    found[f"first {name}{ending}"] = value
        for site, confusion in enumerate(() if self._family.shape.stated else equation.confusion):
            for read, true in zip(*np.nonzero(np.eye(len(values), k=1) + np.eye(len(values), k=-1)), strict=True):
                found[f"readout error{f' {site}' * (size == 4)} from {values[true]:g} to {values[read]:g}"] = confusion[
                    read, true
                ]
        return found

    def _of_the_detector(self, values: Array) -> dict[str, float]:
        detector, units, found = self._family.detector(values), self._units, {}
        noise = np.linalg.norm(np.linalg.inv(detector.mixing), axis=1)
        for channel, lags in enumerate(detector.lags):
            ending = f" {channel}" * (len(noise) > 1)
            found[f"gain{ending}"] = units.spread[channel] * noise[channel] / (1 - lags.sum()) * math.sqrt(units.dt)
            found[f"offset{ending}"] = units.level[channel] + units.spread[channel] * detector.offset[channel]
            if self._slow[channel]:
                found[f"bandwidth{ending}"] = _corner(lags) / units.dt
        return found


def _of_a_root(size: float, error: float) -> float:
    """The data may limit only the square of a small quantity. This error covers it up to three of the square's."""
    lower = max((size - math.sqrt(max(size**2 - 2 * count * size * error, 0))) / count for count in (1, 2, 3))
    return max(lower, min(error, math.sqrt(2 * size * error)) if size > error / 20 else error)


def _along(operator: Array, direction: Array) -> float:
    return float(np.vdot(direction, operator).real / np.vdot(direction, direction).real)


def _corner(lags: Array) -> float:
    """The decay a sample of the detector's slowest pole."""
    return -math.log(max(np.abs(np.roots([1, *-lags])).max(initial=0), 1e-9)) if lags.sum() > 0.03 else math.inf
