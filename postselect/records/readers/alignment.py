"""Laying the channels of a foreign file on one clock."""

from collections.abc import Sequence
from typing import NamedTuple

from postselect.errors import InputError
from postselect.records.readers import clocks
from postselect.records.readers.contents import Contents
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import stated_intervals, stated_start


class Overlap(NamedTuple):
    """The stretch that all channels cover."""

    dt: float | None
    start: float
    samples: int
    #: The first sample of each channel within it.
    firsts: dict[str, int]

    def of(self, name: str) -> slice:
        return slice(self.firsts[name], self.firsts[name] + self.samples)


def overlap(contents: Contents, lengths: dict[str, tuple[int, int]], times: list[str], options: ReadOptions) -> Overlap:
    """`lengths` has each channel's number of samples, and how many of them were written."""
    found, known = {}, {}
    for name, length in lengths.items():
        one = contents.arrays[name]
        key = (
            name.rpartition("/")[0],
            one.clock,
            one.dt,
            one.start,
            *stated_intervals(one.attrs),
            stated_start(one.attrs),
        )
        if key not in known:
            known[key] = clocks.clock_of(contents, name, times, *length, options)
        found[name] = known[key]
    first = next(iter(lengths))
    dt, start = found[first]
    # --dt overrides the interval, and not how the channels lie to each other.
    own = {name: (one.dt, one.start) if (one := contents.arrays[name]).dt else found[name] for name in lengths}
    step, origin = own[first]
    for name, (other, _) in own.items():
        if other and step and abs(other / step - 1) > 1e-6:
            refuse(contents, "sample interval", [(name, f"{other:g} s"), (first, f"{step:g} s")])
    late = {name: (begin - origin) / step if step and other else 0.0 for name, (other, begin) in own.items()}
    firsts = {name: max(map(round, late.values())) - round(one) for name, one in late.items()}
    samples = min(kept - firsts[name] for name, (_, kept) in lengths.items())
    odd = next((name for name in lengths if lengths[name][0] != lengths[first][0]), None)
    if odd and not any(firsts.values()) and not any(contents.arrays[name].interrupted for name in lengths):
        refuse(contents, "number of samples", [(name, lengths[name][0]) for name in (odd, first)])
    _tell(contents, late, samples, first)
    if odd and not any(firsts.values()):
        contents.notes.append(f"The channels differ in length. Only the {samples} samples that all have were read.")
    return Overlap(dt, start + firsts[first] * (dt or 0), samples, firsts)


def _tell(contents: Contents, late: dict[str, float], samples: int, first: str) -> None:
    furthest = max(late, key=lambda name: abs(late[name]))
    apart = f"{furthest} starts {abs(late[furthest]):.6g} samples {('before', 'after')[late[furthest] > 0]} {first}"
    if samples < 1:
        raise InputError(f"{apart}, so they share no time. Choose one with --record NAME.")
    if abs(late[furthest]) > 0.1:
        rest = max(abs(one - round(one)) for one in late.values())
        cut = f" Only the {samples} samples that all channels cover were read." * any(map(round, late.values()))
        contents.notes.append(f"{apart}.{cut}" + f" An offset of {rest:.2g} samples remains." * (rest > 0.1))


def refuse(contents: Contents, what: str, pair: Sequence[tuple[str, object]]) -> None:
    (name, own), (first, other) = pair
    raise InputError(
        f"The {what} of {name} is {own or 'not stated'}, and that of {first} is {other or 'not stated'}, so they are "
        f"not channels of one record. Found: {contents.listing()}. Choose with --record NAME."
    )
