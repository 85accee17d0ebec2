"""What the names of arrays, columns and files tell."""

import re
from collections.abc import Iterable
from typing import Any

from postselect.records.readers import units

_SHOT = "shot|rep|repetition|repeat|trial|run|iteration|iter|segment|seg|frame|record|trace|traj|trajectory"
_SHOT += "|trajectorie|acq|acquisition|event|sweep|realization|realisation|experiment|measurement|trigger"
_NUMBER = "(?:id|idx|index|indices|no|nr|num|number|count|counter)"
_BATCH = "chunk|block|batch|packet|buffer|file|part"
_SAMPLE = "sample|point|step|bin|timestep|timebin|time|t"
_CHANNEL = "site|channel|chan|ch|detector|det|quadrature|iq|port|sensor|qubit|kanal"


def _counts(kinds: str, name: str) -> bool:
    word = units.plain(name.rpartition("/")[2])
    return bool(re.fullmatch(rf"(?:i|n|{_NUMBER})?(?:{kinds})s?(?:{_NUMBER}s?)?", word))


def counts_shots(name: str) -> bool:
    """
    >>> [counts_shots(name) for name in ("Shot #", "shot_id", "repetitions", "shot_noise")]
    [True, True, True, False]
    """
    return _counts(_SHOT, name)


def counts_samples(name: str) -> bool:
    return _counts(_SAMPLE, name)


def counts_channels(name: str) -> bool:
    return _counts(_CHANNEL, name)


def counts_rows(name: str) -> bool:
    """Whether a column of this name, if it holds whole numbers in order, only numbers the rows or their batches."""
    others = rf"|x|n|k|row|line|seq|sequence|{_BATCH}|unnamed\d*|level\d|column\d+|{_NUMBER}"
    return counts_shots(name) or counts_samples(name) or _counts(others, name) or "indexlevel" in units.plain(name)


def is_time(name: str) -> bool:
    return units.plain(units.name_and_unit(name)[0]) in units.TIME


def is_stamp(name: str) -> bool:
    word = units.plain(units.name_and_unit(name)[0])
    return word in units.STAMP or "timestamp" in word


def role_of(name: str, unit: str) -> str:
    """What an axis of this name and unit runs over: "time", "site", or else "shot"."""
    words = set(re.split(r"[\W_\d]+", name.rpartition("/")[2].lower()))
    if words & {*_CHANNEL.split("|"), "sites", "channels"}:
        return "site"
    timed = units.scale_of(unit)[1] == "s" or is_time(name) or words & (units.TIME | {"sample", "samples"})
    return "time" if timed or is_stamp(name) else "shot"


def shot_in(name: str, *, traces: bool) -> tuple[str, int] | None:
    """The name with * for the number of its shot, and that number. A few `traces` are more likely a scope's channels.

    >>> shot_in("shot 12/ai0", traces=False), shot_in("trace1", traces=False)
    (('shot */ai0', 12), None)
    """
    words = _SHOT if traces else _SHOT.replace("|trace|", "|traces|")
    found = re.search(rf"(?<![a-z])(?:{words})s?[\W_]*{_NUMBER}?[\W_]*(\d+)", name, re.IGNORECASE)
    return None if found is None else (f"{name[: found.start(1)]}*{name[found.end(1) :]}", int(found[1]))


def are_batches(found: Iterable[str]) -> bool:
    """Whether arrays of many shots each follow one another, as batch0 and batch1 do."""
    listed = list(found)
    return differ_in_numbers(listed) and all(
        re.search(rf"(?i)(?<![a-z])({_BATCH}|{_SHOT})s?[\W_]*\d", one) for one in listed
    )


def natural(name: object) -> list[Any]:
    """The key that sorts shot2 before shot10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name).casefold()))]


def differ_in_numbers(names: Iterable[object]) -> bool:
    return len({re.sub(r"\d+", "0", str(one).casefold()) for one in names}) == 1
