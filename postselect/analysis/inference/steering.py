"""What a user can tell the fit of a trace."""

import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postselect._checks import positive_number, whole_number
from postselect.analysis.inference.spectral.guide import Guide
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.parts import Frame
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.files import existing_file

CHOICES = {"floor": ("noise", "response"), "coupling": ("position", "decay"), "forces": ("p", "both")}
_PARAMETERS = {
    "mode": ("frequency", "linewidth", "skew", "drive"),
    "rolloff": ("corner", "order"),
    "highpass": ("corner", "order"),
    "flicker": ("exponent",),
}
_IN_HERTZ = ("frequency", "linewidth", "corner")


@dataclass(frozen=True, kw_only=True, eq=False)
class Steering:
    """Optional advice for the analysis of a record with no outcomes. Frequencies are in Hz.

    Attributes:
        band: Fit only between these two frequencies.
        modes: The frequencies near which the modes lie, with 0 for an overdamped one; all other lines are then noise.
            Or how many modes there are.
        tones: The frequencies of known tones.
        mains: The frequency of the mains. The default tries 50 and 60 Hz, and 0 none.
        fixed: A value, or a pair of bounds, for parameters such as "mode1.linewidth". Modes count from 1, by rising
            frequency, and have a `frequency`, a `linewidth`, a `skew` and a `drive`. "rolloff" and "highpass" have a
            `corner` and an `order`, and "flicker" an `exponent`.
        start: An earlier result, or the file of one or of its state filter, whose model the fit starts from.
        floor: A floor that slopes is added "noise", or the detector's "response".
        coupling: The detector sees the modes' "position", or what leaves through their "decay".
        forces: Random forces act on "p" alone, or on "both" x and p.

    >>> ps.Steering(band=(1e3, 2e5), modes=[61e3], fixed={"mode1.linewidth": (500, 2000)}).modes
    (61000.0,)
    """

    band: Sequence[float] | None = None
    modes: Sequence[float] | int | None = None
    tones: Sequence[float] = ()
    mains: float | None = None
    fixed: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    start: Any = None
    floor: str = "noise"
    coupling: str = "position"
    forces: str = "p"

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be {' or '.join(allowed)}, got {getattr(self, name)!r}.")
        checked: dict[str, Any] = {"tones": _numbers("tones", self.tones)}
        if self.band is not None:
            checked["band"] = band = _numbers("band", self.band)
            if len(band) != 2 or band[0] >= band[1]:
                raise InputError(f"band must be a lower and a higher frequency, got {self.band!r}.")
        if isinstance(self.modes, int | np.integer):
            checked["modes"] = whole_number("The number of modes", self.modes)
        elif self.modes is not None:
            checked["modes"] = _numbers("modes", self.modes)
        if self.mains not in (None, 0):
            positive_number("mains", self.mains)
        if not isinstance(self.fixed, Mapping):
            raise InputError(f"fixed must map names such as mode1.linewidth to values, got {self.fixed!r}.")
        checked["fixed"] = {name: _bounds(name, value) for name, value in self.fixed.items()}
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(one, Real) and not isinstance(one, bool) and math.isfinite(one) for one in values):
        raise InputError(f"{name} must hold finite numbers, got {given!r}.")
    return tuple(map(float, values))


def _bounds(name: str, value: Any) -> tuple[float, float]:
    role, _, own = str(name).partition(".")
    if own not in _PARAMETERS.get(role.rstrip("0123456789"), ()) or role.startswith("mode") != role[-1].isdigit():
        known = ", ".join(
            f"{role.replace('mode', 'modeN')}.{one}" for role, names in _PARAMETERS.items() for one in names
        )
        raise InputError(f"There is no parameter {name} to fix. There are: {known}.")
    ends = _numbers(name, value)
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"{name} must be one value, or a lower and an upper bound, got {value!r}.")
    if (own in ("corner", "order", "exponent") and ends[0] <= 0) or (own == "linewidth" and ends[0] < 0):
        raise InputError(f"{name} must be above 0, got {value!r}.")
    return ends[0], ends[-1]


