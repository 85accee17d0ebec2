"""Which files are read, in what order, and which of them are the channels of one trigger."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import loaded_records
from postselect.records.files import existing_file
from postselect.records.readers import arrays, formats, names, native
from postselect.records.readers.contents import Contents, Signal, some_of
from postselect.records.readers.options import ROLES, ReadOptions

#: The files of one trigger, by the channel that each holds. A file that is no such channel stands alone, under "".
Source = dict[str, Path]
_CHANNEL = re.compile(
    r"(?i:(?<![a-z])(?:ch|chan|channel)[ _-]?\d{1,2}(?!\d))|^[CFMZ]\d(?!\d)|(?<![^\W_])(?:C\d|[IQ])(?![^\W_])"
)


def files_in(paths: Iterable[PathLike], apart: list[Path]) -> tuple[list[Path], list[str]]:
    """The files in order, without those that are `apart`; and notes on those of a folder that were passed over."""
    files, notes = [], []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(existing_file(path))
            continue
        inside = [one for one in path.iterdir() if one.is_file() and not one.name.startswith(".")]
        inside = _without_companions(
            sorted((one for one in inside if not any(map(one.samefile, apart))), key=names.natural)
        )
        endings = Counter(re.sub(r"\d", "0", one.suffix.lower()) for one in inside).most_common(2)
        if not endings or (len(endings) > 1 and endings[0][1] == endings[1][1]):
            raise InputError(f"The folder {path} holds no files, or as many of one kind as of another. Name the files.")
        chosen = [one for one in inside if re.sub(r"\d", "0", one.suffix.lower()) == endings[0][0]]
        files += map(existing_file, chosen)
        if others := [one.name for one in inside if one not in set(chosen)]:
            notes.append(f"{len(others)} file(s) of another kind in {path} were not read: {', '.join(others[:5])}.")
    files = _without_companions([one for one in files if len(files) == 1 or not any(map(one.samefile, apart))])
    if not files:
        raise InputError("No file was given.")
    # A shell puts shot10 before shot2.
    return sorted(files, key=names.natural) if names.differ_in_numbers(files) else files, notes


def _without_companions(files: list[Path]) -> list[Path]:
    listed = set(files)
    return [one for one in files if formats.described_by(one) not in listed]


def grouped(files: list[Path], options: ReadOptions) -> tuple[list[Source], list[str]]:
    """Scopes save a file for each channel and trigger, such as C1Trace00000 and C2Trace00000."""
    marks = [_CHANNEL.search(one.stem) for one in files]
    channels = sorted({mark[0] for mark in marks if mark}, key=names.natural)
    if len(channels) < 2 or not all(marks) or _is_stored_run(files[0], options):
        return [{"": one} for one in files], []
    groups: dict[Path, Source] = {}
    for file, mark in zip(files, marks, strict=True):
        assert mark is not None
        trigger = file.with_name(f"{file.name[: mark.start()]}*{file.name[mark.end() :]}")
        groups.setdefault(trigger, {})[mark[0]] = file
    order = sorted(groups, key=names.natural) if names.differ_in_numbers(groups) else list(groups)
    notes = []
    if len(order) > 1 and len(groups[order[-1]]) < len(channels) == len(groups[order[0]]):
        notes.append(
            f"The last shot, {order.pop().name}, is incomplete, since a channel's file is missing. It was left out."
        )
    for trigger in order:
        if missing := [one for one in channels if one not in groups[trigger]]:
            raise InputError(
                f"The names of the files show the channels {some_of(channels)}, but {trigger} has no {missing[0]}. "
                "Name the files of one channel, or rename them so that those of a shot differ only in their channel."
            )
    return [{one: groups[trigger][one] for one in channels} for trigger in order], notes


def _is_stored_run(file: Path, options: ReadOptions) -> bool:
    with formats.stored_run(file, options) as stored:
        return stored is not None


def run_in(source: Source, options: ReadOptions, *, lazy: bool) -> xr.Dataset:
    first = next(iter(source.values()))
    if "" not in source:
        return _of_channels(source, options)
    with formats.stored_run(first, options) as stored, formats.blaming(first, "a stored run"):
        if stored is not None:
            return native.read(stored, options, lazy=lazy and stored == first)
    with formats.opened(first, options) as contents:
        return arrays.run_from(contents, options)


def split_options(source: Source, options: ReadOptions) -> tuple[ReadOptions, ReadOptions]:
    """Those for each file of a source, and those for their channels. A name is either a channel's or an array's."""
    known = Contents(dict.fromkeys(source, Signal.of([])))

    def channel(name: str | None) -> bool:
        return bool(name and "" not in source and known.matches(name.split(",")[0]))

    def part(wanted: bool) -> dict[str, Any]:
        single = {
            key: one if channel(one := getattr(options, key)) == wanted else None for key in ("record", "trigger")
        }
        return single | {"inputs": tuple(one for one in options.inputs if channel(one) == wanted)}

    return replace(options, **part(False)), ReadOptions(**part(True))


def _of_channels(source: Source, options: ReadOptions) -> xr.Dataset:
    inner, outer = split_options(source, options)
    if inner.inputs or inner.trigger:
        raise InputError(
            f"The files hold the channels {some_of(list(source))}. --input and --trigger must name one of those."
        )
    runs = {channel: run_in({"": file}, inner, lazy=False) for channel, file in source.items()}
    merged = Contents(instrument=next(iter(runs.values())).attrs.get("instrument", ""))
    for channel, run in runs.items():
        dt = None if schema.time_units(run) == schema.SAMPLES else schema.sample_interval(run)
        known = {
            "units": run.record.units,
            "dt": dt,
            "start": float(run.time[0]),
            "notes": tuple(schema.run_warnings(run)),
        }
        merged.add(channel, Signal.of(loaded_records(run), axes=ROLES, **known), channel=True)
    if run.sizes["shot"] > 1 and not merged.instrument:
        merged.notes.append(f"By their names, the files are the channels {some_of(list(source))} of the same shots.")
    with formats.naming(next(iter(source.values()))):
        run = arrays.run_from(merged, outer)
    first, *others = (one.encoding.get("pending", arrays.Pending()) for one in runs.values())
    outcomes = [one.outcome for one in (first, *others) if one.outcome is not None]
    if any(not np.array_equal(one, outcomes[0]) for one in outcomes):
        outcomes = [np.column_stack([one.squeeze() for one in outcomes])]
    run.encoding["pending"] = replace(first, outcome=next(iter(outcomes), None))
    return run
