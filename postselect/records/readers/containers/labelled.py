"""Arrays with netCDF's attributes and named dimensions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.records.readers import names, units
from postselect.records.readers.contents import Signal
from postselect.records.readers.settings import text_of

Attributes = Mapping[str, Any]


def units_in(attrs: Attributes) -> str:
    found = (
        text_of(value) for key, value in attrs.items() if units.plain(key) in {"units", "unit", *units.VERTICAL_UNITS}
    )
    return "" if (text := next(found, "")) == "None" else text.strip('"')


def with_units(name: str, attrs: Attributes) -> str:
    return f"{name} ({unit})" if (unit := units_in(attrs)) else name


def unmasked(values: Array, attrs: Attributes) -> Array:
    """With NaN where the file marks a value as missing."""
    missing = [np.ravel(attrs[key])[0] for key in ("_FillValue", "missing_value") if key in attrs]
    return np.where(gaps, np.nan, values) if missing and (gaps := np.isin(values, missing)).any() else values


def roles_of(dims: Mapping[str, Attributes]) -> tuple[str, ...] | None:
    """None unless it is plain which dimension is time. A swept delay is in seconds too, and so is a shot's stamp."""
    roles = [names.role_of(name, units_in(own)) for name, own in dims.items()]
    timed = [name for name, role in zip(dims, roles, strict=True) if role == "time"]
    timed = timed if len(timed) == 1 else [name for name in timed if names.is_time(name) or names.counts_samples(name)]
    if len(timed) != 1:
        return None
    return tuple(
        "shot" if role == "time" and name not in timed else role for name, role in zip(dims, roles, strict=True)
    )


def signal(
    shape: tuple[int, ...], load: Callable[[], Array], attrs: Attributes, dims: Mapping[str, Attributes]
) -> Signal:
    """`dims` has the attributes of each dimension's coordinate."""
    scale, zero = (
        float(np.ravel(attrs.get(key, default))[0]) for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    named, notes = len(dims) == len(shape), list[str]()
    axes = roles_of(dims) if named else None
    *outer, last = [*dims] or [""]
    if (
        named
        and not axes
        and any(map(names.counts_shots, outer))
        and not names.counts_shots(last)
        and names.role_of(last, "") != "site"
    ):
        axes = (*(names.role_of(one, "").replace("time", "shot") for one in outer), "time")
        notes.append(f"No axis is called time, so {last} was taken for it. --axes says otherwise.")
    return Signal(
        shape,
        lambda: unmasked(load(), attrs),
        units_in(attrs),
        axes=axes,
        notes=tuple(notes),
        packing=None if (scale, zero) == (1, 0) else (scale, zero),
        dims=tuple(dims) if named else (),
        setpoints=tuple(one for one in text_of(attrs.get("coordinates", "")).split() if one not in dims),
        attrs=attrs,
    )
