"""Checks of plain arguments, with messages that name the argument."""

import math
from numbers import Integral, Real

from postselect.errors import InputError


def whole_number(name: str, value: object, *, least: int = 1, most: int = 2**63) -> int:
    """Return `value` as an int that netCDF can store, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        limit = " and below 2**63" if isinstance(value, Integral) and int(value) > least else ""
        raise InputError(f"{name} must be a whole number of at least {least}{limit}, got {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, got {value!r}.")
    return int(value)


def with_error(name: str, value: object) -> tuple[float, float]:
    """A number above zero, or a pair of it and its error."""
    number, error = value if isinstance(value, tuple | list) and len(value) == 2 else (value, 0)
    return positive_number(name, number), 0.0 if error == 0 else positive_number(f"The error of {name}", error)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a finite float above zero, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)
