"""Changing a station's parameters by their short names."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from qcodes.instrument import InstrumentBase
from qcodes.parameters import ParameterBase
from qcodes.station import Station

from postselect._units import has_unit, in_base_units
from postselect.errors import InputError
from postselect.instruments.recorder import Recorder
from postselect.instruments.source import Source


def apply_settings(station: Station, settings: Mapping[str, Any]) -> None:
    """Set parameters in order. A key is the end of a dotted path, such as `h0` or `digitizer.system.h0`."""
    for parameter, (value,) in [checked_parameter(station, key, value) for key, value in settings.items()]:
        parameter.set(value)


def checked_parameter(station: Station, key: str, *values: Any) -> tuple[ParameterBase, list[Any]]:
    """The parameter that a key names, and these values as it accepts them. Text such as "20kHz" becomes a number."""
    parameter = _find(dict(settable_parameters(station)), key)
    return parameter, [_accepted(parameter, key, value) for value in values]


def _accepted(parameter: ParameterBase, key: str, value: Any) -> Any:
    try:
        parameter.validate(value)
    except (TypeError, ValueError) as error:
        if has_unit(value):
            return _accepted(parameter, key, in_base_units(key, value, getattr(parameter, "unit", "")))
        if isinstance(error, TypeError) and isinstance(value, float) and value.is_integer():
            return _accepted(parameter, key, int(value))
        raise InputError(f"Cannot set {key}: {error.args[0]}") from None
    return value


def settable_parameters(station: Station) -> Iterator[tuple[str, ParameterBase]]:
    for name, component in station.components.items():
        if isinstance(component, InstrumentBase):
            yield from _walk(name, component)


def _walk(path: str, instrument: InstrumentBase) -> Iterator[tuple[str, ParameterBase]]:
    for name, parameter in instrument.parameters.items():
        if parameter.settable:
            yield f"{path}.{name}", parameter
    for name, module in instrument.instrument_modules.items():
        yield from _walk(f"{path}.{name}", module)


def _find(known: Mapping[str, ParameterBase], key: str) -> ParameterBase:
    matches = [path for path in known if f".{path}".endswith(f".{key}")]
    # A short name means the setting that a user works with, not the knob of a box that follows from it.
    front = [path for path in known if not isinstance(known[path].root_instrument, Source | Recorder)]
    matches = [path for path in matches if path in front] or matches
    if len(matches) > 1:
        raise InputError(f"The setting {key!r} is ambiguous. Write one of {', '.join(matches)}.")
    if not matches:
        names = sorted({path.rpartition(".")[2] for path in front if not re.search("_(T0|[A-H]{1,2})$", path)})
        hint = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(key.lower(), names, 1))
        raise InputError(f"The station has no setting {key!r}.{hint} Its settings are {', '.join(names)}.")
    return known[matches[0]]
