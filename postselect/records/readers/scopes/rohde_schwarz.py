"""The waveforms of Rohde & Schwarz scopes: settings in NAME.bin or NAME.csv, samples in NAME.Wfm.bin or NAME.Wfm.csv.

They are parsed here because RigolWFM reads one acquisition of one channel, and no text.
"""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.readers import bookkeeping
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.tables.cells import decoded
from postselect.records.readers.tables.text import grid_in

NAME = "Rohde & Schwarz"
#: By the number that the samples start with. Those of the last kind each follow their time, as a double.
_TYPES, _WITH_TIMES = {0: "i1", 1: "<i2", 3: "<i4", 4: "<f4", 5: "<f8", 6: "<f4"}, 6
_UNITS = {"V": "V", "A": "A", "W": "W"}
#: Each setting has one value, or one for each of the scope's channels.
Header = dict[str, list[str]]


def recognises(head: bytes) -> bool:
    text = decoded(head)
    listed = re.search(r"(?mi)^Resolution:[^:\n]+:", text) and re.search(r"(?mi)^(Signal)?RecordLength:\d", text)
    return bool(listed or 'SaveItemType="Data"' in text)


def described_by(path: Path) -> Path | None:
    if found := re.fullmatch(r"(.+)\.wfm(\.bin|\.csv)", path.name, re.IGNORECASE):
        return _existing([path.with_name(found[1] + end) for end in (found[2], ".bin", ".csv")])
    return None


def _existing(paths: list[Path]) -> Path | None:
    return next((one for one in paths if one.is_file()), None)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    """`path` is either of the two files."""
    settings = described_by(path) or path
    beside = [path.with_suffix(f".{word}{end}") for end in (path.suffix, ".bin", ".csv") for word in ("Wfm", "wfm")]
    if (data := path if settings != path else _existing(beside)) is None:
        raise InputError(f"It holds the settings of a waveform. The samples should be in {beside[0].name} beside it.")
    header = _header(decoded(settings.read_bytes()))
    several = _is_on(header, "MultiChannelExport")
    used = [index for index in range(8) if _is_on(header, "MultiChannelExportState", index)] if several else [None]
    if (
        any(float(_of(header, "InterleavedTraceCount", index) or 1) > 1 for index in used)
        or not re.search(r"(?i)normal|^$|average", _of(header, "TraceType"))
        or re.search(r"(?i)spectrum|digital|bus", _of(header, "SourceType") + _of(header, "Source"))
    ):
        raise InputError("The Rohde & Schwarz file holds an envelope, a spectrum or digital lines, and no plain trace.")
    kept = int(float(_of(header, "SignalRecordLength") or _of(header, "RecordLength")))
    length, first = (
        int(float(_of(header, key) or usual))
        for key, usual in (("SignalHardwareRecordLength", kept), ("LeadingSettlingSamples", 0))
    )
    stamped = _is_on(header, "TimestampState")
    if data.suffix.lower() == ".csv":
        codes, raw = _from_text(data, options.decimal, len(used), {length: first, kept: 0}, kept, stamped)
    else:
        codes = _from_binary(data, len(used), length, stamped)[:, first : first + kept]
        raw = codes.dtype.kind == "i"
    raw = raw and (data.suffix.lower() != ".csv" or "INT" in _of(header, "SignalFormat").upper())
    contents = Contents(instrument=NAME)
    if short := len(codes) < (announced := int(float(_of(header, "NumberOfAcquisitions") or 1))):
        contents.notes.append(
            f"The file is cut off: it announces {announced} shots, and holds {len(codes)} whole ones."
        )
    dt, start = float(_of(header, "SignalResolution") or _of(header, "Resolution")), float(_of(header, "XStart") or 0)
    for column, index in enumerate(used):
        unit = _UNITS.get((_of(header, "ViewUnit", index) or "V").rpartition("_")[2], "")
        source = re.search(r"(?i)CH\d+", _of(header, "Source", index))
        known = {"units": unit, "dt": dt, "start": start, "packing": _packing(header, index) if raw else None}
        signal = Signal.of(codes[..., column], axes=("shot", "time"), interrupted=short, **known)
        contents.add(source[0].upper() if source else "record", signal, channel=True)
    return contents


def _header(text: str) -> Header:
    if "<Prop " not in text:
        return {cells[0].lower(): cells[1:] for line in text.splitlines() if len(cells := line.strip().split(":")) > 1}
    found = [dict(re.findall(r'(\w+)="([^"]*)"', one)) for one in re.findall(r"<Prop ([^>]*)>", text)]
    return {
        one.get("Name", "").lower(): [value for key, value in one.items() if re.fullmatch(r"Value|I_\d+", key)]
        for one in found
    }


def _of(header: Header, name: str, channel: int | None = None) -> str:
    """A list in the text starts with its length."""
    if channel is None:
        return (header.get(name.lower()) or [""])[0]
    values = [one for one in header.get(f"multichannel{name.removeprefix('MultiChannel')}".lower(), []) if one]
    values = values[1:] if values and values[0] == str(len(values) - 1) else values
    return values[channel] if channel < len(values) else ""


def _is_on(header: Header, name: str, channel: int | None = None) -> bool:
    return _of(header, name, channel).upper().endswith("ON")


def _packing(header: Header, channel: int | None) -> tuple[float, float]:
    scale, offset, position = (float(_of(header, f"Vertical{key}", channel)) for key in ("Scale", "Offset", "Position"))
    step = scale * float(_of(header, "VerticalDivisionCount")) / float(_of(header, "NofQuantisationLevels"))
    return step, offset - scale * position


def _from_binary(path: Path, channels: int, length: int, stamped: bool) -> Array:
    """Shaped (shot, time, channel). The settings call the bytes big-endian, and they are not."""
    data = path.read_bytes()
    if (kind := int.from_bytes(data[:4], "little")) not in _TYPES:
        raise InputError(f"{path.name} holds samples of the kind {kind}, which is not known.")
    row = [("time", "<f8")] * (kind == _WITH_TIMES) + [("values", _TYPES[kind], (channels,))]
    shot = np.dtype([("stamp", "<f8")] * stamped + [("rows", row, (length,))])
    if (shots := (len(data) - 8) // shot.itemsize) < 1:
        raise InputError(f"{path.name} is cut off: one shot takes {shot.itemsize} bytes, and it has {len(data)}.")
    return np.frombuffer(data, shot, shots, 8)["rows"]["values"]


def _from_text(
    path: Path, decimal: str | None, channels: int, leads: dict[int, int], kept: int, stamped: bool
) -> tuple[Array, bool]:
    """Shaped (shot, time, channel), and whether they are whole. `leads` has each length's settling samples."""
    grid = grid_in(path, decimal or ".")
    width = grid.numbers.shape[1]
    if width not in (channels, channels + 1) or grid.texts:
        raise InputError(f"{path.name} does not hold the {channels} column(s) of numbers that its settings announce.")
    length = next((one for one in leads if len(grid.lines) % (one + stamped) == 0), max(leads))
    if (shots := (len(grid.lines) - (not grid.numeric[-1].all())) // (length + stamped)) < 1:
        raise InputError(f"{path.name} is cut off: one shot takes {length} lines, and it has {len(grid.lines)}.")
    rows = (length + stamped) * np.arange(shots)[:, None] + stamped + leads[length] + np.arange(kept)
    if not (numeric := grid.numeric[rows]).all():
        raise InputError(f"{path.name} has a gap at line {grid.lines[rows[~numeric.all(2)][0]]}.")
    values = grid.numbers[rows, width - channels :]
    return values, bookkeeping.is_whole(values.ravel())
