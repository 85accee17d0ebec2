"""Changing a station's parameters by their short names."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

from qcodes.instrument import InstrumentBase
from qcodes.parameters import ParameterBase
from qcodes.station import Station

from postselect.errors import InputError


def apply_settings(station: Station, settings: Mapping[str, Any]) -> None:
    """Set parameters in order. A key is the end of a dotted path, such as `h0` or `digitizer.system.h0`."""
    known = dict(settable_parameters(station))
    chosen = [(key, _find(known, key), value) for key, value in settings.items()]
    for key, parameter, value in chosen:
        try:
            parameter.validate(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot set {key}: {error.args[0]}") from None
    for _, parameter, value in chosen:
        parameter.set(value)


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
    if len(matches) > 1:
        raise InputError(f"The setting {key!r} is ambiguous. Write one of {', '.join(matches)}.")
    if not matches:
        names = sorted({path.rpartition(".")[2] for path in known})
        hint = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(key.lower(), names, 1))
        raise InputError(f"The station has no setting {key!r}.{hint} Its settings are {', '.join(names)}.")
    return known[matches[0]]
