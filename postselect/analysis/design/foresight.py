"""The shape of a filter, from records alone.

What foresees the end of a record from its earlier part has the same decays and frequencies as what foresees an
outcome. A route that takes its functions of time from here owes nothing to any outcome, held out or not.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.design.time_basis import octave_basis
from postselect.analysis.inference.poles import find_poles, pole_weights
from postselect.analysis.inference.shrinkage import lower_root

_PAST, _FUTURE = 80, 16
#: So many functions of the past pick out the part of the future that can be foreseen.
_LEADING = 24


@dataclass(frozen=True, eq=False)
class Foresight:
    """Orthonormal functions (time, component) on the earlier part of a record, and on its last sixth."""

    past: Array
    future: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        """From some centred records (row, time), of at least two samples."""
        rows, split = rows[:: max(1, len(rows) // 4000)], rows.shape[1] - max(1, rows.shape[1] // 6)
        return cls(octave_basis(rows[:, :split], _PAST), octave_basis(rows[:, : split - 1 : -1], _FUTURE)[::-1])

    def features(self, records: Array) -> Array:
        both = np.zeros((records.shape[-1], self.past.shape[1] + self.future.shape[1]), records.dtype)
        both[: len(self.past), : self.past.shape[1]], both[len(self.past) :, self.past.shape[1] :] = (
            self.past,
            self.future,
        )
        return (records.reshape(-1, len(both)) @ both).reshape(*records.shape[:-1], -1)

    def filters(self, features: Array, count: int = 2) -> list[tuple[Array, Array]]:
        """The poles and the taps that foresee each of the `count` most foreseeable patterns of the future."""
        size, rows = self.past.shape[1], features.astype(float)
        if not rows.any():
            return []
        covariance, leading = rows.T @ rows / np.vdot(rows, rows) * size, np.s_[: min(size, _LEADING)]
        whiten = [np.linalg.inv(lower_root(covariance[part, part] + 1e-12)) for part in (leading, np.s_[size:])]
        patterns = np.linalg.svd(whiten[0] @ covariance[leading, size:] @ whiten[1].T)[2][:count] @ whiten[1]
        found = []
        for pattern in patterns:
            overlap = covariance[:size, size:] @ pattern
            joint = np.block([[covariance[:size, :size], overlap[:, None]], [overlap, 1.0]])
            functions = pole_weights(poles := find_poles(joint, len(rows), [self.past], most=2), [self.past])
            sizes = np.linalg.lstsq(functions.T @ joint[:-1, :-1] @ functions, functions.T @ overlap)[0]
            found.append((poles, self.past @ functions @ sizes))
        return found
