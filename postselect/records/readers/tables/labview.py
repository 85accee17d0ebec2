"""LabVIEW's measurement files (.lvm): a header, then segments that each have a header of their own.

They are parsed here because lvm_read leaves pickles beside the files that it reads, and loads those that it finds.
"""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import stamps
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables.cells import decoded, lines_of, number_in, parsed

NAME = "LabVIEW .lvm"
_MARK = "LabVIEW Measurement"
#: What LabVIEW writes as Delta_X for data that have no clock.
_NO_CLOCK = 1.0


@dataclass(frozen=True)
class _Series:
    """One channel in one segment."""

    values: Array
    unit: str
    dt: float | None
    start: float
    #: The times in the file's own column, and the date and time of day in the header.
    times: Array | None
    stamp: str
    announced: int


def recognises(head: bytes) -> bool:
    return decoded(head).lstrip('"').casefold().startswith(_MARK.casefold())


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    require_memory(20 * path.stat().st_size, "Reading this text", "Split it, or save it as TDMS.")
    text = re.sub(r"(?is)\*\*\*Start_Special\*\*\*.*?\*\*\*End_Special\*\*\*", "", decoded(path.read_bytes()))
    lines = lines_of(text)
    delimiter = next((mark for mark in "\t;," if any(mark in line for line in lines[:3])), "\t")
    titles = [index for index, line in enumerate(lines) if line.lstrip('"')[:7].lower() == "x_value"]
    if not titles:
        raise InputError("The LabVIEW file is cut off before its samples.")
    header: dict[str, list[str]] = {}
    contents, place = Contents(instrument="LabVIEW"), 0
    found: dict[str, list[_Series]] = {}
    for title, following in zip(titles, [*titles[1:], len(lines)], strict=True):
        header |= {cells[0].lower(): cells[1:] for cells in (_cells(line, delimiter) for line in lines[place:title])}
        place = next(
            (n for n in range(title + 1, following) if re.match(r'"?(channels|test_|notes|uut)', lines[n], re.I)),
            following,
        )
        decimal = options.decimal or _decimal(header, lines[title + 1 : title + 9], delimiter)
        numbers, numeric, texts = parsed(lines[title + 1 : place] or [""], delimiter, decimal)
        names = _cells(lines[title], delimiter)
        for row, column in texts:
            if column < len(names) and names[column].lower() not in ("comment", ""):
                raise InputError(
                    f"There is {texts[row, column][:40]!r}, which is no number, at line {title + row + 2}, "
                    f"field {column + 1}."
                )
        for name, series in _series(names, header, numbers, numeric, decimal, title + 2):
            found.setdefault(name, []).append(series)
    for name, segments in found.items():
        _add(contents, name, segments)
    return contents


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip().strip('"') for cell in line.split(delimiter)]


def _decimal(header: dict[str, list[str]], rows: list[str], delimiter: str) -> str:
    """The numbers themselves are surer than the header, which an editor may have left as it was."""
    shown = [mark for mark in ",." if mark != delimiter and any(re.search(rf"\d[{mark}]\d", row) for row in rows)]
    return shown[0] if len(shown) == 1 else "," if header.get("decimal_separator", ["."])[0] == "," else "."


def _series(
    names: list[str], header: dict[str, list[str]], numbers: Array, numeric: Array, decimal: str, line: int
) -> list[tuple[str, _Series]]:
    found, clock, rows = list[tuple[str, _Series]](), 0, np.flatnonzero(numeric.any(1))
    for column, name in enumerate(names[: numbers.shape[1]]):
        if name.lower() == "x_value":
            clock = column
        elif name.lower() not in ("comment", "") and (held := numeric[rows, column]).any():
            stated = {key: cells[column - 1] for key, cells in header.items() if len(cells) >= column}
            if stated.get("x_dimension", "time").lower() not in ("time", ""):
                raise InputError(f"{name} runs over {stated['x_dimension']}, and not over time.")
            if not held[: held.sum()].all():
                raise InputError(f"There is a gap at line {line + rows[np.argmin(held)]}, field {column + 1}.")
            own = rows[held]
            dt, start, count = (number_in(stated.get(key, ""), decimal) for key in ("delta_x", "x0", "samples"))
            times = numbers[own, clock] if numeric[own, clock].all() else None
            stamp = (
                f"{stated.get('date', '').replace('/', '-')} {stated.get('time', '').replace(',', '.')[:18]}".strip()
            )
            unit = stated.get("y_unit_label", "")
            name = f"{name} {column}" if name in dict(found) else name
            found.append((name, _Series(numbers[own, column], unit, dt, start or 0.0, times, stamp, int(count or 0))))
    return found


def _add(contents: Contents, name: str, segments: list[_Series]) -> None:
    first, notes = segments[0], []
    if len({(one.dt, one.unit) for one in segments}) > 1:
        raise InputError(f"The segments of {name} differ in their unit or their sample interval.")
    if joined := len(segments) == 1 or _follow_on(segments):
        rows = segments
    else:
        rows = segments[: -1 if len(segments[-1].values) < len(first.values) else None]
        notes += ["The last shot is incomplete, and was left out."] * (len(rows) < len(segments))
        if len({len(one.values) for one in rows}) > 1:
            raise InputError(f"The segments of {name} differ in length, and do not follow on each other in time.")
    join = np.concatenate if joined else np.stack
    values, clock = join([one.values for one in rows]), None
    if short := len(segments[-1].values) < segments[-1].announced and joined:
        notes.append(f"{name} ends after {len(segments[-1].values)} of the {segments[-1].announced} samples announced.")
    dt = None if first.dt == _NO_CLOCK else first.dt
    times = [one.times for one in rows if one.times is not None]
    # Delta_X has six digits, and a column of times may show gaps and restarts that it does not.
    if len(times) == len(rows) and (dt is not None or np.any(np.diff(times[0]) != 1)):
        own = Signal.of(join(times), units="s", coordinate=True)
        same = [
            key for key, one in contents.arrays.items() if one.coordinate and np.array_equal(one.load(), own.load())
        ]
        clock = same[0] if same else contents.add("X_Value", own)
        contents.settings |= {"Delta_X (s)": dt} if dt and not contents.settings else {}
    elif len(segments) == 1 and len(values) > first.announced > 1:
        notes.append(
            f"The samples were written in blocks of {first.announced}, which were joined. --shot-length parts them."
        )
    known = {
        "units": first.unit,
        "dt": None if clock else dt,
        "start": first.start,
        "clock": clock,
        "notes": tuple(notes),
    }
    axes = None if joined else ("shot", "time")
    contents.add(
        name, Signal.of(values, axes=axes, interrupted=short or len(rows) < len(segments), **known), channel=True
    )


def _follow_on(segments: list[_Series]) -> bool:
    """Whether each segment starts where the one before it ends."""
    dt, stamped = segments[0].dt, stamps.from_text([one.stamp for one in segments])
    if not dt:
        return False
    starts = np.array([one.start if one.times is None else one.times[0] for one in segments])
    lengths = np.array([len(one.values) for one in segments[:-1]])
    candidates = [starts, *([] if stamped is None else [starts + 1e-9 * stamped])]
    return any(np.all(np.abs(np.diff(one) / dt - lengths) < 0.5 + 1e-5 * lengths) for one in candidates)
