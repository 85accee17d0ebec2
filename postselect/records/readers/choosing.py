"""Which arrays of a foreign file play which part."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.discrete import few_values
from postselect.records.readers import bookkeeping, clocks, names
from postselect.records.readers.contents import Contents, Signal, some_of
from postselect.records.readers.options import ReadOptions


@dataclass(frozen=True)
class Roles:
    record: list[str]
    outcome: list[str]
    angle: list[str]
    basis: list[str]
    length: list[str]
    input: list[str]
    label: list[str]
    trigger: list[str]
    times: list[str]

    @property
    def paired(self) -> bool:
        return _is_iq(self.record)

    @property
    def outcome_paired(self) -> bool:
        """Whether the two outcomes are named as I and Q of one readout."""
        names = [re.sub(r"(?<![a-z])([iq])(?![a-z])", r"<\1>", name.casefold()) for name in self.outcome]
        return len(names) == 2 and "<i>" in names[0] and names[0].replace("<i>", "<q>") == names[1]

    @property
    def used(self) -> list[str]:
        described = [*self.angle, *self.basis, *self.length]
        return [*self.record, *self.outcome, *described, *self.input, *self.label, *self.trigger]


def roles_in(contents: Contents, options: ReadOptions) -> Roles:
    outcome = contents.several([options.outcome], "--outcome") if options.outcome else _usual(contents, "outcome")
    # Beside analogue outcomes, arrays of these names may mean anything.
    counted = options.discrete or any(few_values(contents.arrays[name].load()) is not None for name in outcome[:1])
    roles = Roles(
        record=[],
        outcome=outcome,
        angle=_usual(contents, "angle") if outcome else [],
        basis=_bases(with_texts(contents), len(outcome)) if counted else [],
        length=[one for one in _usual(contents, "length") if _counts(contents.arrays[one])] if counted else [],
        input=contents.several(options.inputs, "--input"),
        label=with_texts(contents).several(options.labels, "--label"),
        trigger=[contents.one(options.trigger, "--trigger")] if options.trigger else [],
        times=clocks.time_arrays(contents),
    )
    record = _record(contents, options, {*roles.used, *roles.times})
    roles = replace(roles, record=record, times=[name for name in roles.times if name not in record])
    for role, other in itertools.combinations(("record", "input", "outcome", "label"), 2):
        if (shared := set(getattr(roles, role)) & set(getattr(roles, other))) and other in ("input", "label"):
            raise InputError(f"{shared.pop()} cannot be both the {role} and the {other}.")
    return roles


def with_texts(contents: Contents) -> Contents:
    return replace(contents, arrays=contents.arrays | contents.texts)


def _usual(contents: Contents, name: str) -> list[str]:
    return found if len(found := contents.matches(name)) == 1 else []


def _bases(contents: Contents, outcomes: int) -> list[str]:
    """One array, or one column for each outcome."""
    return _usual(contents, "basis") or (found if len(found := contents.matches("basis*")) == outcomes > 1 else [])


def _counts(signal: Signal) -> bool:
    return signal.size == max(signal.shape, default=0) > 1 and bookkeeping.is_whole(signal.load().ravel())


def _record(contents: Contents, options: ReadOptions, taken: set[str]) -> list[str]:
    if options.record is not None:
        found, why = contents.several([options.record], "--record"), "--record names it"
        found = [name for name in found if name not in taken] or found if "*" in options.record else found
    elif len(found := contents.matches("record")) == 1:
        why = "it is called so"
    elif found := [name for name in contents.channels if name not in taken]:
        found, why = _lock_in_outputs(contents, found) or found, "the file holds it as its signal"
    else:
        found, why = _only_candidate(contents, taken), "no other array can be"
    contents.reasons.append(f"The record is {some_of(found)}, since {why}.")
    return sorted(found, key=str.casefold) if _is_iq(found) else found


def _only_candidate(contents: Contents, taken: set[str]) -> list[str]:
    found = [name for name, one in contents.arrays.items() if name not in taken and one.size > 1 and not one.coordinate]
    found = _lock_in_outputs(contents, found) or [name for name in found if not keeps_books(contents, name)]
    if len(found) == 1 or _is_iq(found) or _lock_in_outputs(contents, found):
        return found
    what = "Several arrays could be the record" if found else "No array can be the record"
    raise InputError(
        f"{what}. Found: {contents.listing(found)}. Choose with --record NAME, or several as channels with --record "
        "NAME,NAME."
    )


def keeps_books(contents: Contents, name: str) -> bool:
    """Whether an array only numbers the shots or the samples."""
    signal, last = contents.arrays[name], name.rpartition("/")[2]
    if signal.coordinate or names.is_stamp(name):
        return True
    plausible = names.counts_rows(last) and signal.size == max(signal.shape, default=0) and signal.window is None
    return plausible and bookkeeping.numbers_rows(last, signal.load().ravel())


def _is_iq(found: list[str]) -> bool:
    return sorted(name.rpartition("/")[2].casefold() for name in found) == ["i", "q"]


def _lock_in_outputs(contents: Contents, found: list[str]) -> list[str]:
    """A demodulator's stream holds x and y, and beside them time stamps, its frequency and auxiliary inputs."""
    pair = sorted(name for name in found if name.rpartition("/")[2] in ("x", "y"))
    if len(pair) != 2 or pair[0][:-1] != pair[1][:-1]:
        return []
    group = pair[0][:-1]
    streamed = f"{group}timestamp" in contents.arrays and (len(found) == 2 or contents.matches(f"{group}freq*"))
    return pair if streamed else []


