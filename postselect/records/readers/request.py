"""What the user asks of `read`: the files, how to read each, and the outcomes and labels that are kept apart."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from postselect._checks import positive_number
from postselect._typing import Array, PathLike
from postselect.errors import InputError
from postselect.records import schema, shaping
from postselect.records.context import with_labels
from postselect.records.discrete import few_values
from postselect.records.readers import choosing, formats, sources
from postselect.records.readers.containers.raw import parse
from postselect.records.readers.options import ReadOptions, parse_axes


@dataclass(frozen=True)
class Request:
    sources: list[sources.Source]
    options: ReadOptions
    notes: list[str]
    #: How many of each shot's last samples make its outcome, if any do.
    last: int | None
    outcomes: choosing.Listed | None
    labels: dict[str, choosing.Listed]

    @classmethod
    def of(
        cls,
        paths: PathLike | Iterable[PathLike],
        record: str | None,
        outcome: PathLike | None,
        dt: float | None,
        axes: str | None,
        decimal: str | None,
        trigger: str | None,
        input: str | Iterable[str],
        label: PathLike | Iterable[PathLike],
        raw: str | None,
        drop_bad: bool,
        site: int | None,
        classify: int | None = None,
    ) -> Self:
        """The arguments are those of `read`."""
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be a point or a comma, got {decimal!r}.")
        if raw is not None:
            parse(raw)
        last = re.fullmatch(r"last(?::(\d+))?", str(outcome), re.IGNORECASE)
        apart, name = (None, None) if last or outcome is None else _source(outcome)
        listed = None if apart is None else _listed(apart, name, "outcome", decimal)
        labels = [_source(one) for one in _several(label)]
        tables = {own or file.stem: _listed(file, own, "label", decimal) for file, own in labels if file}
        files, notes = sources.files_in(_several(paths), [file for file, _ in [(apart, name), *labels] if file])
        groups, more = sources.grouped(files, ReadOptions(raw=raw))
        options = ReadOptions(
            record,
            None if apart else name,
            None if dt is None else positive_number("dt", dt),
            parse_axes(axes),
            decimal,
            trigger,
            0 if last else None if listed is None else len(listed.values) // len(groups),
            tuple(map(str, _several(input))),
            tuple(own for file, own in labels if own and not file),
            raw,
            drop_bad,
            site is not None,
            classify is not None or (listed is not None and few_values(listed.values) is not None),
        )
        if tables and options.labels:
            raise InputError("The labels must all stand in files of their own, or all beside the record.")
        return cls(groups, options, notes + more, int(last[1] or 1) if last else None, listed, tables)

    def completed(self, run: xr.Dataset, numbers: list[Array | None], *, interrupted: bool) -> xr.Dataset:
        """With its outcomes and labels. If its last shots were lost, so are theirs.

        `numbers` are those that each file of records gives its shots.
        """
        order = _joined(numbers)
        order = order if order is not None and len(order) == run.sizes["shot"] else None
        kept = slice(run.sizes["shot"] if interrupted and run.sizes["shot"] > 1 else None)
        if self.last is not None:
            run = shaping.last_as_outcome(run, self.last, both=self.options.discrete)
        elif self.outcomes is not None:
            run = schema.with_outcomes(run, (outcomes := self.outcomes.for_shots(order))[kept])
            left = len(outcomes) - len(outcomes[kept])
            schema.add_warnings(
                run, [f"The last {left} outcome(s) have no whole shot, and were left out."] * bool(left)
            )
        labels = {name: one.for_shots(order)[kept] for name, one in self.labels.items()}
        return with_labels(run, labels) if labels else run


def _joined(numbers: list[Array | None]) -> Array | None:
    """If the numbers start again in each file, they are counted on from one file to the next."""
    if len(known := [one for one in numbers if one is not None]) < len(numbers):
        return None
    if len(np.unique(joined := np.concatenate(known))) == len(joined):
        return joined
    return np.argsort(np.lexsort((joined, np.repeat(np.arange(len(known)), [len(one) for one in known]))))


def _several(given: PathLike | Iterable[PathLike] | None) -> list[PathLike]:
    return [given] if isinstance(given, str | os.PathLike) else list(given or ())


def _source(given: PathLike) -> tuple[Path | None, str | None]:
    """The file of outcomes or labels if they have their own, and the name of their array."""
    file, _, name = str(given).rpartition(":")
    if os.path.isfile(given):  # noqa: PTH113  A name may be no valid path at all.
        return Path(given), None
    if os.path.isfile(file):  # noqa: PTH113
        return Path(file), name
    if isinstance(given, os.PathLike):
        raise InputError(f"{given} does not exist.")
    return None, str(given)


def _listed(file: Path, name: str | None, role: str, decimal: str | None) -> choosing.Listed:
    options = ReadOptions(name, axes=("time", "site"), decimal=decimal, dt=1.0)
    with formats.opened(file, options) as contents:
        return choosing.listed_in(contents, options.within(contents.group).record if contents.group else name, role)
