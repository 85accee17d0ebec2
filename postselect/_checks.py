"""Checks of plain arguments, with messages that name the argument."""

import math
from numbers import Integral, Real

from postselect.errors import InputError


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    """Return `value` as an int that netCDF can store, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        limit = " and below 2**63" if isinstance(value, Integral) and int(value) > least else ""
        raise InputError(f"{name} must be a whole number of at least {least}{limit}, got {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a finite float above zero, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)
