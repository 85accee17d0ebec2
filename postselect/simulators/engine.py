"""What every trajectory engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from postselect._typing import Array


@dataclass(frozen=True)
class Request:
    """The shape of a shot, and the hidden quantities to keep at which sample edges."""

    dt: float
    samples: int
    keep: frozenset[str] = frozenset()
    edges: tuple[int, ...] = ()
    step: float | None = None

    @cached_property
    def slots(self) -> dict[int, int]:
        """For each kept edge, its place among them."""
        return {edge: slot for slot, edge in enumerate(self.edges)}

    @property
    def duration(self) -> float:
        return self.dt * self.samples


@dataclass
class Engine(ABC):
    """Makes shots a block at a time.

    A block always has `block_size` shots and its own random stream. That size depends on the model and the
    request alone, so a shot does not depend on how many others are asked for, or by how many threads.
    """

    request: Request
    block_size: int = field(init=False)
    #: Names of the operators whose means and covariances can be kept.
    operators: list[str] = field(init=False)
    #: Shape and type, for one shot, of each array that `run_block` returns.
    outputs: dict[str, tuple[tuple[int, ...], type]] = field(init=False)
    #: Kept arrays that are the same for every shot.
    shared: dict[str, Array] = field(init=False, default_factory=dict)
    #: What the engine chose, for the user to see.
    choices: dict[str, str | int | float] = field(init=False, default_factory=dict)

    @abstractmethod
    def run_block(self, rng: np.random.Generator, angles: Array, out: dict[str, Array], wanted: slice) -> None:
        """Fill `out` with one block of shots, which end in a measurement at `angles`. Only `wanted` will be read."""

    def doubts(self, shots: dict[str, Array]) -> list[str]:
        """Sentences about what went wrong in these shots."""
        return []

    def _declare(self, sites: int) -> None:
        self.outputs = {"record": ((sites, self.request.samples), np.float32), "outcome": ((sites,), float)}
        if "means" in self.request.keep:
            self.outputs["means"] = ((len(self.request.edges), len(self.operators)), float)


def fill_by_angle(out: Array, angles: Array, outcomes: Callable[[float], Array]) -> None:
    """Give each shot the outcome for its angle.

    `outcomes` works on the whole block, so that rounding does not depend on the other shots' angles.
    """
    for angle in np.unique(angles):
        chosen = angles == angle
        out[chosen] = outcomes(float(angle))[chosen]
