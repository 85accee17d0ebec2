"""Second moments that merge, so that they can be gathered a chunk at a time and split into folds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array


@dataclass(frozen=True)
class Moments:
    """Sums over rows of some columns and of their products, in double precision.

    The columns should be roughly centred: a large mean would cancel badly in `covariance`.
    """

    count: int
    sums: Array
    products: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        rows = rows.astype(float, copy=False)
        return cls(len(rows), rows.sum(0), rows.T @ rows)

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls.of(np.empty((0, columns)))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.count + other.count, self.sums + other.sums, self.products + other.products)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.count - other.count, self.sums - other.sums, self.products - other.products)

    @property
    def mean(self) -> Array:
        return self.sums / self.count

    @property
    def covariance(self) -> Array:
        """About the mean, over the number of rows."""
        return self.products / self.count - np.outer(self.mean, self.mean)


def training_sets(folds: list[Moments]) -> list[Moments]:
    """For each fold, the moments of all the others; and last, those of everything."""
    total = sum(folds[1:], folds[0])
    return [*(total - fold for fold in folds), total]
