"""Counting a protocol's steps, for a progress bar and for a live page."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from postselect.analysis.display import live


@contextmanager
def steps(total: int, unit: str, *, progress: bool) -> Iterator[Callable[..., None]]:
    """Yield what to call after each step, with their number and with what else a `Stage` is to show."""
    pace, done = live.Pace(), 0

    def step(count: int = 1, **shown: Any) -> None:
        nonlocal done
        done += count
        bar.update(count)
        live.post(live.Stage(f"{unit}s", done, max(done, total), pace.at(done), **shown))

    with tqdm(total=total, unit=unit, disable=not progress, leave=False) as bar:
        step(0)
        yield step
