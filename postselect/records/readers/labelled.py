"""Arrays with netCDF's attributes and named dimensions."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.records.readers import units
from postselect.records.readers.contents import Signal, text_of

Attributes = Mapping[str, Any]


def units_in(attrs: Attributes) -> str:
    text = next((text_of(value) for key, value in attrs.items() if key.lower() in ("units", "unit")), "")
    return "" if text == "None" else text.strip('"')


def with_units(name: str, attrs: Attributes) -> str:
    return f"{name} ({unit})" if (unit := units_in(attrs)) else name


def role_of(name: str, unit: str) -> str:
    """What an axis of this name and unit runs over. Any that is neither time nor channels counts as shots."""
    words = re.split(r"[\W_\d]+", name.rpartition("/")[2].lower())
    if {"site", "sites", "channel", "channels", "ch"} & set(words):
        return "site"
    return "time" if units.scale_of(unit)[1] == "s" or (units.TIME | {"sample", "samples"}) & set(words) else "shot"


def unmasked(values: Array, attrs: Attributes) -> Array:
    """With NaN where the file marks a value as missing."""
    missing = [np.ravel(attrs[key])[0] for key in ("_FillValue", "missing_value") if key in attrs]
    return np.where(gaps, np.nan, values) if (gaps := np.isin(values, missing)).any() else values


def signal(
    shape: tuple[int, ...], load: Callable[[], Array], attrs: Attributes, dims: Mapping[str, Attributes]
) -> Signal:
    """`dims` has the attributes of each dimension's coordinate."""
    axes = tuple(role_of(name, units_in(own)) for name, own in dims.items())
    scale, zero = (
        float(np.ravel(attrs.get(key, default))[0]) for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    known = axes if axes.count("time") == 1 and len(axes) == len(shape) else None
    return Signal(
        shape,
        lambda: unmasked(load(), attrs),
        units_in(attrs),
        axes=known,
        packing=None if (scale, zero) == (1, 0) else (scale, zero),
    )
