"""Reading and writing numbers with a unit and an SI prefix."""

import math
import re
from decimal import Decimal

from postselect.errors import InputError

_POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_PREFIXES = {power: prefix for prefix, power in _POWERS.items()}
#: The units that take a prefix. In each, it scales the whole unit.
_PREFIXED = ("Hz", "s", "V", "A", "W", "m", "K", "V/√Hz", "V√s", "V/m", "N/m")
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,+-]\S*)?\s*", re.ASCII)


def has_unit(value: object) -> bool:
    return isinstance(value, str) and bool(found := _NUMBER.fullmatch(value)) and bool(found and found[2])


def in_base_units(name: str, text: str, unit: str) -> float:
    """The number in `text`, which is either bare or in `unit` with any prefix.

    >>> in_base_units("dt", "400ns", "s"), in_base_units("h0", "20 kHz", "Hz")
    (4e-07, 20000.0)
    """
    if not (found := _NUMBER.fullmatch(text)):
        raise InputError(f"{name} must be a number{f' in {unit}' * bool(unit)}, got {text!r}.")
    known = {prefix + unit: power for prefix, power in _POWERS.items() if unit in _PREFIXED or not prefix}
    known |= {spelt + unit: -6 for spelt in ("u", "μ") if unit in _PREFIXED} | ({"°": 0} if unit == "deg" else {})
    if (found[2] or unit) not in known:
        wanted = f"is in {unit}" if unit else "has no unit"
        raise InputError(f"{name} {wanted}, so it cannot be {text.strip()}.")
    return float(Decimal(found[1]).scaleb(known[found[2] or unit]))


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """A factor, and the unit in which a number of this size lies from 1 to 1000."""
    if unit not in _PREFIXED or not 0 < abs(size) < math.inf:
        return 1.0, unit
    power = 3 * math.floor(math.log10(abs(size)) / 3 + 1e-9)
    # Nobody counts in kiloseconds.
    return (10.0**-power, _PREFIXES[power] + unit) if power in _PREFIXES and (unit != "s" or power < 0) else (1.0, unit)


def written(value: float, unit: str, digits: int = 6) -> str:
    """
    >>> written(4e-7, "s"), written(37.0, "deg")
    ('400 ns', '37°')
    """
    factor, unit = prefixed(value, unit)
    return joined(f"{value * factor:.{digits}g}", unit)


def joined(number: str, unit: str) -> str:
    return f"{number}°" if unit == "deg" else f"{number} {unit}".rstrip()
