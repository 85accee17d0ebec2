"""The levels of a label: the values at which the analysis conditions on it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy  # Its slow submodules load when they are first used.

from postselect._typing import Array
from postselect.errors import InputError

#: With fewer shots of one final angle, the error of a label's own mean would add over 5 % to their variance.
LEAST_FOR_A_LEVEL = 20
#: A label that varies freely gets a level for each so many shots of one final angle, up to a limit.
_SHOTS_BETWEEN_LEVELS, _MOST_LEVELS = 200, 32


@dataclass(frozen=True, eq=False)
class Levels:
    #: Rising numbers, or texts.
    values: Array
    #: Whether there are labels between the levels, on which the outcome is taken to depend smoothly.
    smooth: bool = False

    @classmethod
    def of(cls, labels: Array, settings: int) -> Self:
        values, counts = np.unique(labels, return_counts=True)
        filled = counts >= LEAST_FOR_A_LEVEL * settings
        if labels.dtype.kind == "U" and counts[filled].sum() < len(labels) / 2:
            raise InputError(
                f"Too few shots: a label that is text needs {LEAST_FOR_A_LEVEL} for each value and final angle, and "
                f"there are {len(values)} values in {len(labels)} shots. A label that is a number needs no repeats."
            )
        if labels.dtype.kind == "U" or filled.all():
            return cls(values)
        count = int(np.clip(len(labels) / settings / _SHOTS_BETWEEN_LEVELS, 1, _MOST_LEVELS))
        chosen = np.union1d(np.quantile(labels, np.linspace(0, 1, count + 1), method="nearest"), values[filled])
        return cls(chosen, len(chosen) < len(values))

    @classmethod
    def of_traces(cls, labels: Array) -> Self:
        """A single long trace can be analysed alone, so each value is a level however rare it is."""
        values = np.unique(labels)
        return cls(values) if len(values) <= _MOST_LEVELS else cls.of(labels, 1)

    def __len__(self) -> int:
        return len(self.values)

    def places(self, labels: Array) -> Array:
        """Where each label lies among the levels, counted from 0. Between two levels that is a fraction."""
        if (labels.dtype.kind == "U") != (self.values.dtype.kind == "U"):
            raise self._unknown(labels[0].item())
        if labels.dtype.kind == "U":
            places = np.minimum(np.searchsorted(self.values, labels), len(self) - 1)
            known = self.values[places] == labels
        else:
            places = np.interp(labels, self.values, np.arange(len(self)))
            slack = np.ptp(self.values.astype(float)) / len(self) if self.smooth else 0.0
            places = places if self.smooth else np.rint(places)
            # Single precision may have rounded a label on its way.
            known = np.isclose(labels, np.interp(places, np.arange(len(self)), self.values), 1e-6, slack)
        if not known.all():
            raise self._unknown(labels[np.argmin(known)].item())
        return places.astype(float)

    def weights(self, places: Array) -> Any:
        """The sparse matrix (shot, level) that interpolates between values at the levels."""
        lower, rows = places.astype(int), np.tile(np.arange(len(places)), 2)
        columns = np.append(lower, np.minimum(lower + 1, len(self) - 1))
        shares = np.append(1 + lower - places, places - lower)
        return scipy.sparse.csr_array((shares, (rows, columns)), (len(places), len(self)))

    def means(self, places: Array, values: Array) -> Array:
        """Values at the levels that fit `values` (shot, column) best. A level with no shots gets the mean of all."""
        weights, mean = self.weights(places), values.mean(0, dtype=float)
        normal, sums = weights.T @ weights, weights.T @ (values - mean)
        if self.smooth:
            return mean + np.linalg.solve(normal.toarray() + 1e-6 * np.eye(len(self)), sums)
        return mean + sums / np.maximum(normal.diagonal(), 1)[:, None]

    def centred(self, places: Array, values: Array) -> Array:
        """Values (shot, ...) less their mean at each shot's label."""
        flat = values.reshape(len(values), -1)
        return (flat - self.weights(places) @ self.means(places, flat)).reshape(values.shape)

    def _unknown(self, label: object) -> InputError:
        listed = self.values.tolist()
        known = (
            f"from {listed[0]!r} to {listed[-1]!r}" if self.smooth or len(listed) > 12 else ", ".join(map(repr, listed))
        )
        return InputError(f"The filter does not know the label {label!r}. It was designed for the labels {known}.")
