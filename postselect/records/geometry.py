"""How the sites of a run are arranged."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError


@dataclass(frozen=True)
class Geometry:
    """A grid of sites, numbered in C order. `periodic` says that it is a uniform ring or torus."""

    shape: tuple[int, ...] = (1,)
    periodic: bool = False

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        if self.sites == 1:
            return "one site"
        kinds = ("an open chain", "a ring") if len(self.shape) == 1 else ("an open grid", "a torus")
        return f"{kinds[self.periodic]} of {' x '.join(map(str, self.shape))} sites"

    def separation(self, first: Array, second: Array) -> Array:
        """The site that lies as far from site 0 as `second` does from `first`, going round the ring or torus."""
        pairs = zip(np.unravel_index(first, self.shape), np.unravel_index(second, self.shape), strict=True)
        return np.asarray(np.ravel_multi_index([there - here for here, there in pairs], self.shape, mode="wrap"))

    def distance(self, first: int, second: Array) -> Array:
        """The distance between sites, the short way round if the lattice is periodic."""
        steps = np.abs(np.transpose(np.unravel_index(second, self.shape)) - np.unravel_index(first, self.shape))
        return np.linalg.norm(np.minimum(steps, self.shape - steps) if self.periodic else steps, axis=-1)

    def bonds(self) -> Array:
        """The number of bonds between any two sites."""
        matrix, index = np.zeros((self.sites, self.sites)), np.arange(self.sites).reshape(self.shape)
        for axis, length in enumerate(self.shape):
            joined = range(length if self.periodic and length > 1 else length - 1)
            here, there = (one.take(joined, axis).ravel() for one in (index, np.roll(index, -1, axis)))
            matrix[here, there] += 1
            matrix[there, here] += 1
        return matrix

    def to_attrs(self, prefix: str = "lattice") -> dict[str, Any]:
        return {f"{prefix}_shape": np.array(self.shape, np.int64), f"{prefix}_periodic": int(self.periodic)}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], sites: int, prefix: str = "lattice") -> Self:
        """Read the geometry of `sites` sites. Sites with no stated geometry form an open chain."""
        stated = np.atleast_1d(attrs.get(f"{prefix}_shape", sites))
        if stated.dtype.kind not in "iu" or stated.min() < 1 or stated.prod() != sites:
            raise InputError(
                f"The attribute {prefix}_shape is {stated.tolist()}, but there are {sites} sites. "
                f"After selecting sites, set it to the new shape, and {prefix}_periodic to 0."
            )
        return cls(tuple(stated.tolist()), sites > 1 and bool(attrs.get(f"{prefix}_periodic", 0)))


def parse_shape(name: str, value: Any) -> tuple[int, ...]:
    """Read a count, some counts, or text such as "16x16"."""
    lengths = re.split("[x×,]", value.lower().strip("()[] ")) if isinstance(value, str) else np.ravel(value).tolist()
    texts = [str(length).strip().removesuffix(".0") for length in lengths]
    if not 1 <= len(texts) <= 3 or not all(re.fullmatch("0*[1-9][0-9]*", text) for text in texts):
        raise InputError(f"{name} must be a count such as 500, or two or three such as 16x16; got {value!r}.")
    return tuple(map(int, texts))