class Listed(NamedTuple):
    """A value for each shot from a file of its own. If that numbers its shots, they are sorted by those numbers."""

    values: Array
    numbers: Array | None

    def for_shots(self, numbers: Array | None) -> Array:
        """In the order of records with these numbers. Values that no record has a number for come last."""
        if self.numbers is None or numbers is None or len(numbers) > len(self.numbers):
            return self.values
        known = np.isin(numbers, self.numbers).all()
        places = np.searchsorted(self.numbers, numbers) if known else np.argsort(np.argsort(numbers))
        return self.values[np.append(places, np.setdiff1d(np.arange(len(self.values)), places))]


def listed_in(contents: Contents, name: str | None, role: str) -> Listed:
    """The outcomes or the labels, as `role` says, in a file of their own."""
    if contents.cut:
        raise InputError(contents.cut)
    contents = with_texts(contents) if role == "label" else contents
    if name is not None or len(contents.matches(role)) == 1:
        found = contents.several([name or role], f"--{role} FILE:")
    else:
        timed = clocks.time_arrays(contents)
        found = [one for one, own in contents.arrays.items() if own.size > 1 and not keeps_books(contents, one)]
        found = [one for one in found if one not in timed] or found
    if not found or (len(found) > 1 and name is None and found != contents.channels):
        raise InputError(
            f"Several arrays, or none, could be the {role}s. Found: {contents.listing()}. Write --{role} FILE:NAME."
        )
    values = np.atleast_1d(np.stack([contents.arrays[one].values()[0].squeeze() for one in found], -1).squeeze())
    if (numbers := shot_numbers(contents, len(values), found)) is None:
        return Listed(values, None)
    return Listed(values[np.argsort(numbers)], np.sort(numbers))


def shot_numbers(contents: Contents, shots: int, used: Sequence[str]) -> Array | None:
    """Those that a file gives its shots. A table may have been sorted by something else."""
    for name, one in contents.arrays.items():
        if names.counts_shots(name) and name not in used and one.shape == (shots,):
            numbers = one.load()
            if bookkeeping.is_whole(numbers) and len(np.unique(numbers)) == len(numbers):
                return numbers
    return None