def guide_of(steering: Steering, run: xr.Dataset, dt: float, frame: Frame) -> Guide:
    """In the model's own units."""
    turn = 2 * math.pi * dt

    def angles(name: str, values: Iterable[float]) -> tuple[float, ...]:
        for one in values:
            if not (-0.5 * frame.paired <= one * dt <= 0.5) or (name == "tones" and not one):
                lowest = f"{-0.5 / dt:g}" if frame.paired else "0"
                raise InputError(
                    f"{name} must lie between {lowest} and half the sample rate, {0.5 / dt:g}; got {one:g}."
                )
        return tuple(turn * one for one in values)

    band = None
    if steering.band is not None:
        low, high = np.clip(turn * np.array(steering.band), -math.pi * frame.paired, math.pi).tolist()
        angles("band", steering.band if low >= high else ())
        band = low, high
    modes = (
        steering.modes if steering.modes is None or isinstance(steering.modes, int) else angles("modes", steering.modes)
    )
    tones = angles("tones", steering.tones)
    for one in (*tones, *(modes if isinstance(modes, tuple) else ())):
        if band is not None and one and not band[0] < one < band[1]:
            raise InputError(f"The frequency {one / turn:g} lies outside the band.")
    usual = (50.0, 60.0) if schema.time_units(run) == "s" else ()
    limits = {}
    for name, ends in steering.fixed.items():
        role, _, own = name.partition(".")
        low, high = np.ravel(ends).tolist()
        angles(name, (low, high) * (own == "frequency"))
        factor = turn if own in _IN_HERTZ else dt if own == "drive" else 1
        limits[role, own] = (low * factor, high * factor)
    measured = schema.json_attr(run, "shot_noise_spectrum")
    response = None
    if measured and math.isclose(measured["dt"], dt, rel_tol=1e-6):
        response = turn * np.array(measured["frequency"]), np.array(measured["density"]), np.array(measured["variates"])
    return Guide(
        band,
        modes,
        tones,
        tuple(turn * one for one in (usual if steering.mains is None else filter(None, [steering.mains]))),
        steering.floor if response is None else "noise",
        response,
        limits,
        None if steering.start is None else _earlier(steering.start, dt, frame),
    )


def earlier_fit(start: Any) -> tuple[Model, float]:
    """The model that `Steering.start` holds, and its sample interval."""
    stored = _summary_in(existing_file(start)) if isinstance(start, str | os.PathLike) else start
    stored = stored.to_dict() if hasattr(stored, "to_dict") else getattr(stored, "info", stored)
    try:
        model = stored["model"]
        return Model.from_dict(model, Frame(model["detectors"], model["paired"], model["inputs"], 1024)), float(
            model["dt"]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            "start holds no model. It must be the result of a trace, or the file of one or of its state filter."
        ) from error


def _earlier(start: Any, dt: float, frame: Frame) -> Model:
    found, before = earlier_fit(start)
    mine, theirs = ((step, one.detectors, one.paired, one.inputs) for step, one in ((dt, frame), (before, found.frame)))
    if not math.isclose(dt, theirs[0], rel_tol=1e-6) or mine[1:] != theirs[1:]:
        raise InputError(f"The earlier fit's (dt, detectors, complex, inputs) are {theirs}, and this record's {mine}.")
    return found


def _summary_in(path: Path) -> Any:
    """What `--json` printed, or a stored result or filter."""
    try:
        with path.open("rb") as stream:
            if stream.read(4) != b"\x89HDF":
                return json.loads(path.read_bytes())
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False) as stored:
            return json.loads(stored.attrs.get("summary") or stored.attrs["info"])
    except (KeyError, OSError, ValueError) as error:
        raise InputError(f"{path} holds no earlier fit to start from.") from error
