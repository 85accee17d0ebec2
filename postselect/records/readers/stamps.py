"""Dates and times of day, as the time since the first."""

import re
from collections.abc import Sequence

import numpy as np

from postselect._typing import Array

#: That of what the functions here return.
UNIT = "ns"
_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d):(\d\d)(?:[.,:](\d+))?\s*([ap]m)?", re.IGNORECASE)
_SECOND = 10**9
_DAY = 86400 * _SECOND


def elapsed(values: Array) -> Array:
    """From NumPy's datetimes, or from its durations, which keep their zero."""
    since = (values - values.flat[0] if values.dtype.kind == "M" else values).astype("m8[ns]")
    return np.where(np.isnat(since), np.nan, since.view(np.int64)) if np.isnat(since).any() else since.view(np.int64)


def is_time(text: str) -> bool:
    return bool(_OF_DAY.search(text))


def from_text(texts: Sequence[str]) -> Array | None:
    """None unless all are times. A date that is not in ISO's order could be read two ways, so it is not read.

    >>> from_text(["31.12.2020 23:59:59,5", "1.1.2021 0:00:00"]).tolist(), from_text(["north", "south"])
    ([0, 500000000], None)
    """
    if not len(texts) or not is_time(texts[0]):
        return None
    if re.match(r"\d{4}-\d\d-\d\d", texts[0]):
        import pandas as pd

        parsed = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, errors="coerce")
        if not parsed.isna().any():
            return elapsed(parsed.dt.tz_localize(None).to_numpy())
    found = [_OF_DAY.search(text) for text in texts]
    if not all(found):
        return None
    times = np.array([_of_day(*one.groups()) for one in found if one])
    return times - times[0] + _DAY * np.append(0, np.cumsum(np.diff(times) < -_DAY / 2))


def _of_day(hour: str, minute: str, second: str, fraction: str | None, half: str | None) -> int:
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return ((hours * 60 + int(minute)) * 60 + int(second)) * _SECOND + int((fraction or "")[:9].ljust(9, "0"))
