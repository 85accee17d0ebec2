"""Undoing a detector: from its record to samples whose noise is white, independent and of variance 1."""

from dataclasses import dataclass

import numpy as np

from postselect._typing import Array


@dataclass(frozen=True, eq=False)
class Detector:
    """A channel loses its `offset` and what its own past predicts. `mixing` then scales and parts the channels."""

    offset: Array  #: (channel)
    lags: Array  #: (channel, lag)
    mixing: Array  #: (channel, channel), lower triangular
    #: A shot's first samples have too little past to take off. So they get shifts (channel, sample) of their own, and
    #: the very first a factor (channel).
    first_shift: Array
    first_factor: Array

    def stages(self, record: Array, start: Array) -> tuple[Array, Array, Array]:
        """The record less its offset, that less its past, and the samples. All are 0 before a shot's `start`."""
        centred = (record - self.offset[:, None].astype(record.dtype)).astype(np.float32, copy=False)
        if start.any():
            centred *= np.arange(record.shape[2]) >= start[:, None, None]
        fresh, shots = centred.copy(), np.arange(len(record))
        for lag in 1 + np.flatnonzero(self.lags.any(0)):
            fresh[..., lag:] -= self.lags[:, lag - 1, None].astype(np.float32) * centred[..., :-lag]
        for index in np.flatnonzero(self.first_shift.any(0)):
            own = shots[start + index < record.shape[2]]
            fresh[own, :, start[own] + index] -= self.first_shift[:, index]
        fresh[shots, :, start] *= self.first_factor
        mixing = self.mixing.astype(np.float32)
        return centred, fresh, fresh * mixing[0, 0] if len(mixing) == 1 else mixing @ fresh

    def log_jacobian(self, counts: Array) -> Array:
        """For shots of so many samples."""
        return counts * np.log(np.abs(self.mixing.diagonal())).sum() + np.log(self.first_factor).sum()
